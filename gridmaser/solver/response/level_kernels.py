"""The gas of any line at one depth: light in, inversions and the light's slope out.

Light is (4, bins) in the field's frame. Rows that get shifted are *wide*: centred, with room on both sides.
"""

from typing import NamedTuple

import numpy as np

from gridmaser.solver.compiled import entry_point, from_bits, inlined, kernel, running_max
from gridmaser.solver.lanes import LANES, Lanes, filtered, if_negative, largest, load, spread, store
from gridmaser.solver.references import reference_to
from gridmaser.solver.response.hilbert import transform
from gridmaser.solver.response.ladder import solve_ladder
from gridmaser.solver.response.moving_pump import move_pump
from gridmaser.solver.response.skyline import solve
from gridmaser.solver.response.tables import SparseTable, System, four_rows_times
from gridmaser.solver.response.tiers import EMITTING_ROW, ENTRY, FIELD, FIRST_EMISSION, FIRST_TIER, UNKNOWN, Tiers

# The rows of `chosen`.
_IN_USE, _ASKED_FOR = range(2)


class Shifts(NamedTuple):
    """Item n reads `taps[n]` neighbours from the flat index `starts[n]`, with `weights[n]`."""

    starts: np.ndarray
    taps: np.ndarray
    weights: np.ndarray


class LevelMedium(NamedTuple):
    """The constants of a march, and its scratch space. Reaches are in bins from the line's frequency.

    A `folded` band starts there and stands for its mirror image too. `pump` is by velocity, from bin
    `lowest`; under folding, its first value is halved. `totals` are Re z and Im z, and `gain` α and β of the
    gain matrix Σ (α_k + i β_k) σ_k. The pump's centre moves by `drift` Doppler widths in each unit of τ, and gas
    whose pump is below `darkest` is left out.
    """

    coherent: bool
    folded: bool
    opposite: bool
    rotation: float
    drift: float
    darkest: float
    total_gain: float  # 4 τ_f
    allowance: float  # the error over i that leaving out high ranks may make
    light_reach: int
    absorbed_reach: int
    emitted_reach: int
    lowest: int
    speeds: np.ndarray  # V/W
    pump: np.ndarray
    mixing: np.ndarray  # (3, 4)
    tiers: Tiers
    chosen: np.ndarray  # (2, blocks of velocities, components): the tier in use, and the one that it asks for
    absorbed: Shifts  # of `sources`, by field
    absorbed_opposite: Shifts
    emitted: Shifts  # of `emissions`
    emitted_rows: np.ndarray
    emitted_spans: np.ndarray  # (emission, 2): the bins that it reaches
    hilbert: np.ndarray
    tail: np.ndarray  # wide: the transform of light that goes on as 1/ϖ beyond the band
    light: np.ndarray  # (4, wide)
    sources: np.ndarray  # (2 rays, 8, wide); the second is reversed
    fields: np.ndarray  # (fields + 1, LANES)
    unknowns: np.ndarray  # (unknowns, LANES)
    factors: np.ndarray
    emissions: np.ndarray  # (each component's emissions, then its δ⁻, δ⁰, δ⁺ and a spare; velocities with margins)
    totals: np.ndarray  # (8, wide)
    transformed: np.ndarray  # (8, wide)
    gain: np.ndarray  # (8, bins)
    spare: np.ndarray  # (2, 4, wide)


@inlined
def _row_count(medium: LevelMedium) -> int:
    """Of the light that is absorbed or emitted: four parameters and their transforms, or else σ⁻, π and σ⁺."""
    if medium.coherent:
        return 8
    return 3


@kernel
def _widen(medium: LevelMedium, ray: np.ndarray, share: float, other: np.ndarray, wide: np.ndarray) -> None:
    """wide = ray + share · other, mirrored if folded, and level beyond the band."""
    middle = wide.shape[1] // 2
    reach = medium.light_reach
    bins = ray.shape[1]
    for row in range(4):
        line = wide[row]
        own = ray[row]
        added = other[row]
        inner = line[middle + reach + 1 - bins :]
        for n in range(bins):
            inner[n] = own[n] + share * added[n]
        if row == 3:
            sign = -1.0
        else:
            sign = 1.0
        if medium.folded:
            for n in range(1, reach + 1):
                line[np.uint64(middle - n)] = sign * inner[n]
        low = line[middle - reach]
        high = line[middle + reach]
        for n in range(middle - reach):
            line[n] = low
            line[np.uint64(line.size - 1 - n)] = high


