"""What the jobs of a submitted sweep know of it. It lies beside the sweep's key, and is removed with it."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from gridmaser.cluster.connections.tls import Credentials
from gridmaser.cluster.settings.config import BatchConfig
from gridmaser.cluster.settings.driver_room import Room, room_beside_driver
from gridmaser.cluster.settings.scripts import JobScript
from gridmaser.files import write_durably

_FILE = "sweep.json"


@dataclass(frozen=True)
class SweepSettings:
    """Jobs run in the `folder` that they were submitted from. A task needs `task_bytes` of memory."""

    store: str
    config: BatchConfig
    workers: int
    reuse: tuple[str, ...]
    folder: str
    logs: str
    points: int
    task_bytes: int

    def save(self, keys: Path) -> None:
        write_durably([(keys / _FILE, json.dumps(asdict(self)).encode())])

    @staticmethod
    def are_in(keys: Path) -> bool:
        return (keys / _FILE).is_file()

    @classmethod
    def read(cls, keys: Path) -> "SweepSettings":
        found = json.loads((keys / _FILE).read_text())
        # Jobs that release 0.3 queued name one store, or none.
        reuse = [found["reuse"]] if isinstance(found["reuse"], str) else found["reuse"] or []
        return cls(**found | {"config": BatchConfig(**found["config"]), "reuse": tuple(reuse)})

    def script(self, keys: Path) -> JobScript:
        program = "gridmaser.cli.submitted_job"
        return JobScript(self.config, Credentials(keys), "gridmaser.sweep.worker", program, self.folder)

    @property
    def room(self) -> Room:
        """In the job that drives."""
        options = self.config.options
        return room_beside_driver(
            options["cores"],
            options["processes"],
            self.config.memory,
            task_bytes=self.task_bytes,
            points=self.points,
            all_workers=self.workers,
        )
