"""What a reader gets of an archive: its description, derived quantities, tables with units, and xarray's engine."""

import datetime
import subprocess
import sys
import zipfile

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units as u
from astropy.table import Table
from helpers import DATA, SMALL_JOB, cli, snapshot, write_job

import gridmaser
from gridmaser import Job

ABOUT = {
    "title": "Flips of SiO, revisited",
    "authors": ["Maser Group, A", "Équipe B"],
    "description": "Two lines.\nOne gas.",
    "license": "CC-BY-4.0",
    "doi": "10.5281/zenodo.1",
}
DERIVED = ("m_l", "evpa", "m_c", "p_c", "tb_omega", "velocity", "valid", "valid_circular")
pytestmark = pytest.mark.filterwarnings("ignore:The band")


def test_a_description_can_be_given_later_and_changes_no_solution(small_copy, small, tmp_path):
    before = snapshot(small_copy)
    gridmaser.run(write_job(tmp_path / "job.toml", SMALL_JOB | {"about": ABOUT}), small_copy)
    changed = {path.name for path, content in snapshot(small_copy).items() if before[path] != content}
    assert changed == {"zarr.json", "job.json"}
    names = "title", "creator_name", "summary", "license", "id", "naming_authority", "date_created"
    found = [xr.open_zarr(small_copy).attrs[name] for name in names]
    assert found[:2] == [ABOUT["title"], "Maser Group, A; Équipe B"]
    assert found[2:6] == [ABOUT["description"], "CC-BY-4.0", "10.5281/zenodo.1", "org.doi"]
    assert datetime.date.today() - datetime.date.fromisoformat(found[6]) <= datetime.timedelta(1)
    assert gridmaser.verify(small_copy).is_sound
    xr.testing.assert_equal(gridmaser.open_sweep(small_copy), small)
    cli("run", small_copy, "--set", "about.license=", "--set", "about.title=New")
    (tmp_path / "printed.toml").write_text(cli("status", small_copy, "--job"))
    wanted = {key: value for key, value in ABOUT.items() if key != "license"} | {"title": "New"}
    assert Job.from_file(tmp_path / "printed.toml").to_dict()["about"] == wanted


@pytest.mark.parametrize("options", [[], ["--zarr-format", 2], ["--float32", "--exit-only", "--sel", "varpi=0"]])
def test_a_pack_gives_a_reader_without_gridmaser_the_derived_quantities(options, small_store, small, tmp_path):
    about = write_job(tmp_path / "about.toml", {"about": ABOUT})
    words = "--derived", "--about", about, "--set", "about.license=CC0-1.0", *options
    cli("pack", small_store, "-o", tmp_path / "pack.zip", *words)
    text = zipfile.ZipFile(tmp_path / "pack.zip").read("README.txt").decode()
    for words in ("Équipe B", "CC0-1.0", "https://doi.org/10.5281/zenodo.1", "Kemball"):
        assert words in " ".join(text.split())
    (opening,) = (line.strip() for line in text.splitlines() if line.startswith(" "))
    script = f"{opening}; ds[{list(DERIVED)}].to_netcdf('read.nc', engine='h5netcdf')"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    read = xr.load_dataset(tmp_path / "read.nc")
    for name in DERIVED:
        wanted = getattr(small.maser, name)
        own = wanted.sel({dim: read[dim] for dim in wanted.dims})
        np.testing.assert_allclose(read[name].transpose(*wanted.dims), own, rtol=1e-6, atol=1e-12)
        assert read[name].units == wanted.units
    assert gridmaser.verify(tmp_path / "pack.zip").is_sound
    assert "doi" not in gridmaser.open_sweep(small_store).attrs
    assert "only the keys of [about]" in cli("pack", small_store, "-o", tmp_path / "b.zip", "--set", "B=1", expect=2)


def test_ecsv_is_the_csv_with_units_and_a_job_that_runs(small_store, tmp_path):
    for name in ("exit.csv", "exit.ecsv"):
        cli("export", small_store, "-o", tmp_path / name)
    table = Table.read(tmp_path / "exit.ecsv")
    pd.testing.assert_frame_equal(table.to_pandas(), pd.read_csv(tmp_path / "exit.csv"), check_dtype=False)
    units = {"B": u.G, "theta": u.deg, "counter_evpa": u.deg, "tb_omega": u.K * u.sr, "fwhm_kms": u.km / u.s}
    assert {name: table[name].unit for name in units} == units
    assert all(column.description for column in table.columns.values())
    assert gridmaser.plan(Job(table.meta["job"]), reuse=small_store).reused == len(table)


@pytest.mark.parametrize("chunks", [None, {}, {"theta": 2}])
def test_xarrays_engine_opens_what_open_sweep_does(chunks, small_store, tmp_path):
    zipped = gridmaser.pack(small_store, tmp_path / "pack.zip").path
    for store in (small_store, str(zipped), f"file://{small_store}", DATA / "format-1.zarr.zip"):
        found, wanted = xr.open_dataset(store, engine="gridmaser", chunks=chunks), gridmaser.open_sweep(store)
        for picks in ({"theta": [1, 0], "varpi": slice(None, None, -2), "tau": -1}, {"tau_f": 0}, {}):
            xr.testing.assert_identical(found.isel(picks), wanted.isel(picks))
        xr.testing.assert_identical(found.maser.tb_omega, wanted.maser.tb_omega)
    assert "stokes_v" not in xr.open_dataset(
        small_store, engine="gridmaser", drop_variables="stokes_v", decode_times=False
    )
    with pytest.raises(gridmaser.BadInput, match="not a Dataset"):
        gridmaser.status(found)


def test_a_notebook_shows_progress_and_prints_each_result_as_the_command_does(small_store, tmp_path):
    cells = [
        "import gridmaser; job = gridmaser.Job({'sweep': {'theta': [30, 60], 'tau_f': 5}, 'grid': {'varpi_bins': 1}})",
        "gridmaser.run(job, 'own.zarr', workers=1); gridmaser.solve(theta=range(100), tau_f=[2, 4, 8], tau_points=2);",
        f"gridmaser.status('{small_store}')",
        f"gridmaser.verify('{small_store}')",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    shown = []

    class Watcher(nbclient.NotebookClient):
        def process_message(self, message, *place):
            shown.append(message["content"].get("data", {}).get("text/html", ""))
            return super().process_message(message, *place)

    Watcher(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert any("<progress value=" in html and "/2 points" in html for html in shown)
    assert any("/300 points" in html for html in shown)
    assert not [output for cell in notebook.cells for output in cell.outputs if output.get("name") == "stderr"]
    for cell, command in zip(notebook.cells[2:], ("status", "verify"), strict=True):
        assert cell.outputs[-1]["data"]["text/plain"] + "\n" == cli(command, small_store)
