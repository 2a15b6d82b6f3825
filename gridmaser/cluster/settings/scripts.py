"""The script of a job. dask-jobqueue writes the directives; every word of ours is quoted."""

import os
import shlex
from dataclasses import dataclass
from pathlib import Path

from gridmaser.cluster.connections.tls import Credentials
from gridmaser.cluster.connections.tuning import WORKER_ARGUMENTS, WORKER_ENVIRONMENT
from gridmaser.cluster.jobs import logs
from gridmaser.cluster.settings.config import BatchConfig, jobqueue_defaults, shell_word
from gridmaser.errors import BadInput


@dataclass(frozen=True)
class JobScript:
    """What the scripts of a sweep's jobs share.

    Each runs the module `program`, an attendant, in the `folder` if one is given. Its workers import `preload`.
    """

    config: BatchConfig
    keys: Credentials
    preload: str
    program: str = "gridmaser.cluster.attendant"
    folder: str = ""

    def for_batch_job(self, name: str, log: Path) -> str:
        node = '"${SLURMD_NODENAME:-$(hostname)}"'
        return self._text(name, log, node, f"--walltime {self.config.walltime:.0f}")

    def for_node(self, name: str, log: Path, node: str, beside_driver: bool) -> str:
        """For one node of an allocation, whose time limit is the driver's to watch."""
        options = ""
        if beside_driver:
            options = "--beside-driver"
        return self._text(name, log, shlex.quote(node), options)

    def _opening(self, log: Path, node: str) -> list[str]:
        """PBS starts jobs with a umask of 077, and not every batch system honours a log folder."""
        umask = os.umask(0o077)
        os.umask(umask)
        lines = [
            f"umask {umask:04o}",
            f"exec >>{shlex.quote(str(log))} 2>&1",
            f'echo "{logs.STARTED}" {node} ${{PBS_JOBID:+as PBS job $PBS_JOBID}}',
        ]
        if self.folder:
            lines.append(f"cd {shlex.quote(self.folder)}")
        return lines

    def _worker_arguments(self) -> list[str]:
        options = self.config.options
        extra = []
        for word in shlex.split(" ".join(options["worker-extra-args"])):
            if word.startswith("--lifetime="):
                extra += word.split("=", 1)
            else:
                extra.append(word)
        given = {word.partition("=")[0] for word in extra}
        ours = [*WORKER_ARGUMENTS, *self.keys.worker_arguments(), "--preload", self.preload]
        arguments = [shlex.quote(word) for word in ours]
        if options["interface"] and not given & {"--host", "--interface"}:
            arguments += ["--interface", options["interface"]]
        elif not given & {"--host", "--interface", "--listen-address"}:
            if self.config.on_loopback:
                arguments += ["--host", "127.0.0.1"]
            else:
                arguments += ["--host", '"$(hostname)"']
        return arguments + [shell_word(word) for word in extra]

    def _text(self, name: str, log: Path, node: str, attendants_options: str) -> str:
        import dask
        from dask_jobqueue.pbs import PBSJob
        from dask_jobqueue.slurm import SLURMJob

        config = self.config
        for path in (log, self.keys.folder, self.folder):
            check_path(path)
        exports = "export " + " ".join(f"{key}={value}" for key, value in WORKER_ENVIRONMENT.items())
        attendant = f"{self.program} {shlex.quote(str(self.keys.folder))} {config.connect_seconds:g}"
        scratch = None
        if config.options["local-directory"]:
            scratch = shell_word(config.options["local-directory"])
        if config.system == "slurm":
            job_class = SLURMJob
        else:
            job_class = PBSJob
        with dask.config.set({"jobqueue.gridmaser": jobqueue_defaults(config.system)}):
            job = job_class(
                config_name="gridmaser",
                job_script_prologue=[*self._opening(log, node), *config.options["job-script-prologue"], exports],
                scheduler="DRIVER",
                name=f"{name}@{node}",
                # exec lets the batch system's signal reach the worker; -P keeps the current folder off the path.
                python=f"exec {config.python_command()} -P -m {attendant} {attendants_options}",
                death_timeout=f"{config.start_seconds:g}",
                local_directory=scratch,
                worker_extra_args=self._worker_arguments(),
                **jobqueue_options(config),
            )
        return str(job.job_script())


def check_path(path: Path | str) -> None:
    if not str(path).isprintable():
        raise BadInput(
            f"The path {str(path)!r} has a line break or control character, which a batch script cannot hold."
        )


def jobqueue_options(config: BatchConfig) -> dict[str, object]:
    """The arguments of dask-jobqueue's job and cluster classes. Its config is not read again."""
    options = config.options
    passed = ["cores", "processes", "memory", "queue", "account", "walltime", "shebang", "job-cpu", "job-mem"]
    passed += ["resource-spec", "job-extra-directives", "job-directives-skip"]
    return {name.replace("-", "_"): options[name] for name in passed if name in options} | {"job_name": options["name"]}
