"""Chains cut into tasks, and which task hands its solutions to which.

A task is one angle and one block of τ_f: exactly one shard of each array. An *anchor* angle continues
upward through its blocks. Every other angle starts from its neighbour on the way to the nearest anchor.

That is the paper's scheme, and newton-krylov has its anchors at the two ends. The march gains less from a guess, so it
has one at every fourth angle too, which keeps paths short. The one-ray march has no dependencies.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gridmaser.job.effort import solve_seconds
from gridmaser.job.job import Chain, Job
from gridmaser.solver.continuation import uses_guess
from gridmaser.store.format.schema import Layout
from gridmaser.sweep.planning.cost import write_seconds

# The march gains little from a guess, so it gets anchors between the two ends, and short paths.
_MARCH_ANCHOR_SPACING = 4
_MARCH_PATH_SECONDS = 1.0


@dataclass
class Task:
    """Solves the τ_f indices `depths`, which lie in `span` beside the solved ones, `held`.

    Its `followers` start from its solutions.
    """

    chain: Chain
    theta: int
    span: slice
    depths: tuple[int, ...]
    held: tuple[int, ...]
    seconds: float
    followers: list["Task"] = field(default_factory=list)

    def family(self) -> Iterator["Task"]:
        """This task and all that descend from it."""
        waiting = [self]
        while waiting:
            task = waiting.pop()
            yield task
            waiting += task.followers

    def longest_path(self) -> float:
        """Seconds along the slowest line of descent."""
        longest = 0.0
        waiting = [(self, self.seconds)]
        while waiting:
            task, seconds = waiting.pop()
            longest = max(longest, seconds)
            waiting += [(follower, seconds + follower.seconds) for follower in task.followers]
        return longest


def _groups(angles: int, method: str, follows: bool) -> Iterator[tuple[int, range]]:
    """Each anchor, and the angles that are nearest to it."""
    if not follows:
        count = angles
    elif method == "newton-krylov":
        count = 2
    else:
        count = math.ceil((angles - 1) / _MARCH_ANCHOR_SPACING) + 1
    anchors = np.unique(np.linspace(0, angles - 1, count).round().astype(int))
    bounds = [0, *((anchors[:-1] + anchors[1:]) // 2 + 1).tolist(), angles]
    return zip(anchors.tolist(), map(range, bounds[:-1], bounds[1:]), strict=True)


def _indices(mask: np.ndarray, span: slice) -> tuple[int, ...]:
    """Of the true values within a span."""
    return tuple((np.flatnonzero(mask[span]) + span.start).tolist())


def chain_roots(job: Job, layout: Layout, chain: Chain, done: np.ndarray) -> Iterator[Task]:
    """The tasks that wait for no other, for the (θ, τ_f) of a chain that are neither `done` nor skipped."""
    wanted = ~done & ~job.skipped(chain)
    if not wanted.any():
        return
    rays = layout.rays(chain)
    method = job.solver.method
    starts = [span.start for span in layout.blocks]
    follows = uses_guess(rays, method)
    seconds = np.add.reduceat((solve_seconds(job, chain) + write_seconds(layout, rays)) * wanted, starts, axis=1)
    if method == "newton-krylov":
        longest = np.inf
    else:
        longest = _MARCH_PATH_SECONDS
    for anchor, angles in _groups(len(wanted), method, follows):
        roots: list[Task] = []
        # By (θ, block): its task, and the seconds from the root to that task's end.
        paths: dict[tuple[int, int], tuple[Task | None, float]] = {}
        for theta in sorted(angles, key=lambda theta: abs(theta - anchor)):
            toward = int(np.sign(anchor - theta))
            for block, span in enumerate(layout.blocks):
                if not seconds[theta, block]:
                    continue
                depths = _indices(wanted[theta], span)
                held = _indices(done[theta], span)
                task = Task(chain, theta, span, depths, held, float(seconds[theta, block]))
                if follows:
                    sources = [(theta + toward, block), (theta, block - 1)]
                else:
                    sources = []
                source, path = next((paths[place] for place in sources if place in paths), (None, 0.0))
                if source is None or path + task.seconds > longest:
                    path = 0.0
                    roots.append(task)
                else:
                    source.followers.append(task)
                paths[theta, block] = task, path + task.seconds
        yield from roots


def sweep_roots(job: Job, layout: Layout, done: np.ndarray | None = None) -> Iterator[Task]:
    """A few angles at a time, so that the whole graph is never in memory. Two rays go first: they take longest."""
    for rays in (2, 1):
        for chain in job.chains():
            if layout.rays(chain) != rays:
                continue
            if done is None:
                yield from chain_roots(job, layout, chain, np.zeros(layout.shape[-2:], bool))
            else:
                yield from chain_roots(job, layout, chain, done[chain])


@dataclass
class Workload:
    """Totals over a graph of tasks."""

    tasks: int = 0
    points: int = 0
    seconds: float = 0.0
    longest_path: float = 0.0

    @property
    def parallelism(self) -> float:
        """How many workers it can keep busy."""
        if not self.tasks:
            return 1.0
        return self.seconds / self.longest_path

    def add(self, root: Task) -> None:
        self.longest_path = max(self.longest_path, root.longest_path())
        for task in root.family():
            self.tasks += 1
            self.points += len(task.depths)
            self.seconds += task.seconds

    @classmethod
    def of(cls, roots: Iterator[Task]) -> "Workload":
        workload = cls()
        for root in roots:
            workload.add(root)
        return workload
