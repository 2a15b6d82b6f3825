"""What older stores save a job: the band on which it meets them, and the points that it can copy."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridmaser.errors import BadInput, counted
from gridmaser.job.job import Job
from gridmaser.job.recorded import on_band
from gridmaser.job.written_out import BAND_KEYS, likely_statement
from gridmaser.store.format.recognition import StoreKind
from gridmaser.store.format.schema import Layout
from gridmaser.store.store import Store
from gridmaser.sweep.reuse import Reuse


@dataclass(frozen=True)
class Savings:
    """`reused` marks the points that will be copied, from the `useful` stores.

    `lines` say what each store gives and why it gives no more, and `warnings` name those that give nothing.
    """

    reused: np.ndarray
    useful: list[Store]
    lines: list[str]
    warnings: list[str]


def _reusable_points(job: Job, stores: Sequence[Store]) -> int:
    layout = Layout.of(job)
    return int(np.logical_or.reduce([Reuse(job, layout, old).available for old in stores]).sum())


def with_adopted_band(job: Job, stores: Sequence[Store]) -> Job:
    """The job on the band of an old store, in the keys of the band that it does not state.

    The band must serve every quantity that the job's own would. Of several, it takes the one that reuses most.
    """
    unstated = [key for key in BAND_KEYS if key not in likely_statement(job)["grid"]]
    stores = [old for old in stores if old.kind is not StoreKind.COPY]
    candidates = []
    for old in stores if unstated else ():
        with contextlib.suppress(BadInput):
            own = job.grid.model_dump(include=set(BAND_KEYS))
            adopted = on_band(job, own | {key: getattr(old.job.grid, key) for key in unstated})
            if _is_no_worse(adopted, job):
                candidates.append(adopted)
    if all(adopted.grid == job.grid for adopted in candidates):
        return job
    points, best = max(((_reusable_points(one, stores), one) for one in (*candidates, job)), key=lambda pair: pair[0])
    return best if points else job


def _is_no_worse(adopted: Job, job: Job) -> bool:
    """A band that draws a warning may still be taken, if it is as wide and as fine as the job's own."""
    edges = [one.grid.varpi_bins // 2 * one.grid.varpi_step for one in (adopted, job)]
    is_as_good = edges[0] >= edges[1] and adopted.grid.varpi_step <= job.grid.varpi_step
    return is_as_good or (adopted.kept_shape[0] > 1 and not adopted.band_warnings())


def savings_of(job: Job, layout: Layout, stores: Sequence[Store], wanted: np.ndarray) -> Savings:
    """What the stores give of the job's `wanted` points. A point that several hold counts for the first."""
    matches = [Reuse(job, layout, old) for old in stores]
    reused = np.zeros(job.shape, bool)
    counts = []
    for match in matches:
        counts.append(int((match.available & wanted & ~reused).sum()))
        reused |= match.available & wanted
    useful, lines, warnings = [], [], []
    for match, count in zip(matches, counts, strict=True):
        old = match.old
        if not (match.available & wanted).any():
            warnings.append(match.why_nothing(wanted))
            continue
        useful.append(old)
        gift = counted(count, "solution") if count else "only what the stores before it give"
        lines.append(f"{old.name} gives {gift}.")
        lines += [f"  {cause}" for cause in match.why_not(wanted & ~reused)]
    if useful and job.grid != Job.exactly(job.stated).grid:
        lines.append(f"The job adopts the old band: {job.grid.varpi_bins} bins of {job.grid.varpi_step:.12g} s⁻¹.")
    return Savings(reused, useful, lines, warnings)
