"""Adding θ and τ_f to a sweep, in rounds, until straight lines between its points are good enough.

A store's axes are fixed, so each round is a new store that reuses the last. The output always holds the latest round.
The one before lies beside it until that is complete, so an interrupted refinement resumes from what it finds.
"""

import bisect
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridmaser.cluster.choice import Choice
from gridmaser.display import activity_display, note, progress_display
from gridmaser.errors import BadInput, GridmaserError, counted
from gridmaser.files import written_whole
from gridmaser.job.about import about_of
from gridmaser.job.comparison import job_differences
from gridmaser.job.job import Job
from gridmaser.reports import Report, listed, place_text
from gridmaser.store.additions import added_names
from gridmaser.store.creation import ensure_store
from gridmaser.store.format.schema import Status
from gridmaser.store.store import Store
from gridmaser.study.roughness import Gap, find_gaps
from gridmaser.study.union import union_job
from gridmaser.sweep.running import new_sweep, run_sweep

# The attribute by which refine knows the stores that it may replace.
_MARK = "refined_from"
# The default budget is the larger of these.
_POINTS_A_CHAIN = 2500
_TIMES_THE_STORE = 4


@dataclass(frozen=True, repr=False)
class Refined(Report):
    """A store at `path` with these `theta` and `tau_f`. `gaps` are the intervals in which the bound is not reached.

    After a dry run, `job_file` has the next round's job, whose axes these are, and `command` would solve it.
    """

    path: Path
    theta: list[float]
    tau_f: list[float]
    bounds: dict[str, float]
    gaps: list[Gap]
    most_points: int
    failed: int = 0
    job_file: Path | None = None
    command: str | None = None

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def is_within(self) -> bool:
        """Whether straight lines are within the bound everywhere, and no point failed."""
        return not self.gaps and not self.failed

    def lines(self) -> Iterator[str]:
        grid = f"{len(self.theta)} theta × {len(self.tau_f)} tau_f"
        if self.job_file:
            yield f"Wrote {self.job_file}, with {grid}. Solve it, and then refine its store again:\n  {self.command}"
            return
        aim = ", ".join(
            f"{name.replace('linear', '(q/i, u/i)')} within {bound:g}" for name, bound in self.bounds.items()
        )
        yield f"{self.path} has {grid}."
        if self.failed:
            yield f"{counted(self.failed, 'point')} failed, and could not be judged; gridmaser status lists them."
        if not self.gaps:
            yield f"Straight lines between its solutions give {aim}."
            return
        yield f"The bound, {aim}, is not reached in {counted(len(self.gaps), 'interval')}:"
        yield listed(list(map(_gap_line, self.gaps)))
        if any(gap.new_values() for gap in self.gaps):
            yield f"The budget of {self.most_points:,} points is spent. To go on, repeat with a larger --max-points."


def _gap_line(gap: Gap) -> str:
    error = f"off by up to {gap.error:.2g}" if gap.error < math.inf else "unknown, with only two values"
    cause = "" if gap.new_values() else "; it jumps there, so more values would not help"
    return f"{gap.axis} from {gap.low:g} to {gap.high:g}: {gap.quantity} is {error}, at {place_text(gap.place)}{cause}"


def _with_axes(job: Job, axes: Mapping[str, Sequence[float]]) -> Job:
    """On the job's own band, whether it stated that or not."""
    document = job.resolved()
    document["sweep"] |= axes
    return Job.exactly(document, job.stated)


def _next_job(job: Job, gaps: list[Gap], most_points: int) -> Job | None:
    """With new values in as many of the worst gaps as the budget allows. None if that is none."""
    additions = [(gap.axis, value) for gap in gaps for value in gap.new_values()]

    def with_first(count: int) -> Job:
        axes = {key: list(job.axes[key]) for key in ("theta", "tau_f")}
        for key, value in additions[:count]:
            axes[key].append(value)
        return _with_axes(job, axes)

    def points(count: int) -> int:
        try:
            return int(with_first(count).wanted().sum())
        except BadInput:
            # It has more points than any job may.
            return most_points + 1

    count = bisect.bisect_right(range(1, len(additions) + 1), most_points, key=points)
    return with_first(count) if count else None


def _budget(job: Job, most_points: int | None) -> int:
    if most_points is not None:
        return most_points
    wanted = job.wanted()
    return max(_POINTS_A_CHAIN * int(wanted.any(axis=(-2, -1)).sum()), _TIMES_THE_STORE * int(wanted.sum()))


