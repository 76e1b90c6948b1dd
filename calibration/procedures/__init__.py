"""Measurements from start to end: gather the data in the lab or from files, solve, and judge the result."""
