"""The band of frequencies that a job keeps: its default, and whether it is wide enough.

The rule for that is cautious: it bounds what SiO, OH and water need for 1%. `peak_m_c` needs the most, 1.9 W past
the outermost transition at τ_f = 100.
"""

import functools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from gridmaser.job.axes import rounded
from gridmaser.job.parameters import Parameters, parameters_of
from gridmaser.job.sections import MOST_BINS, Grid
from gridmaser.physics.levels import reach
from gridmaser.physics.line import pump_profile
from gridmaser.physics.resolution import BLENDED_WIDTHS, widths_needed

# Wide enough for the peak of v in the deepest clouds, and fine enough to find its height.
_WIDTHS = 3.2
_BINS_PER_WIDTH = 40
_MOST_DEFAULT_BINS = 20_000
# Stores' signatures depend on this one, so it must never change.
_WIDE_WIDTHS = 3.0
# A pump below this share of its peak may as well be absent.
_NO_PUMP = 1e-6
PEAK_OF_I = "the peak of i"
# These are read off the line's shape, which is a few times narrower than W before it saturates.
SHAPE_QUANTITIES = ("fwhm", "p_c", "peak_m_c", "R")
_LEAST_BINS_PER_WIDTH = 4


@functools.cache
def _papers_chain() -> Parameters:
    return parameters_of({"B": 1.0, "n_e": 0.0, "rays": 1})


def _is_papers_line(chain: Parameters) -> bool:
    """In all that shapes the spectrum."""
    paper = _papers_chain()
    is_same_line = chain.doppler_width == paper.doppler_width and chain.components == paper.components
    return is_same_line and chain.is_centred


def _papers_band(stated: Mapping[str, Any]) -> dict[str, Any]:
    return Grid(**stated).model_dump(include={"varpi_step", "varpi_bins"})


def ordered_band(stated: Mapping[str, Any], chains: Collection[Parameters], is_preset: bool) -> dict[str, Any]:
    """A step and a number of bins that follow the lines' widths and splittings, where they are not `stated`."""
    if not is_preset and all(map(_is_papers_line, chains)):
        return _papers_band(stated)
    edge = max(chain.outermost + _WIDTHS * chain.doppler_width for chain in chains)
    if "varpi_bins" in stated:
        step = float(f"{edge / max(stated['varpi_bins'] // 2, 1):.3g}")
        return {"varpi_step": stated.get("varpi_step", step), "varpi_bins": stated["varpi_bins"]}
    finest = max(min(chain.doppler_width for chain in chains) / _BINS_PER_WIDTH, 2 * edge / _MOST_DEFAULT_BINS)
    step = stated.get("varpi_step", rounded(float(f"{finest:.3g}")))
    return {"varpi_step": step, "varpi_bins": 2 * math.ceil(edge / step) + 1}


def published_band(stated: Mapping[str, Any], chains: Collection[Parameters]) -> dict[str, Any]:
    """The step must divide the Zeeman shift, so it stays. The band grows for a line that is wider than the paper's."""
    band = _papers_band(stated)
    if "varpi_bins" in stated or all(map(_is_papers_line, chains)):
        return band
    # The outer 4k bins are spoilt by the empty ends.
    edge = max(5 * chain.outermost + _WIDTHS * chain.doppler_width for chain in chains)
    needed = min(2 * math.ceil(edge / band["varpi_step"]) + 1, MOST_BINS)
    return band | {"varpi_bins": max(band["varpi_bins"], needed)}


def is_wide(grid: Grid, chains: Collection[Parameters]) -> bool:
    """Whether the band is ordered transfer's and holds the whole line, so that more bins would add only wings."""
    edge = grid.varpi_bins // 2 * grid.varpi_step
    return all(
        chain.transfer == "ordered" and edge >= chain.outermost + _WIDE_WIDTHS * chain.doppler_width for chain in chains
    )


