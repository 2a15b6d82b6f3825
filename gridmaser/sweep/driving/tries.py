"""A task's unfinished tries, in a file that outlives both its worker and its driver.

A worker adds a line when it begins the task, and takes it out when it has finished. So a dead worker is blamed on no
task that only waited, and a task that takes the driver down with it is still counted.

No point is failed for what its whole task did. Once a task has killed or outlasted a worker, it is *cut*: it is solved
a point at a time, in short stints, and each line names the point that is under way.
"""

import contextlib
import json
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

from gridmaser.store.format.schema import Shard
from gridmaser.store.ownership import run_folder

# The indices of θ and τ_f.
Point = tuple[int, int]
MOST_TRIES = 3
# A task is cut once its whole tries weigh this much. One that met the end of a long job weighs next to nothing.
_WEIGHT_TO_CUT = 0.5


@dataclass
class Try:
    """A `worker`'s name, when the try `started` by its clock, the worker's age then in seconds, and any one `point`.

    The rest is the driver's verdict, as in a Blame.
    """

    worker: str
    started: float
    worker_age: float
    point: Point | None = None
    weight: float = 0.0
    cause: str = ""
    is_shared: bool = False


def _weight_of_whole_tries(tries: list[Try]) -> float:
    return sum(one.weight for one in tries if one.point is None)


def needs_cutting(tries: list[Try]) -> bool:
    return any(one.point for one in tries) or _weight_of_whole_tries(tries) >= _WEIGHT_TO_CUT


def weights_of_points(tries: list[Try]) -> dict[Point, float]:
    """Of each point that was under way in a try that counts. The whole task's tries add one at most."""
    weights: dict[Point, float] = {}
    for one in tries:
        if one.point and one.weight:
            weights[one.point] = weights.get(one.point, min(_weight_of_whole_tries(tries), 1)) + one.weight
    return weights


def reason_for_failing(tries: list[Try], point: Point) -> str:
    own = [one for one in tries if one.point == point and one.weight]
    worst = max(reversed(own), key=lambda one: (one.is_shared, one.weight))
    return f"{len(own) + (_weight_of_whole_tries(tries) > 0)} times, {worst.cause}"


def tries_folder(store: Path) -> Path:
    return run_folder(store) / "tries"


def tries_file(store: Path, shard: Shard) -> Path:
    return tries_folder(store) / "-".join(
        str(index) for index in (*shard.chain, shard.angles.start, shard.depths.start)
    )


def read_tries(path: Path) -> list[Try]:
    tries = []
    with contextlib.suppress(OSError):
        for line in path.read_text(errors="replace").splitlines():
            # A kill can leave half a line.
            with contextlib.suppress(ValueError, TypeError):
                one = Try(**json.loads(line))
                tries.append(one)
                if one.point:
                    one.point = one.point[0], one.point[1]
    return tries


def write_tries(path: Path, tries: list[Try]) -> None:
    """No tries leave no file."""
    if tries:
        path.write_bytes("".join(f"{json.dumps(asdict(one))}\n" for one in tries).encode())
    else:
        path.unlink(missing_ok=True)


def forget_tries(store: Path) -> None:
    shutil.rmtree(tries_folder(store), ignore_errors=True)
