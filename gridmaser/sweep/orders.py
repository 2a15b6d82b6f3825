"""What a driver and its workers tell each other."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np

from gridmaser.store.format.schema import Outcome, Shard
from gridmaser.store.ownership import owners_folder
from gridmaser.sweep.driving.tries import Point
from gridmaser.version import VERSION, code_digest


@dataclass(frozen=True)
class Run:
    """What all tasks of a run share: the store, the token that owns it, and the driver's version and code."""

    store: str
    token: str
    reuse: tuple[str, ...]
    version: str = VERSION
    # Taken on import, so that it describes the code that is running.
    digest: str = code_digest()

    @property
    def topic(self) -> str:
        return f"gridmaser-{self.token}"

    @property
    def folder(self) -> Path:
        return owners_folder(Path(self.store), self.token)

    def guess_file(self, order: str) -> Path:
        return self.folder / f"guesses-{order}.npz"


@dataclass(frozen=True, eq=False)
class Order:
    """One attempt at the `wanted` points of a shard, beside those that are `held`. Both are masks over (θ, τ_f).

    It starts from the guesses of the order named `after`, if any, and leaves its own if it `hands_on`. The driver knows
    of so many unfinished `tries` before it. If it `is_cut`, it solves a point at a time for one short stint. It tells
    of its progress at most every `quiet_seconds`.
    """

    name: str
    shard: Shard
    wanted: np.ndarray
    held: np.ndarray
    is_backward: bool
    after: str | None
    hands_on: bool
    tries: int
    is_cut: bool
    quiet_seconds: float


class Report(TypedDict, total=False):
    """The `outcomes` of the points that are written, or the `trouble` that this worker had, which another may not have.

    Or else that an earlier try `was_interrupted` unknown to the driver, as when dask moves a task by itself.
    """

    order: str
    worker: str
    outcomes: list[tuple[Point, Outcome]]
    copied: int
    trouble: str
    errno: int | None
    is_unfit: bool  # for any task
    was_interrupted: bool
    # These two are sent while the task goes on.
    is_compiling: bool
    points_solved: int
