"""The types that the equations take."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

# A number or an array. A function gives back the kind that it was given.
Values = TypeVar("Values", float, np.ndarray, "xr.DataArray")
