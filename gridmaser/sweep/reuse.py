"""Finding, in an older store, the solutions that a job would compute again."""

import itertools
from dataclasses import asdict, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from gridmaser.errors import Damaged, counted
from gridmaser.job.band import widest_step
from gridmaser.job.comparison import differences
from gridmaser.job.job import Chain, Job
from gridmaser.job.parameters import Parameters
from gridmaser.job.recorded import predates_peak_rates
from gridmaser.physics.polarization import to_field_frame
from gridmaser.store.format.recognition import StoreKind
from gridmaser.store.format.schema import COUNTER, RECORDS, STOKES, Layout, Outcome, Status, field_names
from gridmaser.store.repair.verification import sound_points, starts_from_seed
from gridmaser.store.store import Store
from gridmaser.sweep.clouds import cloud_of

_MOST_PAIRS_EXPLAINED = 20_000


class _Fate(IntEnum):
    """What keeps a point from being reused, from the furthest miss to none."""

    OTHER_CHAIN = 0
    OFF_THE_GRID = 1
    UNSOLVED = 2
    TOO_LOOSE = 3
    OLD_RATE = 4
    HELD = 5


def problem_of(job: Job, parameters: Parameters) -> dict[str, object]:
    """What decides a solution. B, n_e and the line's constants act only through the cloud."""
    problem = vars(cloud_of(parameters)) | {"transfer": parameters.transfer}
    if parameters.rays == 1:
        del problem["counter_seed"]
    problem |= {f"grid.{name}": value for name, value in vars(job.grid).items()}
    if parameters.transfer == "ordered":
        # Its band and its depths only choose what is kept. Published transfer's are part of the equations.
        problem |= {"grid.varpi_bins": None, "grid.tau_points": None}
    # The reference method is there to check the others, or to be changed, so it shares no solutions with them.
    problem["solver.method"] = "reference" if job.solver.method == "reference" else "march or newton-krylov"
    problem["solver.terms"] = None
    if job.solver.method == "newton-krylov":
        problem["solver.terms"] = job.solver.terms
    return problem


def _hashable(value: object) -> object:
    """Without the last digits, which depend on how a parameter was derived."""
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    if isinstance(value, float):
        return float(f"{value:.11g}")
    return value


