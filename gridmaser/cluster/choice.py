"""From `--cluster` and `--workers` to a way of starting workers."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from gridmaser.cluster.connections.workers import Needs, Workers
from gridmaser.errors import BadInput, warn

if TYPE_CHECKING:
    from distributed import Client

StartWorkers = Callable[[Needs], AbstractContextManager[Workers]]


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


def is_local(cluster: str | None, client: "Client | None" = None) -> bool:
    return client is None and cluster in (None, "local")


def choose_workers(cluster: str | None, count: int | None, client: "Client | None" = None) -> StartWorkers:
    """A cluster's settings are checked now, and its workers started later."""
    if count is not None and count < 1:
        raise BadInput(f"The number of workers should be at least 1, not {count}.")
    if count is not None and (client is not None or is_address(cluster or "")):
        warn("The number of workers has no effect: your own dask cluster has as many as you gave it.")
    if client is not None:
        if cluster is not None:
            raise BadInput("Give a client or a cluster, not both.")
        return lambda needs: contextlib.nullcontext(Workers(client, needs))
    if cluster is None or is_local(cluster):
        from gridmaser.cluster.local import local_workers

        return functools.partial(local_workers, count=count)
    if is_address(cluster):
        return functools.partial(_at_address, address=cluster)
    if cluster.lower() == "allocation":
        from gridmaser.cluster.allocation import allocation_workers, own_allocation

        return functools.partial(allocation_workers, allocation=own_allocation(), count=count)
    from gridmaser.cluster.batch import batch_workers
    from gridmaser.cluster.settings.config import load_config

    config = load_config(cluster)
    config.commands().require_programs()
    return functools.partial(batch_workers, config=config, count=count)
