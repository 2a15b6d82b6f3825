"""Slurm's commands. The id of a job on another cluster is "number;cluster", as sbatch prints it."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from gridmaser.cluster.lifecycle import Sighting
from gridmaser.cluster.queues import BatchSystem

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


def _by_cluster(ids: Collection[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for job in ids:
        number, _, cluster = job.partition(";")
        groups.setdefault(cluster, []).append(number)
    return groups


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


class Slurm(BatchSystem):
    programs = ("sbatch", "squeue", "scancel")
    own_job_variable = "SLURM_JOB_ID"

    def _submit_command(self, script: Path, log: Path, avoid: Collection[str]) -> list[str]:
        # On the command line a path needs no quoting. Slurm expands % in it, unless it holds a backslash.
        output = str(log).replace("\\", "\\\\") if "\\" in str(log) else str(log).replace("%", "%%")
        command = ["sbatch", "--parsable", f"--output={output}", "--open-mode=append"]
        if avoid:
            # The option replaces the script's own.
            own = re.findall(r"(?m)^#SBATCH\s+(?:--exclude[= ]|-x)\s*(\S+)", script.read_text())
            command.append(f"--exclude={','.join([*own, *sorted(avoid)])}")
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
                cluster = line.split()[-1] if cluster else ""
            elif len(cells := line.strip().split("|", 2)) == 3:
                yield cells[0] + f";{cluster}" * bool(cluster), cells[1], cells[2]

    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        found = {}
        for cluster in _by_cluster(ids):
            for job, state, reason in self._rows(cluster, "%r"):
                if state in _RUNNING:
                    found[job] = Sighting("running")
                elif state in _ENDED:
                    found[job] = Sighting("ended", state)
                else:
                    found[job] = Sighting(
                        "waiting", reason if state == "PENDING" and reason != "None" else state.lower()
                    )
        return {job: found[job] for job in ids if job in found}

    def find(self, scripts: Collection[Path], besides: str = "") -> dict[Path, str]:
        rows = [
            row for row in self._rows(self.clusters, "%o") if row[1] not in _ENDED and row[0].split(";")[0] != besides
        ]
        return {script: job for script in scripts for job, _, command in rows if command.endswith(script.name)}

    def cancel(self, ids: Collection[str]) -> None:
        for cluster, numbers in _by_cluster(ids).items():
            reply = self.call(["scancel", *_on(cluster), *numbers])
            self._answered(reply, harmless="invalid job id|already complet")
