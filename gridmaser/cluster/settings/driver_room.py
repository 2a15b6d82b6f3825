"""How a node is shared between the driver and workers."""

from dataclasses import dataclass

# The driver spends about 5 ms on a task. With fewer workers than this, a core of its own would stand idle.
_WORKERS_FOR_A_CORE = 32
# Measured at about 260 MB with its scheduler. Its tables of points come on top.
_DRIVER_BYTES = 400_000_000
_DRIVER_BYTES_PER_POINT = 8
_DRIVER_BYTES_PER_WORKER = 1_000_000


@dataclass(frozen=True)
class Room:
    """The `workers` that fit beside the driver, and the bytes of each. One runs even if it `is_too_small`."""

    workers: int
    memory_each: int
    is_too_small: bool


def driver_bytes(points: int, all_workers: int) -> int:
    return _DRIVER_BYTES + _DRIVER_BYTES_PER_POINT * points + _DRIVER_BYTES_PER_WORKER * all_workers


def room_beside_driver(
    cores: int, workers: int, memory: int, *, task_bytes: int, points: int, all_workers: int
) -> Room:
    """On a node that has `cores` and `memory` for `workers`, out of `all_workers` in a sweep of so many `points`."""
    if all_workers >= _WORKERS_FOR_A_CORE:
        workers = min(workers, cores - 1)
    left = memory - driver_bytes(points, all_workers)
    if left < task_bytes:
        return Room(1, min(task_bytes, memory), is_too_small=True)
    workers = max(1, min(workers, left // task_bytes))
    return Room(workers, left // workers, is_too_small=False)
