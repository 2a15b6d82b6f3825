"""Batch scripts for workers and for a driver. dask-jobqueue writes the directives; every word of ours is quoted."""

import os
import re
import shlex
from pathlib import Path
from typing import Any

from gridmaser.cluster import logs
from gridmaser.cluster.config import BatchConfig, jobqueue_defaults, shell_word
from gridmaser.cluster.tls import Credentials
from gridmaser.cluster.tuning import WORKER_ARGUMENTS, WORKER_ENVIRONMENT
from gridmaser.errors import BadInput

_DRIVER_MEMORY_GB = 4
_WHOLE_NODES = r"--exclusive(=\w+)?|,?\bplace=[\w:]*excl\w*[\w:]*|,?\bnaccesspolicy=\w+|^-n$"
_QUEUES = r"|(^|\s)(--partition[= ]|-p ?|-q )\s*\S+"


def time_to_retire(walltime: float) -> float:
    """Seconds into a job at which its work should stop, leaving time to have started and to leave."""
    return walltime - min(max(0.1 * walltime, 20), 300)


def check_path(path: Path | str) -> None:
    if not str(path).isprintable():
        raise BadInput(
            f"The path {str(path)!r} has a line break or control character, which a batch script cannot hold."
        )


def jobqueue_options(config: BatchConfig) -> dict[str, Any]:
    """The arguments of dask-jobqueue's job and cluster classes. Its config is not read again."""
    options = config.options
    passed = ["cores", "processes", "memory", "queue", "account", "walltime", "shebang", "job-cpu", "job-mem"]
    passed += ["resource-spec", "job-extra-directives", "job-directives-skip"]
    return {name.replace("-", "_"): options[name] for name in passed if name in options} | {"job_name": options["name"]}


def _opening(log: Path) -> list[str]:
    """PBS starts jobs with a umask of 077, and not every batch system honours a log folder."""
    os.umask(umask := os.umask(0o077))
    return [
        f"umask {umask:04o}",
        f"exec >>{shlex.quote(str(log))} 2>&1",
        f'echo "{logs.STARTED} ${{SLURMD_NODENAME:-$(hostname)}}"',
    ]


def _job(config: BatchConfig, log: Path, changes: dict[str, Any], **arguments: Any) -> Any:
    import dask
    from dask_jobqueue.pbs import PBSJob
    from dask_jobqueue.slurm import SLURMJob

    check_path(log)
    prologue = [*_opening(log), *config.options["job-script-prologue"], *arguments.pop("lines")]
    with dask.config.set({"jobqueue.gridmaser": jobqueue_defaults(config.system)}):
        job_class = SLURMJob if config.system == "slurm" else PBSJob
        options = jobqueue_options(config) | changes
        return job_class(config_name="gridmaser", job_script_prologue=prologue, **options, **arguments)


def worker_script(config: BatchConfig, name: str, log: Path, keys: Credentials, module: str) -> str:
    options = config.options
    words = shlex.split(" ".join(options["worker-extra-args"]))
    extra = [part for word in words for part in (word.split("=", 1) if word.startswith("--lifetime=") else [word])]
    given = {word.partition("=")[0] for word in extra}
    arguments = [shlex.quote(word) for word in (*WORKER_ARGUMENTS, *keys.worker_arguments(), "--preload", module)]
    if "--lifetime" not in given:
        arguments += ["--lifetime", f"{time_to_retire(config.walltime):.0f}s"]
    if options["interface"] and not given & {"--host", "--interface"}:
        arguments += ["--interface", options["interface"]]
    elif not given & {"--host", "--interface", "--listen-address"}:
        arguments += ["--host", "127.0.0.1" if config.on_loopback else '"$(hostname)"']
    folder = options["local-directory"]
    attendant = f"gridmaser.cluster.attendant {shlex.quote(str(keys.folder))} {config.connect_seconds:g}"
    return str(
        _job(
            config,
            log,
            {},
            lines=["export " + " ".join(f"{key}={value}" for key, value in WORKER_ENVIRONMENT.items())],
            scheduler="DRIVER",
            name=name,
            # exec lets the batch system's signal reach the worker; -P keeps the current folder off the path.
            python=f"exec {config.python_command()} -P -m {attendant}",
            death_timeout=f"{config.start_seconds:g}",
            local_directory=shell_word(folder) if folder else None,
            worker_extra_args=arguments + [shell_word(word) for word in extra],
        ).job_script()
    )


def only_for_workers(config: BatchConfig) -> list[str]:
    """The variables that would override the driver's directives."""
    return ["SBATCH_EXCLUSIVE", "SBATCH_MEM_PER_NODE", *["SBATCH_PARTITION"] * bool(config.options["driver-queue"])]


def driver_script(config: BatchConfig, walltime: str, folder: Path, command: list[str], log: Path) -> str:
    """One core, which runs `python -m gridmaser` with the words of `command` in `folder`."""
    for word in (str(folder), *command):
        check_path(word)
    changes: dict[str, Any] = {"cores": 1, "processes": 1, "memory": f"{_DRIVER_MEMORY_GB}GiB", "walltime": walltime}
    changes["job_name"] = f"{config.options['name']}-driver"
    changes["queue"] = config.options["driver-queue"] or config.options["queue"]
    dropped = _WHOLE_NODES + (_QUEUES if config.options["driver-queue"] else "")
    directives = (re.sub(dropped, "", directive).strip() for directive in config.options["job-extra-directives"])
    changes["job_extra_directives"] = [directive for directive in directives if directive not in ("", "-l")]
    if config.system == "slurm":
        changes |= {"job_cpu": None, "job_mem": None}
    elif spec := config.options["resource-spec"]:
        spec = re.sub(r"\b(ppn|ncpus|mpiprocs)=\d+", r"\1=1", spec)
        spec = re.sub(_WHOLE_NODES, "", spec)
        changes["resource_spec"] = re.sub(r"\bmem=\w+", f"mem={_DRIVER_MEMORY_GB}gb", spec)
    job = _job(config, log, changes, lines=[])
    lines = [job.shebang, "", job.job_header, "", *_opening(log)]
    # Kept from the driver's own submission, and given back here for the workers'.
    lines += [
        f"export {name}={shlex.quote(os.environ[name])}" for name in only_for_workers(config) if name in os.environ
    ]
    lines += [f"cd {shlex.quote(str(folder))} || exit 1", *config.options["job-script-prologue"]]
    return "\n".join([*lines, f"exec {config.python_command()} -P -m gridmaser {shlex.join(command)}", ""])
