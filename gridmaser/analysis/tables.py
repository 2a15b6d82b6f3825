"""A sweep as a CSV table of exit observables, or a selection of it as netCDF."""

import importlib.util
import itertools
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridmaser.analysis.context import at, require_data, select, with_all_axes
from gridmaser.errors import BadInput
from gridmaser.files import written_whole
from gridmaser.store.schema import COUNTER, STOKES, Status


def _observables(face: xr.Dataset, varpi: float) -> dict[str, xr.DataArray]:
    channel = at(face, "varpi", varpi, "A table")
    columns = {name[-1]: channel[name] for name in STOKES}
    columns |= {name: getattr(channel.maser, name) for name in ("m_l", "evpa", "m_c")}
    if face.sizes.get("varpi", 0) > 1:
        columns |= {name: getattr(face.maser, name) for name in ("p_c", "peak_m_c", "peak_m_c_varpi", "fwhm")}
    return columns


def _later_columns(face: xr.Dataset, varpi: float) -> dict[str, xr.DataArray]:
    columns = {"tb_omega": at(face, "varpi", varpi, "A table").maser.tb_omega}
    return columns | ({"signed_p_c": face.maser.signed_p_c} if face.sizes.get("varpi", 0) > 1 else {})


def _chain_tables(sweep: xr.Dataset, varpi: float) -> Iterator[pd.DataFrame]:
    axes = [str(dim) for dim in sweep["status"].dims]
    for index in itertools.product(*(range(sweep.sizes[axis]) for axis in axes[:-2])):
        chain = sweep.isel({axis: [n] for axis, n in zip(axes, index, strict=False)})
        status = chain["status"].compute()
        columns = {"status": status} | _observables(chain.maser.exit(), varpi)
        if COUNTER[0] in chain and 0 in chain["tau"].values:
            columns |= {f"counter_{name}": values for name, values in _observables(chain.maser.exit(2), varpi).items()}
        columns |= {"R0": chain["peak_rate"], "residual": chain["residual"]}
        columns |= _later_columns(chain.maser.exit(), varpi)
        found = xr.Dataset({name: values.reset_coords(drop=True) for name, values in columns.items()})
        found = found.where(status == Status.DONE).assign(
            status=status, valid=chain.maser.valid, valid_circular=chain.maser.valid_circular
        )
        table = found.to_dataframe(axes).reset_index()
        require_data(
            table[list("iquv")].sum(axis=1, skipna=False).to_numpy(), table["status"].to_numpy() == Status.DONE
        )
        # Programs may read the columns of the first release by their place.
        last = [name for name in ("valid_circular", "tb_omega", "signed_p_c") if name in table]
        table = table[[*table.columns.drop(last), *last]]
        table["status"] = np.array([state.name.lower() for state in Status])[table["status"]]
        yield table


def write_csv(sweep: xr.Dataset, selection: Mapping[str, Any], path: Path) -> None:
    """One row a point. Stokes parameters are at line centre, or at the one `varpi` that is selected."""
    sweep = with_all_axes(sweep)
    bins = {key: value for key, value in selection.items() if key.lower() == "varpi"}
    varpi = select(sweep, bins)[0]["varpi"].values if bins else np.zeros(1)
    # Several bins narrow the band; a single one moves the channel.
    rest = {key: value for key, value in selection.items() if varpi.size > 1 or key not in bins}
    with written_whole(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        for number, table in enumerate(_chain_tables(select(sweep, rest)[0], varpi[0] if varpi.size == 1 else 0)):
            if bins and varpi.size == 1:
                table.insert(list(table).index("status"), "varpi", varpi[0])
            table.to_csv(file, index=False, header=number == 0)


def write_netcdf(sweep: xr.Dataset, selection: Mapping[str, Any], path: Path) -> None:
    if not (importlib.util.find_spec("h5netcdf") and importlib.util.find_spec("h5py")):
        raise BadInput('netCDF needs h5netcdf and h5py: pip install h5netcdf h5py, or the "netcdf" extra.')
    chosen = select(sweep, selection)[0].drop_encoding()
    with written_whole(path) as scratch:
        if chosen.nbytes > shutil.disk_usage(scratch.parent).free:
            raise BadInput(f"The selection is {chosen.nbytes / 1e9:.1f} GB, more than is free; narrow it with --sel.")
        chosen.to_netcdf(scratch, engine="h5netcdf")
