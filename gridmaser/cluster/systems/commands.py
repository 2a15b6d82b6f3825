"""The commands of a batch system: submit, look and cancel. Each is tried once, and says if waiting may help."""

import os
import re
import shutil
import subprocess
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from gridmaser.cluster.systems.messages import Request, Sighting
from gridmaser.cluster.systems.retrying import JobLimit, Outage, QueueFull
from gridmaser.errors import BadInput

# sbatch itself tries a full controller for 120 s.
SUBMIT_SECONDS = 180.0
_NO_ANSWER = re.compile(
    r"unable to contact|cannot connect|couldn't connect|connection (refused|reset|timed)|timed out|time-?out|"
    r"temporarily|temporary failure|try again|zero bytes|transport endpoint|communication|no route|standby mode|"
    r"end of file|server.*(busy|down|shutting)|munge|\bsocket\b",
    re.IGNORECASE,
)
_JOB_LIMIT = re.compile(
    r"MaxSubmit|GrpSubmit|would exceed .*(limit|jobs)|maximum number of jobs|too many .*jobs", re.IGNORECASE
)
_FULL_OR_CLOSED = re.compile(
    r"queue full|unable to accept job|partition not available|queue is not enabled|submissions disabled", re.IGNORECASE
)
# The name of one of our scripts. Version 0.1 had a driver's too.
SCRIPT_NAME = re.compile(r"\b((?:worker|driver)-[0-9a-f]{6}[-\d]*)\.sh\b")
# These would override a script's time limit, or the way in which it is submitted.
_OVERRIDES = ("SBATCH_TIMELIMIT", "SBATCH_WAIT", "SBATCH_ARRAY_INX", "SBATCH_OUTPUT", "SBATCH_ERROR")


@dataclass(frozen=True)
class Node:
    """A node of the job that this process is in, with the job's `cores` and bytes of `memory` on it.

    `memory` is 0 if the batch system does not say. `number` is pbsdsh's for the node.
    """

    name: str
    cores: int
    number: int = 0
    memory: int = 0


def clock_seconds(text: str) -> float | None:
    """A time as batch systems print it, [[[D-]H:]M:]S. None for any other text."""
    if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", text):
        return None
    fields = reversed(re.split("[-:]", text))
    return float(sum(int(field) * unit for field, unit in zip(fields, (1, 60, 3600, 86400), strict=False)))


def outside_environment() -> dict[str, str]:
    """A driver that is itself in a job must not pass that job's settings on to the commands that it runs."""
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT"))
        or not (name.startswith(("SLURM_", "SLURMD_", "SQUEUE_", "SCANCEL_")) or name in _OVERRIDES)
    }


def _file_in_memory() -> IO[bytes]:
    """On a full disk, a command would seem to print nothing."""
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("reply"), "w+b")
    return tempfile.TemporaryFile()


@dataclass(frozen=True)
class Reply:
    program: str
    code: int
    output: str
    errors: str

    @property
    def complaint(self) -> str:
        return " ".join((self.errors + self.output).split()).rstrip(".")


class BatchSystem(ABC):
    """`seconds` limits each command but a submission. `clusters` are those that a job may have gone to."""

    name: str
    programs: tuple[str, str, str]
    node_program: str
    own_job_variable: str
    # Whether a job that waits for another is shown as held, and stays so if that one is deleted before it runs.
    holds_dependants = False

    def __init__(self, seconds: float = 60.0, clusters: str = "") -> None:
        self.seconds = seconds
        self.clusters = clusters
        self._submission: subprocess.Popen[bytes] | None = None

    @property
    def own_job(self) -> str:
        """The id of the job that this process is in, or nothing."""
        return os.environ.get(self.own_job_variable, "")

    @property
    def missing_programs(self) -> list[str]:
        return [name for name in self.programs if not shutil.which(name)]

    def require_programs(self) -> None:
        if self.missing_programs:
            raise BadInput(f"There is no {self.missing_programs[0]} on the PATH; run this on the cluster's login node.")

    def call(self, command: list[str], cwd: Path | None = None) -> Reply:
        submits = command[0] == self.programs[0]
        if submits:
            seconds = SUBMIT_SECONDS
        else:
            seconds = self.seconds
        # Files, since a wrapper's children could hold a pipe open. Its own session, so that Ctrl-C spares it.
        with _file_in_memory() as output, _file_in_memory() as errors:
            try:
                process = subprocess.Popen(
                    command,
                    cwd=cwd,
                    env=outside_environment(),
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=errors,
                    start_new_session=True,
                )
                if submits:
                    self._submission = process
                else:
                    self._submission = None
                code = process.wait(seconds)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, 9)
                process.wait()
                raise Outage(f"{command[0]} gave no answer in {seconds:.0f} s.") from None
            except OSError as error:
                raise Outage(f"{command[0]} could not be started: {error.strerror}.") from error
            for file in (output, errors):
                file.seek(0)
            return Reply(command[0], code, *(file.read().decode(errors="replace") for file in (output, errors)))

    def abort_submission(self) -> None:
        """From another thread. Whether the job was taken is then unknown."""
        process = self._submission
        if process and process.poll() is None:
            os.killpg(process.pid, 9)

    def submit(self, script: Path, log: Path, request: Request) -> str:
        """Queue a script, and give its id."""
        reply = self.call(self._submit_command(script, log, request), self._submit_folder(script))
        found = re.search(r"^\d+(\.[\w.-]+|;\S+)?\s*$", reply.output, re.MULTILINE)
        if found:
            return found[0].strip()
        for words, refusal in ((_JOB_LIMIT, JobLimit), (_FULL_OR_CLOSED, QueueFull)):
            if words.search(reply.complaint):
                raise refusal(f"{reply.program} takes no more jobs for now: {reply.complaint}.")
        if reply.code <= 0 or _NO_ANSWER.search(reply.complaint):
            raise Outage(f"{reply.program} failed: {reply.complaint or 'it gave no job id'}.")
        with open(log, "a") as file:
            file.write(reply.complaint + "\n")
        raise BadInput(
            f"{reply.program} rejected the job: {reply.complaint}\nIts script is {script} and its log is {log}"
        )

    def _submit_folder(self, script: Path) -> Path | None:
        return None

    def _answered(self, reply: Reply, harmless: str = "$^") -> Reply:
        """The reply, unless it holds a complaint that is not about a job having gone."""
        complaints = [line for line in reply.errors.splitlines() if not re.search(harmless, line, re.IGNORECASE)]
        if reply.code and (any(map(str.strip, complaints)) or reply.code < 0 or not reply.errors.strip()):
            raise Outage(f"{reply.program} failed: {' '.join(' '.join(complaints).split()).rstrip('.')}.")
        return reply

    @abstractmethod
    def _submit_command(self, script: Path, log: Path, request: Request) -> list[str]: ...

    @abstractmethod
    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        """By id, without the jobs that are unknown."""

    @abstractmethod
    def find(self) -> dict[str, str]:
        """The ids of this user's unfinished gridmaser jobs, of whichever sweep, by their scripts' names."""

    @abstractmethod
    def cancel(self, ids: Collection[str]) -> None:
        """Jobs that have ended already are no error."""

    @abstractmethod
    def own_seconds_left(self) -> float | None:
        """Until the job that this process is in is killed. None if the batch system does not say."""

    @abstractmethod
    def own_nodes(self) -> list[Node]:
        """Those of the job that this process is in."""

    @abstractmethod
    def node_command(self, node: Node, script: Path) -> list[str]:
        """Runs a script on one of this job's nodes, and ends when it does."""
