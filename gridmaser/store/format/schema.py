"""The names, coordinates, attributes and chunking of a sweep's dataset."""

import functools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from gridmaser.job.axes import rounded
from gridmaser.job.effort import most_depths_a_task
from gridmaser.job.job import Job
from gridmaser.job.recorded import job_attributes
from gridmaser.job.sections import describe
from gridmaser.store.format.digest import CHECK, DIGEST
from gridmaser.version import VERSION

FORMAT_VERSION = 2
STOKES = ("stokes_i", "stokes_q", "stokes_u", "stokes_v")
COUNTER = ("counter_i", "counter_q", "counter_u", "counter_v")
INVERSIONS = ("delta_minus", "delta_pi", "delta_plus")
# Files of gridmaser's own lie in an array's folder, where Zarr readers do not look.
REASONS_KEY = "status/reasons.json"
ATTRIBUTES_KEY = "status/job.json"
RUN_FOLDER = "status/run"
DAMAGED_FOLDER = "status/damaged"
# In the attribute `packed_as`.
PACKED_FROM_A_COPY = "a copy"
SIGN_CONVENTIONS = (
    "IAU axes (x north, y east, z toward the observer) and IEEE handedness, with v = right - left. "
    "theta is from the field to ray 1. Position angles run from north through east, and the projected field is at "
    "field_angle = phi + 90 degrees. sigma+ lowers m by 1 from the lower level to the upper: the lowest frequency, "
    "for a positive Zeeman rate. Ray 1 leaves at tau = 1 and ray 2 at tau = 0; reverse its u and v for ray 1's frame."
)


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    FAILED = 2
    SKIPPED = 3


class Record(NamedTuple):
    """A variable with one value for each point, which is `unsolved` at first."""

    dtype: str
    unsolved: float


# `status` is last, and is written last.
RECORDS = {
    "residual": Record("float64", np.nan),
    "iterations": Record("float64", np.nan),
    "series_convergence": Record("float64", np.nan),
    "peak_i": Record("float64", np.nan),
    "peak_rate": Record("float64", np.nan),
    "status": Record("int8", 0),
}
# A solved point's records, or why it failed.
Outcome = Mapping[str, float] | str
_MEANINGS = {
    **{name: (f"Stokes {name[-1]} of ray 1", "I_sat") for name in STOKES},
    **{name: (f"Stokes {name[-1]} of ray 2, in its own frame", "I_sat") for name in COUNTER},
    "delta_minus": ("mean sigma- inversion", "1"),
    "delta_pi": ("mean pi inversion", "1"),
    "delta_plus": ("mean sigma+ inversion", "1"),
    "residual": ("largest residual in the inversions (published) or estimated error over i (ordered)", "1"),
    "iterations": ("passes or steps (one ray), marches (two rays) or residuals (newton-krylov)", "1"),
    "series_convergence": ("max|delta i|/i of the series' last term (newton-krylov)", "1"),
    "peak_i": ("largest i of both rays together", "I_sat"),
    "peak_rate": ("stimulated emission rate R0 of the most saturated molecules, at the brighter face", "s^-1"),
    "status": ("state of the solution", "1"),
    DIGEST: ("digest of the job's fixed keys, which shows whether joined sweeps share them", "1"),
    CHECK: ("job_digest times a signature of all that decides a solution", "1"),
    "varpi": ("angular frequency from line centre", "s^-1"),
    "tau": ("depth in units of tau_f", "1"),
    "optical_depth": ("optical depth", "1"),
}
_RECORD_CHUNK_POINTS = 4096
_CHUNK_BYTES = 256e3
_TASK_BYTES = 600e6
_TASK_SPECTRUM_BINS = 66_000


def attributes_of(name: str) -> dict[str, Any]:
    if name not in _MEANINGS:
        return describe(name)
    attributes: dict[str, Any] = dict(zip(("long_name", "units"), _MEANINGS[name], strict=True))
    if name == "status":
        attributes["flag_values"] = [state.value for state in Status]
        attributes["flag_meanings"] = " ".join(state.name.lower() for state in Status)
    return attributes


def dataset_attributes(job: Job) -> dict[str, Any]:
    return {
        "title": "gridmaser sweep",
        "format_version": FORMAT_VERSION,
        **job_attributes(job),
        "versions": json.dumps(_versions()),
        "sign_conventions": SIGN_CONVENTIONS,
        "references": "Tobin, Gray & Kemball 2023, ApJ 943, 123",
    }


