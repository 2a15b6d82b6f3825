"""Packing, opening from anywhere, old formats, and growing a sweep."""

import functools
import http.server
import json
import os
import shutil
import socket
import subprocess
import threading
import zipfile

import numpy as np
import pytest
import xarray as xr
from helpers import DATA, SMALL_JOB, changed, cli, largest_difference, skip_unless_required, snapshot, write_job

import gridmaser
from gridmaser import BadInput, GridmaserWarning, Job
from gridmaser.store.creation import ensure_store
from gridmaser.store.packing import pack
from gridmaser.store.store import Store


class _Quiet(http.server.SimpleHTTPRequestHandler):
    """Answers every request with the whole file."""

    def log_message(self, *_):
        pass


@pytest.fixture(params=["whole-files", "ranges"])
def served(request, tmp_path):
    if request.param == "whole-files":
        with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(_Quiet, directory=tmp_path)) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            yield f"http://127.0.0.1:{server.server_port}"
            server.shutdown()
        return
    from aiohttp import web
    from zarr.core.sync import sync

    (application := web.Application()).router.add_static("/", tmp_path)
    sync((runner := web.AppRunner(application)).setup())
    sync(web.TCPSite(runner, "127.0.0.1", 0).start())
    yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    sync(runner.cleanup())


def edit_metadata(store, change):
    metadata = json.loads((store / "zarr.json").read_text())
    change(metadata)
    (store / "zarr.json").write_text(json.dumps(metadata))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_pack_holds_the_whole_store(zarr_format, small_store, small, tmp_path):
    cli("pack", small_store, "-o", archive := tmp_path / "all.zip", "--zarr-format", zarr_format)
    xr.testing.assert_equal(gridmaser.open_sweep(archive), small)
    names = zipfile.ZipFile(archive).namelist()
    assert len(names) == len(set(names))
    assert "48 points" in cli("verify", archive)


def test_format_2_writes_the_status_of_an_unsolved_chain(tmp_path):
    """zarr-python 2 reads a missing chunk with no fill value as arbitrary memory."""
    pack(ensure_store(tmp_path / "empty.zarr", Job(SMALL_JOB)), tmp_path / "old.zip", {}, zarr_format=2)
    assert "status/0.0.0.0.0" in zipfile.ZipFile(tmp_path / "old.zip").namelist()


def test_a_small_pack_serves_every_command(small_store, small, tmp_path):
    archive = tmp_path / "part.zip"
    cli(
        "pack",
        small_store,
        "-o",
        archive,
        "--sel",
        "rays=2",
        "--sel",
        "n_e=400",
        "--sel",
        "tau_f=1,10",
        "--exit-only",
        "--float32",
    )
    found = gridmaser.open_sweep(archive)
    assert found.stokes_i.dtype == "float32"
    assert largest_difference(found, small.sel(rays=[2], n_e=[400], tau_f=[1, 10], tau=[0, 1])) < 1e-7
    assert "0 pending, 8 done" in cli("status", archive)
    cli("plot", archive, "spectra", "-o", tmp_path / "a.svg")
    cli("export", archive, "-o", tmp_path / "a.csv")
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 9
    shutil.unpack_archive(archive, tmp_path / "part.zarr")
    assert "packed part" in cli("run", tmp_path / "part.zarr", expect=2)


@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 10)], ids=["deleted", "truncated"])
def test_a_damaged_store_leaves_no_archive(damage, small_copy, tmp_path):
    damage(small_copy / "stokes_v/c.0.1.1.3.0.0.0")
    with pytest.raises(gridmaser.GridmaserError, match="verify --repair"):
        pack(Store(small_copy), tmp_path / "all.zip", {})
    assert list(tmp_path.iterdir()) == [small_copy]


def test_a_zip_with_an_outer_folder(small_copy, small, tmp_path):
    if not shutil.which("zip"):
        skip_unless_required("zip is not installed")
    subprocess.run(["zip", "-qr", "by [hand].zip", small_copy.name], cwd=tmp_path, check=True)
    xr.testing.assert_equal(gridmaser.open_sweep(tmp_path / "by [hand].zip"), small)


def test_reading_changes_nothing(small_copy):
    before = snapshot(small_copy)
    for command in ("status", "verify", "run"):
        cli(command, small_copy)
    assert snapshot(small_copy) == before


def test_over_http(served, small_copy, small, tmp_path):
    pack(Store(small_copy), tmp_path / "all.zip", {})
    for name in (small_copy.name, "all.zip"):
        part = {"theta": 30, "n_e": 0, "tau": 0.5}
        xr.testing.assert_equal(gridmaser.open_sweep(f"{served}/{name}").sel(part), small.sel(part))
    assert "48 done" in cli("status", f"{served}/{small_copy.name}")
    for name in ("nothing.zarr", "nothing.zip"):
        with pytest.raises(BadInput, match=name):
            gridmaser.open_sweep(f"{served}/{name}")