@kernel
def _illuminate(medium: LevelMedium, ray: np.ndarray, share: float, other: np.ndarray, sources: np.ndarray) -> None:
    """Set the rows that fields are read from: J and H J of equation 4, or for populations the three rates."""
    light = medium.light
    mixing = medium.mixing
    if not medium.coherent:
        _widen(medium, ray, share, other, light)
        for group in range(3):
            from_i = mixing[group, 0]
            from_p = mixing[group, 1]
            from_v = mixing[group, 3]
            for n in range(light.shape[1]):
                sources[group, n] = from_i * light[0, n] + from_p * light[1, n] + from_v * light[3, n]
        return
    _widen(medium, ray, share, other, sources)
    last = light.shape[1] - 1
    tail = medium.tail
    for row in range(4):
        # The flat seed has no transform.
        flat = (sources[row, 0] + sources[row, last]) / 2
        for n in range(last + 1):
            light[row, n] = sources[row, n] - flat
    transform(
        medium.hilbert,
        light,
        medium.light_reach,
        np.float64(medium.folded),
        sources[4:],
        medium.absorbed_reach,
        medium.spare,
    )
    for row in range(4):
        edge = light[row, last]
        line = sources[4 + row]
        for n in range(last + 1):
            if tail[n]:
                line[n] = line[n] + edge * tail[n]
            else:
                line[n] = 0.0


@inlined
def _shifted(shifts: Shifts, item: int, rows: np.ndarray, offset: int) -> Lanes:
    """The light or the emission of one item, at its resonance."""
    start = shifts.starts[item] + offset
    if shifts.taps[item] == 1:
        return load(rows, start)
    return filtered(rows, start, shifts.weights, item)


