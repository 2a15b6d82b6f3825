"""Checking a batch cluster's settings, so that every value stays text in a script."""

import os
import re
import shlex
from collections.abc import Mapping
from typing import Any

from gridmaser.cluster.settings.yaml_file import key_spelling
from gridmaser.errors import BadInput, suggestion
from gridmaser.files import UNREADABLE

_COUNTS = ("cores", "processes", "job-cpu")
_LISTS = ("worker-extra-args", "job-script-prologue", "job-extra-directives", "job-directives-skip")
_DURATIONS = ("death-timeout", "poll-interval", "retry-for")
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


def walltime_seconds(system: str, walltime: str) -> float:
    """Slurm reads M, M:S, H:M:S and D-H[:M[:S]]; PBS reads [[H:]M:]S."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime)
    if not match or (match[1] and system == "pbs"):
        raise BadInput(f"walltime = {walltime} is not a time; write it as HH:MM:SS.")
    fields = [int(field) for field in match[2].split(":")]
    if match[1]:
        units: tuple[int, ...] = (3600, 60, 1)
    elif system == "slurm" and len(fields) == 1:
        units = (60,)
    else:
        units = (3600, 60, 1)[-len(fields) :]
    seconds = 86400 * int(match[1] or 0) + sum(field * unit for field, unit in zip(fields, units, strict=False))
    if seconds < 60:
        raise BadInput(f"walltime = {walltime} is under a minute; write it as HH:MM:SS.")
    return float(seconds)


def _text(name: str, value: object) -> str:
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


def checked_options(system: str, given: Mapping[str, Any]) -> dict[str, Any]:
    from dask.utils import parse_bytes, parse_timedelta

    options = dict(given)
    for name, value in given.items():
        if name in _LISTS:
            if not isinstance(value, list | tuple):
                value = [value]
            options[name] = [_text(name, item) for item in value if item is not None]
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
    words = list(options["worker-extra-args"])
    if options["python"] and not os.path.exists(options["python"]):
        words.append(options["python"])
    try:
        shlex.split(" ".join(words))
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


def _scheduler_options(given: object) -> dict[str, str]:
    known = ("host", "interface", "port", "dashboard", "dashboard-address", "contact-address")
    if not isinstance(given, Mapping):
        raise BadInput("scheduler-options should be a table of keys.")
    options = {
        key_spelling(name): _text(f"scheduler-options.{name}", value)
        for name, value in given.items()
        if value is not None
    }
    for name in options:
        if name not in known:
            raise BadInput(f"unknown key scheduler-options.{name}. {suggestion(name, known)}")
    if not options.get("port", "0").isdigit() or not options.get("dashboard-address", "0").rpartition(":")[2].isdigit():
        raise BadInput("scheduler-options.port and dashboard-address should end in a port number.")
    return options
