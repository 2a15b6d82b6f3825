"""What a worker does with a task: solve it, write its shards, and report.

Nothing is ever fetched from a worker. Its report goes up its own connection as an event, and its
guesses go to its followers as a file, so a worker that is lost or unreachable takes nothing with it.
"""

import contextlib
import functools
import importlib
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from distributed import get_worker
from threadpoolctl import ThreadpoolController

from gridmaser.errors import Damaged, GridmaserError
from gridmaser.files import wait_until
from gridmaser.solver.compiling import telling_of_compiling
from gridmaser.solver.problem import Guess
from gridmaser.store.format.schema import Outcome
from gridmaser.store.ownership import still_owns
from gridmaser.store.repair.verification import sound_points
from gridmaser.store.store import Store
from gridmaser.store.writing import ShardWriter, writing_shard
from gridmaser.sweep.clouds import solve_into
from gridmaser.sweep.driving.guesses import load_guesses, save_guesses
from gridmaser.sweep.driving.tries import Point, Try, read_tries, tries_file, weights_of_points, write_tries
from gridmaser.sweep.orders import Order, Report, Run
from gridmaser.sweep.reuse import Reuse
from gridmaser.version import VERSION, code_digest

# A task that was cut begins no new point after this long, and writes what it has.
_STINT_SECONDS = 5.0

Tell = Callable[[Report], None]


@functools.cache
def _ready_since() -> float:
    """Import the solver, which is the last slow step of a worker's start, and give the time at which that was done."""
    importlib.import_module("gridmaser.solver.continuation")
    return time.time()


def dask_setup(worker: object) -> None:
    """dask calls this in a worker that preloads the module. The driver imports it too, and needs no solver."""
    _ready_since()


@functools.lru_cache(maxsize=2)
def _opened(run: Run) -> tuple[Store, list[Reuse], ThreadpoolController]:
    store = Store(run.store, writable=True)
    return store, [Reuse(store.job, store.layout, Store(old)) for old in run.reuse], ThreadpoolController()


def carry_out(order: Order, run: Run) -> None:
    worker = get_worker()

    def tell(report: Report) -> None:
        worker.log_event(run.topic, report | Report(order=order.name, worker=worker.address))

    try:
        with telling_of_compiling(lambda is_compiling: tell(Report(is_compiling=is_compiling))):
            report = _try(order, run, str(worker.name), tell)
    except OSError as error:
        report = Report(trouble=f"{error.filename or run.store}: {error.strerror or error}", errno=error.errno)
    except GridmaserError as error:
        report = Report(trouble=str(error).rstrip("."), errno=None)
    tell(report)


def _try(order: Order, run: Run, worker: str, tell: Tell) -> Report:
    if run.version != VERSION:
        return Report(trouble=f"it has gridmaser version {VERSION}, and the driver has {run.version}", is_unfit=True)
    if run.digest != code_digest():
        trouble = f"it has other code than the driver (digest {code_digest()}, not {run.digest})"
        return Report(trouble=trouble, is_unfit=True)
    if not wait_until(lambda: still_owns(Path(run.store), run.token), seconds=10, pause=0.5):
        raise GridmaserError(f"it cannot see the store {run.store}, or another run has taken that over")
    path = tries_file(Path(run.store), order.shard)
    tries = read_tries(path)
    if len(tries) > order.tries:
        return Report(was_interrupted=True)

    ready_since = _ready_since()

    def note_try(point: Point | None) -> None:
        write_tries(path, [*tries, Try(worker, time.time(), time.time() - ready_since, point)])

    note_try(None)
    try:
        return _Work(order, run, tell, note_try, weights_of_points(tries)).done()
    finally:
        with contextlib.suppress(OSError):
            # The rest of a task that was cut still needs its earlier tries.
            write_tries(path, tries if order.is_cut else [])


