"""A validated job."""

import contextlib
import copy
import itertools
import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gridmaser.errors import BadInput
from gridmaser.files import MOST_SETTINGS_BYTES, PathLike, local_path, read_text
from gridmaser.job import band, sections, written_out
from gridmaser.job.about import inherited
from gridmaser.job.axes import MOST_POINTS, AxisValue, Bounds
from gridmaser.job.cases import Cases, take_cases
from gridmaser.job.consistency import (
    check_faraday,
    check_method,
    check_model,
    check_published_grid,
    coarse_steps_warning,
)
from gridmaser.job.document import Document, normalized, overlapping_keys, overridden, parse_toml, with_keys
from gridmaser.job.lines import check_level_keys, line_keys
from gridmaser.job.parameters import DEFAULT_COUNTER_DOPPLER, Parameters, parameters_of, without_shorthands
from gridmaser.job.printing import KEYED_SECTIONS, marked_tables, toml_text
from gridmaser.job.sections import CASE
from gridmaser.job.validation import axis_values, skip_condition, validated

Chain = tuple[int, ...]
_DISCRETE = (CASE, "upper", "lower", "preferred")
# Axes that were typed as ranges are printed in full, which can pass the limit on a file's size.
_PRINTED_MARK = "# Printed by gridmaser; this line lifts the limit on the file's size.\n"
_MOST_PRINTED_BYTES = 10**9


