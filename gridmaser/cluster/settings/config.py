"""A batch cluster's settings, in dask-jobqueue's format."""

import contextlib
import functools
import os
import re
import shlex
import socket
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import resources
from typing import Any

import yaml

from gridmaser.cluster.connections.workers import is_loopback
from gridmaser.cluster.jobs.fleet import Rules
from gridmaser.cluster.settings.config_checks import checked_options, walltime_seconds
from gridmaser.cluster.settings.yaml_file import key_spelling, read_yaml
from gridmaser.cluster.systems.commands import BatchSystem
from gridmaser.cluster.systems.lookup import SYSTEMS, batch_system
from gridmaser.cluster.systems.retrying import DEFAULT_PATIENCE
from gridmaser.errors import BadInput, suggestion

_RENAMED = {
    "extra": "worker-extra-args",
    "env-extra": "job-script-prologue",
    "job-extra": "job-extra-directives",
    "header-skip": "job-directives-skip",
    "project": "account",
    "job-name": "name",
}
_OWN_KEYS = ("driver-queue", "poll-interval", "retry-for")
# Imports from a shared disk can take minutes. An unreachable driver is found much sooner, and apart.
_START_SECONDS = 900.0
_CONNECT_SECONDS = 30.0


@dataclass(frozen=True)
class BatchConfig:
    """`options` has every key of dask-jobqueue's section for `system`, and our own."""

    system: str
    options: dict[str, Any]

    @property
    def walltime(self) -> float:
        return walltime_seconds(self.system, self.options["walltime"])

    @property
    def scheduler_host(self) -> dict[str, str]:
        """A `host` or an `interface`. With neither, dask would probe a public address to find its own."""
        given = self.options["scheduler-options"]
        chosen = {key: given[key] for key in ("host", "interface") if given.get(key)}
        if chosen:
            return chosen
        if self.options["interface"]:
            return {"interface": self.options["interface"]}
        return {"host": _own_host()}

    @property
    def on_loopback(self) -> bool:
        return is_loopback(self.options["scheduler-options"].get("host", "").rpartition("//")[2].partition(":")[0])

    def _seconds(self, key: str, default: float) -> float:
        from dask.utils import parse_timedelta

        if self.options[key] is None:
            return default
        return float(parse_timedelta(self.options[key]))

    @property
    def start_seconds(self) -> float:
        return self._seconds("death-timeout", _START_SECONDS)

    @property
    def connect_seconds(self) -> float:
        return self._seconds("death-timeout", _CONNECT_SECONDS)

    @property
    def rules(self) -> Rules:
        first, last = (self._seconds("poll-interval", default) for default in Rules.poll)
        return Rules(
            processes=self.options["processes"],
            start_limit=max(Rules.start_limit, 2 * self.start_seconds),
            poll=(first, last),
            patience=self._seconds("retry-for", DEFAULT_PATIENCE),
        )

    @property
    def clusters(self) -> str:
        """What Slurm's --clusters is set to, if anything."""
        given = re.findall(r"(?:^|\s)(?:--clusters?[= ]|-M)\s*(\S+)", " ".join(self.options["job-extra-directives"]))
        if os.environ.get("SBATCH_CLUSTERS"):
            return os.environ["SBATCH_CLUSTERS"]
        if given and self.system == "slurm":
            return str(given[-1])
        return ""

    def commands(self) -> BatchSystem:
        return batch_system(self.system, clusters=self.clusters)

    def python_command(self) -> str:
        """The workers' Python for a shell: a path, or a command such as `apptainer exec image python`."""
        python = os.path.expanduser(self.options["python"] or sys.executable)
        if os.path.exists(python):
            return shlex.quote(python)
        return " ".join(map(shell_word, shlex.split(python)))

    @property
    def memory(self) -> int:
        """A job's, in bytes."""
        from dask.utils import parse_bytes

        return int(parse_bytes(self.options["memory"]))

    @property
    def nodes_per_job(self) -> int:
        asked = " ".join([*self.options["job-extra-directives"], self.options.get("resource-spec") or ""])
        if self.system == "slurm":
            pattern = r"(?:^|\s)(?:--nodes[= ]|-N)\s*(\d+)"
        else:
            pattern = r"\b(?:select|nodes)=(\d+)"
        return max(map(int, re.findall(pattern, asked)), default=1)

    def with_options(self, changes: Mapping[str, Any]) -> "BatchConfig":
        return replace(self, options={**self.options, **changes})

    def on_compute_node(self) -> "BatchConfig":
        """For a driver that is not on the host that a login node's settings name."""
        if self.on_loopback:
            return self
        given = self.options["scheduler-options"]
        kept = {key: value for key, value in given.items() if key not in ("host", "contact-address")}
        return self.with_options({"scheduler-options": kept})


