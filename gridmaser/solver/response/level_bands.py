"""Even bands for any line, chosen for the tolerance rather than for the output.

Each is checked against the one before it. A band whose bins include the user's needs far fewer of them
than one that must be interpolated, since a saturated line's edge is steep but hardly couples its bins.
"""

import math
from collections.abc import Iterator

import numpy as np

from gridmaser.physics.levels import reach
from gridmaser.physics.resolution import BRIGHTEST_SEED_TO_TRUNCATE, bins_per_width, pumped_widths
from gridmaser.solver.problem import Cloud, Levels, NotConverged, Numerics
from gridmaser.solver.response.band import field_frame_seeds
from gridmaser.solver.response.levels import STENCIL, LevelBand

_MOST_REFINEMENTS = 7
# By whether the response is coherent: the Hilbert transform's time is quadratic in them.
_MOST_BINS = {False: 200_000, True: 12_000}


def _extent(cloud: Cloud, levels: Levels, numerics: Numerics, pumped: float, refinement: int) -> float:
    """How far the light must be followed, in s⁻¹."""
    extent = reach(levels.line) + pumped
    if not levels.coherent:
        return extent
    # Dispersion reaches every bin, and a bright polarized seed brings it back to the molecules.
    polarized = np.linalg.norm(field_frame_seeds(cloud)[:, 1:], axis=1).max()
    excess = polarized * cloud.tau_f / numerics.tolerance
    if excess > 10:
        absorbed = max(abs(part.resonances()).max() for part in levels.line) + pumped
        extent = absorbed * min(max((excess / 300) ** (1 / 3), 1.2), 4) * 1.25**refinement
    return max(extent, numerics.kept_bins[-1] * numerics.varpi_step)


def level_bands(cloud: Cloud, levels: Levels, numerics: Numerics, may_truncate: bool = True) -> Iterator[LevelBand]:
    """A coarse band to compare with, the one that should do, and then ever finer ones."""
    width = cloud.doppler_width
    kept = numerics.varpi_step * numerics.varpi_stride
    seed = field_frame_seeds(cloud)[:, 0].sum()
    if seed > BRIGHTEST_SEED_TO_TRUNCATE:
        may_truncate = False
    on_bins, between = bins_per_width(levels.line, levels.coherent, width, cloud.tau_f, seed, numerics.tolerance)
    # The band that should do cuts each `unit` of frequency into `count` bins.
    if numerics.kept_bins.size == 1:
        count = 3
        unit = width / on_bins * count
    elif kept < width / between:
        count = 3
        unit = width / between * count
    else:
        unit = kept
        count = math.ceil(kept * on_bins / width)
    if count > 2:
        divisions = count // 1.4
    else:
        divisions = count / 1.5
    pumped = pumped_widths(cloud.tau_f, numerics.tolerance) * width + abs(cloud.doppler_change) / 2
    for refinement in range(_MOST_REFINEMENTS + 1):
        step = unit / divisions
        bins = math.ceil(_extent(cloud, levels, numerics, pumped, refinement) / step) + STENCIL
        most = _MOST_BINS[levels.coherent]
        if bins > most:
            raise NotConverged(
                f"the tolerance needs over {2 * most:,} bins; loosen it, or narrow the band or the splitting"
            )
        offsets = np.arange(bins + 1) * step
        yield LevelBand(cloud, numerics, offsets, levels, math.ceil(pumped / step), refinement, may_truncate)
        if refinement == 0:
            divisions = count
        elif refinement == 1:
            divisions = math.ceil(1.4 * divisions)
        else:
            divisions = math.ceil(2 * divisions)