def test_a_printed_job_runs_again(small_store, tmp_path):
    (tmp_path / "again.toml").write_text(cli("status", small_store, "--job"))
    assert "Nothing to solve" in cli("run", tmp_path / "again.toml", "-o", small_store)
    assert json.loads(gridmaser.open_sweep(small_store).attrs["versions"])["gridmaser"] == gridmaser.__version__


def test_a_newer_format_is_refused(small_copy):
    edit_metadata(small_copy, lambda metadata: metadata["attributes"].update(format_version=4))
    assert "Upgrade gridmaser" in cli("status", small_copy, expect=2)


def test_a_store_that_names_pickle_is_not_read(small_store, tmp_path):
    pack(Store(small_store), tmp_path / "old.zip", {}, zarr_format=2)
    shutil.unpack_archive(tmp_path / "old.zip", store := tmp_path / "old.zarr")
    metadata = json.loads((store / ".zmetadata").read_text())
    metadata["metadata"]["theta/.zarray"]["compressor"] = {"id": "pickle"}
    (store / ".zmetadata").write_text(json.dumps(metadata))
    with pytest.raises(BadInput, match="pickle"):
        gridmaser.open_sweep(store)


def test_a_store_of_format_1_opens_and_resumes(tmp_path, client):
    """Every later release must pass this with the same file."""
    shutil.unpack_archive(DATA / "format-1.zarr.zip", store := tmp_path / "old.zarr")
    old = gridmaser.open_sweep(store).compute()
    assert old.status.values.ravel().tolist() == [1, 1, 1, 3, 1, 0, 0, 0]
    assert old.stokes_i.sel(rays=1, theta=30, tau_f=6, tau=1, varpi=0).item() == pytest.approx(
        0.8849729379148085, rel=1e-14
    )
    resumed = gridmaser.run(store, client=client)
    assert resumed.status.values.ravel().tolist() == [1, 1, 1, 3, 1, 1, 1, 1]
    xr.testing.assert_equal(resumed.stokes_q.where(old.status == 1), old.stokes_q)
    assert largest_difference(resumed, gridmaser.run(Store(store).job, tmp_path / "new.zarr", client)) < 6e-10


def test_reuse_copies_what_matches_and_solves_the_rest(small_copy, tmp_path, client):
    bigger = changed(
        SMALL_JOB, sweep={"theta": [30, 45, 90], "tau_f": [3, 6, 10], "alpha": [1, 1.1]}, output={"tau_stride": 5}
    )
    os.truncate(small_copy / "stokes_v/c.0.1.1.3.0.0.0", 10)
    before = snapshot(small_copy)
    shown = cli("run", write_job(tmp_path / "job.toml", bigger), "-o", tmp_path / "new.zarr", "--reuse", small_copy)
    assert "Solved 58 points and reused 14" in shown
    assert snapshot(small_copy) == before
    grown, fresh = (
        gridmaser.open_sweep(tmp_path / "new.zarr"),
        gridmaser.run(Job(bigger), tmp_path / "fresh.zarr", client),
    )
    assert largest_difference(grown, fresh) < 6e-10
    np.testing.assert_allclose(grown.peak_rate, fresh.peak_rate, rtol=1e-8)


@pytest.mark.parametrize(
    ("sections", "key"),
    [
        ({"model": {"phi": 10}}, "phi: 10.0, not 0"),
        ({"model": {"faraday": "si"}, "sweep": {"n_e": 400}}, "faraday"),
        ({"grid": {"tau_points": 11}}, "grid.tau_points"),
        ({"sweep": {"theta": 1}}, "sweep.theta"),
    ],
)
def test_reuse_says_why_nothing_matches(sections, key, small_store, tmp_path, client):
    job = Job(changed(changed(SMALL_JOB, sweep={"rays": 1, "theta": 30}), **sections))
    with pytest.warns(GridmaserWarning, match=f"(?s)Nothing.*{key}"):
        assert (gridmaser.run(job, tmp_path / "new.zarr", client, reuse=small_store).status == 1).all()


def test_reuse_takes_no_less_precise_solutions(small_store, tmp_path, client):
    pack(Store(small_store), tmp_path / "light.zip", {}, float32=True)
    with pytest.warns(GridmaserWarning, match="output.dtype"):
        gridmaser.run(
            Job(changed(SMALL_JOB, sweep={"theta": 30})), tmp_path / "new.zarr", client, reuse=tmp_path / "light.zip"
        )


def test_a_zip_at_any_address_and_through_a_proxy(served, small_store, small, tmp_path, monkeypatch):
    pack(Store(small_store), tmp_path / "content", {"theta": 30})
    for address in (f"{served}/content", f"zip::{served}/content"):
        xr.testing.assert_equal(gridmaser.open_sweep(address).stokes_v, small.stokes_v.sel(theta=[30]))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{closed.getsockname()[1]}")
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        with pytest.raises(gridmaser.GridmaserError, match=str(closed.getsockname()[1])):
            gridmaser.open_sweep(f"{served}/content")
