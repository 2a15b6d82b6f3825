"""Facts about this process: how much memory and how many cores it may use."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from gridmaser.errors import BadInput

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's group and of every group above it, under version 2 or 1. None off Linux."""
    if not _OWN_GROUPS.exists():
        return
    for line in _OWN_GROUPS.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        if controllers:
            root = _GROUPS / "memory"
            name = "memory.limit_in_bytes"
        else:
            root = _GROUPS
            name = "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / folder / name).read_text())


def memory_limit() -> int:
    """In bytes: the machine's memory, or less in a container or a batch job."""
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def check_worker_count(count: int | None) -> None:
    """None asks for the default."""
    if count is not None and count < 1:
        raise BadInput(f"The number of workers should be at least 1, not {count}.")


def usable_cores() -> int:
    """Within this process's affinity and its cgroup's quota."""
    from dask.system import cpu_count

    return int(cpu_count())
