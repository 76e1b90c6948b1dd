"""Run a grid of values × seeds, and compare its combinations.

`grid` plans every run, `store` keeps the sweep's folder, `pools` and `cluster` get the runs done (each by
`worker`), and `results` and `report` say what came of them.
"""
