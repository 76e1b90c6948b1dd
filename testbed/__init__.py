"""The lab as a distributed system: its inventory, bus, clock, recordings and deployment."""
