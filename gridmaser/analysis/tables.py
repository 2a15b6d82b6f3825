"""A sweep as a CSV table of exit observables, or a selection of it as netCDF."""

import importlib.util
import itertools
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gridmaser.analysis.components import component_width, may_be_resolved
from gridmaser.analysis.context import along, at, require_data, select, with_all_axes
from gridmaser.analysis.peaks import at_peak_of_i
from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput
from gridmaser.files import written_whole
from gridmaser.physics.line import radio_velocity
from gridmaser.store.format.schema import COUNTER, STOKES, Status
from gridmaser.store.selection import Wanted


def _channel(face: xr.Dataset, varpi: float | None) -> xr.Dataset:
    """The Stokes parameters in one bin, or by default at the peak of i, where `fit` takes them too."""
    if varpi is not None:
        return at(face, "varpi", varpi, "A table")
    return at_peak_of_i(face)


def _observables(face: xr.Dataset, channel: xr.Dataset) -> dict[str, xr.DataArray]:
    columns = {name[-1]: channel[name] for name in STOKES}
    columns |= {name: getattr(channel.maser, name) for name in ("m_l", "evpa", "m_c")}
    if face.sizes.get("varpi", 0) > 1:
        columns |= {name: getattr(face.maser, name) for name in ("p_c", "peak_m_c", "peak_m_c_varpi", "fwhm")}
    return columns


def _width_of_one_component(face: xr.Dataset) -> xr.DataArray:
    """The FWHM in s⁻¹, as `fit` takes it: of a resolved pattern, that of the brightest component."""
    is_resolved = Setting(face).each(may_be_resolved)
    if not is_resolved.any():
        return xr.DataArray(face.maser.fwhm)
    of_component = along(component_width, "varpi", face["stokes_i"], x=face["varpi"].values)
    return xr.DataArray(xr.where(is_resolved, of_component, face.maser.fwhm))


def _later_columns(face: xr.Dataset, channel: xr.Dataset) -> dict[str, xr.DataArray]:
    """These come last, since programs may read the earlier releases' columns by their place."""
    columns = {"tb_omega": channel.maser.tb_omega}
    if face.sizes.get("varpi", 0) > 1:
        columns["signed_p_c"] = face.maser.signed_p_c
        columns["fwhm_kms"] = -radio_velocity(_width_of_one_component(face), Setting(face)["frequency"]) / 1000
    if "peak_varpi" in channel:
        columns["peak_varpi"] = channel["peak_varpi"]
    return columns


def _chain_table(chain: xr.Dataset, varpi: float | None) -> pd.DataFrame:
    status = chain["status"].compute().fillna(Status.PENDING).astype(int)
    face = chain.maser.exit()
    channel = _channel(face, varpi)
    columns = {"status": status} | _observables(face, channel)
    if COUNTER[0] in chain and 0 in chain["tau"].values and "ray" not in chain.coords:
        other = chain.maser.exit(2)
        columns |= {f"counter_{name}": values for name, values in _observables(other, _channel(other, varpi)).items()}
    columns |= {"R0": chain["peak_rate"], "residual": chain["residual"]}
    flags = {"valid": chain.maser.valid, "valid_circular": chain.maser.valid_circular}
    columns |= flags | _later_columns(face, channel)
    found = xr.Dataset({name: values.reset_coords(drop=True) for name, values in columns.items()})
    unmasked = {name: found[name] for name in ("status", *flags)}
    table = found.where(status == Status.DONE).assign(unmasked).to_dataframe(list(status.dims))
    table = table[list(columns)].reset_index()
    require_data(table[list("iquv")].sum(axis=1, skipna=False).to_numpy(), table["status"].to_numpy() == Status.DONE)
    table["line_name"] = Setting(chain)["line_name"].item()
    table["status"] = np.array([state.name.lower() for state in Status])[table["status"]]
    return table


def _chains(sweep: xr.Dataset) -> Iterator[xr.Dataset]:
    axes = sweep["status"].dims[:-2]
    for index in itertools.product(*(range(sweep.sizes[axis]) for axis in axes)):
        yield sweep.isel({axis: [n] for axis, n in zip(axes, index, strict=True)})


def write_csv(sweep: xr.Dataset, selection: Mapping[str, Wanted], path: Path) -> None:
    """One row a point. Stokes parameters are at the peak of i, or at the one `varpi` that is selected."""
    sweep = with_all_axes(sweep)
    for name in ("varpi", "tau", "residual"):
        if name not in sweep:
            raise BadInput(f"A table needs {name}; keep it in the selection.")
    bins = {key: value for key, value in selection.items() if key.lower() == "varpi"}
    varpi = None
    # Several bins narrow the band; a single one moves the channel.
    if bins and select(sweep, bins)[0]["varpi"].size == 1:
        varpi = select(sweep, bins)[0]["varpi"].item()
        selection = {key: value for key, value in selection.items() if key not in bins}
    with written_whole(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        for number, chain in enumerate(_chains(select(sweep, selection)[0])):
            table = _chain_table(chain, varpi)
            if varpi is not None:
                table.insert(list(table).index("status"), "varpi", varpi)
            table.to_csv(file, index=False, header=number == 0)


def write_netcdf(sweep: xr.Dataset, selection: Mapping[str, Wanted], path: Path) -> None:
    if not (importlib.util.find_spec("h5netcdf") and importlib.util.find_spec("h5py")):
        raise BadInput('netCDF needs h5netcdf and h5py: pip install h5netcdf h5py, or the "netcdf" extra.')
    chosen = select(sweep, selection)[0].drop_encoding()
    with written_whole(path) as scratch:
        if chosen.nbytes > shutil.disk_usage(scratch.parent).free:
            raise BadInput(f"The selection is {chosen.nbytes / 1e9:.1f} GB, more than is free; narrow it with --sel.")
        chosen.to_netcdf(scratch, engine="h5netcdf")
