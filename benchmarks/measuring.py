"""Timing calls and commands, and printing the results as rows of a Markdown table."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

os.environ["OPENBLAS_NUM_THREADS"] = "1"
JOBS = Path(__file__).resolve().parent.parent / "jobs"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@dataclass
class Usage:
    """Wall seconds, and the peak resident megabytes of a command, of its largest child, and of them all together.

    In that total, the libraries that they share count once.
    """

    seconds: float
    driver: float
    worker: float
    total: float


def python(*words: object) -> Usage:
    start = time.perf_counter()
    driver = worker = total = 0
    process = psutil.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            own = process.memory_info().rss
            children = [child.memory_info().rss for child in process.children()]
            driver = max(driver, own)
            worker = max([worker, *children])
            total = max(total, sum(one.memory_full_info().pss for one in (process, *process.children())))
        with contextlib.suppress(psutil.TimeoutExpired):
            process.wait(0.5)
    if process.returncode:
        raise SystemExit(f"{words} ended with {process.returncode}")
    return Usage(time.perf_counter() - start, driver / 1e6, worker / 1e6, total / 1e6)


def gridmaser(*words: object) -> Usage:
    return python("-P", "-m", "gridmaser", *words)


def file_calls(processes: dict[str, int], folder: Path, seconds: float) -> dict[str, float]:
    """How many calls a second each of these process ids makes on the files in a folder, by strace."""
    with tempfile.TemporaryDirectory() as traces:
        words = "timeout", str(seconds), "strace", "-qfy", "-s0", "--trace=%file,%desc"
        tracers = [subprocess.Popen([*words, f"-o{traces}/{pid}", f"-p{pid}"]) for pid in processes.values()]
        for tracer in tracers:
            tracer.wait()
        calls = {name: Path(traces, str(pid)).read_text().splitlines() for name, pid in processes.items()}
    return {name: sum(str(folder) in line for line in lines) / seconds for name, lines in calls.items()}


@contextlib.contextmanager
def tree_of(commit: str) -> Iterator[str]:
    """A folder with the package as it was at a commit, for PYTHONPATH."""
    archive = subprocess.check_output(["git", "archive", commit, "gridmaser"], cwd=JOBS.parent)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield folder


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
