"""Getting a sweep's runs done on a Dask cluster, whose scheduler gives a lost worker's runs to another."""

import logging
import time
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

from experiments.sweep.pools import Outcomes
from experiments.sweep.worker import Outcome, Task, describe, perform
from testbed.cli import say
from testbed.errors import InputError, LabError

if TYPE_CHECKING:
    from distributed import Client, Future

CONNECT_TIMEOUT = 10.0
POLL_PERIOD = 0.1
TASKS_A_THREAD = 2  # sent ahead; each carries its files, so the whole sweep would swamp the scheduler


def on_cluster(tasks: Sequence[Task], address: str) -> Outcomes:
    """Each task's outcome as it comes."""
    with _connect(address) as client:
        try:
            yield from _gather(client, tasks)
        except OSError:
            raise LabError(f"the Dask scheduler at {address} is gone.") from None


def _connect(address: str) -> "Client":
    try:
        from distributed import Client
        from distributed.comm.addressing import get_address_host_port
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'smc-testbed[cluster]'.") from None
    for name in ("distributed", "distributed.client"):  # they log tracebacks of what we report in words
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        get_address_host_port(address)  # a client that fails on this hangs when it is collected
        return Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except ValueError:
        raise InputError(f"--scheduler {address}: write it as tcp://HOST:PORT.") from None
    except OSError:
        raise LabError(f"no Dask scheduler answers at {address}. Start one with `dask scheduler`.") from None


def _gather(client: "Client", tasks: Sequence[Task]) -> Outcomes:
    waiting, threads = deque(tasks), None
    sent: dict[Future[Outcome], str] = {}
    while waiting or sent:
        if client.status != "running":
            raise ConnectionError
        before, threads = threads, sum(client.nthreads().values())
        if threads == 0 and before != 0:
            say("The cluster has no workers; waiting for one.")
        while waiting and len(sent) < TASKS_A_THREAD * max(threads, 1):
            task = waiting.popleft()
            sent[client.submit(perform, task, pure=False)] = task.name
        time.sleep(POLL_PERIOD)
        for future in [future for future in sent if future.done()]:
            name = sent.pop(future)
            try:
                outcome = future.result()
            except Exception as error:  # such as a run that killed every worker that it was given to
                if future.cancelled():
                    raise ConnectionError from error
                outcome = Outcome(name, {}, describe(error))
            future.release()
            yield outcome
