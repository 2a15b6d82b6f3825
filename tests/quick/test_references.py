"""Every value of the independent reference solutions, through a real sweep."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DATA

import gridmaser

AXES = ["B", "n_e", "rays", "theta", "tau_f", "tau", "varpi"]


@pytest.mark.parametrize("job", sorted((DATA / "reference").glob("*.toml")), ids=lambda path: path.stem)
def test_reference_job_agrees(job, tmp_path, client):
    gridmaser.run(job, tmp_path / "out.zarr", client)
    table = pd.read_csv(job.with_suffix(".csv"))
    rows = {axis: xr.DataArray(table[axis].to_numpy(), dims="row") for axis in AXES}
    found = xr.open_zarr(tmp_path / "out.zarr", chunks=None).sel(rows)
    limit = 1e-8 if job.stem.startswith("published") else 1e-6
    for name in table.dropna(axis="columns", how="all").columns.drop(AXES):
        scale = 1 if name.startswith("delta") else table[name[:-1] + "i"].to_numpy()
        np.testing.assert_allclose(found[name] / scale, table[name] / scale, rtol=0, atol=limit, err_msg=name)