class _Work:
    """One order, an angle at a time. `suspects` are the points that were under way when earlier tries ended."""

    def __init__(
        self, order: Order, run: Run, tell: Tell, note_try: Callable[[Point], None], suspects: dict[Point, float]
    ) -> None:
        self.order = order
        self.run = run
        self.tell = tell
        self.note_try = note_try
        self.store, self.sources, self.threads = _opened(run)
        self.guesses: dict[float, Guess] = load_guesses(run.guess_file(order.after)) if order.after else {}
        self.outcomes: dict[Point, Outcome] = {}
        self.copied = 0
        self.began = self.told = time.monotonic()
        # A suspect waits until all the others are safe, and then has a stint to itself.
        wanted = order.shard.points_of(order.wanted)
        self.wanted = set(wanted) - suspects.keys() or set(wanted[:1])

    def done(self) -> Report:
        order = self.order
        shard = order.shard
        with writing_shard(self.store, shard, self.run.folder, order.name) as writer, self.threads.limit(limits=1):
            for theta in shard.angles[:: -1 if order.is_backward else 1]:
                self._solve_angle(theta, writer)
        if order.hands_on:
            own = [self.store.job.axes["tau_f"][depth] for depth in shard.depths]
            save_guesses(
                self.run.guess_file(order.name), [self.guesses[tau_f] for tau_f in own if tau_f in self.guesses]
            )
        return Report(outcomes=list(self.outcomes.items()), copied=self.copied)

    def _solve_angle(self, theta: int, writer: ShardWriter) -> None:
        """Write all that the shard should hold at one angle, if that is anything."""
        shard = self.order.shard
        held = self.order.held[theta - shard.angles.start]
        depths = [depth for depth in shard.depths if (theta, depth) in self.wanted]
        if not depths and not held.any():
            return
        block = self.store.layout.empty_block(shard.chain, len(shard.depths))
        depths += self._load_held(theta, np.array(shard.depths)[held], block)
        slots = {depth: block[:, :, depth - shard.depths.start] for depth in sorted(depths)}
        for source in self.sources:
            copied = source.copy(shard.chain, theta, slots)
            self.copied += len(copied)
            for depth, outcome in copied.items():
                del slots[depth]
                self._record(theta, depth, outcome)
        if self.order.is_cut:
            self._solve_one_by_one(theta, slots)
        elif slots:
            for depth, outcome in solve_into(self.store.job, shard.chain, theta, slots, self.guesses):
                self._record(theta, depth, outcome)
        writer.add(theta, block)

    def _solve_one_by_one(self, theta: int, slots: dict[int, np.ndarray]) -> None:
        for depth, slot in slots.items():
            # A point that was marked done and is lost cannot wait for another stint.
            if self.outcomes and time.monotonic() - self.began > _STINT_SECONDS and (theta, depth) in self.wanted:
                continue
            self.note_try((theta, depth))
            try:
                ((_, outcome),) = solve_into(self.store.job, self.order.shard.chain, theta, {depth: slot}, self.guesses)
            except (OSError, ImportError, GridmaserError):
                raise
            except Exception as error:
                slot[...] = np.nan
                outcome = "it ran out of memory" if isinstance(error, MemoryError) else f"solving it raised {error!r}"
            self._record(theta, depth, outcome)

    def _record(self, theta: int, depth: int, outcome: Outcome) -> None:
        self.outcomes[theta, depth] = outcome
        if time.monotonic() - self.told > self.order.quiet_seconds:
            self.tell(Report(points_solved=len(self.outcomes)))
            self.told = time.monotonic()

    def _load_held(self, theta: int, held: np.ndarray, block: np.ndarray) -> list[int]:
        """Put an angle's solved points into `block`, and return the τ_f indices of those that turn out to be lost."""
        if not held.size:
            return []
        shard = self.order.shard
        try:
            stored = self.store.read_block(shard.chain, theta, held)
        except Damaged:
            return list(held.tolist())
        sound = sound_points(stored)
        block[:, :, held[sound] - shard.depths.start] = stored[:, :, sound]
        return list(held[~sound].tolist())
