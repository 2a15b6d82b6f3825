"""Chains cut into tasks, and which task hands its solutions to which.

A task is one angle and one block of τ_f: exactly one shard of each array. An *anchor* angle continues
upward through its blocks. Every other angle starts from its neighbour on the way to the nearest anchor.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gridmaser.job.effort import solve_seconds
from gridmaser.job.job import Chain, Job
from gridmaser.solver.continuation import uses_guess
from gridmaser.store.schema import Layout
from gridmaser.sweep.cost import write_seconds

# The march gains little from a guess, so it gets anchors between the two ends, and short paths.
_MARCH_ANCHOR_SPACING = 4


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
            yield (task := waiting.pop())
            waiting += task.followers

    def longest_path(self) -> float:
        """Seconds along the slowest line of descent."""
        longest, waiting = 0.0, [(self, self.seconds)]
        while waiting:
            task, seconds = waiting.pop()
            longest = max(longest, seconds)
            waiting += [(follower, seconds + follower.seconds) for follower in task.followers]
        return longest


def _anchors(angles: int, method: str) -> np.ndarray:
    count = 2 if method == "newton-krylov" else -((1 - angles) // _MARCH_ANCHOR_SPACING) + 1
    return np.unique(np.linspace(0, angles - 1, count).round().astype(int))


def chain_roots(job: Job, layout: Layout, chain: Chain, done: np.ndarray) -> list[Task]:
    """The tasks that wait for no other, for the (θ, τ_f) of a chain that are neither `done` nor skipped."""
    if not (wanted := ~done & ~job.skipped(chain)).any():
        return []
    rays = layout.rays(chain)
    seconds = solve_seconds(job, chain) + write_seconds(layout, rays)
    tasks = {}
    for theta in range(len(wanted)):
        for block, span in enumerate(layout.blocks):
            if depths := (np.flatnonzero(wanted[theta, span]) + span.start).tolist():
                held = tuple((np.flatnonzero(done[theta, span]) + span.start).tolist())
                tasks[theta, block] = Task(chain, theta, span, tuple(depths), held, float(seconds[theta, depths].sum()))
    if not uses_guess(rays, job.solver.method):
        return list(tasks.values())
    anchors = _anchors(len(wanted), job.solver.method)
    roots: list[Task] = []
    for (theta, block), task in tasks.items():
        toward = int(np.sign(anchors[abs(anchors - theta).argmin()] - theta))
        sources = [(theta + toward, block), (theta, block - 1)] if toward else [(theta, block - 1)]
        source = next((tasks[place] for place in sources if place in tasks), None)
        (roots if source is None else source.followers).append(task)
    return roots


def sweep_roots(job: Job, layout: Layout, done: np.ndarray | None = None) -> Iterator[Task]:
    """A chain at a time, so that the whole graph is never in memory. Two rays go first: they take longest."""
    for rays in (2, 1):
        for chain in job.chains():
            if layout.rays(chain) == rays:
                yield from chain_roots(
                    job, layout, chain, np.zeros(layout.shape[-2:], bool) if done is None else done[chain]
                )


@dataclass
class Workload:
    """Totals over a graph of tasks."""

    tasks: int = 0
    points: int = 0
    seconds: float = 0.0
    longest_path: float = 0.0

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
