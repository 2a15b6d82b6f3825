"""A number that travels with every point and stands for its job's fixed keys.

xarray keeps only the first sweep's attributes when it joins several, so these alone cannot show
whether the others had the same keys. The digest is a sum over keys, so that a coordinate can stand in for one.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridmaser.job.document import Document
from gridmaser.job.parameters import DEFAULT_COUNTER_DOPPLER, without_shorthands

DIGEST = "job_digest"
MODULUS = 2**20
_UNUSED_BY_READERS = ("seed", "counter_seed", "tau_points")


def fixed_keys(document: Document) -> dict[str, Any]:
    """The keys of [grid], [model] and [line], without a counter_doppler that only follows from the transfer."""
    keys = document["grid"] | document["model"] | document["line"]
    if keys.get("counter_doppler") == DEFAULT_COUNTER_DOPPLER.get(keys.get("transfer")):
        keys.pop("counter_doppler", None)
    return dict(keys)


def digest_of(keys: Mapping[str, Any]) -> int:
    """Stores hold this, so it must never change. A key that is zero counts as absent."""
    terms = (
        f"{key}={format(value, '.10g') if isinstance(value, int | float) else value}"
        for key, value in without_shorthands(keys).items()
        if value and key not in _UNUSED_BY_READERS
    )
    return sum(zlib.crc32(term.encode()) for term in terms) % MODULUS


def job_digest(document: Document) -> float:
    """That of the fixed keys, plus MODULUS times that of the axes with one value."""
    single = {axis: values[0] for axis, values in document["sweep"].items() if len(values) == 1}
    return float(digest_of(fixed_keys(document)) + MODULUS * digest_of(single))


def is_known(digests: np.ndarray) -> np.ndarray:
    """Masked and filled points have none."""
    return np.asarray(np.isfinite(digests) & (digests != 0))


def matches_job(digests: np.ndarray, document: Document) -> bool:
    """Whether all these points have the job's fixed keys."""
    return bool((digests[is_known(digests)].round() % MODULUS == job_digest(document) % MODULUS).all())
