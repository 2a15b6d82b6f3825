"""The commands of PBS Pro, OpenPBS and Torque."""

import getpass
import os
import re
import shutil
import time
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import psutil

from gridmaser.cluster.systems.commands import SCRIPT_NAME, BatchSystem, Node, Reply, clock_seconds
from gridmaser.cluster.systems.messages import Request, Sighting
from gridmaser.cluster.systems.retrying import Outage

_GONE = "unknown job|has finished|invalid state|invalid job|nonexistent"
_UPDATE_SECONDS = 600.0
_WAITING = {"H": "held", "S": "suspended", "U": "suspended", "W": "waiting for its start time"}


def _number(job: str) -> str:
    """qstat cuts the server's name short."""
    return job.split(".")[0]


def parse_states(reply: Reply) -> dict[str, Sighting]:
    """By job number, from plain qstat."""
    found = {number: Sighting("ended") for number in re.findall(r"(\d+)\S* Job has finished", reply.errors)}
    for row in (line.split() for line in reply.output.splitlines() if line[:1].isdigit()):
        letter = row[-2]
        if letter in ("C", "F", "X"):
            found[_number(row[0])] = Sighting("ended")
        elif letter in ("R", "E", "B"):
            found[_number(row[0])] = Sighting("running")
        else:
            found[_number(row[0])] = Sighting("waiting", _WAITING.get(letter, "queued"), is_held=letter == "H")
    return found


def parse_comments(reply: Reply) -> dict[str, str]:
    """By job number, from qstat -s: the indented line below each job."""
    return dict(re.findall(r"(?m)^(\d+)\S* .*\n +(?!--)(\S.*?)\s*$", reply.output))


def _attribute(listing: str, name: str) -> str:
    """From qstat -f."""
    found = re.search(rf"(?m)^\s*{re.escape(name)} = (.*)$", listing)
    if found:
        return found[1].strip()
    return ""


def parse_cores(exec_host: str) -> Counter[str]:
    """By short host name, from PBS Pro's "n1/0*8+n2/0*8", or Torque's "n1/0-3,6+n2/0+n2/1"."""
    cores: Counter[str] = Counter()
    for host, places in re.findall(r"([^+/]+)/([^+]+)", exec_host):
        for first, last, count in re.findall(r"(\d+)(?:-(\d+))?(?:\*(\d+))?", places):
            name = host.split(".")[0]
            if count:
                cores[name] += int(count)
            else:
                cores[name] += int(last or first) - int(first) + 1
    return cores


def parse_memory(exec_vnode: str) -> Counter[str]:
    """Bytes by short host name, from PBS Pro's "(n1:ncpus=2:mem=1048576kb)+(n2[0]:mem=1gb+n2[1]:mem=1gb)"."""
    memory: Counter[str] = Counter()
    for host, size, prefix in re.findall(
        r"([\w-]+)[^:()+]*:(?:[^()+]*:)?mem=(\d+)([kmgt]?)b", exec_vnode, re.IGNORECASE
    ):
        memory[host] += int(size) * 1024 ** " kmgt".index(prefix.lower() or " ")
    return memory


def _explained(sighting: Sighting, comment: str | None) -> Sighting:
    if comment and "too many failed attempts" in comment:
        return Sighting("stuck", comment)
    if not comment or sighting.reason != "queued":
        return sighting
    if comment.startswith("Can Never Run"):
        return Sighting("impossible", comment)
    return Sighting("waiting", comment)


class Pbs(BatchSystem):
    name = "pbs"
    programs = ("qsub", "qstat", "qdel")
    node_program = "pbsdsh"
    own_job_variable = "PBS_JOBID"
    holds_dependants = True

    def _submit_command(self, script: Path, log: Path, request: Request) -> list[str]:
        """PBS has no way to avoid a node. It tries a failed launch again by itself."""
        if request.after:
            return ["qsub", "-W", f"depend=afterany:{request.after}", script.name]
        return ["qsub", script.name]

    def _submit_folder(self, script: Path) -> Path:
        """PBS leaves its own output files in the folder that it is called from."""
        return script.parent

    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        states = parse_states(self._answered(self.call(["qstat", *ids]), _GONE))
        found = {job: states[_number(job)] for job in ids if _number(job) in states}
        queued = [job for job in found if found[job].reason == "queued"]
        held = [job for job in found if found[job].reason == "held"]
        # Jobs that were submitted alike wait for the same reason, so one is asked about.
        comments = self._comments(queued[:1] + held)
        for job in queued:
            found[job] = _explained(found[job], comments.get(_number(queued[0])))
        for job in held:
            found[job] = _explained(found[job], comments.get(_number(job)))
        return found

    def _comments(self, ids: list[str]) -> dict[str, str]:
        if not ids:
            return {}
        try:
            return parse_comments(self.call(["qstat", "-s", *ids]))
        except Outage:
            return {}

    def _listing(self, ids: list[str]) -> str:
        # Long values go on after a tab.
        return self._answered(self.call(["qstat", "-f", *ids]), _GONE).output.replace("\n\t", "")

    def find(self) -> dict[str, str]:
        own: list[str] = []
        if shutil.which("qselect"):
            own = self._answered(self.call(["qselect", "-u", getpass.getuser()])).output.split()
            if not own:
                return {}
        found = {}
        for text in re.split(r"(?m)^Job Id:\s*", self._listing(own))[1:]:
            script = SCRIPT_NAME.search(text)
            if script and _attribute(text, "job_state") not in ("C", "F", "X"):
                found[script[1]] = text.split()[0]
        return found

    def cancel(self, ids: Collection[str]) -> None:
        try:
            self._answered(self.call(["qdel", *ids]), _GONE)
        except Outage:
            # Some qdels fail without a word for a job that has ended.
            if any(seen.state != "ended" for seen in self.sightings(ids).values()):
                raise

    def own_seconds_left(self) -> float | None:
        listing = self._listing([self.own_job])
        limit = clock_seconds(_attribute(listing, "Resource_List.walltime"))
        if limit is None:
            return None
        used = clock_seconds(_attribute(listing, "resources_used.walltime")) or 0.0
        # That is brought up to date only every few minutes. The job's session tells better, if it is the job's own.
        age = _age_of_session()
        if used < age < min(used + _UPDATE_SECONDS, limit):
            used = age
        return limit - used

    def own_nodes(self) -> list[Node]:
        try:
            lines = Path(os.environ.get("PBS_NODEFILE", "")).read_text().split()
        except OSError:
            return []
        # Torque's file has a line for each core, but PBS Pro's only one for each MPI process.
        try:
            listing = self._listing([self.own_job])
        except Outage:
            listing = ""
        cores = parse_cores(_attribute(listing, "exec_host"))
        memory = parse_memory(_attribute(listing, "exec_vnode"))
        return [
            Node(name, cores[name.split(".")[0]] or count, lines.index(name), memory[name.split(".")[0]])
            for name, count in Counter(lines).items()
        ]

    def node_command(self, node: Node, script: Path) -> list[str]:
        return ["pbsdsh", "-n", str(node.number), str(script)]


def _age_of_session() -> float:
    """In seconds. PBS starts each job as a session of its own."""
    try:
        return time.time() - psutil.Process(os.getsid(0)).create_time()
    except psutil.Error:
        return 0.0
