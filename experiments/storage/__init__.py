"""A run's folder on disk: writing it, and opening it again."""