def field_names(rays: int) -> tuple[str, ...]:
    """The arrays over (ϖ, τ) that a solution with this many rays has."""
    if rays == 2:
        return (*STOKES, *INVERSIONS, *COUNTER)
    return (*STOKES, *INVERSIONS)


def fits(intensity: np.ndarray, dtype: str) -> bool:
    """Whether a type holds these intensities without overflow or loss of digits."""
    limits = np.finfo(dtype)
    return not ((intensity > limits.max) | (intensity < limits.tiny)).any()


@functools.lru_cache(maxsize=4)
def _bins(step: float, reach: int) -> np.ndarray:
    upper = np.array([rounded(n * step) for n in range(reach + 1)])
    return np.concatenate([-upper[:0:-1], upper])


@functools.cache
def _versions() -> dict[str, str]:
    return {"gridmaser": VERSION} | {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "zarr")}


def _best_block(job: Job) -> int:
    """A task should fit in memory, outweigh its own overhead, and be short enough to lose."""
    solution_bytes = 8 * math.prod(job.kept_shape) * len(field_names(max(job.axes["rays"])))
    most = min(_TASK_BYTES / solution_bytes, _TASK_SPECTRUM_BINS / job.grid.varpi_bins, 64)
    if job.solver.method == "newton-krylov":
        most = min(most, 4)
    else:
        most = min(most, most_depths_a_task(job))
    depths = len(job.axes["tau_f"])
    return math.ceil(depths / math.ceil(depths / max(1, int(most))))


@dataclass(frozen=True)
class Layout:
    """The shape of a dataset. `axes` ends with θ and τ_f; one shard holds `block` values of τ_f.

    Stores are recognised by their chunks, so `depths_per_chunk` and `record_chunk` are part of the format.
    """

    axes: dict[str, np.ndarray]
    varpi: np.ndarray
    tau: np.ndarray
    dtype: str
    block: int

    @classmethod
    def of(cls, job: Job, block: int | None = None) -> "Layout":
        """A store keeps the `block` that it was made with."""
        reach = job.grid.varpi_bins // 2 // job.output.varpi_stride
        step = job.grid.varpi_step * job.output.varpi_stride
        varpi = _bins(step, reach).copy()
        tau = np.array([rounded(n / (job.grid.tau_points - 1)) for n in job.kept_depths])
        axes = {key: np.array(values) for key, values in job.axes.items()}
        return cls(axes, varpi, tau, job.output.dtype, block or _best_block(job))

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        return self.axes | {"varpi": self.varpi, "tau": self.tau}

    @property
    def optical_depth(self) -> np.ndarray:
        return np.outer(self.axes["tau_f"], self.tau)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(values.size for values in self.axes.values())

    @property
    def fields(self) -> tuple[str, ...]:
        return field_names(self.axes["rays"].max())

    @cached_property
    def blocks(self) -> list[slice]:
        depths = self.shape[-1]
        return [slice(start, min(start + self.block, depths)) for start in range(0, depths, self.block)]

    @property
    def depths_per_chunk(self) -> int:
        """Few, so that a query of one face decodes little else, but enough for a chunk to compress well."""
        if self.tau.size == 2:
            return 1
        worthwhile = math.ceil(_CHUNK_BYTES / (8 * self.block * self.varpi.size))
        return min(worthwhile, self.tau.size, max(math.ceil(self.tau.size / 5), 7))

    @property
    def record_chunk(self) -> tuple[int, ...]:
        """One chain, but part of a long one and several of many short ones: a chunk is rewritten as a whole."""
        room = min(max(math.prod(self.shape[-2:]), math.prod(self.shape) // 256), _RECORD_CHUNK_POINTS)
        chunk: list[int] = []
        for size in reversed(self.shape):
            chunk.insert(0, max(1, min(size, room)))
            room //= size
        return tuple(chunk)

    def rays(self, chain: tuple[int, ...]) -> int:
        return int(self.axes["rays"][chain[list(self.axes).index("rays")]])

    def label(self, index: tuple[int, ...]) -> str:
        """'B=1 n_e=0 …' for a chain or a point."""
        words = []
        for (key, axis), n in zip(self.axes.items(), index, strict=False):
            if isinstance(axis[n], str):
                words.append(f"{key}={axis[n]}")
            else:
                words.append(f"{key}={axis[n]:.12g}")
        return " ".join(words)

    def empty_block(self, chain: tuple[int, ...], points: int) -> np.ndarray:
        """NaN as (field, τ, τ_f, ϖ): the order in which chunks are cut from it."""
        shape = len(field_names(self.rays(chain))), self.tau.size, points, self.varpi.size
        return np.full(shape, np.nan, self.dtype)
