"""A task's unfinished tries, in a file that outlives both its worker and its driver.

A worker adds a line when it begins the task, and removes the file when it has finished. So a dead worker is blamed
on no task that only waited, and a task that takes the driver down with it is still counted.
"""

import contextlib
import json
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

from gridmaser.job.job import Chain
from gridmaser.store.ownership import run_folder


@dataclass
class Try:
    """A `worker`'s name, when the try `started` by its clock, and the worker's age then in seconds.

    The rest is the driver's verdict, as in a Blame.
    """

    worker: str
    started: float
    worker_age: float
    weight: float = 0.0
    cause: str = ""
    is_shared: bool = False


def tries_folder(store: Path) -> Path:
    return run_folder(store) / "tries"


def tries_file(store: Path, chain: Chain, theta: int, span: slice) -> Path:
    return tries_folder(store) / "-".join(str(index) for index in (*chain, theta, span.start))


def read_tries(path: Path) -> list[Try]:
    tries = []
    with contextlib.suppress(OSError):
        for line in path.read_text(errors="replace").splitlines():
            # A kill can leave half a line.
            with contextlib.suppress(ValueError, TypeError):
                tries.append(Try(**json.loads(line)))
    return tries


def write_tries(path: Path, tries: list[Try]) -> None:
    path.write_text("".join(f"{json.dumps(asdict(one))}\n" for one in tries))


def forget_tries(store: Path) -> None:
    shutil.rmtree(tries_folder(store), ignore_errors=True)
