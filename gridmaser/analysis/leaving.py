"""What an observer measures of the light that leaves, for a sweep of any size: a batch of points at a time."""

import gc
import itertools
import math
from collections.abc import Collection, Iterator, Sequence

import xarray as xr

from gridmaser.analysis.context import require_data
from gridmaser.analysis.peaks import at_peak_of_i
from gridmaser.store.format.schema import STOKES, Status

# Of the loaded variables. The work on them takes a few times as much.
_BATCH_BYTES = 100e6
AT_THE_PEAK = ("i", "linear", "m_l", "evpa", "m_c", "tb_omega")
OF_THE_SPECTRUM = ("p_c", "signed_p_c", "peak_m_c", "fwhm")


def batches(sweep: xr.Dataset, dims: Sequence[str], bytes_beside: int = 0) -> Iterator[dict[str, slice]]:
    """Slices along `dims` that cut a sweep into parts that fit in memory, in the order of its points.

    `bytes_beside` is the size of another sweep that is cut in the same way.
    """
    sizes = [sweep.sizes[dim] for dim in dims]
    room = _BATCH_BYTES * math.prod(sizes) / (sweep.nbytes + bytes_beside)
    steps: list[int] = []
    for size in reversed(sizes):
        steps.insert(0, int(max(1, min(size, room))))
        room /= size
    starts = (range(0, size, step) for size, step in zip(sizes, steps, strict=True))
    for corner in itertools.product(*starts):
        yield {dim: slice(start, start + step) for dim, start, step in zip(dims, corner, steps, strict=True)}
        # A dataset and its accessor refer to each other, so the last batch would linger.
        gc.collect()


def loaded_if_small(part: xr.Dataset) -> xr.Dataset:
    """One chain may be larger than a batch, and dask then works on it an angle at a time."""
    if part.nbytes <= 2 * _BATCH_BYTES:
        return part.compute()
    return part.chunk({dim: 1 for dim in ("theta", "tau") if dim in part.dims})


def measured(face: xr.Dataset, names: Collection[str]) -> dict[str, xr.DataArray]:
    """These quantities of a loaded face, NaN where a point is not done. `linear` is the complex (q + iu) / i."""
    done = face["status"] == Status.DONE
    peak = at_peak_of_i(face)
    light, is_done = xr.broadcast(sum(peak[name] for name in STOKES), done)  # type: ignore[type-var]
    require_data(light.values, is_done.values)  # type: ignore[union-attr]

    def quantity(name: str) -> xr.DataArray:
        if name == "i":
            return peak["stokes_i"]
        if name == "linear":
            return (peak["stokes_q"] + 1j * peak["stokes_u"]) / peak["stokes_i"]
        if name == "R0":
            return face["peak_rate"]
        return xr.DataArray(getattr((peak if name in AT_THE_PEAK else face).maser, name))

    return {name: quantity(name).where(done).transpose(*done.dims) for name in names}
