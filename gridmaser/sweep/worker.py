"""What a worker does with a task: solve it, write its shards, and report."""

import functools
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from threadpoolctl import ThreadpoolController

from gridmaser.errors import Damaged, GridmaserError
from gridmaser.files import write_durably
from gridmaser.job.job import Chain
from gridmaser.solver.problem import Guess
from gridmaser.store.ownership import current_owner, run_folder
from gridmaser.store.schema import Outcome
from gridmaser.store.store import Store
from gridmaser.store.verification import sound_points
from gridmaser.sweep.clouds import solve_into
from gridmaser.sweep.reuse import Reuse
from gridmaser.version import VERSION


@dataclass(frozen=True)
class Run:
    """What all tasks of a run share: the store, the token that owns it, and the driver's version."""

    store: str
    token: str
    reuse: str | None
    version: str = VERSION


@dataclass(frozen=True)
class Order:
    """One attempt at a task. `held` are the τ_f indices in its shard that are done already."""

    name: str
    chain: Chain
    theta: int
    span: slice
    depths: tuple[int, ...]
    held: tuple[int, ...]
    hands_on: bool


@dataclass
class Report:
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    copied: int = 0


@dataclass
class Result:
    """Only the `report` goes to the driver; the `guesses` go from worker to worker."""

    report: Report
    guesses: dict[float, Guess]


def start_marker(run: Run, name: str) -> Path:
    """A file that exists while an order runs, so that a dead worker is blamed on no task that only waited."""
    return run_folder(Path(run.store)) / f"running-{name}"


@functools.lru_cache(maxsize=2)
def _opened(run: Run) -> tuple[Store, Reuse | None, ThreadpoolController]:
    store = Store(run.store, writable=True)
    return (store, Reuse(store.job, store.layout, Store(run.reuse)) if run.reuse else None, ThreadpoolController())


def _check_ownership(run: Run) -> None:
    # A network file system can take a while to show a new file.
    for _ in range(20):
        if current_owner(Path(run.store)).get("token") == run.token:
            return
        time.sleep(0.5)
    raise GridmaserError(f"A worker cannot see the store {run.store}, or another run has taken it over.")


def carry_out(run: Run, order: Order, previous: Result | None) -> Result:
    if run.version != VERSION:
        raise GridmaserError(f"A worker has gridmaser {VERSION}, and the driver has {run.version}.")
    _check_ownership(run)
    marker = start_marker(run, order.name)
    marker.touch()
    store, reuse, threads = _opened(run)
    block = store.layout.empty_block(order.chain, order.span.stop - order.span.start)
    lost = _load_held(store, order, block)
    slots = {depth: block[:, :, depth - order.span.start] for depth in (*order.depths, *lost)}
    report = Report(reuse.copy(order.chain, order.theta, slots) if reuse else {})
    report.copied = len(report.outcomes)
    guesses = dict(previous.guesses) if previous else {}
    unsolved = {depth: slot for depth, slot in slots.items() if depth not in report.outcomes}
    with threads.limit(limits=1):
        report.outcomes.update(solve_into(store.job, order.chain, order.theta, unsolved, guesses))
    _check_ownership(run)
    write_durably(store.shards(order.chain, order.theta, order.span, block))
    marker.unlink(missing_ok=True)
    own = store.job.axes["tau_f"][order.span]
    return Result(report, {tau_f: guess for tau_f, guess in guesses.items() if order.hands_on and tau_f in own})


def report_of(result: Result) -> Report:
    return result.report


def _load_held(store: Store, order: Order, block: np.ndarray) -> list[int]:
    """Put the shard's solved points into `block`, and return those that turn out to be lost."""
    if not order.held:
        return []
    held = np.array(order.held)
    try:
        stored = store.read_block(order.chain, order.theta, held)
    except Damaged:
        return list(order.held)
    sound = sound_points(stored)
    block[:, :, held[sound] - order.span.start] = stored[:, :, sound]
    return held[~sound].tolist()