class Job:
    """What to solve: the axes of a sweep, and the keys that it holds fixed.

    Parameters
    ----------
    document : mapping
        Nested tables, as a job file has them: ``sweep``, and any of ``grid``, ``model``, ``line``, ``solver``,
        ``output``, ``about``, ``case`` and ``skip``. docs/job.md lists every key with its unit.

    Raises
    ------
    BadInput
        If a key is unknown, or a value is impossible.

    Notes
    -----
    `from_file`, `replace`, `to_dict` and `to_toml` are public; the rest serves the package. `stated` has the keys that
    the job's author gave, and `fixed` the values of [model] and [line] that follow from them.

    Examples
    --------
    >>> gridmaser.Job({"sweep": {"theta": [30, 60], "tau_f": [1, 2, 3]}, "line": {"name": "sio-2-1"}})
    <Job 1 B × 1 n_e × 1 rays × 2 theta × 3 tau_f>
    """

    def __init__(self, document: Mapping[str, Any]) -> None:
        given = normalized(document)
        if written_out.is_written_out(given):
            written_out.mend_edits(given)
        self._build(given)
        written_out.warn_of_another_preset(self)
        written_out.warn_of_stale_width(self)

    @classmethod
    def exactly(cls, document: Document, stated: Document | None = None) -> "Job":
        """A job that the package itself wrote, taken at its word. `stated` is what its author gave, if known."""
        job = cls.__new__(cls)
        job._build(normalized(document))
        if stated is not None:
            given = normalized(stated)
            own = {name: job.stated[name] for name in ("sweep", "skip")} | {CASE: given[CASE] or job.stated[CASE]}
            job.stated = job.stated | given | own
        return job

    def _build(self, given: Document) -> None:
        self._latest: tuple[Chain, Parameters] | None = None
        self.cases = take_cases(given)
        self.axes = _axes(given, self.cases)
        # The keys that an axis or the cases set.
        self.swept = [*self.cases.columns, *(key for key in self.axes if key != CASE)]
        self.grid = validated(sections.Grid, "grid", given["grid"])
        self.solver = validated(sections.SolverSection, "solver", given["solver"])
        self.output = validated(sections.Output, "output", given["output"])
        self.fixed = _fixed(given, self.cases.columns, self.swept, self.solver.method)
        self.skips = [self._skip(table) for table in given["skip"]]
        check_faraday(self.values("n_e"), self.values("faraday"), self.values("faraday_coefficient"))
        check_method(self.solver.method, self.values("transfer"))
        check_level_keys(given["line"] | self.fixed, self.values("name"), given["line"].keys() | set(self.swept))
        for chain in self._chains_to_check():
            check_model(chain, self.solver.method)
        self.stated: Document = self._swept_tables() | {CASE: self.cases.stated}
        self.stated |= {name: _stated_table(name, given[name]) for name in (*KEYED_SECTIONS, "about")}
        self.grid = validated(sections.Grid, "grid", self.default_band(self.stated["grid"]) | self.stated["grid"])
        if "published" in self.values("transfer"):
            check_published_grid(self._published_shifts(), self.grid)

    def default_band(self, stated: Mapping[str, Any]) -> dict[str, Any]:
        """`varpi_step` and `varpi_bins`, where [grid] has only the `stated` keys."""
        if "published" in self.values("transfer"):
            return band.published_band(stated, self.extremes)
        return band.ordered_band(stated, self.extremes, is_preset=bool(self.values("name")))

    @cached_property
    def has_wide_band(self) -> bool:
        return band.is_wide(self.grid, self.extremes)

    def changed(self, settings: Iterable[str], source: str) -> "Job":
        """With `section.key=value` overrides of what was stated. `source` names this job in a warning."""
        settings = list(settings)
        if not settings:
            return Job.exactly(self.stated)
        return self._as_changed(overridden(written_out.likely_statement(self), settings), source)

    def replace(self, **keys: object) -> "Job":
        """A new job with these keys changed, and with every default that depends on them derived afresh.

        Parameters
        ----------
        **keys
            Any key by its bare name, as `gridmaser.solve` takes them, and ``skip`` for a list of tables. A list makes
            a key an axis. None gives a key its default again.

        Returns
        -------
        Job

        Examples
        --------
        >>> job = gridmaser.Job({"sweep": {"theta": [30, 60], "tau_f": 10}})
        >>> job.replace(B=[1, 2, 5], name="sio-2-1", loss_rate=[5, 50])
        <Job 3 B × 1 n_e × 1 rays × 2 loss_rate × 2 theta × 1 tau_f>
        """
        return self._as_changed(with_keys(written_out.likely_statement(self), keys), "This job")

    def _as_changed(self, document: Document, source: str) -> "Job":
        job = Job.exactly(document)
        if job.stated["about"].get("doi") == self.stated["about"].get("doi") and job.resolved() != self.resolved():
            job.stated["about"] = inherited(job.stated["about"])
        if written_out.is_written_out(self.stated):
            written_out.warn_of_guesses(self, job, source)
        return job

    def extreme_chains(self) -> Iterator[Chain]:
        """The chains at the ends of the numeric axes, for every word, level and case."""
        ends: list[Iterable[int]] = []
        for key, values in list(self.axes.items())[:-2]:
            if key in _DISCRETE or isinstance(values[0], str):
                ends.append(range(len(values)))
            else:
                ends.append({0, len(values) - 1})
        return itertools.product(*ends)

    @cached_property
    def extremes(self) -> list[Parameters]:
        return [self.parameters(chain) for chain in self.extreme_chains()]

    def _chains_to_check(self) -> Iterator[Parameters]:
        """Only a job whose extremes break a rule needs a look at every chain, since it may skip those."""
        try:
            for chain in self.extremes:
                check_model(chain, self.solver.method)
        except BadInput:
            yield from (self.parameters(chain) for chain in self.chains() if not self.skipped(chain).all())

    def _published_shifts(self) -> np.ndarray:
        rates = [rate for rate in self.values("zeeman_per_gauss") if rate >= 0]
        if "component" in self.fixed or "name" in self.swept:
            chains = [chain for chain in self.extremes if not chain.non_triplet_key]
            rates = [chain.components[0].zeeman_upper for chain in chains] + rates
        if "B" in self.cases.columns and {"name", "zeeman_per_gauss"} & self.cases.columns.keys():
            # Each field meets only its own case's line.
            return np.unique([chain.zeeman_shift for chain in self.extremes if not chain.non_triplet_key])
        return np.unique(np.outer(self.values("B"), rates))

    @classmethod
    def from_file(cls, path: PathLike, settings: Iterable[str] = ()) -> "Job":
        """Read a job file.

        Parameters
        ----------
        path : str or path
            A TOML file.
        settings : iterable of str
            Overrides, each ``section.key=value``, as ``--set`` takes them.

        Returns
        -------
        Job

        Examples
        --------
        >>> _ = Path("job.toml").write_text("sweep = {theta = 30, tau_f = [1, 2]}")
        >>> gridmaser.Job.from_file("job.toml", ["sweep.B=1,2,5"])
        <Job 3 B × 1 n_e × 1 rays × 1 theta × 2 tau_f>
        """
        most_bytes = MOST_SETTINGS_BYTES
        if _is_printed(path):
            most_bytes = _MOST_PRINTED_BYTES
        text = read_text(path, most_bytes)
        try:
            document = normalized(parse_toml(text), local_path(path).parent)
            settings = list(settings)
            if settings and written_out.is_written_out(document):
                # One that does not run as it stands may be mended by the settings.
                with contextlib.suppress(BadInput):
                    return cls.exactly(document).changed(settings, str(path))
            return cls(overridden(document, settings))
        except BadInput as error:
            raise BadInput(f"{Path(path)}: {error}") from None

    def _swept_tables(self) -> Document:
        skips = [{key: _as_written(rule) for key, rule in skip.items()} for skip in self.skips]
        return {"sweep": {key: list(values) for key, values in self.axes.items() if key != CASE}, "skip": skips}

    def resolved(self) -> Document:
        """Every key's value, whether stated or not."""
        solver = self.solver.model_dump(exclude_none=True)
        if "transfer" in self.fixed:
            solver["tolerance"] = self.tolerance(self.fixed["transfer"])
        document = self._swept_tables() | {"grid": self.grid.model_dump(), "model": {}, "line": {}}
        for key, value in self.fixed.items():
            if isinstance(value, tuple):
                document[sections.SECTION_OF[key]][key] = list(value)
            else:
                document[sections.SECTION_OF[key]][key] = copy.deepcopy(value)
        if self.cases.labels:
            document[CASE] = self.cases.rows
        return document | {"solver": solver, "output": self.output.model_dump()}

    def to_dict(self) -> Document:
        """The job with every default filled in and every axis spelled out.

        Returns
        -------
        dict
            Nested tables, which `Job` takes again. To change a job, use `replace`.

        Examples
        --------
        >>> tables = gridmaser.Job({"sweep": {"theta": 30, "tau_f": 1}}).to_dict()
        >>> tables["line"]["loss_rate"]
        5.0
        """
        return marked_tables(self.resolved(), self.stated)

    def to_toml(self) -> str:
        """A job file that gives this job.

        Returns
        -------
        str
            TOML, in which the values that follow from other keys are comments.

        Examples
        --------
        >>> "loss_rate = 5.0" in gridmaser.Job({"sweep": {"theta": 30, "tau_f": 1}}).to_toml()
        True
        """
        stated = self.stated
        if Job.exactly(stated).grid != self.grid:
            # Another release chose this band.
            stated = stated | {"grid": self.grid.model_dump()}
        text = toml_text(self.resolved(), stated)
        if len(text) < MOST_SETTINGS_BYTES / 4:
            return text
        return _PRINTED_MARK + text

    def __repr__(self) -> str:
        return f"<Job {' × '.join(f'{len(values)} {key}' for key, values in self.axes.items())}>"

    def values(self, key: str) -> list[Any]:
        """Every value that a key takes; none if it is not set."""
        if key in self.axes:
            return self.axes[key]
        if key in self.cases.columns:
            return sorted(set(self.cases.columns[key]))
        if key in self.fixed:
            return [self.fixed[key]]
        return []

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
        """The value of each axis, and of each key that the chain's case sets."""
        values = {key: values[index] for (key, values), index in zip(self.axes.items(), chain, strict=False)}
        return values | self.cases.keys_of(chain[0])

    def parameters(self, chain: Chain) -> Parameters:
        # Callers ask about one chain many times in a row.
        latest = self._latest
        if latest is None or latest[0] != chain:
            latest = self._latest = chain, parameters_of(self.fixed | self.chain_values(chain))
        return latest[1]

    def skipped(self, chain: Chain) -> np.ndarray:
        """Which (θ, τ_f) of a chain are left out."""
        mask = np.zeros(self.shape[-2:], bool)
        for skip in self.skips:
            mask |= self.matching(skip, chain)
        return mask

    def wanted(self) -> np.ndarray:
        """Which of all the points are not left out."""
        mask = np.ones(self.shape, bool)
        for chain in self.chains() if self.skips else ():
            mask[chain] = ~self.skipped(chain)
        return mask

    def matching(self, skip: Mapping[str, Bounds | list[AxisValue]], chain: Chain) -> np.ndarray:
        """Which (θ, τ_f) of a chain one [[skip]] matches."""
        place = {key: np.array(value) for key, value in self.chain_values(chain).items()}
        place |= {"theta": np.array(self.axes["theta"])[:, None], "tau_f": np.array(self.axes["tau_f"])}
        match = np.ones(self.shape[-2:], bool)
        for key, rule in skip.items():
            match &= rule.contains(place[key]) if isinstance(rule, Bounds) else np.isin(place[key], rule)
        return match

    def warnings(self) -> list[str]:
        """What a user should know before trusting the results."""
        return self.unused_key_warnings() + self.step_warnings() + self.band_warnings()

    def unused_key_warnings(self) -> list[str]:
        if 2 not in self.values("rays") and any(self.values("counter_seed_ratio")):
            return ["model.counter_seed_ratio has no effect on one ray; set rays = 2."]
        return []

    def step_warnings(self) -> list[str]:
        depths = np.array(self.axes["tau_f"])
        if "published" not in self.values("transfer") or not coarse_steps_warning(depths[-1], self.grid.tau_points):
            return []
        deepest = max(depths[~self.skipped(chain).all(axis=0)].max(initial=0) for chain in self.chains())
        warning = coarse_steps_warning(deepest, self.grid.tau_points)
        if warning:
            return [warning]
        return []

    def band_warnings(self) -> list[str]:
        # A skip may leave out the extremes.
        if self.skips:
            candidates = self.chains()
        else:
            candidates = self.extreme_chains()
        chains = [chain for chain in candidates if not self.skipped(chain).all()]
        solved = ((self.parameters(chain), self._depths_solved(chain)) for chain in chains)
        narrow = band.cut_off_warning(solved, self.grid, self.output.varpi_stride)
        coarse = band.coarse_bins_warning(map(self.parameters, chains), self.grid, self.output.varpi_stride)
        return [warning for warning in (narrow, coarse) if warning]

    def _depths_solved(self, chain: Chain) -> list[float]:
        return list(np.array(self.axes["tau_f"])[~self.skipped(chain).all(axis=0)])

    def _skip(self, table: Document) -> dict[str, Bounds | list[AxisValue]]:
        if not table:
            raise BadInput("a [[skip]] with no keys would leave out every point.")
        known = dict.fromkeys([*self.axes, *self.cases.columns])
        unknown = [key for key in table if key not in known]
        if unknown:
            raise BadInput(f"skip.{unknown[0]} is not an axis of this sweep; the axes are {', '.join(known)}.")
        return {key: skip_condition(key, table[key], self.values(key)) for key in known if key in table}


