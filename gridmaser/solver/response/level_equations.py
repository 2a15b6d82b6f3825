"""The equations of any line's levels at one velocity, as sparse tables that are linear in the light.

The unknowns are the coordinates of ρ_u and ρ_l on an orthonormal basis of Hermitian matrices: all of
them for the density matrix, and the diagonal ones for populations. A *field* is one row of the light
(or of its Hilbert transform) at one resonance. An *emission* is one row of the gain from one resonance.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from gridmaser.physics.angular import alignment, couplings, polarization_vectors, sublevels
from gridmaser.physics.levels import GROUPS, Component, Line, Pump, pump_axis, sky_axes, statistical_weight

# The light's matrix is J = ½ Σ S_k σ_k, for S = (i, p, w, v).
_PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Equations:
    """(`constant` + Σ `coupling` · fields) x = `pump` · exp(−V²/W²), and then emissions = `emitting` · x.

    `coupling` is (row · unknowns + column, field), and `means` (3, unknown) gives δ⁻, δ⁰, δ⁺. `fields` and
    `emissions` list (row, resonance). For the density matrix the rows of a field are S_k and H S_k, and those
    of an emission Re z_k and Im z_k of Σ 4 w D* X = Σ z_k σ_k. For populations both are the three groups,
    and `mixing` (3, 4) turns S into their rates, as its transpose turns their emissions into the gain.
    """

    constant: sparse.coo_array
    coupling: sparse.coo_array
    pump: np.ndarray
    emitting: sparse.csr_array
    means: sparse.csr_array
    mixing: np.ndarray
    fields: list[tuple[int, float]]
    emissions: list[tuple[int, float]]


@dataclass
class _Table:
    """Sparse entries, whose keys are numbered as they first appear."""

    keys: dict[tuple[int, float], int] = field(default_factory=dict)
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)

    def add(self, row: int, resonance: float, places: np.ndarray, values: np.ndarray) -> None:
        if (kept := abs(values) > _ROUNDING).any():
            number = self.keys.setdefault((row, resonance), len(self.keys))
            self.parts.append((places[kept], np.full(kept.sum(), number), values[kept]))

    def matrix(self, places: int) -> sparse.coo_array:
        rows, columns, values = map(np.concatenate, zip(*self.parts, strict=True))
        found = sparse.coo_array((values, (rows, columns)), (places, len(self.keys)))
        found.sum_duplicates()
        found.data[abs(found.data) < _ROUNDING] = 0
        found.eliminate_zeros()
        return found


def _hermitian_basis(j: float, coherent: bool) -> Iterator[tuple[tuple[float, float], np.ndarray]]:
    """Each basis matrix, with (m + m′, m′ − m). Light couples sums that differ by at most 2."""
    m = sublevels(j)
    for a, b in zip(*(np.triu_indices(m.size) if coherent else np.diag_indices(m.size)), strict=True):
        for phase in (1,) if a == b else (np.sqrt(0.5), 1j * np.sqrt(0.5)):
            matrix = np.zeros((m.size, m.size), complex)
            matrix[a, b], matrix[b, a] = phase, np.conj(phase)
            yield (m[a] + m[b], m[b] - m[a]), matrix


def _basis(part: Component, coherent: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (ρ_u, ρ_l) of each unknown, in an order that makes the system a band."""
    uppers, lowers = (list(_hermitian_basis(j, coherent)) for j in (part.upper, part.lower))
    no_upper, no_lower = 0 * uppers[0][1], 0 * lowers[0][1]
    unknowns = [(place, matrix, no_lower) for place, matrix in uppers]
    unknowns += [(place, no_upper, matrix) for place, matrix in lowers]
    unknowns.sort(key=lambda unknown: unknown[0])
    return np.array([unknown[1] for unknown in unknowns]), np.array([unknown[2] for unknown in unknowns])


def _coordinates(basis: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """tr(B_r M) as (r, …) for Hermitian M."""
    flat = sparse.csr_array(basis.reshape(len(basis), -1).conj())
    return np.asarray((flat @ matrices.reshape(-1, flat.shape[1]).T).real)


def _precession(basis: np.ndarray, j: float, rate: float) -> np.ndarray:
    """i [E, ρ] with E = m · rate."""
    return _coordinates(basis, 1j * rate * np.subtract.outer(sublevels(j), sublevels(j)) * basis)


@functools.lru_cache(maxsize=8)
def level_equations(line: Line, coherent: bool, pump: Pump, theta: float, loss_rate: float) -> Equations:
    """For the density matrix if `coherent`, and else for populations."""
    vectors = polarization_vectors(sky_axes(theta)[:2])
    bases = [_basis(part, coherent) for part in line]
    size, start = sum(len(upper) for upper, _ in bases), 0
    fields, emissions, constants, pumps, means = _Table(), _Table(), [], [], []
    for part, (upper, lower) in zip(line, bases, strict=True):
        weight = 3 * part.strength / statistical_weight(line)
        strengths = couplings(part.upper, part.lower)[[group + 1 for group in GROUPS]] ** 2
        # ρ_u[a, a] − ρ_l[b, b], as (unknown, a, b).
        inverted = (np.einsum("jaa->ja", upper)[:, :, None] - np.einsum("jbb->jb", lower)[:, None]).real
        means.append(weight * np.einsum("gab,jab->gj", strengths, inverted))
        dipoles = np.einsum("qm,qab->mab", vectors, couplings(part.upper, part.lower))
        induced = upper[:, None] @ dipoles - dipoles @ lower[:, None]
        for (a, b), resonance in np.ndenumerate(part.resonances()):
            (own,) = np.nonzero(abs(induced[:, :, a, b]).sum(axis=1))
            places = np.add.outer((start + own) * size, start + own)
            if coherent:
                x = induced[own, :, a, b]
                terms = 2 * part.strength * np.einsum("rn,jm,kmn->krj", x.conj(), x, _PAULI)
                gains = 2 * weight * np.einsum("n,jm,kmn->kj", dipoles[:, a, b].conj(), x, _PAULI)
                rows = zip((*terms.real, *-terms.imag), (*gains.real, *gains.imag), strict=True)
            else:
                x = inverted[own, a, b]
                rows = zip(
                    np.multiply.outer(part.strength * strengths[:, a, b], np.outer(x, x)),
                    np.outer(weight * strengths[:, a, b], x),
                    strict=True,
                )
            for row, (term, gain) in enumerate(rows):
                fields.add(row, float(resonance), places, term)
                emissions.add(row, float(resonance), start + own, gain)
        turning = _precession(upper, part.upper, part.zeeman_upper) + _precession(lower, part.lower, part.zeeman_lower)
        constants.append(np.eye(len(upper)) + turning / loss_rate)
        axis = pump_axis(pump, theta)
        into_upper = np.eye(upper.shape[1]) + pump.upper * alignment(part.upper, axis)
        pumps.append(_coordinates(upper, into_upper) + _coordinates(lower, pump.lower * alignment(part.lower, axis)))
        start += len(upper)
    by_group = vectors[[group + 1 for group in GROUPS]]
    return Equations(
        constant=sparse.coo_array(sparse.block_diag([sparse.coo_array(block) for block in constants])),
        coupling=fields.matrix(size * size),
        pump=np.concatenate(pumps).ravel(),
        emitting=sparse.csr_array(emissions.matrix(size).T),
        means=sparse.csr_array(np.hstack(means)),
        mixing=2 * np.einsum("gn,gm,kmn->gk", by_group.conj(), by_group, _PAULI).real,
        fields=list(fields.keys),
        emissions=list(emissions.keys),
    )
