"""Each component's equations at several tensor ranks, packed for the kernels.

Light is a tensor of rank 2 at most, so the high ranks of ρ grow only with saturation. A *tier* is one component's
system up to some rank; its last tier is the whole system. Each block of velocities starts on the first, and moves up
when the highest ranks that it has are no longer small.
"""

import functools
from typing import NamedTuple

import numpy as np

from gridmaser.physics.levels import GROUPS, gain_weights
from gridmaser.solver.problem import Levels
from gridmaser.solver.response.ladder import ladder
from gridmaser.solver.response.level_equations import (
    ROUNDING,
    Equations,
    Gas,
    Reading,
    Truncation,
    coupled_pairs,
    level_equations,
    steps_in_m,
)
from gridmaser.solver.response.nodes import nodes_needed
from gridmaser.solver.response.skyline import skyline
from gridmaser.solver.response.tables import SparseTable, System

# Each tier's rank, and the largest error over i that was seen for each unit of ρ in its two highest ranks. The error
# is linear in that, because the dispersion of bright light mixes the ranks even where it hardly saturates.
_ERROR_BY_RANK = {2: 0.06, 3: 0.06, 4: 0.06, 5: 0.03, 6: 0.015}
# A tier is left out unless it takes less than this share of the whole system's time.
_WORTHWHILE = 0.7
# Of one term of a table and of reading one field, in the time of one multiplication of the elimination.
_TERM_COST = 1
_FIELD_COST = 30
# The columns of `Tiers.bounds`, and of `Tiers.components`.
UNKNOWN, ENTRY, FIELD, EMITTING_ROW = range(4)
FIRST_TIER, FIRST_EMISSION = range(2)


class _Tier(NamedTuple):
    system: System
    pump: np.ndarray
    top: np.ndarray
    emitting: SparseTable
    fields: list[Reading]
    emissions: list[Reading]

    @property
    def cost(self) -> float:
        widths = np.arange(self.system.first.size) - self.system.first
        tables = self.system.entries.values.size + self.emitting.values.size
        return float(8 * (widths**2).sum() * 0.7 + _TERM_COST * tables + _FIELD_COST * len(self.fields))


class Tiers(NamedTuple):
    """Every tier's arrays, end to end.

    Row t of `bounds` says where tier t begins among the unknowns, the rows of `system.entries`, the fields and the
    rows of `emitting`. Row c of `components` has component c's first tier and first emission. Each has one more row
    for the end. Σ `top` · x² is the square of a tier's estimated error, where the pump is at its peak.
    """

    bounds: np.ndarray
    components: np.ndarray
    system: System
    pump: np.ndarray
    top: np.ndarray
    emitting: SparseTable


class LineEquations(NamedTuple):
    """`fields` are every tier's in turn. `emission_rows` says where the kernels put each of the `emissions`."""

    tiers: Tiers
    fields: list[Reading]
    emissions: list[Reading]
    emission_rows: np.ndarray
    most_unknowns: int
    most_fields: int
    most_entries: int


def _emitting(equations: Equations) -> SparseTable:
    """The emissions, and then the mean inversions as a group of rows of their own."""
    filling = np.zeros((-len(equations.emitting) % 4, equations.pump.size))
    matrix = np.vstack([equations.emitting, filling, equations.means])
    row, column = np.nonzero(abs(matrix) > ROUNDING)
    return SparseTable.of(row, column, matrix[row, column], len(matrix))


@functools.lru_cache(maxsize=128)
def _tier(gas: Gas, truncation: Truncation) -> _Tier:
    equations = level_equations(gas, truncation)
    if gas.coherent:
        # Dispersion, and the precession that goes with the constant field.
        is_antisymmetric = np.array([row >= 4 for row, _ in equations.fields] + [True])
        system = skyline(equations.terms, equations.pump.size, is_antisymmetric)
    else:
        system = ladder(equations.terms, equations.pump.size)
    if truncation.rank:
        error = _ERROR_BY_RANK[truncation.rank]
    else:
        error = 0.0
    top = equations.is_top * error**2 / (equations.pump**2).sum()
    return _Tier(system, equations.pump, top, _emitting(equations), equations.fields, equations.emissions)


def _tiers_of(gas: Gas, steepness: float, error: float, may_truncate: bool) -> list[_Tier]:
    part = gas.part
    resonances = gas.part.resonances()
    if not gas.coherent:
        groups = [resonances[steps_in_m(part) == group] for group in GROUPS]
        count = max(nodes_needed(group, steepness, error) for group in groups if group.size)
        return [_tier(gas, Truncation(None, count, count))]
    emitted = nodes_needed(resonances[coupled_pairs(part, 0)], steepness, error)
    whole = _tier(gas, Truncation(None, resonances.size, emitted))
    tiers = []
    if may_truncate:
        for rank in _ERROR_BY_RANK:
            if rank > 2 * min(part.upper, part.lower) or rank == 2 * max(part.upper, part.lower):
                break
            absorbed = nodes_needed(resonances[coupled_pairs(part, rank)], steepness, error)
            tier = _tier(gas, Truncation(rank, absorbed, emitted))
            if tier.cost > _WORTHWHILE * whole.cost:
                break
            tiers.append(tier)
    return [*tiers, whole]


def _offsets(sizes: list[int]) -> np.ndarray:
    return np.cumsum([0, *sizes])


def line_equations(levels: Levels, theta: float, steepness: float, error: float, may_truncate: bool) -> LineEquations:
    """Light whose logarithm changes by `steepness` in 1 s⁻¹ is read at enough nodes for this relative `error`."""
    by_component = []
    for part, weight in zip(levels.line, gain_weights(levels.line), strict=True):
        gas = Gas(part, weight, levels.coherent, levels.pump, theta, levels.loss_rate)
        by_component.append(_tiers_of(gas, steepness, error, may_truncate))
    tiers = [tier for own in by_component for tier in own]
    bounds = [
        _offsets([tier.pump.size for tier in tiers]),
        _offsets([tier.system.entries.starts.size for tier in tiers]),
        _offsets([len(tier.fields) for tier in tiers]),
        _offsets([tier.emitting.starts.size for tier in tiers]),
    ]
    first_emissions = _offsets([4 * (own[0].emitting.starts.size - 1) for own in by_component])
    components = [
        _offsets([len(own) for own in by_component]),
        first_emissions,
    ]
    system = System(
        np.concatenate([tier.system.first for tier in tiers]),
        np.concatenate([tier.system.starts for tier in tiers]),
        SparseTable.joined([tier.system.entries for tier in tiers]),
    )
    packed = Tiers(
        bounds=np.column_stack(bounds),
        components=np.column_stack(components),
        system=system,
        pump=np.concatenate([tier.pump for tier in tiers]),
        top=np.concatenate([tier.top for tier in tiers]),
        emitting=SparseTable.joined([tier.emitting for tier in tiers]),
    )
    return LineEquations(
        tiers=packed,
        fields=[reading for tier in tiers for reading in tier.fields],
        emissions=[reading for own in by_component for reading in own[0].emissions],
        emission_rows=np.concatenate(
            [
                first + np.arange(len(own[0].emissions))
                for first, own in zip(first_emissions, by_component, strict=False)
            ]
        ),
        most_unknowns=max(tier.pump.size for tier in tiers),
        most_fields=max(len(tier.fields) for tier in tiers),
        most_entries=4 * max(tier.system.entries.starts.size for tier in tiers),
    )
