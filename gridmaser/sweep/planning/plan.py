"""What a job will cost: counted where it can be, and otherwise measured on a sample of its points."""

import math
import shutil
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil
from dask.utils import format_bytes

from gridmaser.errors import BadInput, counted
from gridmaser.job.document import overridden
from gridmaser.job.effort import seconds_to_solve, slow_chains_warning, solve_seconds
from gridmaser.job.job import Chain, Job
from gridmaser.machine import memory_limit
from gridmaser.reports import Report, duration, size
from gridmaser.store.format.schema import RECORDS, Layout, field_names
from gridmaser.store.format.shards import encode_angle
from gridmaser.store.store import Store
from gridmaser.sweep.clouds import clouds_of, numerics_of, solve_into
from gridmaser.sweep.planning import cost
from gridmaser.sweep.planning.graph import Workload, sweep_roots
from gridmaser.sweep.planning.savings import savings_of, with_adopted_band

_SAMPLES = 64
_START_SECONDS = 3.5
# One costly solution may take thrice as long as the next, so a long job is worth a longer sample.
_SAMPLED_SHARE = 0.03
_LEAST_SAMPLING_SECONDS = 3.0
_MOST_SAMPLING_SECONDS = 40.0
_FIRST_SAMPLE_SECONDS = 20.0
_TYPICAL_COMPRESSION = 0.7


@dataclass(frozen=True, repr=False)
class Plan(Report):
    """What a job will take. Of its `solutions`, those that are `reused` cost only the time to copy them."""

    chains: int
    solutions: int
    skipped: int
    reused: int
    tasks: int
    files: int
    folders: int
    disk_bytes: float
    worker_bytes: int
    core_seconds: float
    parallelism: float
    most_workers: float  # that a store with the smallest shards could keep busy
    workers: int
    notes: list[str]
    warnings: list[str]

    @property
    def seconds(self) -> float:
        """On the plan's number of `workers`."""
        return _START_SECONDS + self.core_seconds / max(min(self.workers, self.parallelism), 1)

    def lines(self) -> Iterator[str]:
        rows = {
            "Chains": f"{self.chains:,}",
            "Solutions": f"{self.solutions:,}" + f" ({self.skipped:,} skipped)" * bool(self.skipped),
            "Reused": f"{self.reused:,}, which leaves {self.solutions - self.reused:,} to solve" if self.notes else "",
            "Tasks": f"{self.tasks:,}; the sweep could keep up to {counted(round(self.most_workers), 'worker')} busy",
            "Disk": size(self.disk_bytes),
            "Files": f"{self.files:,} in {self.folders:,} folders",
            "Memory per worker": size(self.worker_bytes),
            "Estimated time": f"{duration(self.seconds)} on {counted(self.workers, 'worker')}",
        }
        yield from (f"{name:<19}{value}" for name, value in rows.items() if value)
        yield from self.notes
        yield from (f"Warning: {warning}" for warning in self.warnings)


