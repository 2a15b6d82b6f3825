"""The commands of PBS Pro, OpenPBS and Torque."""

import getpass
import re
import shutil
from collections.abc import Collection
from pathlib import Path

from gridmaser.cluster.lifecycle import Sighting
from gridmaser.cluster.queues import BatchSystem, Reply
from gridmaser.cluster.retrying import Outage

_GONE = "unknown job|has finished|invalid state|invalid job|nonexistent"
_WAITING = {"H": "held", "S": "suspended", "U": "suspended", "W": "waiting for its start time"}


def _number(job: str) -> str:
    """qstat cuts the server's name short."""
    return job.split(".")[0]


def parse_states(reply: Reply) -> dict[str, Sighting]:
    """By job number, from plain qstat."""
    found = {number: Sighting("ended") for number in re.findall(r"(\d+)\S* Job has finished", reply.errors)}
    for row in (line.split() for line in reply.output.splitlines() if line[:1].isdigit()):
        if (letter := row[-2]) in ("C", "F", "X"):
            found[_number(row[0])] = Sighting("ended")
        elif letter in ("R", "E", "B"):
            found[_number(row[0])] = Sighting("running")
        else:
            found[_number(row[0])] = Sighting("waiting", _WAITING.get(letter, "queued"))
    return found


def parse_comments(reply: Reply) -> dict[str, str]:
    """By job number, from qstat -s: the indented line below each job."""
    return dict(re.findall(r"(?m)^(\d+)\S* .*\n +(?!--)(\S.*?)\s*$", reply.output))


class Pbs(BatchSystem):
    programs = ("qsub", "qstat", "qdel")
    own_job_variable = "PBS_JOBID"

    def _submit_command(self, script: Path, log: Path, avoid: Collection[str]) -> list[str]:
        """PBS has no way to avoid a node."""
        return ["qsub", script.name]

    def _submit_folder(self, script: Path) -> Path:
        """PBS leaves its own output files in the folder that it is called from."""
        return script.parent

    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        found = parse_states(self._answered(self.call(["qstat", *ids]), _GONE))
        # Jobs that were submitted alike wait for the same reason, so one is asked about.
        if queued := [job for job in ids if found.get(_number(job)) == Sighting("waiting", "queued")]:
            try:
                comment = parse_comments(self.call(["qstat", "-s", queued[0]])).get(_number(queued[0]))
            except Outage:
                comment = None
            found |= {_number(job): Sighting("waiting", comment or "queued") for job in queued}
        return {job: found[_number(job)] for job in ids if _number(job) in found}

    def find(self, scripts: Collection[Path], besides: str = "") -> dict[Path, str]:
        own: list[str] = []
        if shutil.which("qselect"):
            own = self._answered(self.call(["qselect", "-u", getpass.getuser()])).output.split()
            if not own:
                return {}
        # Long values go on after a tab.
        listing = self._answered(self.call(["qstat", "-f", *own]), _GONE).output.replace("\n\t", "")
        jobs = [text for text in re.split(r"(?m)^Job Id:\s*", listing)[1:] if not re.search(r"job_state = [CFX]", text)]
        jobs = [text for text in jobs if _number(text.split()[0]) != besides]
        return {script: text.split()[0] for script in scripts for text in jobs if script.name in text}

    def cancel(self, ids: Collection[str]) -> None:
        self._answered(self.call(["qdel", *ids]), _GONE)