def clear_of_the_ends(chain: Parameters, grid: Grid) -> float:
    """The |ϖ| in s⁻¹ from which the empty ends of published transfer spoil the line; infinite if they do not."""
    if chain.transfer == "ordered":
        return math.inf
    pumped = (grid.varpi_bins // 2 + 0.5) * grid.varpi_step - 2 * chain.zeeman_shift
    if pumped > 0 and pump_profile(pumped, chain.doppler_width) < _NO_PUMP:
        return math.inf
    return pumped - 2 * chain.zeeman_shift


def peak_reach(chain: Parameters, grid: Grid) -> float:
    """The |ϖ| in s⁻¹ within which to look for the peak of i.

    The empty ends of published transfer brighten the light beside them, which may then outshine the true peak.
    """
    limit = clear_of_the_ends(chain, grid)
    return 0.0 if limit < math.inf and chain.outermost < BLENDED_WIDTHS * chain.doppler_width else max(limit, 0.0)


def usable_edge(chain: Parameters, grid: Grid) -> float:
    """How far from line centre a grid has sound values, in s⁻¹."""
    return min(grid.varpi_bins // 2 * grid.varpi_step, clear_of_the_ends(chain, grid))


def edges_needed(chain: Parameters, depths: Iterable[float]) -> dict[str, float]:
    """How far from line centre each quantity needs the band to reach, in s⁻¹, at all these τ_f."""
    if chain.rays == 2:
        seed = max(chain.seed[0], chain.counter_seed[0])
    else:
        seed = chain.seed[0]
    gain = max(1, chain.alpha_plus * chain.eta_plus, chain.alpha_minus * chain.eta_minus)
    depths = list(depths)
    shallow = widths_needed(gain * min(depths), seed)
    deep = widths_needed(gain * max(depths), seed)
    outermost = chain.outermost
    edges = {name: outermost + max(shallow[name], deep[name]) * chain.doppler_width for name in deep}
    if not chain.is_centred:
        # The most saturated molecules may have any layer's velocity, or any component's offset.
        edges["R0"] += reach(chain.line)
    elif outermost < BLENDED_WIDTHS * chain.doppler_width:
        return edges | {PEAK_OF_I: 0.0}
    return edges | {PEAK_OF_I: outermost}


def widest_step(chain: Parameters) -> float:
    """Between bins that still follow the line, in s⁻¹."""
    return chain.doppler_width / _LEAST_BINS_PER_WIDTH


def coarse_bins_warning(chains: Iterable[Parameters], grid: Grid, stride: int) -> str | None:
    widest = min(map(widest_step, chains), default=math.inf)
    if grid.varpi_step * stride <= widest or grid.varpi_bins // 2 < stride:
        return None
    return (
        f"The kept bins are {grid.varpi_step * stride:.4g} s⁻¹ apart, too far for {', '.join(SHAPE_QUANTITIES)}. Those "
        f"need grid.varpi_step times output.varpi_stride well below {widest:.3g}."
    )


def cut_off_warning(chains: Iterable[tuple[Parameters, list[float]]], grid: Grid, stride: int) -> str | None:
    """Which quantities the kept band is too narrow for, in these chains at their τ_f."""
    kept_bins = grid.varpi_bins // 2 // stride * stride
    if not kept_bins:
        return None  # Line centre alone was asked for.
    quantities: dict[str, None] = {}
    missing = 0.0
    for chain, depths in chains:
        edge = min(usable_edge(chain, grid), kept_bins * grid.varpi_step)
        for name, needed in edges_needed(chain, depths).items():
            if needed > edge:
                quantities[name] = None
                missing = max(missing, needed - edge)
    if not quantities:
        return None
    bins = grid.varpi_bins + 2 * stride * math.ceil(missing / grid.varpi_step / stride)
    return (
        f"The band ends at ±{kept_bins * grid.varpi_step:.4g} s⁻¹, which cuts off what {', '.join(quantities)} may "
        f"need. Use grid.varpi_bins = {bins} or more, or a wider "
        "grid.varpi_step."
    )
