"""The commands of SLURM and PBS: submit, look and cancel."""

import getpass
import os
import re
import shutil
import subprocess
import time
from collections.abc import Collection
from pathlib import Path

from gridmaser.cluster.pool import RUNNING
from gridmaser.errors import BadInput, GridmaserError

_COMMAND_SECONDS = 45


def _call(command: list[str], cwd: Path | None = None) -> subprocess.CompletedProcess[str]:
    # A driver that is itself a job must not pass its own allocation on to the jobs that it submits.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SLURM_", "SQUEUE_", "SCANCEL_"))
        or name.startswith(("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT"))
    }
    try:
        # In a session of its own, so that Ctrl-C cannot lose the id of a job that was just accepted.
        return subprocess.run(
            command,
            cwd=cwd,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise GridmaserError(f"{command[0]} gave no answer in {_COMMAND_SECONDS} s; is the batch system up?") from None


def require_commands(system: str) -> None:
    for name in ("sbatch", "squeue", "scancel") if system == "slurm" else ("qsub", "qstat", "qdel"):
        if not shutil.which(name):
            raise BadInput(f"There is no {name} on the PATH; run this on the cluster's login node.")


def _submit_command(system: str, script: Path, log: Path) -> list[str]:
    if system == "pbs":
        return ["qsub", script.name]
    # On the command line a path needs no quoting. Slurm expands % in it, unless it holds a backslash.
    output = str(log).replace("\\", "\\\\") if "\\" in str(log) else str(log).replace("%", "%%")
    return ["sbatch", "--parsable", f"--output={output}", "--open-mode=append", str(script)]


def submit(system: str, script: Path, log: Path) -> str:
    """Queue a script and return the job's id. PBS leaves its own output files in the folder it is called from."""
    command = _submit_command(system, script, log)
    answer = _call(command, cwd=script.parent if system == "pbs" else None)
    found = re.search(r"^(\d+)[^\s;]*", answer.stdout, re.MULTILINE)
    if answer.returncode or not found:
        cause = " ".join((answer.stderr + answer.stdout).split())
        with open(log, "a") as file:
            file.write(cause + "\n")
        raise BadInput(f"{command[0]} rejected the job: {cause}\nIts script is {script} and its log is {log}")
    return found[0]


def states(system: str, ids: Collection[str]) -> dict[str, str]:
    """RUNNING, or why it waits, for each of these jobs that has not ended."""
    if system == "slurm":
        answer = _call(["squeue", "--noheader", "--all", f"--user={getpass.getuser()}", "--format=%i|%T|%r"])
        rows = [line.strip().split("|") for line in answer.stdout.splitlines() if line.count("|") == 2]
        found = {job: RUNNING if state in ("RUNNING", "COMPLETING") else reason for job, state, reason in rows}
        failed = answer.returncode != 0
    else:
        answer = _call(["qstat", *ids])
        rows = [line.split() for line in answer.stdout.splitlines() if line[:1].isdigit()]
        names = {"R": RUNNING, "E": RUNNING, "H": "held"}
        found = {row[0].split(".")[0]: names.get(row[-2], "queued") for row in rows if row[-2] not in ("C", "F", "X")}
        # qstat also fails for a job that has left the queue.
        complaints = [
            line for line in answer.stderr.splitlines() if not re.search("unknown job|has finished", line, re.I)
        ]
        failed = answer.returncode != 0 and bool(complaints)
    if failed:
        raise GridmaserError(f"{answer.args[0]} failed: {' '.join(answer.stderr.split())}")
    return {job: found[job.split(".")[0]] for job in ids if job.split(".")[0] in found}


def cancel(system: str, ids: Collection[str], wait_seconds: float = 0) -> None:
    if not ids:
        return
    _call(["scancel" if system == "slurm" else "qdel", *ids])
    deadline = time.monotonic() + wait_seconds
    while time.monotonic() < deadline and states(system, ids):
        time.sleep(0.5)
