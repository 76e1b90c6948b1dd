"""The agents: logic that does no I/O and reads no clock, and the real-time host that gives it both."""
