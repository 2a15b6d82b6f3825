"""The unknowns of a pair of levels: orthonormal Hermitian matrices, in an order that makes their system a band."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridmaser.physics.angular import spherical_tensor, sublevels


class Basis(NamedTuple):
    """ρ_u = Σ x_r `upper`[r] and ρ_l = Σ x_r `lower`[r]. `is_top` marks the two highest ranks of a truncated basis."""

    upper: np.ndarray
    lower: np.ndarray
    is_top: np.ndarray


def _hermitian_parts(matrix: np.ndarray) -> list[np.ndarray]:
    """Of a real matrix that is diagonal, or has nothing on or above its diagonal."""
    if np.diagonal(matrix).any():
        return [matrix.astype(complex)]
    return [(matrix + matrix.T) / np.sqrt(2) + 0j, 1j * (matrix.T - matrix) / np.sqrt(2)]


def _elements(j: float, coherent: bool) -> Iterator[tuple[tuple[float, float], np.ndarray]]:
    """A matrix for each real number of ρ, with its (m + m′, m′ − m). Light couples sums that differ by at most 2."""
    m = sublevels(j)
    for a, b in zip(*np.triu_indices(m.size), strict=True):
        if a != b and not coherent:
            continue
        element = np.zeros((m.size, m.size))
        element[b, a] = 1
        for matrix in _hermitian_parts(element):
            yield (m[a] + m[b], m[b] - m[a]), matrix


def _paired(upper: float, lower: float, unknowns: list[tuple[bool, np.ndarray]], is_top: list[bool]) -> Basis:
    """From each unknown's level (True for the upper) and matrix."""
    uppers = np.zeros((len(unknowns), *[sublevels(upper).size] * 2), complex)
    lowers = np.zeros((len(unknowns), *[sublevels(lower).size] * 2), complex)
    for number, (is_upper, matrix) in enumerate(unknowns):
        if is_upper:
            level = uppers
        else:
            level = lowers
        level[number] = matrix
    return Basis(uppers, lowers, np.array(is_top))


@functools.lru_cache(maxsize=32)
def whole_basis(upper: float, lower: float, coherent: bool) -> Basis:
    """Every element of the density matrix if `coherent`, and else the populations."""
    unknowns = [(place, True, matrix) for place, matrix in _elements(upper, coherent)]
    unknowns += [(place, False, matrix) for place, matrix in _elements(lower, coherent)]
    unknowns.sort(key=lambda unknown: unknown[0])
    return _paired(upper, lower, [unknown[1:] for unknown in unknowns], [False] * len(unknowns))


@functools.lru_cache(maxsize=64)
def truncated_basis(upper: float, lower: float, highest_rank: int) -> Basis:
    """The tensors T^K_Q of both levels up to a rank K, which neither level's 2J may be below.

    Light couples orders Q that differ by at most 2, so they are sorted by Q.
    """
    unknowns = []
    is_top = []
    for order in range(highest_rank, -1, -1):
        for rank in range(highest_rank, order - 1, -1):
            parts = [_hermitian_parts(spherical_tensor(j, rank, order)) for j in (upper, lower)]
            for of_upper, of_lower in zip(*parts, strict=True):
                unknowns += [(True, of_upper), (False, of_lower)]
                is_top += [rank >= highest_rank - 1] * 2
    return _paired(upper, lower, unknowns, is_top)
