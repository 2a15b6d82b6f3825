"""A sweep's batch jobs, as one driver leaves them to the next."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Roster:
    """`logs` and `keys` are folders. A job's id is empty until the batch system has given it."""

    system: str = ""
    clusters: str = ""
    sweep: str = ""  # a few random digits, which the names of all its jobs share
    logs: str = ""
    keys: str = ""
    jobs: dict[str, str] = field(default_factory=dict)  # name → id
    waits_for: dict[str, str] = field(default_factory=dict)  # a standby's name → the job that must end first
    bad_nodes: list[str] = field(default_factory=list)
    has_worked: bool = False
    false_starts: int = 0
    last_fault: str = ""
    refusal: str = ""  # why the last submission failed, if it did

    @property
    def prefix(self) -> str:
        return f"worker-{self.sweep}-"

    def log(self, job: str) -> Path:
        return Path(self.logs, f"{job}.log")