def _is_solved(store: Store) -> bool:
    return not (store.read_table("status") == Status.PENDING).any()


def next_round(source: Store, path: Path, bounds: dict[str, float], most_points: int | None) -> Refined:
    """Write the job of one round beside `path`, and solve nothing."""
    job = union_job([source])
    budget = _budget(job, most_points)
    if not _is_solved(source):
        raise BadInput(f"{source.name} has pending points; solve them before you ask where it needs more.")
    with activity_display() as tell:
        gaps = find_gaps(source, bounds, tell)
    finer = _next_job(job, gaps, budget)
    if finer is None:
        return Refined(Path(source.name), job.axes["theta"], job.axes["tau_f"], bounds, gaps, budget)
    file = path.with_suffix(".toml")
    store = path.with_suffix(".zarr") if path == file else path
    text = finer.to_toml()
    if file.exists() and file.read_bytes() != text.encode():
        raise BadInput(f"{file} exists already; name another output, or remove it.")
    with written_whole(file) as scratch:
        scratch.write_text(text, encoding="utf-8")
    command = f"gridmaser submit {file} -o {store} --reuse {source.name} --cluster CLUSTER"
    return Refined(store, finer.axes["theta"], finer.axes["tau_f"], bounds, gaps, budget, 0, file, command)


def _earlier_round(path: Path, job: Job, source: Store) -> Job | None:
    """The job of what lies at `path`, if anything does. It must be this job on axes that hold its own."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    refusal = f"{path} exists and is no refinement of {source.name}; choose another output with -o."
    if not (path / "zarr.json").is_file():
        raise BadInput(refusal)
    store = Store(path, writable=True)
    axes = {key: store.job.axes[key] for key in ("theta", "tau_f")}
    holds_axes = all(np.isin(job.axes[key], values).all() for key, values in axes.items())
    if _MARK not in store.attributes or not holds_axes or job_differences(store.job, _with_axes(job, axes)):
        raise BadInput(refusal)
    if "doi" in about_of(store.attributes):
        raise BadInput(f"{path} has a DOI, so it must stay as it is; refine it into another output.")
    if added_names(store):
        raise BadInput(
            f"Refining {path} again would lose what was added to it: {', '.join(sorted(added_names(store)))}. "
            "Refine it into another output."
        )
    return store.described_job


def refine(source: Store, path: Path, bounds: dict[str, float], most_points: int | None, workers: Choice) -> Refined:
    if path.resolve().is_relative_to(source.path.resolve()):
        raise BadInput(f"refine leaves {source.name} as it is; name another output with -o.")
    first = union_job([source])
    budget = _budget(first, most_points)
    last_round = path.resolve().with_name(f"{path.resolve().name}.last-round")
    earlier = _earlier_round(last_round, first, source)
    job = _earlier_round(path, first, source)
    if job is None:
        job = earlier or first
        start = Store(last_round) if earlier else source
        if _is_solved(start):
            with activity_display() as tell:
                job = _next_job(job, find_gaps(start, bounds, tell), budget) or job
    while True:
        note(f"Solving {len(job.axes['theta'])} theta × {len(job.axes['tau_f'])} tau_f.")
        with progress_display() as observer:
            ensure_store(path, job, workers.expected, **{_MARK: source.name})
            reuse = [last_round if last_round.exists() else source.name]
            progress = run_sweep(job, path, workers, observer, reuse, tells_of_reuse=False)
        if progress.tasks_left:
            raise GridmaserError("The time limit came first; run the same command to go on.")
        _remove(last_round)
        store = Store(path)
        with activity_display() as tell:
            gaps = find_gaps(store, bounds, tell)
        finer = _next_job(job, gaps, budget)
        if finer is None:
            failed = int((store.read_table("status") == Status.FAILED).sum())
            return Refined(path, job.axes["theta"], job.axes["tau_f"], bounds, gaps, budget, failed)
        with new_sweep(store.path):
            pass  # No other run is at work on it.
        path.resolve().rename(last_round)
        job = finer


def _remove(store: Path) -> None:
    """Under another name first, so that a kill leaves nothing that passes for a store."""
    doomed = store.with_name(f".{store.name}.removing")
    shutil.rmtree(doomed, ignore_errors=True)
    if store.exists():
        shutil.rmtree(store.rename(doomed))
