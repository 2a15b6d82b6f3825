"""Equations 4, 5 and 7 for one pair of levels at one velocity, as sparse tables that are linear in the light.

The unknowns are the coordinates of ρ_u and ρ_l on a `Basis`. A *field* is one row of the light (or of its
Hilbert transform) at one node. An *emission* is one row of the gain from one node.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridmaser.physics.angular import alignment, couplings, polarization_vectors, sublevels
from gridmaser.physics.levels import GROUPS, Component, Pump, pump_axis, sky_axes
from gridmaser.solver.response.bases import Basis, truncated_basis, whole_basis
from gridmaser.solver.response.nodes import nodes_for

# The light's matrix is J = ½ Σ S_k σ_k, for S = (i, p, w, v).
_PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
ROUNDING = 1e-13
# A row of the light or the gain, and a frequency in s⁻¹.
Reading = tuple[int, float]


class Gas(NamedTuple):
    """One component, and its `weight` w in the line's gain. θ is in degrees and the loss rate Γ in s⁻¹."""

    part: Component
    weight: float
    coherent: bool
    pump: Pump
    theta: float
    loss_rate: float


class Truncation(NamedTuple):
    """The highest tensor `rank`, or None for all, and the most nodes at which light is `absorbed` and `emitted`."""

    rank: int | None
    absorbed: int
    emitted: int


@dataclass(frozen=True)
class Equations:
    """(Σ `terms` · fields) x = `pump` · exp(−V²/W²), and then emissions = `emitting` · x.

    `terms` is (row, column, field, value); the field after the last of `fields` is the number 1. `means` · x is
    δ⁻, δ⁰ and δ⁺. For the density matrix the rows of a field are S_k and H S_k, and those of an
    emission Re z_k and Im z_k of Σ 4 w D* X = Σ z_k σ_k. For populations both are the three groups.
    """

    terms: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
    pump: np.ndarray
    is_top: np.ndarray
    emitting: np.ndarray
    means: np.ndarray
    fields: list[Reading]
    emissions: list[Reading]


def group_mixing(theta: float) -> np.ndarray:
    """(3, 4): turns S into the rates of the three groups, as its transpose turns their emissions into the gain."""
    by_group = polarization_vectors(sky_axes(theta)[:2])[[group + 1 for group in GROUPS]]
    return np.asarray(2 * np.einsum("gn,gm,kmn->gk", by_group.conj(), by_group, _PAULI).real)


def steps_in_m(part: Component) -> np.ndarray:
    """m_a − m_b of every (upper, lower) pair of sublevels."""
    return np.subtract.outer(sublevels(part.upper), sublevels(part.lower))


def coupled_pairs(part: Component, rank: int | None) -> np.ndarray:
    """Which pairs of sublevels the density matrix can induce a dipole between."""
    steps = abs(steps_in_m(part))
    if rank is None:
        return np.ones(steps.shape, bool)
    return steps <= rank + 1


