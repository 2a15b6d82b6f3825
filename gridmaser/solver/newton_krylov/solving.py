"""The paper's own method in plain NumPy and SciPy: Newton-Krylov on the residual in δ.

It shares no equation with the compiled marches, so each checks the other.
"""

from dataclasses import dataclass

import numpy as np
from scipy import integrate, optimize

from gridmaser.solver.problem import Cloud, Guess, NotConverged, Numerics, Solution

_KIND = "inversions"
_MOST_TERMS = 400
# Ten times the largest max|Δi|/i that the paper accepted.
_SERIES_LIMIT = 1e-4


@dataclass
class _Series:
    """Stokes (4, depths, bins), the last term's max|Δi|/i, and the largest term over i."""

    stokes: np.ndarray
    last_term: float
    cancellation: float


class _Equations:
    """The paper's dimensionless equations on the grid. Inversions are (δ⁻, δ⁰, δ⁺) by depth and bin."""

    def __init__(self, cloud: Cloud, numerics: Numerics) -> None:
        self.cloud = cloud
        self.terms = numerics.terms
        self.calls = 0
        bins = numerics.varpi_bins
        self.k = round(cloud.zeeman_shift / numerics.varpi_step)
        self.tau = np.linspace(0, cloud.tau_f, numerics.tau_points)
        self.varpi = (np.arange(bins) - bins // 2) * numerics.varpi_step
        profile = np.exp(-((self.varpi / cloud.doppler_width) ** 2))
        profile[: 2 * self.k] = profile[bins - 2 * self.k :] = 0
        self.pump = np.array([cloud.alpha_minus, 1, cloud.alpha_plus])[:, None, None] * profile
        self.pumped = slice(2 * self.k, bins - 2 * self.k)
        theta, phi = np.radians([cloud.theta, cloud.phi])
        self.cos = np.cos(theta)
        self.sin2 = np.sin(theta) ** 2
        self.cos_2phi = np.cos(2 * phi)
        self.sin_2phi = np.sin(2 * phi)

    def _at(self, values: np.ndarray, side: int) -> np.ndarray:
        """Values at bin n + side · k. What wraps around the band meets no inversion."""
        return np.roll(values, -side * self.k, axis=-1)

    def rays(self, delta: np.ndarray) -> list[_Series]:
        cloud = self.cloud
        minus = cloud.eta_minus * self._at(delta[0], -1)
        plus = cloud.eta_plus * self._at(delta[2], 1)
        linear = (2 * delta[1] - plus - minus) * self.sin2
        gain = np.array(
            [
                2 * delta[1] * self.sin2 + (plus + minus) * (1 + self.cos**2),
                linear * self.cos_2phi,
                linear * self.sin_2phi,
                2 * (plus - minus) * self.cos,
                np.full_like(linear, -cloud.faraday * self.cos),
            ]
        )
        behind = integrate.cumulative_trapezoid(gain, self.tau, axis=1, initial=0)
        rays = [self._series(behind, cloud.seed)]
        if cloud.rays == 2:
            ahead = behind[:, -1:] - behind
            ahead[2:] *= -1
            rays.append(self._series(ahead, cloud.counter_seed))
        return rays

    def _series(self, integral: np.ndarray, seed: tuple[float, ...]) -> _Series:
        """Σ Gᵐ S(0) / m! to M terms, or until they vanish."""
        g_i, g_q, g_u, g_v, g_qu = integral
        term = np.array(seed)[:, None, None] * np.ones_like(g_i)
        total = term.copy()
        largest = abs(term[0])
        for m in range(1, (self.terms or _MOST_TERMS) + 1):
            i, q, u, v = term / m
            term = np.array(
                [
                    g_i * i - g_q * q - g_u * u - g_v * v,
                    g_i * q - g_q * i + g_qu * u,
                    g_i * u - g_u * i - g_qu * q,
                    g_i * v - g_v * i,
                ]
            )
            total += term
            if m % 4 == 0 or m == self.terms:
                size = abs(term).max(axis=0)
                largest = np.maximum(largest, size)
                if self.terms is None and (size <= 1e-16 * abs(total[0])).all():
                    break
        return _Series(total, (size / abs(total[0])).max(), (largest / abs(total[0])).max())

    def rates(self, rays: list[_Series]) -> np.ndarray:
        i, q, u, v = rays[0].stokes
        for counter in rays[1:]:
            i, q, u, v = rays[0].stokes + counter.stokes * np.array([1, 1, -1, -1])[:, None, None]
        along = q * self.cos_2phi + u * self.sin_2phi
        sigma = (1 + self.cos**2) * i + self.sin2 * along
        minus = self.cloud.eta_minus * self._at(sigma + 2 * v * self.cos, 1)
        plus = self.cloud.eta_plus * self._at(sigma - 2 * v * self.cos, -1)
        return np.array([minus, 2 * (i - along) * self.sin2, plus])

    def widened(self, unknowns: np.ndarray) -> np.ndarray:
        return np.pad(unknowns, [(0, 0), (0, 0), (2 * self.k, 2 * self.k)])

    def residual(self, unknowns: np.ndarray) -> np.ndarray:
        self.calls += 1
        delta = self.widened(unknowns)
        emission = self.rates(self.rays(delta)) * delta
        return (delta - self.pump + emission + emission.sum(axis=0))[..., self.pumped]


def longest_step(tau_f: float) -> float:
    """How far past a solved τ_f Newton's method converges dependably: about the paper's own steps."""
    return max(3.0 - tau_f, 1.5, 0.35 * tau_f)


def solve_newton_krylov(cloud: Cloud, numerics: Numerics, guess: Guess | None) -> Solution:
    """Solve from the inversions of a neighbouring solution, or from those of undisturbed gas."""
    equations = _Equations(cloud, numerics)
    start = equations.pump * np.ones((1, numerics.tau_points, 1))
    if guess is not None and guess.kind == _KIND:
        start = guess.values.transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        try:
            found = optimize.newton_krylov(
                equations.residual, start[..., equations.pumped], f_tol=numerics.tolerance, maxiter=60
            )
        except (optimize.NoConvergence, ValueError, OverflowError) as error:
            raise NotConverged(f"newton_krylov did not converge in {equations.calls} residuals") from error
    delta = equations.widened(found)
    rays = equations.rays(delta)
    last_term = max(ray.last_term for ray in rays)
    if not last_term <= _SERIES_LIMIT:
        raise NotConverged(f"the series ended at max|Δi|/i = {last_term:.1e}; raise solver.terms or leave it out")
    if not max(ray.cancellation for ray in rays) < 1e9:
        raise NotConverged('the series lost its digits to strong Faraday rotation; use method = "march"')
    centre = numerics.varpi_bins // 2

    def kept(values: np.ndarray) -> np.ndarray:
        return values[:, numerics.kept_depths][..., centre + numerics.kept_bins]

    counter = None
    if cloud.rays == 2:
        counter = kept(rays[1].stokes)
    return Solution(
        stokes=kept(rays[0].stokes),
        counter=counter,
        inversions=kept(delta),
        residual=abs(equations.residual(found)).max(),
        iterations=equations.calls,
        peak_i=np.sum([ray.stokes[0, [0, -1]] for ray in rays], axis=0).max(),
        peak_rate=equations.rates(rays)[:, [0, -1], centre].sum(axis=0).max(),
        series_convergence=last_term,
        guess=Guess(_KIND, cloud.tau_f, equations.varpi, delta.transpose(1, 0, 2)),
    )
