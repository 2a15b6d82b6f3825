"""From `--cluster` and `--workers` to a way of starting workers."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

from gridmaser.cluster.connections.workers import Needs, Workers
from gridmaser.errors import BadInput, warn
from gridmaser.machine import check_worker_count, usable_cores

if TYPE_CHECKING:
    from distributed import Client

StartWorkers = Callable[[Needs], AbstractContextManager[Workers]]
# For a cluster of the user's own whose size is not known yet.
_USUAL_COUNT = 64


class Choice(NamedTuple):
    """How to `start` workers, about how many there will be, and whether they run on this machine."""

    start: StartWorkers
    expected: int
    is_local: bool = False


@contextlib.contextmanager
def _at_address(needs: Needs, address: str) -> Iterator[Workers]:
    from distributed import Client

    try:
        client = Client(address, timeout=20, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise BadInput(f"Cannot reach a dask scheduler at {address}: {error}") from error
    with client:
        yield Workers(client, needs)


def is_address(cluster: str) -> bool:
    host, _, port = cluster.rpartition(":")
    return "://" in cluster or (bool(host) and port.isdigit())


def choose_workers(cluster: str | None, count: int | None, client: "Client | None" = None) -> Choice:
    """A cluster's settings are checked now, and its workers started later."""
    check_worker_count(count)
    if count is not None and (client is not None or is_address(cluster or "")):
        warn("The number of workers has no effect: your own dask cluster has as many as you gave it.")
    if client is not None:
        if cluster is not None:
            raise BadInput("Give a client or a cluster, not both.")
        threads = sum(client.nthreads().values()) if client.status == "running" else 0
        return Choice(lambda needs: contextlib.nullcontext(Workers(client, needs)), threads or _USUAL_COUNT)
    if cluster is None or cluster == "local":
        from gridmaser.cluster.local import local_workers

        return Choice(functools.partial(local_workers, count=count), count or usable_cores(), is_local=True)
    if is_address(cluster):
        return Choice(functools.partial(_at_address, address=cluster), _USUAL_COUNT)
    if cluster.lower() == "allocation":
        from gridmaser.cluster.allocation import allocation_workers, own_allocation

        allocation = own_allocation()
        cores = sum(node.cores for node in allocation.nodes)
        return Choice(functools.partial(allocation_workers, allocation=allocation, count=count), count or cores)
    from gridmaser.cluster.batch import batch_workers
    from gridmaser.cluster.settings.config import load_config

    config = load_config(cluster)
    config.commands().require_programs()
    return Choice(functools.partial(batch_workers, config=config, count=count), count or config.options["processes"])
