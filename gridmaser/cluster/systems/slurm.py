"""Slurm's commands. The id of a job on another cluster is "number;cluster", as sbatch prints it."""

import math
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from gridmaser.cluster.systems.commands import SCRIPT_NAME, BatchSystem, Node, clock_seconds
from gridmaser.cluster.systems.messages import Request, Sighting
from gridmaser.cluster.systems.retrying import Outage

_RUNNING = ("RUNNING", "COMPLETING", "CONFIGURING", "SIGNALING", "STAGE_OUT", "RESIZING")
_ENDED = (
    "COMPLETED",
    "CANCELLED",
    "FAILED",
    "TIMEOUT",
    "NODE_FAIL",
    "PREEMPTED",
    "OUT_OF_MEMORY",
    "BOOT_FAIL",
    "DEADLINE",
)
# States and reasons of a job that waits until somebody releases it, though nobody asked for that.
_STUCK = re.compile(
    r"REQUEUE_HOLD|RESV_DEL_HOLD|SPECIAL_EXIT|requeued.held|requeued.in.held|JobHoldMaxRequeue|DependencyNever"
)
# Unless a site enforces its limits at submission, Slurm takes such a job and lets it wait for ever.
_IMPOSSIBLE = re.compile(
    r"Partition(Time|Node)Limit|BadConstraints|(QOS|Assoc)Max\w+Per(Job|Node)|QOSMin|MaxMemPerLimit|InvalidAccount"
)
_TOO_LONG = re.compile(r"Time|Wall|Minutes")


def _sighting(state: str, reason: str) -> Sighting:
    if state in _RUNNING:
        return Sighting("running")
    if state in _ENDED:
        return Sighting("ended", state)
    if state != "PENDING" or reason == "None":
        reason = state.lower()
    if _STUCK.search(f"{state} {reason}"):
        return Sighting("stuck", reason)
    if _IMPOSSIBLE.search(reason):
        return Sighting("impossible", reason)
    return Sighting("waiting", reason, is_provisional=reason == "PartitionConfig", is_held="JobHeld" in reason)


def _by_cluster(ids: Collection[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for job in ids:
        number, _, cluster = job.partition(";")
        groups.setdefault(cluster, []).append(number)
    return groups


def _on(cluster: str) -> list[str]:
    if cluster:
        return [f"--clusters={cluster}"]
    return []


class Slurm(BatchSystem):
    name = "slurm"
    programs = ("sbatch", "squeue", "scancel")
    node_program = "srun"
    own_job_variable = "SLURM_JOB_ID"

    def _submit_command(self, script: Path, log: Path, request: Request) -> list[str]:
        # On the command line a path needs no quoting. Slurm expands % in it, unless it holds a backslash.
        if "\\" in str(log):
            output = str(log).replace("\\", "\\\\")
        else:
            output = str(log).replace("%", "%%")
        command = ["sbatch", "--parsable", f"--output={output}", "--open-mode=append"]
        if request.avoid:
            # The option replaces the script's own.
            own = re.findall(r"(?m)^#SBATCH\s+(?:--exclude[= ]|-x)\s*(\S+)", script.read_text())
            command.append(f"--exclude={','.join([*own, *sorted(request.avoid)])}")
        if request.after:
            number, _, cluster = request.after.partition(";")
            command += [f"--dependency=afterany:{number}", *_on(cluster)]
        if not request.may_requeue:
            command.append("--no-requeue")
        return [*command, str(script)]

    def _rows(self, cluster: str, columns: str) -> Iterator[tuple[str, str, str]]:
        """(id, state, one more column) of this user's jobs, those that ended lately included."""
        listing = [
            "squeue",
            "--noheader",
            "--all",
            "--states=all",
            f"--user={os.getuid()}",
            f"--format=%i|%T|{columns}",
        ]
        for line in self._answered(self.call(listing + _on(cluster))).output.splitlines():
            if line.startswith("CLUSTER:"):
                if cluster:
                    cluster = line.split()[-1]
                continue
            cells = line.strip().split("|", 2)
            # In a federation, the cluster that took a job keeps a revoked copy while another runs it.
            if len(cells) != 3 or cells[1] == "REVOKED":
                continue
            job, state, column = cells
            if cluster:
                job = f"{job};{cluster}"
            yield job, state, column

    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        found = {}
        for cluster in _by_cluster(ids):
            for job, state, reason in self._rows(cluster, "%r"):
                if job in ids:
                    found[job] = _sighting(state, reason)
        too_long = [job for job, seen in found.items() if seen.state == "impossible" and _TOO_LONG.search(seen.reason)]
        if too_long and self._may_be_shortened(too_long[0]):
            found |= {job: Sighting("waiting", found[job].reason) for job in too_long}
        return found

    def _may_be_shortened(self, job: str) -> bool:
        """A job with --time-min seems too long until backfilling starts it."""
        number, _, cluster = job.partition(";")
        try:
            return "TimeMin=N/A" not in self.call(["scontrol", *_on(cluster), "show", "job", number]).output
        except Outage:
            return True

    def find(self) -> dict[str, str]:
        found = {}
        for job, state, command in self._rows(self.clusters, "%o"):
            script = SCRIPT_NAME.search(Path(command).name)
            if script and state not in _ENDED:
                found[script[1]] = job
        return found

    def cancel(self, ids: Collection[str]) -> None:
        for cluster, numbers in _by_cluster(ids).items():
            reply = self.call(["scancel", *_on(cluster), *numbers])
            self._answered(reply, harmless="invalid job id|already complet")

    def own_seconds_left(self) -> float | None:
        reply = self._answered(self.call(["squeue", "--noheader", f"--jobs={self.own_job}", "--format=%L"]))
        left = reply.output.strip()
        if left == "UNLIMITED":
            return math.inf
        return clock_seconds(left)

    def own_nodes(self) -> list[Node]:
        listing = ["scontrol", "show", "hostnames", os.environ.get("SLURM_JOB_NODELIST", "")]
        names = self._answered(self.call(listing)).output.split()
        cores: list[int] = []
        # As in "8(x2),4".
        for count, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_JOB_CPUS_PER_NODE", "")):
            cores += [int(count)] * int(repeats or 1)
        of_node, of_core = (int(os.environ.get(f"SLURM_MEM_PER_{part}", 0)) * 2**20 for part in ("NODE", "CPU"))
        return [Node(name, count, memory=of_node or of_core * count) for name, count in zip(names, cores, strict=False)]

    def node_command(self, node: Node, script: Path) -> list[str]:
        # A step for each node, so that losing one ends no other. It may overlap what is left of an earlier one.
        place = [f"--jobid={self.own_job}", f"--nodelist={node.name}", "--nodes=1", "--ntasks=1", "--overlap"]
        share = [f"--cpus-per-task={node.cores}", "--cpu-bind=none", "--mem=0"]
        return ["srun", *place, *share, "--export=ALL", "--mpi=none", str(script)]
