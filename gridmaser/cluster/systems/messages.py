"""What a batch system is asked, and what it answers."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Request:
    """How a job is queued: not on the nodes to `avoid`, and not to start until the job of id `after` has ended."""

    avoid: frozenset[str] = frozenset()
    after: str = ""
    may_requeue: bool = True


@dataclass(frozen=True)
class Sighting:
    """What the batch system says of a job, and why it waits or ended.

    A `stuck` job is held after a failed launch. An `impossible` one asks for what it can never get.
    A reason `is_provisional` until the scheduler has looked at the job, seconds later. A waiting job `is_held` if
    somebody must release it; PBS says the same of one that waits for another.
    """

    state: Literal["waiting", "running", "ended", "stuck", "impossible"]
    reason: str = ""
    node: str = ""
    is_provisional: bool = False
    is_held: bool = False
