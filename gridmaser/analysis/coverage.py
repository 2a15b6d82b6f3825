"""The warning that a dataset's band ends before all that a quantity needs."""

import warnings

import numpy as np
import xarray as xr

from gridmaser.analysis.setting import ChainDescription, Setting
from gridmaser.errors import GridmaserWarning
from gridmaser.job.band import edges_needed, usable_edge
from gridmaser.job.effort import symmetries


def warn_if_cut_off(dataset: xr.Dataset, quantity: str, like: str | None = None) -> None:
    """Warn if the bins end before all that a quantity needs. `like` names one with the same needs."""
    keys, varpi = Setting(dataset), dataset["varpi"].values
    if not keys.depths or not varpi.size:
        return
    sides = -float(np.min(varpi)), float(np.max(varpi))
    need = like or quantity

    depths = [min(keys.depths), max(keys.depths)]

    def shortfall(chain: ChainDescription) -> float:
        # Either half of a symmetric line has the peak of |m_c|.
        one_side_will_do = need == "peak_m_c" and symmetries(chain.parameters)[0] and min(sides) >= 0
        edge = max(sides) if one_side_will_do else min(sides)
        if not chain.has_wide_band:
            # A join with a wider band adds empty bins.
            edge = min(edge, usable_edge(chain.parameters, chain.grid))
        return edges_needed(chain.parameters, depths)[need] - edge

    if keys.largest(shortfall) > 0:
        warnings.warn(
            f"The band, from {-sides[0]:.4g} to {sides[1]:.4g} s⁻¹, cuts off what {quantity} may need. Select more "
            "of varpi, or solve on a wider [grid]; gridmaser plan says how wide.",
            GridmaserWarning,
            stacklevel=3,
        )
