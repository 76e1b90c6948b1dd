"""`python -m devices.agents FOLDER/agent.json`: how every agent starts, on a device and on the hub."""

from testbed.lab.process_startup import Configuration, start_process


def serve(configuration: Configuration) -> None:
    """Be the agent that the configuration describes."""
    from devices.agents.host import Host

    Host(configuration).serve()


if __name__ == "__main__":
    start_process(serve)
