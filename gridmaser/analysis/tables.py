"""A sweep as a CSV or ECSV table of exit observables, or a selection of it as netCDF."""

import csv
import importlib.util
import io
import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridmaser.analysis.components import component_width, may_be_resolved
from gridmaser.analysis.context import along, at, require_data, select, with_all_axes
from gridmaser.analysis.leaving import batches, loaded_if_small
from gridmaser.analysis.peaks import at_peak_of_i
from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput
from gridmaser.files import written_whole
from gridmaser.job.about import about_of
from gridmaser.job.sections import CASE, CHAIN_KEYS
from gridmaser.physics.line import radio_velocity
from gridmaser.store.format.digest import CHECK, DIGEST
from gridmaser.store.format.schema import COUNTER, RECORDS, STOKES, Status, attributes_of
from gridmaser.store.selection import Wanted

# The meaning and the unit of each column that is no variable or coordinate of a store.
_COLUMNS = {
    **{name: (f"Stokes {name} as it leaves", "I_sat") for name in "iquv"},
    "status": ("pending, done, failed or skipped", "1"),
    "m_l": ("fractional linear polarization", "1"),
    "evpa": ("position angle of the linear polarization", "degree"),
    "m_c": ("fractional circular polarization", "1"),
    "p_c": ("peak-to-peak circular polarization", "1"),
    "signed_p_c": ("p_c, positive if v peaks at a higher frequency than it dips", "1"),
    "peak_m_c": ("largest size of m_c across the line", "1"),
    "peak_m_c_varpi": ("angular frequency of peak_m_c, from line centre", "s^-1"),
    "fwhm": ("full width of i at half maximum, in angular frequency", "s^-1"),
    "fwhm_kms": ("full width at half maximum of the brightest component", "km/s"),
    "peak_varpi": ("angular frequency of the peak of i, from line centre", "s^-1"),
    "R0": ("stimulated emission rate of the most saturated molecules", "s^-1"),
    "tb_omega": ("beamed brightness temperature", "K sr"),
    "valid": ("whether the model holds for i and linear polarization", "1"),
    "valid_circular": ("whether the model holds for circular polarization", "1"),
    "line_name": ("the line's preset, or else its frequency", "1"),
}
_ECSV_ATTRIBUTES = ("date_created", "references", "sign_conventions")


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


def _rows(batch: xr.Dataset, varpi: float | None) -> pd.DataFrame:
    status = batch["status"].compute().fillna(Status.PENDING).astype(int)
    face = batch.maser.exit()
    channel = _channel(face, varpi)
    columns = {"status": status} | _observables(face, channel)
    if COUNTER[0] in batch and 0 in batch["tau"].values and "ray" not in batch.coords:
        other = batch.maser.exit(2)
        columns |= {f"counter_{name}": values for name, values in _observables(other, _channel(other, varpi)).items()}
    columns |= {"R0": batch["peak_rate"], "residual": batch["residual"]}
    flags = {"valid": batch.maser.valid, "valid_circular": batch.maser.valid_circular}
    columns |= flags | _later_columns(face, channel)
    found = xr.Dataset({name: values.reset_coords(drop=True) for name, values in columns.items()})
    unmasked = {name: found[name] for name in ("status", *flags)}
    table = found.where(status == Status.DONE).assign(unmasked).to_dataframe(list(status.dims))
    table = table[list(columns)].reset_index()
    require_data(table[list("iquv")].sum(axis=1, skipna=False).to_numpy(), table["status"].to_numpy() == Status.DONE)
    table["line_name"] = _of_each_row(Setting(batch)["line_name"], status)
    table["status"] = np.array([state.name.lower() for state in Status])[table["status"]]
    for key in reversed([key for key in CHAIN_KEYS if key in batch.coords and batch[key].dims == (CASE,)]):
        table.insert(1, key, _of_each_row(batch[key], status))
    if varpi is not None:
        table.insert(list(table).index("status"), "varpi", varpi)
    return table


def _of_each_row(values: xr.DataArray, status: xr.DataArray) -> np.ndarray:
    return np.ravel(values.variable.set_dims(dict(status.sizes)).values)


def _tables(sweep: xr.Dataset, selection: Mapping[str, Wanted]) -> Iterator[pd.DataFrame]:
    """One row a point, in parts. Stokes parameters are at the peak of i, or at the one `varpi` that is selected."""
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
    sweep = select(sweep, selection)[0]
    sweep = sweep[[name for name in (*STOKES, *COUNTER, *RECORDS, DIGEST, CHECK) if name in sweep]]
    if "tau" in sweep.dims and 1 in sweep["tau"].values:
        sweep = sweep.isel(tau=np.flatnonzero(np.isin(sweep["tau"], (0, 1))))
    for batch in batches(sweep, list(map(str, sweep["status"].dims[:-2]))):
        yield _rows(loaded_if_small(sweep.isel(batch)), varpi)


def write_csv(sweep: xr.Dataset, selection: Mapping[str, Wanted], path: Path, is_ecsv: bool = False) -> None:
    """ECSV is the same table below a header, which has each column's unit and meaning, the job and its description."""
    with written_whole(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        for number, table in enumerate(_tables(sweep, selection)):
            if is_ecsv and not number:
                file.write(_ecsv_header(table, sweep.attrs))
            # astropy would read an empty cell as a masked one, and a row that starts with # as a comment.
            options = {"na_rep": "nan", "quoting": csv.QUOTE_NONNUMERIC} if is_ecsv else {}
            table.to_csv(file, index=False, header=not (number or is_ecsv), **options)


def _ecsv_header(rows: pd.DataFrame, attributes: Mapping[str, Any]) -> str:
    from astropy.table import Column, Table

    table = Table()
    for name, values in rows.items():
        own = str(name).removeprefix("counter_") if name not in CHAIN_KEYS else str(name)
        meaning, unit = _COLUMNS.get(own) or attributes_of(own).values()
        if own != name:
            meaning += ", of ray 2"
        if unit == "I_sat":
            meaning += ", in units of the saturation intensity"
        kind = values.to_numpy().dtype
        unit = None if unit in ("1", "I_sat") else unit
        table[name] = Column([], dtype=str if kind.kind == "O" else kind, unit=unit, description=meaning)
    table.meta = about_of(attributes)
    table.meta |= {name: attributes[name] for name in _ECSV_ATTRIBUTES if name in attributes}
    table.meta |= {name: json.loads(attributes[name]) for name in ("versions", "job", "lines") if name in attributes}
    text = io.StringIO()
    table.write(text, format="ascii.ecsv", delimiter=",")
    return text.getvalue()


def write_netcdf(sweep: xr.Dataset, selection: Mapping[str, Wanted], path: Path) -> None:
    if not (importlib.util.find_spec("h5netcdf") and importlib.util.find_spec("h5py")):
        raise BadInput('netCDF needs h5netcdf and h5py: pip install h5netcdf h5py, or the "netcdf" extra.')
    chosen = select(sweep, selection)[0].drop_encoding()
    with written_whole(path) as scratch:
        if chosen.nbytes > shutil.disk_usage(scratch.parent).free:
            raise BadInput(f"The selection is {chosen.nbytes / 1e9:.1f} GB, more than is free; narrow it with --sel.")
        chosen.to_netcdf(scratch, engine="h5netcdf")
