"""Deploy and operate a lab. `tasks` holds the `fab` commands, and `steward` is what runs on each host."""
