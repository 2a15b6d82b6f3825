"""A batch cluster's settings, in dask-jobqueue's format, checked so that every value stays text in a script."""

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

from gridmaser.cluster.fleet import Rules
from gridmaser.cluster.queues import BatchSystem
from gridmaser.cluster.retrying import DEFAULT_PATIENCE
from gridmaser.cluster.systems import SYSTEMS, batch_system
from gridmaser.cluster.workers import is_loopback
from gridmaser.cluster.yaml_file import key_spelling, read_yaml
from gridmaser.errors import BadInput, suggestion
from gridmaser.files import UNREADABLE

_COUNTS = ("cores", "processes", "job-cpu")
_LISTS = ("worker-extra-args", "job-script-prologue", "job-extra-directives", "job-directives-skip")
_RENAMED = {
    "extra": "worker-extra-args",
    "env-extra": "job-script-prologue",
    "job-extra": "job-extra-directives",
    "header-skip": "job-directives-skip",
    "project": "account",
    "job-name": "name",
}
_OWN_KEYS = ("driver-queue", "poll-interval", "retry-for")
_DURATIONS = ("death-timeout", "poll-interval", "retry-for")
# Imports from a shared disk can take minutes. An unreachable driver is found much sooner, and apart.
_START_SECONDS = 900.0
_CONNECT_SECONDS = 30.0
# These go unquoted into directives or the worker's command.
_PLAIN = (
    "name",
    "queue",
    "driver-queue",
    "account",
    "walltime",
    "resource-spec",
    "job-mem",
    "interface",
    "death-timeout",
)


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
        return os.environ.get("SBATCH_CLUSTERS") or (given[-1] if given and self.system == "slurm" else "")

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
    return (
        "".join(f'"{part}"' if number % 2 else shlex.quote(part) for number, part in enumerate(parts) if part) or "''"
    )


def walltime_seconds(system: str, walltime: str) -> float:
    """Slurm reads M, M:S, H:M:S and D-H[:M[:S]]; PBS reads [[H:]M:]S."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime)
    if not match or (match[1] and system == "pbs"):
        raise BadInput(f"walltime = {walltime} is not a time; write it as HH:MM:SS.")
    fields = [int(field) for field in match[2].split(":")]
    if match[1]:
        units: tuple[int, ...] = (3600, 60, 1)
    else:
        if system == "slurm" and len(fields) == 1:
            units = (60,)
        else:
            units = (3600, 60, 1)[-len(fields) :]
    seconds = 86400 * int(match[1] or 0) + sum(field * unit for field, unit in zip(fields, units, strict=False))
    if seconds < 60:
        raise BadInput(f"walltime = {walltime} is under a minute; write it as HH:MM:SS.")
    return float(seconds)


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
    try:
        if named:
            system = cluster.lower()
            section = {}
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
        return BatchConfig(system, _checked(system, options))
    except BadInput as error:
        if named:
            source = f"jobqueue.{cluster.lower()} in your dask configuration"
        else:
            source = cluster
        raise BadInput(f"{source}: {error}") from None


def _text(name: str, value: Any) -> str:
    if isinstance(value, dict | list):
        raise BadInput(f"{name} should be plain text, not {value!r:.60}; put it in quotes.")
    text = str(value).strip()
    if UNREADABLE in text:
        raise BadInput(f"{name} has a character from an unknown code page; save the file as UTF-8.")
    if name != "job-script-prologue" and not text.isprintable():
        raise BadInput(f"{name} = {text!r} has a line break or control character.")
    if name in _PLAIN and not re.fullmatch(r"[\w.,:=+@/-]+", text):
        raise BadInput(f"{name} = {text!r} may hold only letters, digits and . , : = + @ / _ -.")
    return text


def _checked(system: str, given: Mapping[str, Any]) -> dict[str, Any]:
    from dask.utils import parse_bytes, parse_timedelta

    options = dict(given)
    for name, value in given.items():
        if name in _LISTS:
            options[name] = [
                _text(name, item)
                for item in (value if isinstance(value, list | tuple) else [value])
                if item is not None
            ]
        elif name == "scheduler-options":
            options[name] = _scheduler_options(value or {})
        elif value is not None:
            options[name] = _text(name, value)
        if name in _COUNTS and value is not None:
            if not re.fullmatch(r"[1-9]\d{0,5}(\.0*)?", options[name]):
                raise BadInput(f"{name} = {value} should be a whole number above 0.")
            options[name] = int(float(options[name]))
    for name in ("cores", "memory"):
        if options[name] is None:
            raise BadInput(f"{name} is not set; each job needs cores and memory, as in the files under deploy/.")
    options["processes"] = options["processes"] or options["cores"]
    if options["processes"] > options["cores"]:
        raise BadInput("processes is above cores; each process needs a core.")
    try:
        if parse_bytes(options["memory"]) < 1e8:
            raise ValueError
    except ValueError:
        raise BadInput(f"memory = {options['memory']} should be a job's memory with its unit, such as 8GB.") from None
    if options["worker-command"] != "distributed.cli.dask_worker":
        raise BadInput("worker-command must stay distributed.cli.dask_worker.")
    try:
        shlex.split(
            " ".join(
                [
                    *options["worker-extra-args"],
                    "" if os.path.exists(options["python"] or "") else options["python"] or "",
                ]
            )
        )
    except ValueError as error:
        raise BadInput(f"python or worker-extra-args has an open quote: {error}.") from None
    for name in _DURATIONS:
        try:
            if options[name] is not None and not parse_timedelta(options[name]) > 0:
                raise ValueError
        except (ValueError, KeyError, IndexError):
            raise BadInput(f"{name} = {options[name]} should be a time above 0, such as 90, 90s or 5m.") from None
    _take_walltime_from_directives(options)
    walltime_seconds(system, options["walltime"])
    return options


def _take_walltime_from_directives(options: dict[str, Any]) -> None:
    """A directive would override the walltime, and workers would not know when to retire."""
    for directive in list(options["job-extra-directives"]):
        limit = re.fullmatch(r"(?:--time[= ]|-t ?|-l ?walltime=)\s*(\d+-\d[\d:]*|[\d:]+)", directive)
        if limit:
            options["walltime"] = limit[1]
            options["job-extra-directives"].remove(directive)


def _scheduler_options(given: Any) -> dict[str, str]:
    known = ("host", "interface", "port", "dashboard", "dashboard-address", "contact-address")
    if not isinstance(given, Mapping):
        raise BadInput("scheduler-options should be a table of keys.")
    options = {
        key_spelling(name): _text(f"scheduler-options.{name}", value)
        for name, value in given.items()
        if value is not None
    }
    for name in options.keys() - set(known):
        raise BadInput(f"unknown key scheduler-options.{name}. {suggestion(name, known)}")
    if not options.get("port", "0").isdigit() or not options.get("dashboard-address", "0").rpartition(":")[2].isdigit():
        raise BadInput("scheduler-options.port and dashboard-address should end in a port number.")
    return options
