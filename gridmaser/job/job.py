"""A validated job."""

import copy
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from gridmaser.errors import BadInput
from gridmaser.files import MOST_SETTINGS_BYTES, PathLike, local_path, read_text
from gridmaser.job import sections
from gridmaser.job.axes import MOST_POINTS, Bounds
from gridmaser.job.consistency import (
    check_faraday,
    check_method,
    check_model,
    check_published_grid,
    coarse_steps_warning,
)
from gridmaser.job.document import Document, normalized, overlapping_keys, overridden, parse_toml
from gridmaser.job.lines import check_level_keys, fitting_grid, line_keys
from gridmaser.job.parameters import DEFAULT_COUNTER_DOPPLER, Parameters, parameters_of, without_shorthands
from gridmaser.job.validation import axis_values, skip_condition, validated

Chain = tuple[int, ...]
_DISCRETE = ("upper", "lower")
# Axes that were typed as ranges are printed in full, which can pass the limit on a file's size.
_PRINTED_MARK, _MOST_PRINTED_BYTES = "# Printed by gridmaser; this line lifts the limit on the file's size.\n", 10**9


class Job:
    """What to solve. Build one from nested tables, as a job file has them, or with `Job.from_file`.

    `from_file`, `to_dict` and `to_toml` are public; the rest serves the package.
    """

    def __init__(self, document: Mapping[str, Any]) -> None:
        given = normalized(document)
        self._latest: tuple[Chain, Parameters] | None = None
        self.axes = _axes(given)
        self.grid = validated(sections.Grid, "grid", given["grid"])
        self.solver = validated(sections.Solver, "solver", given["solver"])
        self.output = validated(sections.Output, "output", given["output"])
        self.fixed = _fixed(given, self.axes, self.solver.method)
        self.skips = [self._skip(table) for table in given["skip"]]
        check_faraday(self.values("n_e"), self.values("faraday"), self.values("faraday_coefficient"))
        check_method(self.solver.method, self.values("transfer"))
        self.names_counter_doppler = "counter_doppler" in given["model"] | given["sweep"]
        check_level_keys(given["line"] | self.fixed, self.values("name"), given["line"].keys() | self.axes.keys())
        for chain in self._chains_to_check():
            check_model(chain)
        if "published" in self.values("transfer"):
            check_published_grid(self._published_shifts(), self.grid)
        elif self.values("name"):
            stated = self.grid.model_dump(include=set(given["grid"]))
            self.grid = validated(sections.Grid, "grid", fitting_grid(stated, self._extremes()))

    def extreme_chains(self) -> Iterator[Chain]:
        """The chains at the ends of the numeric axes, for every word and level."""
        ends = (
            range(len(values)) if key in _DISCRETE or isinstance(values[0], str) else {0, len(values) - 1}
            for key, values in list(self.axes.items())[:-2]
        )
        return itertools.product(*ends)

    def _extremes(self) -> list[Parameters]:
        return [self.parameters(chain) for chain in self.extreme_chains()]

    def _chains_to_check(self) -> Iterator[Parameters]:
        """Only a job whose extremes break a rule needs a look at every chain, since it may skip those."""
        try:
            for chain in self._extremes():
                check_model(chain)
        except BadInput:
            yield from (self.parameters(chain) for chain in self.chains() if not self.skipped(chain).all())

    def _published_shifts(self) -> np.ndarray:
        rates = [rate for rate in self.values("zeeman_per_gauss") if rate >= 0]
        if "component" in self.fixed or "name" in self.axes:
            chains = [chain for chain in self._extremes() if not chain.beyond_the_paper]
            rates = [chain.components[0].zeeman_upper for chain in chains] + rates
        return np.unique(np.outer(self.values("B"), rates))

    @classmethod
    def from_file(cls, path: PathLike, settings: Iterable[str] = ()) -> "Job":
        """Read a TOML job. `settings` are `section.key=value` overrides."""
        text = read_text(path, _MOST_PRINTED_BYTES if _is_printed(path) else MOST_SETTINGS_BYTES)
        try:
            return cls(overridden(parse_toml(text), settings))
        except BadInput as error:
            raise BadInput(f"{Path(path)}: {error}") from None

    def to_dict(self) -> Document:
        """The job with every default filled in and every axis spelled out."""
        solver = self.solver.model_dump(exclude_none=True)
        if "transfer" in self.fixed:
            solver["tolerance"] = self.tolerance(self.fixed["transfer"])
        document: Document = {"sweep": {key: list(values) for key, values in self.axes.items()}}
        document["skip"] = [
            {
                key: rule.model_dump(exclude_none=True) if isinstance(rule, Bounds) else rule
                for key, rule in skip.items()
            }
            for skip in self.skips
        ]
        document |= {"grid": self.grid.model_dump(), "model": {}, "line": {}}
        for key, value in self.fixed.items():
            document[sections.SECTION_OF[key]][key] = list(value) if isinstance(value, tuple) else copy.deepcopy(value)
        return document | {"solver": solver, "output": self.output.model_dump()}

    def to_toml(self) -> str:
        """A job file that gives this job."""
        text = tomli_w.dumps({name: table for name, table in self.to_dict().items() if table})
        return text if len(text) < MOST_SETTINGS_BYTES / 4 else _PRINTED_MARK + text

    def __repr__(self) -> str:
        return f"<Job {' × '.join(f'{len(values)} {key}' for key, values in self.axes.items())}>"

    def values(self, key: str) -> list[Any]:
        """Every value that a key takes; none if it is not set."""
        return self.axes.get(key) or ([self.fixed[key]] if key in self.fixed else [])

    def tolerance(self, transfer: str) -> float:
        return self.solver.tolerance or sections.DEFAULT_TOLERANCE[transfer]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def kept_depths(self) -> tuple[int, ...]:
        last = self.grid.tau_points - 1
        return (*range(0, last, self.output.tau_stride), last)

    @property
    def kept_shape(self) -> tuple[int, int]:
        """How many ϖ and τ a solution keeps."""
        return self.grid.varpi_bins // 2 // self.output.varpi_stride * 2 + 1, len(self.kept_depths)

    def chains(self) -> Iterator[Chain]:
        """Indices into every axis but θ and τ_f."""
        return np.ndindex(self.shape[:-2])

    def chain_values(self, chain: Chain) -> dict[str, Any]:
        return {key: values[index] for (key, values), index in zip(self.axes.items(), chain, strict=False)}

    def parameters(self, chain: Chain) -> Parameters:
        # Callers ask about one chain many times in a row.
        if (latest := self._latest) is None or latest[0] != chain:
            latest = self._latest = chain, parameters_of(self.fixed | self.chain_values(chain))
        return latest[1]

    def skipped(self, chain: Chain) -> np.ndarray:
        """Which (θ, τ_f) of a chain are left out."""
        place = {key: np.array(value) for key, value in self.chain_values(chain).items()}
        place |= {"theta": np.array(self.axes["theta"])[:, None], "tau_f": np.array(self.axes["tau_f"])}
        mask = np.zeros(self.shape[-2:], bool)
        for skip in self.skips:
            match = np.ones_like(mask)
            for key, rule in skip.items():
                match &= rule.contains(place[key]) if isinstance(rule, Bounds) else np.isin(place[key], rule)
            mask |= match
        return mask

    def warnings(self) -> list[str]:
        """What a user should know before trusting the results."""
        depths = np.array(self.axes["tau_f"])
        if "published" not in self.values("transfer") or not coarse_steps_warning(depths[-1], self.grid.tau_points):
            return []
        deepest = max(depths[~self.skipped(chain).all(axis=0)].max(initial=0) for chain in self.chains())
        warning = coarse_steps_warning(deepest, self.grid.tau_points)
        return [warning] if warning else []

    def _skip(self, table: Document) -> dict[str, Bounds | list[Any]]:
        if not table:
            raise BadInput("a [[skip]] with no keys would leave out every point.")
        for key in table.keys() - self.axes.keys():
            raise BadInput(f"skip.{key} is not an axis of this sweep; the axes are {', '.join(self.axes)}.")
        return {key: skip_condition(key, table[key], axis) for key, axis in self.axes.items() if key in table}


