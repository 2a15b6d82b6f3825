"""What a solver is given and what it returns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridmaser.physics.levels import Line, Pump
from gridmaser.physics.polarization import Stokes, angle_factors
from gridmaser.physics.symmetry import is_symmetric


class NotConverged(RuntimeError):
    """No solution was found within the tolerance; the message says why."""


class Levels(NamedTuple):
    """Any line's gas: populations, or the density matrix if `coherent`. Only that needs the loss rate Γ (s⁻¹)."""

    line: Line
    coherent: bool
    pump: Pump
    loss_rate: float


@dataclass(frozen=True)
class Cloud:
    """One maser. Angles are in degrees, frequencies in s⁻¹, and seeds in I_sat, each in its ray's frame.

    With `opposite`, a molecule meets ray 2 with the Doppler shift reversed. Without `levels` the gas is the
    paper's triplet, which alone has `zeeman_shift`, α and η.

    From ray 1's entry to its exit, the gas's Doppler shift toward it rises by `doppler_change`, and φ by
    `phi_change`. The other fields describe the middle of the cloud.
    """

    theta: float
    tau_f: float
    rays: int
    opposite: bool
    zeeman_shift: float
    doppler_width: float
    faraday: float
    phi: float
    alpha_minus: float
    alpha_plus: float
    eta_minus: float
    eta_plus: float
    seed: Stokes
    counter_seed: Stokes
    levels: Levels | None = None
    doppler_change: float = 0.0
    phi_change: float = 0.0

    @property
    def is_uniform(self) -> bool:
        return not self.doppler_change and not self.phi_change

    @property
    def is_symmetric(self) -> bool:
        """Whether the lower half of the band is the mirror image of the upper."""
        line: Line = ()
        if self.levels is not None:
            line = self.levels.line
        alpha = self.alpha_plus, self.alpha_minus
        eta = self.eta_plus, self.eta_minus
        circular_seeds = [v for *_, v in (self.seed, self.counter_seed)[: self.rays]]
        return is_symmetric(line, alpha, eta, self.doppler_change, circular_seeds)

    def rotation(self, ray: int) -> float:
        """γ_qu of ray 0 or 1 on axes that turn with the field: −f cos θ ± 2 dφ/dτ."""
        faraday = float(-self.faraday * angle_factors(self.theta)[0])
        if not self.phi_change:
            return faraday
        turning = 2 * math.radians(self.phi_change) / self.tau_f
        if ray == 0:
            return faraday + turning
        return faraday - turning

    def drift(self, ray: int) -> float:
        """d(V₀/W)/dτ along ray 0 or 1, where V₀ is the gas's Doppler shift as that ray meets it."""
        if not self.doppler_change:
            return 0.0
        rate = self.doppler_change / self.doppler_width / self.tau_f
        # Ray 2 runs the other way, which an opposite shift makes up for.
        if ray == 0 or self.opposite:
            return rate
        return -rate

    def pump_centres(self, fractions: np.ndarray) -> np.ndarray:
        """V₀/W toward ray 1, at these fractions of its way."""
        return (fractions - 0.5) * self.doppler_change / self.doppler_width


@dataclass(frozen=True)
class Numerics:
    """The grid, the method, and the part of the solution to return (`kept_depths` are grid indices)."""

    varpi_step: float
    varpi_bins: int
    tau_points: int
    kept_depths: tuple[int, ...]
    varpi_stride: int
    transfer: str
    method: str
    tolerance: float
    terms: int | None = None

    @property
    def kept_fractions(self) -> np.ndarray:
        """The returned depths, in units of τ_f."""
        return np.array(self.kept_depths) / (self.tau_points - 1)

    @property
    def kept_bins(self) -> np.ndarray:
        """The returned bins, counted from line centre."""
        reach = self.varpi_bins // 2 // self.varpi_stride
        return np.arange(-reach, reach + 1) * self.varpi_stride


@dataclass(frozen=True)
class Guess:
    """What one solution tells the next: `values` is (depths, components, bins), at offsets `varpi`.

    Only a solver of the same `kind` reads it.
    """

    kind: str
    tau_f: float
    varpi: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Solution:
    """Arrays are (component, kept depth, kept bin).

    `stokes` and `counter` hold i, q, u, v in each ray's own frame, and `inversions` δ⁻, δ⁰, δ⁺.
    `peak_i` and `peak_rate` (R₀/Γ, of the most saturated molecules) are those of both rays together, at the brighter
    face.
    """

    stokes: np.ndarray
    counter: np.ndarray | None
    inversions: np.ndarray
    residual: float
    iterations: int
    peak_i: float
    peak_rate: float
    series_convergence: float = np.nan
    guess: Guess | None = None
