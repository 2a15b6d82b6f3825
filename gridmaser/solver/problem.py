"""What a solver is given and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridmaser.physics.levels import Line, Pump
from gridmaser.physics.polarization import Stokes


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
    `peak_i` and `centre_rate` (R₀/Γ) are those of both rays together, at the brighter face.
    """

    stokes: np.ndarray
    counter: np.ndarray | None
    inversions: np.ndarray
    residual: float
    iterations: int
    peak_i: float
    centre_rate: float
    series_convergence: float = np.nan
    guess: Guess | None = None
