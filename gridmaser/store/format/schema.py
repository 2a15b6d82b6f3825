"""The names, coordinates, attributes and chunking of a sweep's dataset."""

import functools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from gridmaser.job.about import described
from gridmaser.job.axes import rounded
from gridmaser.job.effort import most_angles_a_task, most_depths_a_task
from gridmaser.job.job import Chain, Job
from gridmaser.job.recorded import job_attributes
from gridmaser.job.sections import CASE, describe
from gridmaser.store.format.digest import CHECK, DIGEST
from gridmaser.version import VERSION

FORMAT_VERSION = 3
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
    CASE: ("row of the table of cases", "1"),
    "varpi": ("angular frequency from line centre", "s^-1"),
    "tau": ("depth in units of tau_f", "1"),
    "optical_depth": ("optical depth", "1"),
}
# By format: a chunk of records has at most this share of the points, unless that is less than a chain, and this many.
_RECORD_CHUNK_LIMITS = {2: (1 / 256, 4096), 3: (1 / 16, 262_144)}
_CHUNK_BYTES = 256e3
_TASK_BYTES = 600e6
_TASK_SPECTRUM_BINS = 66_000
# Each has its records in the task's report, which the driver must take in.
_TASK_POINTS = 2000


def attributes_of(name: str) -> dict[str, Any]:
    if name not in _MEANINGS:
        return describe(name)
    attributes: dict[str, Any] = dict(zip(("long_name", "units"), _MEANINGS[name], strict=True))
    if name == "status":
        attributes["flag_values"] = [state.value for state in Status]
        attributes["flag_meanings"] = " ".join(state.name.lower() for state in Status)
    return attributes


def dataset_attributes(job: Job) -> dict[str, Any]:
    attributes = {
        "format_version": FORMAT_VERSION,
        **job_attributes(job),
        "versions": json.dumps(_versions()),
        "sign_conventions": SIGN_CONVENTIONS,
        "references": "Tobin, Gray & Kemball 2023, ApJ 943, 123",
    }
    return described(attributes, job.stated["about"])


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


def _even_parts(size: int, most: float) -> int:
    """The least length of parts of which no more are needed than of parts of the length `most`."""
    return math.ceil(size / math.ceil(size / max(1, int(most))))


def _best_shard(job: Job, workers: int) -> tuple[int, int]:
    """How many θ and τ_f a shard holds. A task should outweigh its own overhead, and be short enough to lose."""
    solution_bytes = 8 * math.prod(job.kept_shape) * len(field_names(max(job.values("rays"))))
    most = min(_TASK_BYTES / solution_bytes, _TASK_SPECTRUM_BINS / job.grid.varpi_bins, 64)
    most = min(most, 4 if job.solver.method == "newton-krylov" else most_depths_a_task(job))
    block = _even_parts(job.shape[-1], most)
    most = min(_TASK_BYTES / solution_bytes / block, _TASK_POINTS / block, most_angles_a_task(job, block, workers))
    return _even_parts(job.shape[-2], most), block


class Shard(NamedTuple):
    """The points that share one file of each array: some of a chain's `angles`, and a block of its τ_f `depths`."""

    chain: Chain
    angles: range
    depths: range

    @property
    def points(self) -> tuple[slice, slice]:
        """Cuts them out of a chain's table over (θ, τ_f)."""
        return slice(self.angles.start, self.angles.stop), slice(self.depths.start, self.depths.stop)

    def points_of(self, mask: np.ndarray) -> list[tuple[int, int]]:
        """The indices of θ and τ_f at which a mask over this shard is true."""
        return [(self.angles[theta], self.depths[depth]) for theta, depth in np.argwhere(mask).tolist()]


