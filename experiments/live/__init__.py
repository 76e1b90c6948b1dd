"""The live page of a real-time run: its map, errors and agents, and a stop button.

It is a process of its own that only listens to the bus, so neither it nor a browser can hold up a car.
`view` starts it from the runner, `picture` keeps what is shown, and `server` speaks to browsers.
"""