def _is_printed(path: PathLike) -> bool:
    # A pipe can be read only once.
    if not os.path.isfile(local_path(path)):
        return False
    try:
        with open(local_path(path), "rb") as file:
            return _PRINTED_MARK.strip().encode() in file.read(400).replace(b"\0", b"")
    except OSError:
        return False


def _axes(given: Document) -> dict[str, list[Any]]:
    sweep = {"B": 1.0, "n_e": 0.0, "rays": 1} | given["sweep"]
    for key in ("theta", "tau_f"):
        if key not in sweep:
            raise BadInput(f"sweep.{key} is missing; a job needs [sweep] with theta and tau_f.")
    order = ["B", "n_e", "rays", *sections.EXTRA_AXES, "theta", "tau_f"]
    axes: dict[str, list[Any]] = {}
    for key in filter(sweep.__contains__, order):
        axes[key] = axis_values("sweep", key, sweep[key])
        if math.prod(map(len, axes.values())) > MOST_POINTS:
            raise BadInput(f"with sweep.{key} the sweep has more than the limit of {MOST_POINTS:,} points.")
    return axes


def _fixed(given: Document, axes: Mapping[str, Any], method: str) -> dict[str, Any]:
    """The keys of [model] and [line] that no axis sets, with defaults, and without shorthands."""
    places = [(section, key) for section in ("sweep", "model", "line") for key in given[section]]
    for number, (section, key) in enumerate(places):
        for other_section, other in places[:number]:
            if other in overlapping_keys(key):
                raise BadInput(f"{other_section}.{other} and {section}.{key} set the same thing; keep one.")
    implied = {"transfer": "published"} if method == "newton-krylov" else {}
    fixed = validated(sections.Model, "model", implied | given["model"]).model_dump(exclude_none=True)
    fixed = without_shorthands(fixed)
    if "transfer" not in axes:
        fixed.setdefault("counter_doppler", DEFAULT_COUNTER_DOPPLER[fixed["transfer"]])
    swept = {key for axis in axes for key in overlapping_keys(axis)}
    if "seed" not in swept and fixed.get("counter_seed") == fixed["seed"]:
        del fixed["counter_seed"]
    return {key: value for key, value in fixed.items() if key not in swept} | line_keys(given["line"], swept)
