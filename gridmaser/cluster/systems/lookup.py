"""The batch systems by name, and the job that this process is in."""

import os

from gridmaser.cluster.systems.commands import BatchSystem
from gridmaser.cluster.systems.pbs import Pbs
from gridmaser.cluster.systems.slurm import Slurm

SYSTEMS: dict[str, type[BatchSystem]] = {"slurm": Slurm, "pbs": Pbs}
# For a question whose answer can be done without.
SHORT_WAIT_SECONDS = 10.0


def batch_system(name: str, seconds: float = 60.0, clusters: str = "") -> BatchSystem:
    return SYSTEMS[name](seconds, clusters)


def surrounding_system() -> BatchSystem | None:
    """The batch system of the job that this process is in, if it is in one."""
    for system in SYSTEMS.values():
        if os.environ.get(system.own_job_variable):
            return system(SHORT_WAIT_SECONDS)
    return None