def _as_written(rule: Bounds | list[AxisValue]) -> dict[str, float] | list[AxisValue]:
    if isinstance(rule, Bounds):
        return rule.model_dump(exclude_none=True)
    return list(rule)


def _is_printed(path: PathLike) -> bool:
    # A pipe can be read only once.
    if not os.path.isfile(local_path(path)):
        return False
    try:
        with open(local_path(path), "rb") as file:
            return _PRINTED_MARK.strip().encode() in file.read(400).replace(b"\0", b"")
    except OSError:
        return False


def _stated_table(name: str, given: Document) -> Document:
    """The given keys, as JSON would hold them."""
    table = validated(sections.SECTIONS[name], name, given)
    return table.model_dump(mode="json", exclude_none=True, exclude_unset=True)


def _axes(given: Document, cases: Cases) -> dict[str, list[Any]]:
    defaults = {"B": 1.0, "n_e": 0.0, "rays": 1}
    sweep = {key: value for key, value in defaults.items() if key not in cases.columns} | given["sweep"]
    for key in ("theta", "tau_f"):
        if key not in sweep:
            raise BadInput(f"sweep.{key} is missing; a job needs [sweep] with theta and tau_f.")
    axes: dict[str, list[Any]] = {CASE: cases.labels} if cases.labels else {}
    for key in (*sections.CHAIN_KEYS, "theta", "tau_f"):
        if key not in sweep:
            continue
        axes[key] = axis_values("sweep", key, sweep[key])
        if math.prod(map(len, axes.values())) > MOST_POINTS:
            raise BadInput(f"with sweep.{key} the sweep has more than the limit of {MOST_POINTS:,} points.")
    return axes