def _coordinates(basis: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """tr(B_r M) as (r, …) for Hermitian M."""
    flat = sparse.csr_array(basis.reshape(len(basis), -1).conj())
    return np.asarray((flat @ matrices.reshape(-1, flat.shape[1]).T).real)


def _precession(basis: np.ndarray, j: float, rate: float) -> np.ndarray:
    """i [E, ρ] with E = m · rate."""
    return _coordinates(basis, 1j * rate * np.subtract.outer(sublevels(j), sublevels(j)) * basis)


class _Block(NamedTuple):
    """Terms among the unknowns `own`, as (field, row, column), for the fields with these numbers."""

    own: np.ndarray
    fields: np.ndarray
    values: np.ndarray


def _coherent_blocks(induced: np.ndarray, weights: np.ndarray, sets: np.ndarray) -> Iterator[_Block]:
    """2 X_ν* X_μ σ_k, summed over each set of pairs with the nodes' weights. `induced` is X as (pair, unknown, μ)."""
    for label in np.unique(sets):
        pairs = sets == label
        own = np.flatnonzero(abs(induced[pairs]).max(axis=(0, 2)) > ROUNDING)
        nodes = np.flatnonzero(weights[pairs].any(axis=0))
        x = induced[pairs][:, own].transpose(0, 2, 1).reshape(pairs.sum(), -1)
        products = (x.conj().T * weights[pairs][:, nodes].T[:, None]) @ x
        products = products.reshape(nodes.size, 2, own.size, 2, own.size).transpose(0, 3, 1, 2, 4)
        terms = 2 * _PAULI.reshape(4, 4) @ products.reshape(nodes.size, 4, -1)
        values = np.concatenate([terms.real, -terms.imag], axis=1).reshape(8 * nodes.size, own.size, own.size)
        yield _Block(own, np.add.outer(8 * nodes, np.arange(8)).ravel(), values)


def _coherent_light(
    gas: Gas, basis: Basis, truncation: Truncation
) -> tuple[list[_Block], list[Reading], np.ndarray, list[Reading]]:
    """The density matrix's terms and their fields, then the table of its emissions and what they are."""
    part = gas.part
    resonances = gas.part.resonances()
    vectors = polarization_vectors(sky_axes(gas.theta)[:2])
    dipoles = np.einsum("qm,qab->mab", vectors, couplings(part.upper, part.lower))
    induced = (basis.upper[:, None] @ dipoles - dipoles @ basis.lower[:, None]).transpose(2, 3, 0, 1)

    coupled = coupled_pairs(part, truncation.rank)
    nodes = nodes_for(resonances[coupled], truncation.absorbed)
    # A pair's dipole comes from few of the elements of ρ, and from the tensors of a few orders.
    if truncation.rank is None:
        sets = np.arange(coupled.sum())
    else:
        sets = steps_in_m(part)[coupled]
    blocks = list(_coherent_blocks(induced[coupled], part.strength * nodes.weights, sets))
    fields = [(row, place) for place in nodes.places.tolist() for row in range(8)]

    allowed = coupled_pairs(part, 0)
    nodes = nodes_for(resonances[allowed], truncation.emitted)
    toward = np.einsum("nt,kmn->tkm", dipoles[:, allowed].conj(), _PAULI)
    gains = 2 * gas.weight * np.tensordot(nodes.weights.T, toward @ induced[allowed].swapaxes(1, 2), 1)
    emitting = np.concatenate([gains.real, gains.imag], axis=1).reshape(-1, len(basis.upper))
    return blocks, fields, emitting, [(row, place) for place in nodes.places.tolist() for row in range(8)]


def _incoherent_light(
    gas: Gas, inverted: np.ndarray, truncation: Truncation
) -> tuple[list[_Block], list[Reading], np.ndarray, list[Reading]]:
    """The same for populations, which feel the light and emit it at the same nodes."""
    part = gas.part
    blocks: list[_Block] = []
    readings: list[Reading] = []
    emitting = []
    for row, group in enumerate(GROUPS):
        strengths = couplings(part.upper, part.lower)[group + 1] ** 2
        allowed = strengths > ROUNDING
        nodes = nodes_for(part.resonances()[allowed], truncation.emitted)
        x = inverted[:, allowed]
        weighted = x * (strengths[allowed] * nodes.weights.T)[:, None]
        numbers = len(readings) + np.arange(nodes.places.size)
        blocks.append(_Block(np.arange(len(x)), numbers, part.strength * weighted @ x.T))
        emitting.append(gas.weight * weighted.sum(axis=-1))
        readings += [(row, place) for place in nodes.places.tolist()]
    return blocks, readings, np.vstack(emitting), readings


def _listed(blocks: list[_Block], size: int, fields: int) -> tuple[np.ndarray, ...]:
    """The row, column, field and value of each term, with those of several blocks summed."""
    places = []
    numbers = []
    values = []
    for block in blocks:
        field, row, column = np.nonzero(abs(block.values) > ROUNDING)
        places.append(block.own[row] * size + block.own[column])
        numbers.append(block.fields[field])
        values.append(block.values[field, row, column])
    entries = np.concatenate(values), (np.concatenate(places), np.concatenate(numbers))
    summed = sparse.coo_array(entries, (size * size, fields)).tocsr().tocoo()
    kept = abs(summed.data) > ROUNDING
    return *np.divmod(summed.row[kept], size), summed.col[kept], summed.data[kept]


def level_equations(gas: Gas, truncation: Truncation) -> Equations:
    """For the density matrix if the gas is `coherent`, and else for populations."""
    part = gas.part
    if truncation.rank is None:
        basis = whole_basis(part.upper, part.lower, gas.coherent)
    else:
        basis = truncated_basis(part.upper, part.lower, truncation.rank)
    upper = basis.upper
    lower = basis.lower
    size = len(basis.upper)

    # ρ_u[a, a] − ρ_l[b, b], as (unknown, a, b).
    inverted = (np.einsum("jaa->ja", upper)[:, :, None] - np.einsum("jbb->jb", lower)[:, None]).real
    strengths = couplings(part.upper, part.lower)[[group + 1 for group in GROUPS]] ** 2
    means = gas.weight * np.einsum("gab,jab->gj", strengths, inverted)
    if gas.coherent:
        blocks, fields, emitting, emissions = _coherent_light(gas, basis, truncation)
    else:
        blocks, fields, emitting, emissions = _incoherent_light(gas, inverted, truncation)

    turning = _precession(upper, part.upper, part.zeeman_upper) + _precession(lower, part.lower, part.zeeman_lower)
    constant = np.eye(size) + turning / gas.loss_rate
    blocks.append(_Block(np.arange(size), np.array([len(fields)]), constant[None]))

    axis = pump_axis(gas.pump, gas.theta)
    into_upper = np.eye(upper.shape[1]) + gas.pump.upper * alignment(part.upper, axis)
    into_lower = gas.pump.lower * alignment(part.lower, axis)
    pump = _coordinates(upper, into_upper) + _coordinates(lower, into_lower)

    row, column, field, value = _listed(blocks, size, len(fields) + 1)
    return Equations((row, column, field, value), pump.ravel(), basis.is_top, emitting, means, fields, emissions)
