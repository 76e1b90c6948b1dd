"""What runs on each machine: the agents, their drivers, and the virtual devices behind the wire."""
