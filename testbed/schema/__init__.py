"""The typed data that all agree on: the inventory, a scenario's events, and a run's plan."""
