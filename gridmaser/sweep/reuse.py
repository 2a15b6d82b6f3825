"""Finding, in an older store, the solutions that a job would compute again."""

import itertools
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np

from gridmaser.errors import Damaged
from gridmaser.job.band import widest_step
from gridmaser.job.comparison import differences
from gridmaser.job.job import Chain, Job
from gridmaser.job.parameters import Parameters
from gridmaser.job.recorded import predates_peak_rates
from gridmaser.physics.polarization import to_field_frame
from gridmaser.solver.lanes import TAPS
from gridmaser.solver.response.rates import StimulatedRates
from gridmaser.store.format.recognition import StoreKind
from gridmaser.store.format.schema import COUNTER, RECORDS, STOKES, Layout, Outcome, Status, field_names
from gridmaser.store.repair.verification import sound_points, starts_from_seed
from gridmaser.store.store import Store
from gridmaser.sweep.clouds import cloud_of

_MOST_PAIRS_EXPLAINED = 20_000


def _problem(job: Job, parameters: Parameters) -> dict[str, object]:
    """What decides a solution. B, n_e and the line's constants act only through the cloud."""
    problem = vars(cloud_of(parameters)) | {"transfer": parameters.transfer}
    if parameters.rays == 1:
        del problem["counter_seed"]
    problem |= {f"grid.{name}": value for name, value in vars(job.grid).items()}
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
    step = np.ptp(varpi) / max(varpi.size - 1, 1)
    return bool(0 < step <= widest_step(chain) and varpi[-1] >= 2 * chain.outermost + TAPS * step)


def _peak_rate(chain: Parameters, theta: float, varpi: np.ndarray, fields: np.ndarray) -> float:
    """R₀ in s⁻¹ at the brighter face, from a stored solution (field, τ, ϖ)."""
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


def why_nothing_is_reused(job: Job, layout: Layout, old: Store) -> str | None:
    """None if the job can take some solution from the old store."""
    if old.kind is StoreKind.COPY:
        return (
            f"Nothing in {old.name} can be reused. It is {old.kind.value} ({old.sign_of_a_copy}), whose values need "
            "not be solutions. Reuse the original, or a pack of it."
        )
    return Reuse(job, layout, old).why_nothing()


class Reuse:
    """Matches a job's points to those of `old`, which is only read."""

    def __init__(self, job: Job, layout: Layout, old: Store) -> None:
        self.job = job
        self.layout = layout
        self.old = old
        self.at = {
            name: _positions(layout.coordinates[name], old.layout.coordinates[name])
            for name in ("theta", "tau_f", "varpi", "tau")
        }
        self.shortfalls = [
            f"output.{name}_stride: some {name} were not kept" for name in ("varpi", "tau") if -1 in self.at[name]
        ]
        if np.dtype(old.layout.dtype).itemsize < np.dtype(layout.dtype).itemsize:
            self.shortfalls.append(f"output.dtype: {layout.dtype}, not {old.layout.dtype}")

    @cached_property
    def _by_problem(self) -> dict[object, list[Chain]]:
        found: dict[object, list[Chain]] = {}
        for source in self.old.chains():
            problem = _problem(self.old.job, self.old.parameters(source))
            found.setdefault(_hashable(tuple(problem.values())), []).append(source)
        return found

    def _sources(self, chain: Chain) -> list[Chain]:
        problem = _problem(self.job, self.job.parameters(chain))
        if self.shortfalls or self.old.kind is StoreKind.COPY:
            return []
        sources = self._by_problem.get(_hashable(tuple(problem.values())), [])
        if self._needs_new_rate(chain) and not _shows_peak_rate(self.job.parameters(chain), self.layout.varpi):
            return []
        return sources

    def _needs_new_rate(self, chain: Chain) -> bool:
        return predates_peak_rates(self.old.attributes) and self.job.parameters(chain).had_rate_at_rest

    def _is_good(self, chain: Chain, status: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Which points of a source are solved tightly enough for this chain."""
        transfer = self.job.parameters(chain).transfer
        tolerance = self.job.tolerance(transfer)
        # Published transfer's residual is measured; ordered transfer's is only an estimate.
        tight = transfer == "published" or self.old.job.tolerance(transfer) <= tolerance
        return np.asarray((status == Status.DONE) & (residual <= tolerance) & tight)

    def _has_any(self) -> bool:
        theta = self.at["theta"]
        tau_f = self.at["tau_f"]
        try:
            status, residual = (self.old.read_table(name) for name in ("status", "residual"))
        except Damaged:
            return True  # Each task finds out what is left.
        for chain in self.job.chains():
            wanted = (theta >= 0)[:, None] & (tau_f >= 0) & ~self.job.skipped(chain)
            if wanted.any():
                for source in self._sources(chain):
                    if (self._is_good(chain, status[source], residual[source])[np.ix_(theta, tau_f)] & wanted).any():
                        return True
        return False

    def _nearest_differences(self) -> list[str]:
        """The keys in which the most alike pair of chains differs."""
        each = int(_MOST_PAIRS_EXPLAINED**0.5)
        sides = []
        for job, owner in ((self.job, self.job), (self.old.job, self.old)):
            chains = list(owner.chains())
            sample = [owner.parameters(chain) for chain in chains[:: 1 + len(chains) // each]]
            sides.append([(parameters, _problem(job, parameters)) for parameters in sample])
        (new, new_problem), (old, old_problem) = min(
            itertools.product(*sides), key=lambda pair: len(pair[0][1].items() - pair[1][1].items())
        )
        of_problems = differences(new_problem, old_problem)
        if not of_problems:
            return []
        of_numerics = [text for text in of_problems if text.startswith(("grid.", "solver."))]
        return differences(asdict(new), asdict(old)) + of_numerics

    def why_nothing(self) -> str | None:
        """The keys that differ, if no solution can be reused."""
        if self._has_any():
            return None
        causes = self._nearest_differences() or list(self.shortfalls)
        causes += [f"sweep.{name}: no value in common" for name in ("theta", "tau_f") if self.at[name].max() < 0]
        if not causes and any(map(self._needs_new_rate, self.job.extreme_chains())):
            causes = ["a tighter solver.tolerance, or too few bins to renew the peak_rate of a release before 0.4"]
        causes = causes or ["solver.tolerance is tighter, or the points in common are not solved there"]
        listed = "\n  ".join(causes)
        return f"Nothing in {self.old.name} can be reused. This job has\n  {listed}"

    def copy(self, chain: Chain, theta: int, slots: dict[int, np.ndarray]) -> dict[int, Outcome]:
        """Fill the (field, τ, ϖ) arrays of those τ_f indices that the old store has, undamaged."""
        copied: dict[int, Outcome] = {}
        angle = int(self.at["theta"][theta])
        held = self.at["tau_f"]
        parameters = self.job.parameters(chain)
        if angle >= 0:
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
