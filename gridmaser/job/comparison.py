"""Where two jobs differ."""

import math
from collections.abc import Mapping

from gridmaser.job.job import Job
from gridmaser.job.sections import CASE


def same(one: object, other: object) -> bool:
    """Equal up to the digits that a FITS header or an axis keeps."""
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, dict) and isinstance(other, dict):
        return not differences(one, other)
    if isinstance(one, int | float) and isinstance(other, int | float):
        return math.isclose(one, other, rel_tol=1e-11)
    return bool(one == other)


def differences(new: Mapping[str, object], old: Mapping[str, object]) -> list[str]:
    """'key: new, not old' for each key of two flat tables that differs."""
    return [
        f"{key}: {_shown(new.get(key))}, not {_shown(old.get(key))}"
        for key in {**new, **old}
        if not same(new.get(key), old.get(key))
    ]


def job_differences(new: Job, old: Job) -> list[str]:
    return differences(_flat(new), _flat(old))


def _flat(job: Job) -> dict[str, object]:
    document = job.resolved()
    flat: dict[str, object] = {"skip": sorted(document.pop("skip"), key=repr)}
    document.pop(CASE, None)
    if job.cases.labels:
        flat |= {CASE: job.cases.labels} | {f"case.{key}": values for key, values in job.cases.columns.items()}
    document["line"].pop("name", None)
    if job.values("rays") == [1]:
        document["model"].pop("counter_doppler", None)
    if job.solver.method != "newton-krylov":
        document["solver"].pop("terms", None)
    return flat | {f"{name}.{key}": value for name, table in document.items() for key, value in table.items()}


def _shown(value: object) -> str:
    if value is None:
        text = "unset"
    else:
        text = str(value)
    if len(text) <= 70:
        return text
    return f"{text[:35]} … {text[-30:]}"
