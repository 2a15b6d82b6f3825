"""Two numbers that travel with every point and stand for its job.

xarray keeps only the first sweep's attributes when it joins several, so these alone cannot show whether the
others had the same keys. `job_check` is `job_digest` times the job's *signature*. Scaling, summing, averaging
or interpolating a dataset changes both alike, so their ratio still gives the signature.

Stores hold these numbers, so the way they are computed must never change.
"""

import functools
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridmaser.job.axes import AxisValue
from gridmaser.job.job import Job
from gridmaser.job.parameters import DEFAULT_COUNTER_DOPPLER, DEFAULTS, without_shorthands

DIGEST = "job_digest"
CHECK = "job_check"
_MODULUS = 2**20
_NOT_IN_DIGEST = ("seed", "counter_seed", "tau_points")
# A signature's whole part stands for the fixed keys. Its fraction has two digits in base _BASE: the first stands for
# the axes with one value, and the second for all axes. It lies between 1/4 and 3/4, so that rounding to float32
# does not change the whole part.
_BASE = 2**10
_STEP = 0.5 / _BASE**2


def _fixed_keys(job: Job) -> dict[str, Any]:
    """The keys of [grid], [model] and [line], without a counter_doppler that only follows from the transfer."""
    document = job.resolved()
    keys = document["grid"] | document["model"] | document["line"]
    if keys.get("counter_doppler") == DEFAULT_COUNTER_DOPPLER.get(keys.get("transfer")):
        keys.pop("counter_doppler", None)
    if job.cases.labels:
        # xarray may keep one table's coordinates for the points of another, so such a join must show.
        keys["cases"] = f"{zlib.crc32(_text([job.cases.labels, job.cases.columns]).encode()):x}"
    return dict(keys)


def _single_axes(job: Job) -> dict[str, AxisValue]:
    return {axis: values[0] for axis, values in job.axes.items() if len(values) == 1}


def _sum_over(keys: Mapping[str, object]) -> int:
    total = 0
    for key, value in without_shorthands(keys).items():
        if not value or key in _NOT_IN_DIGEST:
            continue
        if isinstance(value, int | float):
            value = format(value, ".10g")
        total += zlib.crc32(f"{key}={value}".encode())
    return total % _MODULUS


def _digest(job: Job) -> float:
    """It leaves out the seeds, so alone it serves only datasets that have no `job_check`."""
    return float(_sum_over(_fixed_keys(job)) + _MODULUS * _sum_over(_single_axes(job)))


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{key}={_text(value[key])}" for key in sorted(value))
    if isinstance(value, list | tuple):
        return f"[{';'.join(map(_text, value))}]"
    if isinstance(value, str):
        return value
    return format(value + 0.0, ".10g")


def _deciding_keys(job: Job) -> dict[str, object]:
    """The fixed keys that change a solution or its bins. Defaults are left out, so that new keys change nothing."""
    keys = _fixed_keys(job)
    if "frequency" in keys or "frequency" in job.swept:
        # The preset's values are among the keys.
        keys.pop("name", None)
    if "published" not in job.values("transfer"):
        del keys["tau_points"]
    if job.has_wide_band:
        # The default grows with B, and sweeps along B must join.
        del keys["varpi_bins"]
    if job.solver.method == "newton-krylov" and job.solver.terms:
        keys["terms"] = job.solver.terms
    return {key: value for key, value in keys.items() if key not in DEFAULTS or _text(value) != _text(DEFAULTS[key])}


def _signature(job: Job) -> float:
    whole = 1 + zlib.crc32(_text(_deciding_keys(job)).encode()) % _MODULUS
    single_axes = zlib.crc32(_text(_single_axes(job)).encode()) % _BASE
    all_axes = zlib.crc32(_text(job.axes).encode()) % _BASE
    return whole + 0.25 + (single_axes * _BASE + all_axes) * _STEP


@functools.lru_cache(maxsize=1024)
def job_stamps(job: Job) -> Mapping[str, float]:
    """The value of each of the two variables at every point of a job."""
    digest = _digest(job)
    return {DIGEST: digest, CHECK: digest * _signature(job)}


@dataclass(frozen=True)
class Stamps:
    """The two variables at some points. `check` is NaN where a sweep is older than that variable."""

    digest: np.ndarray
    check: np.ndarray

    @property
    def is_known(self) -> np.ndarray:
        """Masked and filled points have no stamp."""
        return np.asarray(np.isfinite(self.digest) & (self.digest != 0))

    @property
    def _steps(self) -> np.ndarray:
        """The signature, as a count of its least digit."""
        with np.errstate(all="ignore"):
            return np.asarray(self.check / self.digest / _STEP)

    def has_fixed_keys_of(self, wanted: "Stamps") -> np.ndarray:
        by_check = np.floor(self._steps * _STEP) == np.floor(wanted._steps * _STEP)
        with np.errstate(all="ignore"):
            by_digest = self.digest.round() % _MODULUS == wanted.digest % _MODULUS
        return np.where(np.isnan(self.check), by_digest, by_check)

    def has_single_axes_of(self, wanted: "Stamps") -> np.ndarray:
        """Whether the axes with one value are the same too."""
        by_check = np.floor(self._steps.round() / _BASE) == np.floor(wanted._steps.round() / _BASE)
        return np.where(np.isnan(self.check), self.digest.round() == wanted.digest, by_check)

    def are_all_of(self, wanted: "Stamps") -> bool:
        """Whether every point is known to come from that very sweep, so that nothing was joined to it."""
        return bool((self._steps.round() == wanted._steps.round())[self.is_known].all() and self.is_known.any())

    @property
    def is_scrambled(self) -> bool:
        """Whether all points seem to have had one job, and arithmetic has left no sign of which."""
        digest = self.digest[self.is_known]
        check = self.check[self.is_known]
        if np.isnan(check).all():
            return bool(np.allclose(digest, digest[0], rtol=1e-12, atol=0))
        signature = check / digest
        steps = signature[0] / _STEP
        is_a_jobs = abs(steps - np.round(steps)) < 5e-3 and 0.25 <= signature[0] % 1 <= 0.75
        return bool(np.allclose(signature, signature[0], rtol=1e-9, atol=0)) and not is_a_jobs

    @classmethod
    def of(cls, job: Job) -> "Stamps":
        stamps = job_stamps(job)
        return cls(np.array(stamps[DIGEST]), np.array(stamps[CHECK]))
