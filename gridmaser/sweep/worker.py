"""What a worker does with a task: solve it, write its shards, and report.

Nothing is ever fetched from a worker. Its report goes up its own connection as an event, and its
guesses go to its followers as a file, so a worker that is lost or unreachable takes nothing with it.
"""

import contextlib
import functools
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
from distributed import get_worker
from threadpoolctl import ThreadpoolController

from gridmaser.errors import Damaged, GridmaserError
from gridmaser.files import wait_until, write_durably
from gridmaser.job.job import Chain
from gridmaser.solver.cache import telling_of_compiling
from gridmaser.store.format.schema import Outcome
from gridmaser.store.ownership import owners_folder, still_owns
from gridmaser.store.repair.verification import sound_points
from gridmaser.store.store import Store
from gridmaser.sweep.clouds import solve_into
from gridmaser.sweep.driving.guesses import load_guesses, save_guesses
from gridmaser.sweep.driving.tries import Try, read_tries, tries_file, write_tries
from gridmaser.sweep.reuse import Reuse
from gridmaser.version import VERSION, code_digest

# A worker imports this module as the last slow step of its start.
_LOADED_AT = time.time()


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


@dataclass(frozen=True)
class Order:
    """One attempt at a task. `held` are the τ_f indices in its shard that are done already.

    It starts from the guesses of the order named `after`, if any, and leaves its own if it `hands_on`.
    The driver knows of so many unfinished `tries` before it.
    """

    name: str
    chain: Chain
    theta: int
    span: slice
    depths: tuple[int, ...]
    held: tuple[int, ...]
    after: str | None
    hands_on: bool
    tries: int = 0


class Report(TypedDict, total=False):
    """The `outcomes` by τ_f index, or the `trouble` that this worker had, which another may not have.

    Or else that an earlier try `was_interrupted` unknown to the driver, as when dask moves a task by itself.
    """

    order: str
    worker: str
    outcomes: list[tuple[int, Outcome]]
    copied: int
    trouble: str
    errno: int | None
    is_unfit: bool  # for any task
    was_interrupted: bool
    is_compiling: bool  # sent while the task goes on


@functools.lru_cache(maxsize=2)
def _opened(run: Run) -> tuple[Store, list[Reuse], ThreadpoolController]:
    store = Store(run.store, writable=True)
    return store, [Reuse(store.job, store.layout, Store(old)) for old in run.reuse], ThreadpoolController()


def _check_ownership(run: Run) -> None:
    if not wait_until(lambda: still_owns(Path(run.store), run.token), seconds=10, pause=0.5):
        raise GridmaserError(f"it cannot see the store {run.store}, or another run has taken that over")


def carry_out(order: Order, run: Run) -> None:
    worker = get_worker()
    this_try = Try(str(worker.name), time.time(), time.time() - _LOADED_AT)

    def tell_of_compiling(is_compiling: bool) -> None:
        worker.log_event(run.topic, Report(order=order.name, is_compiling=is_compiling))

    try:
        with telling_of_compiling(tell_of_compiling):
            report = _try(order, run, this_try)
    except OSError as error:
        report = Report(trouble=f"{error.filename or run.store}: {error.strerror or error}", errno=error.errno)
    except GridmaserError as error:
        report = Report(trouble=str(error).rstrip("."), errno=None)
    worker.log_event(run.topic, report | Report(order=order.name, worker=worker.address))


def _try(order: Order, run: Run, this_try: Try) -> Report:
    if run.version != VERSION:
        return Report(trouble=f"it has gridmaser version {VERSION}, and the driver has {run.version}", is_unfit=True)
    if run.digest != code_digest():
        trouble = f"it has other code than the driver (digest {code_digest()}, not {run.digest})"
        return Report(trouble=trouble, is_unfit=True)
    _check_ownership(run)
    path = tries_file(Path(run.store), order.chain, order.theta, order.span)
    tries = read_tries(path)
    if len(tries) > order.tries:
        return Report(was_interrupted=True)
    write_tries(path, [*tries, this_try])
    try:
        return _solve(order, run)
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


def _solve(order: Order, run: Run) -> Report:
    store, sources, threads = _opened(run)
    block = store.layout.empty_block(order.chain, order.span.stop - order.span.start)
    lost = _load_held(store, order, block)
    slots = {depth: block[:, :, depth - order.span.start] for depth in (*order.depths, *lost)}
    outcomes: dict[int, Outcome] = {}
    unsolved = slots
    for source in sources:
        outcomes |= source.copy(order.chain, order.theta, unsolved)
        unsolved = {depth: slot for depth, slot in slots.items() if depth not in outcomes}
    if order.after and unsolved:
        guesses = load_guesses(run.guess_file(order.after))
    else:
        guesses = {}
    with threads.limit(limits=1):
        outcomes.update(solve_into(store.job, order.chain, order.theta, unsolved, guesses))
    write_durably(store.shards(order.chain, order.theta, order.span, block), through=run.folder)
    if order.hands_on:
        own = store.job.axes["tau_f"][order.span]
        save_guesses(run.guess_file(order.name), [guess for tau_f, guess in guesses.items() if tau_f in own])
    return Report(outcomes=list(outcomes.items()), copied=len(slots) - len(unsolved))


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