@dataclass(frozen=True)
class Layout:
    """The shape of a dataset. `axes` ends with θ and τ_f, of which a shard holds `angles` and `block` values.

    If the first axis is `case`, then `cases` has the value of each of its keys along it.

    Stores are recognised by their chunks, so `chunk_shape` and `record_chunk` are part of the format.
    """

    axes: dict[str, np.ndarray]
    varpi: np.ndarray
    tau: np.ndarray
    dtype: str
    angles: int
    block: int
    cases: dict[str, np.ndarray]

    @classmethod
    def of(cls, job: Job, shard_shape: tuple[int, int] = (1, 1)) -> "Layout":
        """With shards of so many θ and τ_f. A store keeps those that it was made with."""
        reach = job.grid.varpi_bins // 2 // job.output.varpi_stride
        step = job.grid.varpi_step * job.output.varpi_stride
        varpi = _bins(step, reach).copy()
        tau = np.array([rounded(n / (job.grid.tau_points - 1)) for n in job.kept_depths])
        axes = {key: np.array(values) for key, values in job.axes.items()}
        return cls.over(job, axes | {"varpi": varpi, "tau": tau}, job.output.dtype, shard_shape)

    @classmethod
    def over(
        cls, job: Job, coordinates: Mapping[str, np.ndarray], dtype: str, shard_shape: tuple[int, int]
    ) -> "Layout":
        """Of the part of a job's dataset that has these coordinates."""
        axes = {key: coordinates[key] for key in job.axes}
        columns = job.cases.columns_at(axes[CASE].tolist() if CASE in axes else ())
        cases = {key: np.array(values) for key, values in columns.items()}
        return cls(axes, coordinates["varpi"], coordinates["tau"], dtype, *shard_shape, cases)

    @classmethod
    def for_new_store(cls, job: Job, workers: int) -> "Layout":
        """With shards that make good tasks for so many workers."""
        return cls.of(job, _best_shard(job, workers))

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
        return field_names((self.axes | self.cases)["rays"].max())

    def shards(self, chain: Chain) -> Iterator[Shard]:
        angles, depths = map(range, self.shape[-2:])
        for theta in angles[:: self.angles]:
            for depth in depths[:: self.block]:
                yield Shard(chain, angles[theta : theta + self.angles], depths[depth : depth + self.block])

    def shard_index(self, shard: Shard) -> tuple[int, ...]:
        """Its place among the shards, along each axis."""
        return (*shard.chain, shard.angles.start // self.angles, shard.depths.start // self.block)

    @property
    def chunk_shape(self) -> tuple[int, int, int]:
        """Over (τ_f, ϖ, τ), at one angle. It has few τ, so that a query of one face decodes little else."""
        # But enough of them to compress well.
        worthwhile = math.ceil(_CHUNK_BYTES / (8 * self.block * self.varpi.size))
        depths = 1 if self.tau.size == 2 else min(worthwhile, self.tau.size, max(math.ceil(self.tau.size / 5), 7))
        return self.block, self.varpi.size, depths

    def record_chunk(self, format_version: int = FORMAT_VERSION) -> tuple[int, ...]:
        """One chain, but part of a long one and several of many short ones: a chunk is rewritten as a whole."""
        if format_version == 1:
            return (1,) * (len(self.axes) - 2) + self.shape[-2:]
        share, most = _RECORD_CHUNK_LIMITS[format_version]
        room = min(max(math.prod(self.shape[-2:]), int(math.prod(self.shape) * share)), most)
        chunk: list[int] = []
        for size in reversed(self.shape):
            chunk.insert(0, max(1, min(size, room)))
            room //= size
        return tuple(chunk)

    def rays(self, chain: tuple[int, ...]) -> int:
        if "rays" in self.cases:
            return int(self.cases["rays"][chain[0]])
        return int(self.axes["rays"][chain[list(self.axes).index("rays")]])

    def place(self, index: tuple[int, ...]) -> dict[str, Any]:
        """Of a chain or a point: its value on each axis, and that of each key that its case sets."""
        found = [(key, axis[n].item()) for (key, axis), n in zip(self.axes.items(), index, strict=False)]
        found[1:1] = [(key, values[index[0]].item()) for key, values in self.cases.items()]
        return dict(found)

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