def _fixed(given: Document, of_cases: Collection[str], axes: Collection[str], method: str) -> dict[str, Any]:
    """The keys of [model] and [line] that no axis sets, with defaults, and without shorthands."""
    places = [(section, key) for section in ("sweep", "model", "line") for key in given[section]]
    places += [(CASE, key) for key in of_cases]
    for number, (section, key) in enumerate(places):
        for other_section, other in places[:number]:
            if other in overlapping_keys(key):
                raise BadInput(f"{other_section}.{other} and {section}.{key} set the same thing; keep one.")
    if method == "newton-krylov":
        implied = {"transfer": "published"}
    else:
        implied = {}
    fixed = validated(sections.ModelSection, "model", implied | given["model"]).model_dump(exclude_none=True)
    fixed = without_shorthands(fixed)
    if "transfer" not in axes:
        fixed.setdefault("counter_doppler", DEFAULT_COUNTER_DOPPLER[fixed["transfer"]])
    swept = {key for axis in axes for key in overlapping_keys(axis)}
    if "seed" not in swept and fixed.get("counter_seed") == fixed["seed"]:
        del fixed["counter_seed"]
    if fixed.get("counter_seed_ratio") == 1:
        del fixed["counter_seed_ratio"]
    return {key: value for key, value in fixed.items() if key not in swept} | line_keys(given["line"], swept)