@kernel
def _solve_component(medium: LevelMedium, component: int, block: int, with_means: bool) -> None:
    """Solve equation 5 for one component at the velocities from `block` on, and set its emissions, 4w D* X."""
    tiers = medium.tiers
    fields = medium.fields
    emissions = medium.emissions
    # Where this tier's part of each packed array begins.
    tier = medium.chosen[_IN_USE, block // LANES, component]
    begins = tiers.bounds[tier]
    ends = tiers.bounds[tier + 1]
    first_unknown = begins[UNKNOWN]
    first_entry = begins[ENTRY]
    first_field = begins[FIELD]
    first_row = begins[EMITTING_ROW]
    size = ends[UNKNOWN] - first_unknown
    field_count = ends[FIELD] - first_field
    unknowns = medium.unknowns[:size]
    width = emissions.shape[1]
    place = (width - medium.pump.size) // 2 + block
    first_emission = tiers.components[component, FIRST_EMISSION]

    pump = load(medium.pump, block)
    if largest(pump) < medium.darkest:
        for row in range(first_emission, tiers.components[component + 1, FIRST_EMISSION]):
            store(emissions, row * width + place, spread(0.0))
        return

    # The light at each node, and the pump, make the system and its right-hand side.
    for item in range(field_count):
        value = _shifted(medium.absorbed, first_field + item, medium.sources, block)
        if medium.opposite:
            value += _shifted(medium.absorbed_opposite, first_field + item, medium.sources, block)
        store(fields, item * LANES, value)
    store(fields, field_count * LANES, spread(1.0))
    for unknown in range(size):
        store(unknowns, unknown * LANES, spread(tiers.pump[first_unknown + unknown]) * pump)

    system = tiers.system
    entries = SparseTable(system.entries.starts[first_entry:], system.entries.columns, system.entries.values)
    if medium.coherent:
        rows = slice(first_unknown // 2, ends[UNKNOWN] // 2)
        solve(System(system.first[rows], system.starts[rows], entries), fields, unknowns, medium.factors)
    else:
        solve_ladder(entries, fields, unknowns, medium.factors)

    groups = ends[EMITTING_ROW] - first_row - 1
    if not with_means:
        # The last four rows give the mean inversions, which a march does not need.
        groups -= 1
    for group in range(groups):
        at = (first_emission + 4 * group) * width + place
        for value in four_rows_times(tiers.emitting, first_row + group, unknowns):
            store(emissions, at, value)
            at += width

    # Ask for the next tier if the highest ranks have grown.
    if tier + 1 < tiers.components[component + 1, FIRST_TIER]:
        top = spread(0.0)
        for unknown in range(size):
            x = load(unknowns, unknown * LANES)
            top += spread(tiers.top[first_unknown + unknown]) * x * x
        # The error counts relative to the pump, but not in the far wings, which have too little gain to matter.
        scale = if_negative(pump * medium.total_gain - 1, 1 / medium.total_gain, pump) * medium.allowance
        if largest(top / (scale * scale)) > 1:
            tier += 1
        medium.chosen[_ASKED_FOR, block // LANES, component] = tier


@kernel
def raise_tiers(medium: LevelMedium) -> bool:
    """Give each block of velocities the tier that it last asked for. Returns whether any changed."""
    chosen = medium.chosen
    changed = False
    for block in range(chosen.shape[1]):
        for component in range(chosen.shape[2]):
            changed |= chosen[_IN_USE, block, component] != chosen[_ASKED_FOR, block, component]
            chosen[_IN_USE, block, component] = chosen[_ASKED_FOR, block, component]
    return changed


@inlined
def _populate(medium: LevelMedium, ray: np.ndarray, other: np.ndarray, with_means: bool) -> None:
    """Solve equation 5 at every velocity, and set `medium.emissions`."""
    sources = medium.sources
    # Molecules that meet both rays at one frequency feel their sum.
    share = 1.0
    if medium.opposite:
        share = 0.0
    _illuminate(medium, ray, share, other, sources[0])
    if medium.opposite:
        _illuminate(medium, other, 0.0, other, sources[1])
        last = sources.shape[2] - 1
        for row in range(_row_count(medium)):
            line = sources[1, row]
            for n in range(last // 2):
                line[n], line[np.uint64(last - n)] = line[np.uint64(last - n)], line[n]
    for component in range(medium.chosen.shape[2]):
        for block in range(0, medium.pump.size, LANES):
            _solve_component(medium, component, block, with_means)


@kernel
def _amplify(medium: LevelMedium) -> None:
    """Equation 7: set `medium.gain`, per unit τ, from the emissions."""
    totals = medium.totals
    transformed = medium.transformed
    gain = medium.gain
    mixing = medium.mixing
    emitted = medium.emitted
    emissions = medium.emissions
    spans = medium.emitted_spans
    width = totals.shape[1]
    bins = gain.shape[1]
    reach = medium.emitted_reach
    middle = width // 2
    if medium.coherent:
        summed = totals
    else:
        # Populations have no transform, so its rows are free to hold the three groups until they are mixed.
        summed = transformed
    for row in range(_row_count(medium)):
        for n in range(width):
            summed[row, n] = 0.0
    for item in range(emitted.starts.size):
        for n in range(spans[item, 0], spans[item, 1], LANES):
            at = medium.emitted_rows[item] * width + middle + n
            store(summed, at, load(summed, at) + _shifted(emitted, item, emissions, n))
    if not medium.coherent:
        for row in range(4):
            minus = mixing[0, row]
            pi = mixing[1, row]
            plus = mixing[2, row]
            for n in range(width):
                totals[row, n] = minus * summed[0, n] + pi * summed[1, n] + plus * summed[2, n]
    if medium.folded:
        # Add the molecules of the opposite velocities. The real parts of i, p and w are even in ϖ, like the imaginary
        # part of v, and the rest are odd.
        for row in range(max(_row_count(medium), 4)):
            if row < 3 or row == 7:
                sign = 1.0
            else:
                sign = -1.0
            line = totals[row]
            for n in range(reach + 1):
                line[np.uint64(middle + n)] += sign * line[np.uint64(middle - n)]
    if medium.coherent:
        parity = np.float64(medium.folded)
        transform(medium.hilbert, totals[:4], reach, parity, transformed[:4], medium.light_reach, medium.spare)
        transform(medium.hilbert, totals[4:], reach, -parity, transformed[4:], medium.light_reach, medium.spare)
    start = middle + medium.light_reach + 1 - bins
    for row in range(4):
        real = totals[row, start:]
        imaginary = totals[4 + row, start:]
        from_real = transformed[row, start:]
        from_imaginary = transformed[4 + row, start:]
        share = np.float64(medium.coherent)
        if row == 3:
            turning = medium.rotation
        else:
            turning = 0.0
        for n in range(bins):
            gain[row, n] = real[n] + from_imaginary[n]
            gain[4 + row, n] = imaginary[n] - share * from_real[n] + turning


@inlined
def level_slope(medium: LevelMedium, ray: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    """Equation 6 as di/dτ = α₀ i + α·S and dS/dτ = α₀ S + α i − β × S, for S = (p, w, v)."""
    _populate(medium, ray, other, np.bool_(False))
    _amplify(medium)
    gain = medium.gain
    for n in range(ray.shape[1]):
        out[0, n] = gain[0, n] * ray[0, n] + gain[1, n] * ray[1, n] + gain[2, n] * ray[2, n] + gain[3, n] * ray[3, n]
    for row in range(1, 4):
        second = row % 3 + 1
        third = (row + 1) % 3 + 1
        for n in range(ray.shape[1]):
            turned = gain[4 + second, n] * ray[third, n] - gain[4 + third, n] * ray[second, n]
            out[row, n] = gain[0, n] * ray[row, n] + gain[row, n] * ray[0, n] - turned


@kernel
def level_growth(medium: LevelMedium) -> float:
    """The fastest that any polarization can grow by equation 6, per unit τ."""
    gain = medium.gain
    largest = 0
    for n in range(gain.shape[1]):
        largest = running_max(largest, abs(gain[0, n]) + abs(gain[1, n]) + abs(gain[2, n]) + abs(gain[3, n]))
    return from_bits(largest)


@entry_point
def levels_at_depths(
    gas: LevelMedium, centres: np.ndarray, light: np.ndarray, other: np.ndarray, delta: np.ndarray
) -> None:
    """The mean inversions of equation 5 under two rays, (depths, 4, bins); `medium.gain` keeps the last depth's."""
    medium = reference_to(gas)
    emissions = medium.emissions
    margin = (emissions.shape[1] - medium.pump.size) // 2
    for depth in range(light.shape[0]):
        if medium.drift:
            move_pump(medium.speeds, centres[depth], medium.pump)
        while True:
            _populate(medium, light[depth], other[depth], np.bool_(True))
            if not raise_tiers(medium):
                break
        for group in range(3):
            for n in range(delta.shape[2]):
                total = 0.0
                for following in medium.tiers.components[1:, FIRST_EMISSION]:
                    total += emissions[following - 4 + group, margin + n]
                delta[depth, group, n] = total
    _amplify(medium)
