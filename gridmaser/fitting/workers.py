"""Sharing a fit's work among the cores of this machine, and telling of its progress."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from gridmaser.analysis.observed.measurement import Feature
from gridmaser.errors import counted
from gridmaser.fitting.features.table import TableModels
from gridmaser.fitting.model.light import Light
from gridmaser.fitting.model.solving import Trial, solved_light
from gridmaser.fitting.reporting import Row
from gridmaser.machine import check_worker_count, usable_cores
from gridmaser.solver.compiling import telling_of_compiling

# Hears what the fit is doing, in a few words.
Tell = Callable[[str], None]

# Starting processes takes seconds, which a shorter table does not repay.
_FEATURES_FOR_PROCESSES = 24
_FEATURES_A_TASK = 10


def worker_count(workers: int | None) -> int:
    check_worker_count(workers)
    return workers or usable_cores()


class ThreadedSolver:
    """Solves several places at once, in threads; the kernels release Python's lock."""

    def __init__(self, workers: int, tell: Tell) -> None:
        self.doing = "fitting"
        self._workers = workers
        self._tell = tell
        self._solved = 0
        self._lock = threading.Lock()

    def _tell_of_compiling(self, is_compiling: bool) -> None:
        if is_compiling:
            self._tell("compiling the solver (this happens once)")

    def _solve(self, trial: Trial) -> Light | None:
        with telling_of_compiling(self._tell_of_compiling):
            light = solved_light(trial)
        with self._lock:
            self._solved += 1
            self._tell(f"{self.doing}, {counted(self._solved, 'cloud')} solved")
        return light

    def __call__(self, wanted: Sequence[Trial]) -> list[Light | None]:
        if self._workers == 1 or len(wanted) < 2:
            return [self._solve(one) for one in wanted]
        threads = ThreadPoolExecutor(self._workers)
        try:
            return list(threads.map(self._solve, wanted))
        finally:
            threads.shutdown(cancel_futures=True)


def _rows_in_a_process(models: TableModels, features: Sequence[Feature], confirm: bool) -> list[list[Row]]:
    if confirm:
        solver = ThreadedSolver(1, tell=lambda words: None)
    else:
        solver = None
    with threadpool_limits(1):
        return [models.rows(feature, solver) for feature in features]


def rows_of_each(
    models: TableModels, features: Sequence[Feature], confirm: bool, workers: int, tell: Tell
) -> Iterator[list[Row]]:
    """In the features' order, and the same however many workers there are."""
    solver = ThreadedSolver(workers, tell)
    # The first is always fitted here, which compiles the solver for all.
    is_long = workers > 1 and len(features) >= _FEATURES_FOR_PROCESSES
    if is_long:
        fitted_here = 1
    else:
        fitted_here = len(features)
    for number, feature in enumerate(features[:fitted_here]):
        solver.doing = f"{number:,}/{len(features):,} features"
        tell(solver.doing)
        if confirm:
            yield models.rows(feature, solver)
        else:
            yield models.rows(feature, None)
    if not is_long:
        return
    size = min(_FEATURES_A_TASK, len(features) // (4 * workers) + 1)
    firsts = range(fitted_here, len(features), size)
    tasks = (delayed(_rows_in_a_process)(models, features[first : first + size], confirm) for first in firsts)
    done = fitted_here
    for rows in Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)(tasks):
        done += len(rows)
        tell(f"{done:,}/{len(features):,} features")
        yield from rows