def _positions(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Where each wanted value is in `held`, or −1."""
    found = held.searchsorted(wanted).clip(max=held.size - 1)
    return np.where(held[found] == wanted, found, -1)


def _shows_peak_rate(chain: Parameters, varpi: np.ndarray) -> bool:
    """Whether these bins are fine and wide enough to give R₀."""
    from gridmaser.solver.lanes import TAPS

    step = np.ptp(varpi) / max(varpi.size - 1, 1)
    return bool(0 < step <= widest_step(chain) and varpi[-1] >= 2 * chain.outermost + TAPS * step)


def _peak_rate(chain: Parameters, theta: float, varpi: np.ndarray, fields: np.ndarray) -> float:
    """R₀ in s⁻¹ at the brighter face, from a stored solution (field, τ, ϖ)."""
    from gridmaser.solver.response.rates import StimulatedRates

    names = field_names(chain.rays)
    rates = StimulatedRates(replace(cloud_of(chain), theta=theta), chain.line, varpi[1] - varpi[0], varpi.size // 2)
    found = []
    for face, phi in ((0, chain.phi - chain.field_angle_change / 2), (-1, chain.phi + chain.field_angle_change / 2)):
        rays = []
        for stokes, handedness in ((STOKES, 1), (COUNTER, -1))[: chain.rays]:
            i, q, u, v = (fields[names.index(name), face].astype(float) for name in stokes)
            rays.append([i, *to_field_frame(q, handedness * u, phi), handedness * v])
        found.append(rates.largest(np.array(rays)))
    return max(found) * chain.loss_rate


def _shortfalls(layout: Layout, store: Store) -> list[str]:
    """The bins, depths and digits that a layout needs and an old store did not keep."""
    found = []
    old, grid = store.layout, store.job.grid
    edge = grid.varpi_bins // 2 * grid.varpi_step
    is_within = abs(layout.varpi) <= edge * (1 + 1e-11)
    if not is_within.all():
        found.append(f"grid.varpi_bins: a band to ±{layout.varpi[-1]:.6g} s⁻¹, beyond the {edge:.6g} there")
    if not np.isin(layout.varpi[is_within], old.varpi).all():
        found.append(
            f"output.varpi_stride: bins that were not kept there, with a stride of {store.job.output.varpi_stride}"
        )
    if not np.isin(layout.tau, old.tau).all():
        found.append("grid.tau_points and output.tau_stride: some tau were not kept")
    if np.dtype(old.dtype).itemsize < np.dtype(layout.dtype).itemsize:
        found.append(f"output.dtype: {layout.dtype}, not {old.dtype}")
    return found


class Reuse:
    """Matches a job's points to those of `old`, which is only read."""

    def __init__(self, job: Job, layout: Layout, old: Store) -> None:
        self.job = job
        self.layout = layout
        self.old = old

    @cached_property
    def at(self) -> dict[str, np.ndarray]:
        """Where each of the job's θ, τ_f, ϖ and τ lies in the old store, or −1."""
        old = self.old.layout.coordinates
        return {
            name: _positions(self.layout.coordinates[name], old[name]) for name in ("theta", "tau_f", "varpi", "tau")
        }

    @cached_property
    def shortfalls(self) -> list[str]:
        return _shortfalls(self.layout, self.old)

    @cached_property
    def _by_problem(self) -> dict[object, list[Chain]]:
        found: dict[object, list[Chain]] = {}
        for source in self.old.chains():
            problem = problem_of(self.old.job, self.old.parameters(source))
            found.setdefault(_hashable(tuple(problem.values())), []).append(source)
        return found

    def _sources(self, chain: Chain) -> list[Chain]:
        if self.old.kind is StoreKind.COPY or self.shortfalls:
            return []
        problem = problem_of(self.job, self.job.parameters(chain))
        return self._by_problem.get(_hashable(tuple(problem.values())), [])

    def _has_rate(self, chain: Chain) -> bool:
        """Whether the old `peak_rate` is today's, or can be renewed from the bins that are kept."""
        return not self._needs_new_rate(chain) or _shows_peak_rate(self.job.parameters(chain), self.layout.varpi)

    def _needs_new_rate(self, chain: Chain) -> bool:
        return predates_peak_rates(self.old.attributes) and self.job.parameters(chain).had_rate_at_rest

    def _is_good(self, chain: Chain, status: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Which points of a source are solved tightly enough for this chain."""
        transfer = self.job.parameters(chain).transfer
        tolerance = self.job.tolerance(transfer)
        # Published transfer's residual is measured; ordered transfer's is only an estimate.
        tight = transfer == "published" or self.old.job.tolerance(transfer) <= tolerance
        return np.asarray((status == Status.DONE) & (residual <= tolerance) & tight)

    @cached_property
    def _fates(self) -> np.ndarray:
        """For each of the job's points, how near the old store comes to having it."""
        fates = np.full(self.layout.shape, _Fate.OTHER_CHAIN, np.int8)
        if self.old.kind is StoreKind.COPY:
            return fates
        try:
            status, residual = (self.old.read_table(name) for name in ("status", "residual"))
        except Damaged:
            # Each task finds out what is left.
            status, residual = np.full(self.old.layout.shape, Status.DONE), np.zeros(self.old.layout.shape)
        points = np.ix_(self.at["theta"], self.at["tau_f"])
        is_on_grid = (points[0] >= 0) & (points[1] >= 0)
        for chain in np.ndindex(self.layout.shape[:-2]):
            for source in self._sources(chain):
                states = status[source][points]
                is_good = self._is_good(chain, states, residual[source][points])
                misses = {
                    _Fate.OFF_THE_GRID: ~is_on_grid,
                    _Fate.UNSOLVED: states != Status.DONE,
                    _Fate.TOO_LOOSE: ~is_good,
                }
                fate = np.select(
                    list(misses.values()), list(misses), _Fate.HELD if self._has_rate(chain) else _Fate.OLD_RATE
                )
                fates[chain] = np.maximum(fates[chain], fate)
        return fates

    @property
    def available(self) -> np.ndarray:
        """Which of the job's points the old store has, unless their data turn out to be damaged."""
        return np.asarray(self._fates == _Fate.HELD)

    @property
    def unfit(self) -> np.ndarray:
        """Which of the job's points the old store has solved, but not well enough."""
        return np.isin(self._fates, (_Fate.TOO_LOOSE, _Fate.OLD_RATE))

    def _nearest_differences(self, points: np.ndarray) -> list[str]:
        """The keys in which the most alike pair of chains differs, of the job's chains that have these points."""
        each = int(_MOST_PAIRS_EXPLAINED**0.5)
        own = list(map(tuple, np.argwhere(points.any(axis=(-2, -1))).tolist()))
        sides = []
        for job, owner, chains in ((self.job, self.job, own), (self.old.job, self.old, list(self.old.chains()))):
            sample = [owner.parameters(chain) for chain in chains[:: 1 + len(chains) // each]]
            sides.append([(parameters, problem_of(job, parameters)) for parameters in sample])
        (new, new_problem), (old, old_problem) = min(
            itertools.product(*sides), key=lambda pair: len(pair[0][1].items() - pair[1][1].items())
        )
        of_problems = differences(new_problem, old_problem)
        if not of_problems:
            return []
        of_numerics = [text for text in of_problems if text.startswith(("grid.", "solver.")) and "unset" not in text]
        if new.transfer == old.transfer == "published" and any(text.startswith("grid.") for text in of_numerics):
            of_numerics[-1] += " (in published transfer, the grid is part of the equations)"
        if new.line_name != old.line_name:
            return [f"the line {new.line_name}, not {old.line_name}"]
        return differences(asdict(new), asdict(old)) + of_numerics

    def _why_no_chain(self, points: np.ndarray) -> list[str]:
        causes = self._nearest_differences(points) or self.shortfalls
        own, old = (job.tolerance(self.job.values("transfer")[0]) for job in (self.job, self.old.job))
        return causes + [f"solver.tolerance: {own:g}, which is tighter than {old:g}"] * (own < old)

    def _new_values(self, points: np.ndarray) -> str:
        """The θ and τ_f of these points that the old store lacks."""
        found = []
        for name, axis in (("theta", -2), ("tau_f", -1)):
            is_used = np.moveaxis(points, axis, 0).reshape(points.shape[axis], -1).any(axis=1)
            values = [f"{value:.12g}" for value in self.layout.axes[name][is_used & (self.at[name] < 0)]]
            if values:
                found.append(f"{name} = {', '.join(values[:6])}{', …' * (len(values) > 6)}")
        return " or ".join(found)

    def why_not(self, points: np.ndarray) -> list[str]:
        """A sentence for each reason that the old store lacks some of these points."""
        found = []
        for fate in np.unique(self._fates[points & ~self.available]).tolist():
            lacking = points & (self._fates == fate)
            if fate == _Fate.OTHER_CHAIN:
                keys = "; ".join(self._why_no_chain(lacking))
                cause = f"in chains that it does not have. Beside the nearest, this job has {keys}"
            elif fate == _Fate.OFF_THE_GRID:
                cause = f"at {self._new_values(lacking)}, which it does not have"
            elif fate == _Fate.UNSOLVED:
                cause = "pending, failed or skipped there"
            elif fate == _Fate.OLD_RATE:
                cause = "of a release before 0.4, with too few bins to renew their peak_rate"
            else:
                cause = "solved there less tightly than solver.tolerance asks"
            found.append(f"Not {counted(int(lacking.sum()), 'point')}: {cause}.")
        return found

    def why_nothing(self, points: np.ndarray) -> str:
        """The warning for an old store that has none of these points."""
        old = self.old
        if old.kind is StoreKind.COPY:
            return (
                f"Nothing in {old.name} can be reused. It is {old.kind.value} ({old.sign_of_a_copy}), whose values "
                "need not be solutions. Reuse the original, or a pack of it."
            )
        causes = self._why_no_chain(points) if (self._fates[points] == _Fate.OTHER_CHAIN).all() else []
        causes = causes + [
            f"sweep.{name}: no value in common" for name in ("theta", "tau_f") if self.at[name].max() < 0
        ]
        if not causes:
            return "\n  ".join([f"Nothing in {old.name} can be reused.", *self.why_not(points)])
        listed = "\n  ".join(causes)
        return f"Nothing in {old.name} can be reused. This job has\n  {listed}"

    def copy(self, chain: Chain, theta: int, slots: dict[int, np.ndarray]) -> dict[int, Outcome]:
        """Fill the (field, τ, ϖ) arrays of those τ_f indices that the old store has, undamaged."""
        copied: dict[int, Outcome] = {}
        angle = int(self.at["theta"][theta])
        held = self.at["tau_f"]
        parameters = self.job.parameters(chain)
        if angle >= 0 and self._has_rate(chain):
            for source in self._sources(chain):
                missing = [depth for depth in sorted(slots) if held[depth] >= 0 and depth not in copied]
                if not missing:
                    break
                try:
                    records = {name: self.old.read_row(name, source, angle) for name in RECORDS}
                    good = self._is_good(chain, records["status"], records["residual"])
                    good &= np.isfinite(records["peak_i"] + records["peak_rate"] + records["iterations"])
                    depths = [depth for depth in missing if good[held[depth]]]
                    if not depths:
                        continue
                    block = self.old.read_block(source, angle, held[depths], self.at["varpi"], self.at["tau"])
                except Damaged:
                    continue
                # R₀ is stored in s⁻¹, and the loss rate need not match.
                scale = parameters.loss_rate / self.old.parameters(source).loss_rate
                # Every store keeps the face where ray 1 enters.
                sound = sound_points(block) & starts_from_seed(self.old, source, block[0, 0])
                for number in np.flatnonzero(sound):
                    values = {name: float(row[held[depths[number]]]) for name, row in records.items()}
                    slots[depths[number]][...] = block[:, :, number]
                    values["peak_rate"] *= scale
                    if self._needs_new_rate(chain):
                        angle_of_field = self.job.axes["theta"][theta]
                        light = block[:, :, number]
                        values["peak_rate"] = _peak_rate(parameters, angle_of_field, self.layout.varpi, light)
                    copied[depths[number]] = values
        return copied
