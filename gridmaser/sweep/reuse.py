"""Finding, in an older store, the solutions that a job would compute again."""

from typing import Any

import numpy as np

from gridmaser.job.comparison import differences
from gridmaser.job.job import Chain, Job
from gridmaser.store.schema import Layout, Outcome, Status
from gridmaser.store.store import Damaged, Store
from gridmaser.store.verification import sound_points

# What decides a solution. B, n_e and the line's constants act only through these.
_PHYSICS = [
    "rays",
    "zeeman_shift",
    "faraday_coefficient",
    "doppler_width",
    "transfer",
    "phi",
    "alpha_plus",
    "alpha_minus",
    "eta_plus",
    "eta_minus",
    "seed",
    "counter_seed",
]


def _problem(job: Job, keys: dict[str, Any]) -> dict[str, Any]:
    problem = {name: keys[name] for name in _PHYSICS if name != "counter_seed" or keys["rays"] == 2}
    problem |= {f"grid.{name}": value for name, value in job.grid.model_dump().items()}
    cut_short = job.solver.method == "newton-krylov" and job.solver.terms
    return problem | {"solver.terms": cut_short or None}


def _positions(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Where each wanted value is in `held`, or −1."""
    found = held.searchsorted(wanted).clip(max=held.size - 1)
    return np.where(held[found] == wanted, found, -1)


class Reuse:
    """Matches a job's points to those of `old`, which is only read."""

    def __init__(self, job: Job, layout: Layout, old: Store) -> None:
        self.job, self.layout, self.old = job, layout, old
        self.at = {
            name: _positions(layout.coordinates[name], old.layout.coordinates[name])
            for name in ("theta", "tau_f", "varpi", "tau")
        }

    def _obstacles(self, chain: Chain, source: Chain) -> list[str]:
        new, old = self.job.parameters(chain), self.old.parameters(source)
        found = differences(_problem(self.job, new), _problem(self.old.job, old))
        if found:
            # Name the keys behind the derived parameters too.
            causes = ("B", "n_e", "faraday", "frequency", "zeeman_per_gauss", "loss_rate", "einstein_a", "pump_rate")
            return differences(*({key: keys.get(key) for key in causes} for keys in (new, old))) + found
        found += [
            f"output.{name}_stride: some {name} were not kept" for name in ("varpi", "tau") if -1 in self.at[name]
        ]
        if np.dtype(self.old.layout.dtype).itemsize < np.dtype(self.layout.dtype).itemsize:
            found.append(f"output.dtype: {self.layout.dtype}, not {self.old.layout.dtype}")
        return found

    def _sources(self, chain: Chain) -> list[Chain]:
        return [source for source in self.old.chains() if not self._obstacles(chain, source)]

    def _usable(self, chain: Chain, records: dict[str, np.ndarray]) -> np.ndarray:
        """Which of the new chain's (θ, τ_f) the source has solved tightly enough."""
        transfer = self.job.parameters(chain)["transfer"]
        tolerance = self.job.tolerance(transfer)
        # Published transfer's residual is measured; ordered transfer's is only an estimate.
        tight = transfer == "published" or self.old.job.tolerance(transfer) <= tolerance
        good = (records["status"] == Status.DONE) & (records["residual"] <= tolerance) & tight
        theta, tau_f = self.at["theta"], self.at["tau_f"]
        return good[np.ix_(theta, tau_f)] & (theta >= 0)[:, None] & (tau_f >= 0)

    def why_nothing(self) -> str | None:
        """The keys that differ, if no solution can be reused."""
        for chain in self.job.chains():
            for source in self._sources(chain):
                if (self._usable(chain, self.old.read_records(source)) & ~self.job.skipped(chain)).any():
                    return None
        nearest = min(
            (self._obstacles(chain, source) for chain in self.job.chains() for source in self.old.chains()), key=len
        )
        nearest += [f"sweep.{name}: no value in common" for name in ("theta", "tau_f") if self.at[name].max() < 0]
        causes = nearest or ["solver.tolerance is tighter, or the points in common are not solved there"]
        return f"Nothing in {self.old.name} can be reused, so all is solved afresh. This job has\n  " + "\n  ".join(
            causes
        )

    def copy(self, chain: Chain, theta: int, slots: dict[int, np.ndarray]) -> dict[int, Outcome]:
        """Fill the (field, τ, ϖ) arrays of those τ_f indices that the old store has, undamaged."""
        copied: dict[int, Outcome] = {}
        for source in self._sources(chain):
            try:
                records = self.old.read_records(source)
                usable = self._usable(chain, records)[theta]
                depths = [depth for depth in sorted(slots) if usable[depth] and depth not in copied]
                if not depths:
                    continue
                angle, origins = int(self.at["theta"][theta]), self.at["tau_f"][depths]
                block = self.old.read_block(source, angle, origins, self.at["varpi"], self.at["tau"])
            except Damaged:
                continue
            # R₀ is stored in s⁻¹, and the loss rate need not match.
            scale = self.job.parameters(chain)["loss_rate"] / self.old.parameters(source)["loss_rate"]
            for number in np.flatnonzero(sound_points(block)):
                values = {name: float(table[angle, origins[number]]) for name, table in records.items()}
                slots[depths[number]][...] = block[:, :, number]
                copied[depths[number]] = values | {"peak_rate": scale * values["peak_rate"]}
        return copied
