"""Equation 6 by SciPy's DOP853, on ever finer bands until two of them agree."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline

from gridmaser.physics.levels import Component, Pump, reach
from gridmaser.physics.polarization import FIELD_FROM_PHI, to_field_frame
from gridmaser.physics.resolution import bins_per_width, pumped_widths
from gridmaser.solver.problem import Cloud, Levels, NotConverged, Numerics, Solution
from gridmaser.solver.reference.gas import Gas
from gridmaser.solver.response.rates import StimulatedRates

# The light's matrix is J = ½ Σ S_k σ_k, for S = (i, q, u, v).
_PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_MOST_BANDS = 5
# From one band to the next: how many times as many bins a Doppler width has, and how much further the band reaches.
_FINER = 1.4
_WIDER = 1.15


def _direction(polar: float, position_angle: float) -> np.ndarray:
    """The unit vector at these angles in degrees, from the ray and from north through east."""
    polar, position_angle = np.radians([polar, position_angle])
    return np.array([np.sin(polar) * np.cos(position_angle), np.sin(polar) * np.sin(position_angle), np.cos(polar)])


def _levels_of(cloud: Cloud) -> Levels:
    triplet = Component(1, 0, cloud.zeeman_shift, cloud.zeeman_shift)
    return cloud.levels or Levels((triplet,), coherent=False, pump=Pump(), loss_rate=1.0)


def _stokes(state: np.ndarray) -> np.ndarray:
    """(i, q, u, v) from the state (ln i, q/i, u/i, v/i), with which one tolerance suits bright and faint bins."""
    # A trial step may overshoot wildly before it is refused.
    return np.asarray(np.exp(state[0].clip(max=100)) * np.array([np.ones_like(state[0]), *state[1:]]))


class Ray:
    """One ray through a cloud, on the even band `varpi` (s⁻¹)."""

    def __init__(self, cloud: Cloud, varpi: np.ndarray) -> None:
        self.cloud = cloud
        self.varpi = varpi
        self.levels = levels = _levels_of(cloud)
        field_angle = cloud.phi + FIELD_FROM_PHI
        self.field = _direction(cloud.theta, field_angle)
        pump_theta = cloud.theta if levels.pump.theta is None else levels.pump.theta
        pump_axis = _direction(pump_theta, field_angle + levels.pump.phi)
        self.gases = [Gas(part, levels, varpi, self.field, pump_axis) for part in levels.line]
        # w of equation 7, but for each component's own strength.
        self.weight = 3 / sum(part.pump * part.strength * (2 * part.upper + 1) for part in levels.line)

    def _from_the_middle(self, tau: float) -> float:
        """The place along the ray, from −½ to ½."""
        return tau / self.cloud.tau_f - 0.5 if self.cloud.tau_f else 0.0

    def _turn(self, tau: float) -> np.ndarray:
        """The gas at a depth is that of the middle, turned about the ray by this matrix."""
        angle = np.radians(self._from_the_middle(tau) * self.cloud.phi_change)
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def _densities(self, tau: float, light: np.ndarray) -> list[np.ndarray]:
        centre = self._from_the_middle(tau) * self.cloud.doppler_change
        profile = np.exp(-(((self.varpi - centre) / self.cloud.doppler_width) ** 2))
        turn = self._turn(tau)
        return [gas.density(turn.T @ light @ turn, profile) for gas in self.gases]

    def slope(self, tau: float, flat_state: np.ndarray) -> np.ndarray:
        """Equation 6, dJ/dτ = ½ (G J + J G†), for the state (ln i, q/i, u/i, v/i)."""
        state = flat_state.reshape(4, -1)
        stokes = _stokes(state)
        light = np.einsum("kv,kmn->vmn", stokes, _PAULI) / 2
        pairs = zip(self.gases, self._densities(tau, light), strict=True)
        of_the_gas = sum(4 * self.weight * gas.strength * gas.gain(density) for gas, density in pairs)
        faraday = self.cloud.faraday * self.field[2] * np.array([[0, -1], [1, 0]])
        gain = self._turn(tau) @ of_the_gas @ self._turn(tau).T + faraday
        change = np.einsum("vmn,knm->kv", gain @ light, _PAULI).real / stokes[0]
        return np.concatenate([change[0], *(change[1:] - change[0] * state[1:])])

    def states(self, depths: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
        """The state at each of these rising τ, as (depth, 4, bin), and how many slopes that took."""
        i, *polarized = self.cloud.seed
        start = np.repeat([math.log(i), *(part / i for part in polarized)], self.varpi.size)
        if not depths[-1]:
            return start.reshape(1, 4, -1), 0
        with np.errstate(all="ignore"):
            found = solve_ivp(self.slope, (0, depths[-1]), start, "DOP853", depths, rtol=1e-13, atol=tolerance)
        if not found.success:
            raise NotConverged(f"the integration broke down: {found.message}")
        return found.y.T.reshape(depths.size, 4, -1), found.nfev

    def inversions(self, tau: float, state: np.ndarray) -> np.ndarray:
        """δ⁻, δ⁰ and δ⁺ by velocity, each the mean of its group of lines."""
        light = np.einsum("kv,kmn->vmn", _stokes(state), _PAULI) / 2
        pairs = zip(self.gases, self._densities(tau, light), strict=True)
        return np.asarray(sum(self.weight * gas.strength * gas.inversions(density) for gas, density in pairs))

    def peak_rate(self, tau: float, state: np.ndarray) -> float:
        """R₀/Γ, by the same rule as the march's."""
        i, q, u, v = _stokes(state)
        phi = self.cloud.phi + self._from_the_middle(tau) * self.cloud.phi_change
        rates = StimulatedRates(self.cloud, self.levels.line, self.varpi[1] - self.varpi[0], self.varpi.size // 2)
        return rates.largest(np.array([[i, *to_field_frame(q, u, phi), v]]))


def _bands(cloud: Cloud, numerics: Numerics) -> Iterator[np.ndarray]:
    """They hold the whole line and the user's bins."""
    levels = _levels_of(cloud)
    width, tolerance = cloud.doppler_width, numerics.tolerance
    count = bins_per_width(levels.line, levels.coherent, width, cloud.tau_f, cloud.seed[0], tolerance)[1] / _FINER
    edge = reach(levels.line) + abs(cloud.doppler_change) / 2 + pumped_widths(cloud.tau_f, tolerance) * width
    edge = max(edge, numerics.kept_bins[-1] * numerics.varpi_step + width / 2)
    for number in range(_MOST_BANDS):
        step = width / (count * _FINER**number)
        half = math.ceil(edge * _WIDER**number / step)
        yield np.arange(-half, half + 1) * step


def _solved_together(clouds: Sequence[Cloud], numerics: Numerics) -> Iterator[Solution]:
    """Clouds of which each is the beginning of the last."""
    wanted = np.outer([cloud.tau_f for cloud in clouds], numerics.kept_fractions)
    depths = np.unique(wanted)
    kept_varpi = numerics.kept_bins * numerics.varpi_step

    def at_kept_bins(values: np.ndarray) -> np.ndarray:
        return np.asarray(make_interp_spline(ray.varpi, values, k=7, axis=-1)(kept_varpi))

    coarser = np.array(np.inf)
    for number, varpi in enumerate(_bands(clouds[-1], numerics)):
        ray = Ray(clouds[-1], varpi)
        # The steps tighten too, so that the difference between two bands shows their error as well.
        states, slopes = ray.states(depths, numerics.tolerance / 50 / 3**number)
        kept = at_kept_bins(states)
        error = float(abs(kept - coarser).max())
        if error <= numerics.tolerance:
            break
        coarser = kept
    else:
        raise NotConverged(f"the finest bins in frequency still left an error of {error:.1e}; loosen solver.tolerance")
    for rows in depths.searchsorted(wanted):
        faces = rows[[0, -1]]
        inversions = np.array([ray.inversions(depths[row], states[row]) for row in rows])
        yield Solution(
            stokes=_stokes(kept[rows].swapaxes(0, 1)),
            counter=None,
            inversions=at_kept_bins(inversions).swapaxes(0, 1),
            residual=error,
            iterations=slopes,
            peak_i=float(np.exp(states[faces, 0].max())),
            peak_rate=max(ray.peak_rate(depths[row], states[row]) for row in faces),
        )


def solve_reference(clouds: Sequence[Cloud], numerics: Numerics) -> Iterator[Solution]:
    """Solve one-ray clouds that differ only in rising τ_f: in one integration, unless they change along the ray."""
    if clouds[0].is_uniform:
        yield from _solved_together(clouds, numerics)
    else:
        for cloud in clouds:
            # A change along the ray needs a length, however small.
            yield from _solved_together([replace(cloud, tau_f=max(cloud.tau_f, 1e-100))], numerics)
