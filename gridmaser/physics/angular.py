"""The algebra of angular momentum, with Condon and Shortley's phases. Sublevels are in rising order of m."""

import functools
import math

import numpy as np


def sublevels(j: float) -> np.ndarray:
    """m = −j … j."""
    return np.arange(round(2 * j) + 1) - j


def clebsch_gordan(j1: float, m1: float, j2: float, m2: float, j: float, m: float) -> float:
    """⟨j₁ m₁; j₂ m₂ | j m⟩, by Racah's sum. The dipole matrix D of equation 4 is made of these."""
    if m1 + m2 != m or not abs(j1 - j2) <= j <= j1 + j2 or abs(m1) > j1 or abs(m2) > j2 or abs(m) > j:
        return 0.0

    def factorials(*values: float) -> int:
        return math.prod(math.factorial(round(value)) for value in values)

    triangle = factorials(j1 + j2 - j, j1 - j2 + j, j2 - j1 + j) / factorials(j1 + j2 + j + 1)
    scale = math.sqrt((2 * j + 1) * triangle * factorials(j + m, j - m, j1 + m1, j1 - m1, j2 + m2, j2 - m2))
    total = 0.0
    for k in range(round(j1 + j2 - j) + 1):
        terms = k, j1 + j2 - j - k, j1 - m1 - k, j2 + m2 - k, j - j2 + m1 + k, j - j1 - m2 + k
        if min(terms) >= 0:
            total += (-1) ** k / factorials(*terms)
    return scale * total


@functools.cache
def couplings(upper: float, lower: float) -> np.ndarray:
    """C_q[a, b] = ⟨J_l m_b; 1 q | J_u m_a⟩, the spherical parts of D in equation 4, as (q + 1, a, b)."""
    return np.array(
        [
            [[clebsch_gordan(lower, b, 1, q, upper, a) for b in sublevels(lower)] for a in sublevels(upper)]
            for q in (-1, 0, 1)
        ]
    )


# Row q + 1 is that spherical component's share in (d_x, d_y, d_z).
_SPHERICAL = np.array([[1, 1j, 0], [0, 0, math.sqrt(2)], [-1, 1j, 0]]) / math.sqrt(2)


def polarization_vectors(axes: np.ndarray) -> np.ndarray:
    """e_q[μ], as (q + 1, μ). Along the unit vectors `axes`, (μ, 3), equation 4 has D_μ = Σ_q e_q[μ] C_q."""
    return np.asarray(_SPHERICAL @ axes.T)


def alignment(j: float, axis: np.ndarray) -> np.ndarray:
    """T = (3 (J·n)² − J (J+1)) / (J (2J − 1)) of equation 5, about the unit vector n; zero if J < 1."""
    m = sublevels(j)
    if j < 1:
        return np.zeros((m.size, m.size), complex)
    raising = np.diag(np.sqrt(j * (j + 1) - m[:-1] * (m[:-1] + 1)), -1)
    j_x = (raising + raising.T) / 2
    j_y = (raising - raising.T) / 2j
    j_z = np.diag(m)
    along = axis[0] * j_x + axis[1] * j_y + axis[2] * j_z
    return np.asarray((3 * along @ along - j * (j + 1) * np.eye(m.size)) / (j * (2 * j - 1)))


@functools.cache
def spherical_tensor(j: float, rank: int, order: int) -> np.ndarray:
    """T^K_Q[a, b] = √((2K + 1) / (2J + 1)) ⟨J m_b; K Q | J m_a⟩, for the `rank` K and the `order` Q ≥ 0.

    These matrices are orthonormal, so ρ of equation 5 can be expanded in them.
    """
    lowest = sublevels(j)[: round(2 * j) + 1 - order]
    elements = [clebsch_gordan(j, m, rank, order, j, m + order) for m in lowest]
    return math.sqrt((2 * rank + 1) / (2 * j + 1)) * np.diag(elements, -order)
