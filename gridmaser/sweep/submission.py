"""A run whose driver is a batch job too, and queues its own successor."""

import os
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

from gridmaser.cluster import queues
from gridmaser.cluster.batch import log_folder
from gridmaser.cluster.config import BatchConfig, walltime_seconds
from gridmaser.cluster.scripts import driver_script, time_to_retire, worker_script
from gridmaser.cluster.tls import Credentials
from gridmaser.job.job import Job
from gridmaser.store.creation import ensure_store
from gridmaser.store.ownership import owning
from gridmaser.sweep.running import check_run, logs_folder


@dataclass(frozen=True)
class Submission:
    """The driver's `script` and `log`. It reads the job from the store and a copy of the cluster's settings."""

    job: Job
    store: Path
    config: BatchConfig
    script: Path
    text: str

    @property
    def log(self) -> Path:
        return self.script.with_suffix(".log")

    def example_worker_script(self) -> str:
        keys = Credentials(logs_folder(self.store) / ".tls-KEYS")
        return worker_script(self.config, "tls://DRIVER:PORT", "worker-0", self.log.with_name("worker-0.log"), keys)

    def submit(self) -> str:
        """Create the store, queue the driver, and return its id."""
        queues.require_commands(self.config.system)
        with owning(ensure_store(self.store, self.job).path):
            self.script.parent.mkdir(parents=True, exist_ok=True)
            self.script.with_suffix(".yaml").write_text(self.config.to_yaml())
            self.script.write_text(self.text)
        return queues.submit(self.config.system, self.script, self.log)


def prepare_submission(
    job: Job, store: Path, config: BatchConfig, workers: int | None, reuse: str | None, walltime: str | None
) -> Submission | None:
    """Check everything and write nothing. None if the store lacks nothing."""
    _, workload, source = check_run(job, store, reuse)
    if not workload.tasks:
        return None
    if not config.on_loopback:
        # The driver will not be on the host that a login node's settings name.
        kept = {
            key: value
            for key, value in config.options["scheduler-options"].items()
            if key not in ("host", "contact-address")
        }
        config = replace(config, options=config.options | {"scheduler-options": kept})
    walltime = walltime or config.options["walltime"]
    limit = time_to_retire(walltime_seconds(config.system, walltime))
    script = log_folder(config, logs_folder(store)) / f"driver-{uuid.uuid4().hex[:6]}.sh"
    command = ["run", str(store.absolute()), "--cluster", str(script.with_suffix(".yaml"))]
    command += ["--time-limit", f"{limit:.0f}", "--successor", str(script)]
    command += (["--workers", str(workers)] if workers else []) + (["--reuse", source] if source else [])
    text = driver_script(config, walltime, Path(os.getcwd()), command, script.with_suffix(".log"))
    return Submission(job, store, config, script, text)


def queue_successor(system: str, script: Path) -> str:
    return queues.submit(system, script, script.with_suffix(".log"))