def _own_host() -> str:
    """This host's name, unless that resolves to loopback, as Debian has it, and the host has one other address."""
    import psutil

    name = socket.gethostname()
    with contextlib.suppress(OSError):
        links = (link for links in psutil.net_if_addrs().values() for link in links if link.family == socket.AF_INET)
        others = [link.address for link in links if not is_loopback(link.address)]
        if is_loopback(socket.gethostbyname(name)) and len(others) == 1:
            return others[0]
    return name


def shell_word(text: str) -> str:
    """Quote a word for the shell, leaving only $NAME and ${NAME} to be expanded on the node."""
    parts = re.split(r"(\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*\})", text)
    quoted = ""
    for number, part in enumerate(parts):
        is_variable = number % 2 == 1
        if is_variable:
            quoted += f'"{part}"'
        elif part:
            quoted += shlex.quote(part)
    return quoted or "''"


def _file_section(path: str) -> tuple[str, Mapping[str, Any]]:
    document = read_yaml(path)
    if isinstance(document, dict):
        sections = document.get("jobqueue", document)
    else:
        sections = None
    found = [name for name in SYSTEMS if isinstance(sections, dict) and isinstance(sections.get(name), dict)]
    if not sections or len(found) != 1:
        raise BadInput("it should have one section, jobqueue: slurm: or jobqueue: pbs:.")
    return found[0], sections[found[0]]


@functools.cache
def jobqueue_defaults(system: str) -> dict[str, Any]:
    """dask-jobqueue's own section for a system, without the user's changes."""
    return dict(yaml.safe_load((resources.files("dask_jobqueue") / "jobqueue.yaml").read_text())["jobqueue"][system])


def load_config(cluster: str, flags: Mapping[str, str | None] | None = None) -> BatchConfig:
    """`slurm` or `pbs` for the user's own dask configuration, or a YAML file to lay over it; `flags` go over both."""
    import dask

    named = cluster.lower() in SYSTEMS
    cluster = os.path.expanduser(cluster)
    if not named and not os.path.isfile(cluster):
        raise BadInput(
            f"--cluster {cluster} is not slurm, pbs, allocation, a YAML file or an address such as tls://host:8786."
        )
    section: Mapping[str, Any] = {}
    try:
        if named:
            system = cluster.lower()
        else:
            system, section = _file_section(cluster)
        known = jobqueue_defaults(system)
        options: dict[str, Any] = {name: None for name in (*known, *_OWN_KEYS) if name not in _RENAMED}
        own = {key_spelling(name): value for name, value in dask.config.get(f"jobqueue.{system}").items()}
        written = dask.config.collect().get("jobqueue", {}).get(system) or {}
        if own.get("death-timeout") == known["death-timeout"] and "death-timeout" not in map(key_spelling, written):
            del own["death-timeout"]
        for layer in (own, section, flags or {}):
            # Old names last, so that the default of a new name does not hide them.
            for name in sorted(layer, key=_RENAMED.__contains__):
                if _RENAMED.get(name, name) not in options and layer is section:
                    raise BadInput(f"unknown key {name}. {suggestion(name, options)}")
                if layer[name] is not None and _RENAMED.get(name, name) in options:
                    options[_RENAMED.get(name, name)] = layer[name]
        return BatchConfig(system, checked_options(system, options))
    except BadInput as error:
        if named:
            source = f"jobqueue.{cluster.lower()} in your dask configuration"
        else:
            source = cluster
        raise BadInput(f"{source}: {error}") from None
