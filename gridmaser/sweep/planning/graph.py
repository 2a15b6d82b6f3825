"""Chains cut into tasks, and which task hands its solutions to which.

A task is one shard of each array: some angles of a chain, and a block of τ_f. Within it, each solution starts from the
last, upward through τ_f and then on to the next angle.

The march gains little from a guess, so its tasks wait for no other. newton-krylov needs one, and follows the paper's
scheme: the two ends of the θ axis continue upward through their blocks, and every other task starts from its
neighbour on the way to the nearer end.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gridmaser.job.effort import solve_seconds
from gridmaser.job.job import Chain, Job
from gridmaser.store.format.schema import Layout, Shard
from gridmaser.sweep.planning.cost import write_seconds


@dataclass
class Task:
    """Solves the `wanted` points of a shard, beside those that it has `held` already. Both are masks over (θ, τ_f).

    It goes from its last angle to its first if it `is_backward`. Its `followers` start from its last solutions.
    """

    shard: Shard
    wanted: np.ndarray
    held: np.ndarray
    seconds: float
    is_backward: bool = False
    followers: list["Task"] = field(default_factory=list)

    @property
    def points(self) -> int:
        return int(self.wanted.sum())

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


def _linked(tasks: list[Task], layout: Layout) -> Iterator[Task]:
    """The roots of a chain's tasks, once each of the others follows a neighbour."""
    last = (layout.shape[-2] - 1) // layout.angles
    by_place = {layout.shard_index(task.shard)[-2:]: task for task in tasks}
    for (group, block), task in by_place.items():
        task.is_backward = 2 * group > last
        toward_the_end = 1 if task.is_backward else -1
        sources = [by_place.get(place) for place in ((group + toward_the_end, block), (group, block - 1))]
        source = next(filter(None, sources), None)
        if source:
            source.followers.append(task)
        else:
            yield task


def chain_roots(job: Job, layout: Layout, chain: Chain, done: np.ndarray) -> Iterator[Task]:
    """The tasks that wait for no other, for the (θ, τ_f) of a chain that are neither `done` nor skipped."""
    wanted = ~done & ~job.skipped(chain)
    if not wanted.any():
        return
    seconds = (solve_seconds(job, chain) + write_seconds(layout, layout.rays(chain))) * wanted
    tasks = (
        Task(shard, wanted[shard.points].copy(), done[shard.points].copy(), float(seconds[shard.points].sum()))
        for shard in layout.shards(chain)
        if wanted[shard.points].any()
    )
    if job.solver.method == "newton-krylov":
        yield from list(_linked(list(tasks), layout))
    else:
        yield from tasks


def sweep_roots(job: Job, layout: Layout, done: np.ndarray | None = None) -> Iterator[Task]:
    """One task at a time, so that the whole graph is never in memory. Two rays go first: they take longest."""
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
            self.points += task.points
            self.seconds += task.seconds

    @classmethod
    def of(cls, roots: Iterator[Task]) -> "Workload":
        workload = cls()
        for root in roots:
            workload.add(root)
        return workload