def _sample_points(job: Job, chains: list[Chain]) -> list[tuple[Chain, int, int]]:
    """Points spread evenly over the chains and τ_f, at scattered angles."""
    rng = np.random.default_rng(0)
    points = []
    for number in range(_SAMPLES):
        chain = chains[number * len(chains) // _SAMPLES]
        depths, angles = np.nonzero(~job.skipped(chain).T)
        pick = int((number * 0.618034 + 0.5) % 1 * len(depths))
        points.append((chain, int(rng.choice(angles[depths == depths[pick]])), int(depths[pick])))
    return sorted(set(points), key=lambda point: rng.random())


def _compressed(layout: Layout, block: np.ndarray) -> int:
    return sum(
        len(chunk) for field in block for chunk in encode_angle(field, (block.shape[2], *layout.chunk_shape[1:]))
    )


def _sampling_seconds(job: Job, points: list[tuple[Chain, int, int]], chains: int) -> float:
    """How long to sample a job of this many chains, of which these points are typical."""
    a_chain = np.mean([solve_seconds(job, chain).sum() for chain, _, _ in points])
    return float(np.clip(_SAMPLED_SHARE * a_chain * chains, _LEAST_SAMPLING_SECONDS, _MOST_SAMPLING_SECONDS))


def _sample(job: Job, layout: Layout, chains: list[Chain]) -> tuple[float, float]:
    """Compressed over raw size, and this machine's time over the cost model's, for chains of like rays."""
    from gridmaser.solver.continuation import solve_depths

    # The march stands in for the other methods, which may take hours.
    marching = Job.exactly(overridden(job.resolved(), ["solver.method=march"]))
    sizes: list[float] = []
    spent = 0.0
    modelled = 0.0
    compiled = set()
    points = _sample_points(job, chains)
    budget = _sampling_seconds(marching, points, len(chains))
    for chain, theta, depth in points:
        # Two neighbours in a chunk show what the chunk saves on whatever they share.
        depths = range(max(depth - (layout.block > 1), 0), depth + 1)
        numerics = numerics_of(marching, chain)
        expected = solve_seconds(marching, chain)[theta]
        marches_through = numerics.transfer == "ordered" and layout.rays(chain) == 1
        solved = list(depths)
        if sizes:
            allowed = budget - spent
        else:
            allowed = _FIRST_SAMPLE_SECONDS
        seconds = expected[depths.start : depths.stop].sum()
        if marches_through:
            # The deepest cloud sets the band of the whole march, so a shallow one alone costs far less.
            if expected.sum() < allowed:
                solved = sorted({*depths, expected.size - 1})
            elif sizes:
                continue
            seconds = solve_seconds(marching, chain, solved[-1] + 1)[theta].sum()
        if seconds > allowed:
            continue
        kernels = numerics.transfer, bool(job.parameters(chain).non_triplet_key)
        if kernels not in compiled:
            next(solve_depths([replace(clouds_of(job, chain, theta, [depth])[0], tau_f=0.1)], numerics))
            compiled.add(kernels)
        block = layout.empty_block(chain, len(solved))
        start = time.thread_time()
        list(solve_into(marching, chain, theta, {n: block[:, :, slot] for slot, n in enumerate(solved)}, {}))
        spent = spent + time.thread_time() - start
        modelled = modelled + seconds
        alone = _compressed(layout, block[:, :, :1])
        if len(depths) == 2:
            added = _compressed(layout, block[:, :, :2]) - alone
        else:
            added = alone
        sizes.append((alone + (layout.block - 1) * added) / layout.block / block[:, :, 0].nbytes)
    if sizes and job.solver.method == "march":
        speed = spent / modelled
    else:
        speed = 1.0
    if not sizes:
        return _TYPICAL_COMPRESSION, speed
    return float(np.mean(sizes)), speed


def make_plan(job: Job, workers: int = 1, reuse: Sequence[Store] = ()) -> Plan:
    """For a new store, whose shards and tasks suit so many workers."""
    job = with_adopted_band(job, reuse)
    layout = Layout.for_new_store(job, workers)
    check_memory(job, layout)
    savings = savings_of(job, layout, reuse, job.wanted())
    workload = Workload.of(sweep_roots(job, layout))
    chains = files = 0
    disk = seconds = 0.0
    for rays in job.values("rays"):
        active = [chain for chain in job.chains() if layout.rays(chain) == rays and not job.skipped(chain).all()]
        if active:
            compression, speed = _sample(job, layout, active)
        else:
            compression = 0
            speed = 0
        for chain in active:
            wanted = ~job.skipped(chain)
            shards = sum(bool(wanted[shard.points].any()) for shard in layout.shards(chain))
            chains = chains + 1
            files = files + shards * len(field_names(rays))
            disk += wanted.sum() * cost.solution_bytes(layout, rays) * compression
            seconds += speed * seconds_to_solve(job, chain, wanted & ~savings.reused[chain])
            # A copy is read, and then written.
            seconds += cost.write_seconds(layout, rays) * (wanted.sum() + savings.reused[chain].sum())
    pieces = math.prod(-(-length // step) for length, step in zip(layout.shape, layout.record_chunk(), strict=True))
    files += pieces + (len(RECORDS) - 1) * math.ceil(pieces * chains / math.prod(job.shape[:-2]))
    # Every array has a folder and its metadata, and each coordinate one chunk.
    arrays = len(layout.coordinates | layout.cases) + len(RECORDS) + len(layout.fields) + 3
    metadata_files = arrays + len(layout.coordinates | layout.cases) + 4
    return Plan(
        chains=chains,
        solutions=workload.points,
        skipped=int(np.prod(job.shape)) - workload.points,
        reused=int(savings.reused.sum()),
        tasks=workload.tasks,
        files=files + metadata_files,
        folders=arrays + 2,
        disk_bytes=disk + 3e3 * metadata_files + 200 * files,
        worker_bytes=cost.worker_bytes(job, layout),
        core_seconds=seconds,
        parallelism=workload.parallelism,
        most_workers=Workload.of(sweep_roots(job, replace(layout, angles=1))).parallelism,
        workers=workers,
        notes=savings.lines + savings.warnings,
        warnings=list(filter(None, [*job.warnings(), slow_chains_warning(job)])),
    )


def check_memory(job: Job, layout: Layout, here: bool = True) -> None:
    """Workers that are not `here` escape this process's own limit, which on a login node is small."""
    if here:
        total = memory_limit()
    else:
        total = psutil.virtual_memory().total
    needed = cost.worker_bytes(job, layout)
    if needed > total:
        raise BadInput(
            f"A worker would need {format_bytes(needed)} of memory and this machine allows {format_bytes(total)}. "
            "Lower grid.varpi_bins or grid.tau_points, or raise the strides of [output]."
        )


def check_disk(job: Job, layout: Layout, path: Path, points: int) -> None:
    """Refuse to add `points` solutions that cannot fit. Only a close call is worth sampling."""
    free = shutil.disk_usage(next(place for place in (path, *path.parents) if place.exists())).free
    needed: float = points * cost.solution_bytes(layout, max(job.values("rays")))
    if free < needed < 300 * free:
        plan = make_plan(job)
        needed = plan.disk_bytes * points / plan.solutions
    if needed > free:
        raise BadInput(
            f"The sweep needs about {format_bytes(int(needed))} and the disk of {path} has {format_bytes(free)} "
            "free. Keep less with output.tau_stride, output.varpi_stride or output.dtype, or write elsewhere."
        )
