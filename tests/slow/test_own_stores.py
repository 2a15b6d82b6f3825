"""Only gridmaser's own stores are written or reused, and a verification notices any lost file."""

import functools
import http.server
import shutil
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from helpers import DATA, changed, cli, in_this_process, largest_difference, snapshot

import gridmaser
from gridmaser import BadInput, GridmaserWarning, Job
from gridmaser.store.format.recognition import StoreKind
from gridmaser.store.store import Store

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type", "ignore:Object at")
JOB = {
    "sweep": {"B": 100, "theta": [20, 70], "tau_f": [2, 6], "transfer": ["published"]},
    "grid": {"varpi_step": 74048, "varpi_bins": 61, "tau_points": 5},
}


@pytest.fixture(scope="module")
def original(shared_store):
    return shared_store("own", JOB)


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "own.zarr")


def rewritten(store, name, consolidate=True, **changes):
    old = zarr.open_array(store / name)
    options = {"chunks": old.chunks, "shards": old.shards, "compressors": old.compressors, "fill_value": old.fill_value}
    options |= {"dimension_names": old.metadata.dimension_names, "attributes": dict(old.attrs), "dtype": old.dtype}
    options |= {"chunk_key_encoding": old.metadata.chunk_key_encoding} | changes
    values = old[...]
    zarr.create_array(store / name, shape=old.shape, overwrite=True, **options)[...] = values
    if consolidate:
        zarr.consolidate_metadata(store)


@pytest.mark.parametrize("consolidate", [True, False])
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("stokes_v", {"shards": (1, 1, 1, 1, 2, 2, 61, 5)}),
        ("stokes_v", {"shards": None}),
        ("stokes_i", {"chunks": (1, 1, 1, 1, 1, 1, 61, 5)}),
        ("stokes_v", {"chunk_key_encoding": {"name": "default", "separator": "/"}}),
        ("stokes_v", {"serializer": zarr.codecs.BytesCodec(endian="big")}),
        ("stokes_v", {"filters": [zarr.codecs.TransposeCodec(order=(0, 1, 2, 3, 4, 5, 7, 6))]}),
        ("stokes_v", {"fill_value": 0}),
        ("peak_i", {"chunks": (1, 1, 1, 1, 1, 1)}),
        ("status", {"dtype": "int16"}),
    ],
)
def test_any_other_metadata_makes_a_read_only_copy(name, change, consolidate, store, original):
    rewritten(store, name, consolidate, **change)
    before = snapshot(store)
    xr.testing.assert_equal(gridmaser.open_sweep(store), gridmaser.open_sweep(original))
    with pytest.raises(BadInput, match="is not as gridmaser writes it"):
        gridmaser.run(store)
    assert snapshot(store) == before


def test_the_same_metadata_from_zarr_is_still_ours(store):
    rewritten(store, "stokes_v")
    assert Store(store).kind is StoreKind.WHOLE


def test_values_saved_over_a_store_make_it_a_copy(store):
    sweep = gridmaser.open_sweep(store).compute()
    (sweep.drop_vars("status") * 2).assign_attrs(sweep.attrs).to_zarr(store, mode="a")
    assert Store(store).sign_of_a_copy == "other values were saved over its own"


def test_a_rescaled_intensity_is_neither_sound_nor_reused(store, original, tmp_path, client):
    intensity = zarr.open_array(store / "stokes_i")
    intensity[0, 0, 0, 0, 1] = 2 * intensity[0, 0, 0, 0, 1]
    assert "does not start from the seed" in cli("verify", store, expect=1)
    grown = gridmaser.run(original, tmp_path / "new.zarr", client, reuse=store)
    assert largest_difference(grown, gridmaser.open_sweep(original)) < 1e-9


def test_only_a_store_and_its_exact_packs_are_reused(original, tmp_path, client):
    def reused(source):
        words = "run", original, "-o", tmp_path / f"from-{source.name}.zarr", "--reuse", source
        code, shown = in_this_process([*map(str, words), "--cluster", client.scheduler.address])
        assert code == 0 and largest_difference(gridmaser.open_sweep(words[3]), gridmaser.open_sweep(original)) < 1e-9
        assert ("reused 0" in shown) == ("Warning: Nothing" in shown)
        return int(shown.split("reused ")[1].split()[0])

    cli("pack", original, "-o", tmp_path / "part.zip", "--sel", "theta=20", "--zarr-format", 2)
    assert reused(tmp_path / "part.zip") == 2
    shutil.unpack_archive(tmp_path / "part.zip", tmp_path / "part")
    for name, source in (("whole", original), ("packed", tmp_path / "part")):
        smoothed = xr.open_zarr(source).load()
        smoothed["stokes_i"].values *= 1.5
        smoothed["transfer"].encoding = {}
        smoothed.to_zarr(tmp_path / f"{name}.zarr", zarr_format=2 if name == "packed" else 3)
        cli("pack", tmp_path / f"{name}.zarr", "-o", tmp_path / f"{name}.zip")
        assert reused(tmp_path / f"{name}.zarr") == reused(tmp_path / f"{name}.zip") == 0


COPIES = {
    "interpolated": lambda sweep: sweep.interp(theta=[20, 45, 70]),
    "halved": lambda sweep: sweep / 2,
    "doubled": lambda sweep: sweep * 2,
    "mean": lambda sweep: sweep.mean("theta"),
    "masked": lambda sweep: sweep.where(sweep.theta < 50),
    "masked-bins": lambda sweep: sweep.where(sweep.varpi > 0),
    "turned": lambda sweep: sweep.transpose("varpi", "tau_f", ...),
    "squeezed": lambda sweep: sweep.squeeze(drop=True),
    "one-bin": lambda sweep: sweep.sel(varpi=0, tau=1),
    "no-bins": lambda sweep: sweep.sel(varpi=0, drop=True),
    "empty": lambda sweep: sweep.isel(theta=[]),
    "repeated": lambda sweep: sweep.isel(theta=[0, 0, 1]),
    "renamed": lambda sweep: sweep.rename(theta="angle"),
    "stacked": lambda sweep: sweep.stack(point=["theta", "tau_f"]).reset_index("point"),
    "stokes": lambda sweep: sweep[["stokes_i", "stokes_v"]],
    "twice": lambda sweep: xr.concat([sweep, sweep], "case", data_vars="all"),
    "total": lambda sweep: sweep.maser.total,
}


@pytest.mark.parametrize("name", COPIES)
def test_every_command_works_on_a_copy_or_refuses_in_a_sentence(name, original, tmp_path):
    sweep = gridmaser.open_sweep(original).compute()
    COPIES[name](sweep).assign_attrs(sweep.attrs).to_zarr(copy := tmp_path / "copy.zarr")
    (tmp_path / "seen.csv").write_text("name,m_l,m_l_err\na,0.01,0.01\n")
    commands = ["export -o a.csv", "export -o fits --format prism", "pack -o a.zip", "status", "verify"]
    commands += ["plot peak-mc", "fit seen.csv -o b.csv"]
    for command, *rest in map(str.split, commands):
        code, shown = in_this_process([command, str(copy), *rest], tmp_path)
        assert code == 0 or shown.splitlines()[-1].startswith("Error: "), shown
        if name == "interpolated" and command not in ("status", "verify"):
            assert "interpolated" in shown
    if (tmp_path / "a.zip").exists():
        packed = gridmaser.open_sweep(tmp_path / "a.zip").compute()
        xr.testing.assert_equal(packed.stokes_v, sweep.stokes_v.reindex_like(packed).where(packed.status == 1))
    if (tmp_path / "a.csv").exists() and name not in ("interpolated", "one-bin"):
        for row in pd.read_csv(tmp_path / "a.csv").query("status == 'done'").itertuples():
            assert row.i == pytest.approx(float(sweep.stokes_i.sel(theta=row.theta, tau_f=row.tau_f).max()))


@pytest.mark.parametrize("of_another_job", [False, True])
def test_a_result_saved_into_a_store_loses_nothing(of_another_job, store, original):
    result = gridmaser.open_sweep(store).maser.exit().maser.p_c.reset_coords(drop=True).to_dataset()
    other = gridmaser.solve(theta=0, tau_f=1, varpi_bins=1, loss_rate=50).attrs
    result.assign_attrs(other if of_another_job else {"note": "mine"}).to_zarr(store, mode="a")
    with pytest.warns(GridmaserWarning, match="second copy"):
        xr.testing.assert_equal(gridmaser.open_sweep(store).maser.R0, gridmaser.open_sweep(original).maser.R0)
    assert "all is restored" in cli("verify", store, "--repair", expect=1)
    restored = xr.open_zarr(store)
    assert restored.attrs == xr.open_zarr(original).attrs | ({} if of_another_job else {"note": "mine"})
    assert "p_c" in restored and "No damage" in cli("verify", store)


def test_a_result_that_reorders_a_coordinate_gives_no_wrong_number(store, original):
    result = gridmaser.open_sweep(store).sortby("theta", ascending=False).maser.exit().maser.p_c
    result.reset_coords(drop=True).compute().to_zarr(store, mode="a")
    with pytest.warns(GridmaserWarning), pytest.raises(gridmaser.GridmaserError, match="coordinate theta"):
        gridmaser.open_sweep(store)
    assert "delete theta/c.0" in cli("verify", store, "--repair", expect=2)
    (store / "theta/c.0").unlink()
    cli("verify", store, "--repair", expect=1)
    xr.testing.assert_equal(gridmaser.open_sweep(store).stokes_i, gridmaser.open_sweep(original).stokes_i)


def test_any_lost_file_is_noticed_and_mended(store, original, client):
    files = [path for path in snapshot(store) if path.parent.name != "run"]
    # One of each kind, since the rest are their like.
    files = [path for path in files if not path.parent.name.startswith(("stokes_q", "stokes_u", "delta_", "n_e"))]
    assert len(files) > 35
    for path in files:
        path.unlink()
        assert in_this_process(["verify", str(store)])[0] == 1, path
        cli("verify", store, "--repair", expect=1)
        if not path.exists() or (xr.open_zarr(store).status != 1).any():
            gridmaser.run(store, client=client)
        assert path.exists()
    assert "No damage: 4 points" in cli("verify", store)
    assert largest_difference(gridmaser.open_sweep(store), gridmaser.open_sweep(original)) < 1e-9


def test_lost_reasons_are_noticed(store):
    zarr.open_array(store / "status")[0, 0, 0, 0, 0, 0] = 2
    assert "reasons why points failed" in cli("verify", store, expect=1)


def test_a_run_killed_before_its_first_record_is_no_damage(tmp_path):
    shutil.unpack_archive(DATA / "format-1.zarr.zip", store := tmp_path / "old.zarr")
    shutil.rmtree(store / "status/c/0/0/1")
    assert "records are lost" in cli("verify", store, expect=1)
    for name in ("residual", "iterations", "series_convergence", "peak_i", "peak_rate"):
        shutil.rmtree(store / name / "c/0/0/1", ignore_errors=True)
    assert "No damage" in cli("verify", store)


def test_a_server_that_forbids_absent_keys(store, original, monkeypatch):
    class Bucket(http.server.SimpleHTTPRequestHandler):
        absent, forbidden = 403, "nothing"

        def log_message(self, *_):
            pass

        def do_GET(self):
            return super().send_error(403) if self.forbidden in self.path else super().do_GET()

        def send_error(self, *_):
            super().send_error(self.absent)

    monkeypatch.setattr("gridmaser.store.reading.location.RETRY_PAUSES", ())
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Bucket, directory=store.parent)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/{store.name}"
        sweep = gridmaser.open_sweep(address)
        xr.testing.assert_equal(sweep, gridmaser.open_sweep(original))
        assert "No damage" in cli("verify", address)
        # Neither access that has run out, nor one closed file on an honest server, is taken for absence.
        for Bucket.absent, Bucket.forbidden in ((403, "/"), (404, "stokes_v/c")):
            with pytest.raises(gridmaser.GridmaserError, match="cannot be read now"):
                sweep.stokes_v.compute()
        server.shutdown()


@pytest.mark.parametrize(("name", "field"), [("h2o-22", 0.2), ("oh-1665", 3e-3)])
def test_an_exported_row_means_what_a_fit_reads(name, field, tmp_path, client):
    job = {"sweep": {"B": field, "theta": [20, 30, 40, 50], "tau_f": [5, 6, 7]}, "line": {"name": name}}
    job = Job(changed(job, grid={"tau_points": 2}, solver={"tolerance": 1e-3}))
    face = gridmaser.run(job, tmp_path / "a.zarr", client).maser.exit().sel(theta=30, tau_f=6).squeeze().compute()
    cli("export", tmp_path / "a.zarr", "-o", tmp_path / "a.csv", "--sel", "theta=30", "--sel", "tau_f=6")
    table = pd.read_csv(tmp_path / "a.csv")
    peak = face.isel(varpi=face.sizes["varpi"] - 1 - int(face.stokes_i[::-1].argmax("varpi")))
    assert abs(peak.varpi) > 1e4 and table.peak_varpi[0] == pytest.approx(float(peak.varpi), rel=0.03)
    assert list(table.loc[0, ["tb_omega", "m_l"]]) == pytest.approx(
        [float(peak.maser.tb_omega), float(peak.maser.m_l)], rel=0.01
    )
    for quantity in ("i", "m_l", "m_c", "tb_omega", "fwhm_kms", "p_c"):
        table[f"{quantity}_err"] = 1e-3 * abs(table[quantity])
    seen = table.drop(columns=["name", "evpa", "signed_p_c"], errors="ignore")
    if name == "oh-1665":
        # The pair lies 1.77 km/s apart, and its p_c spans both components.
        assert table.fwhm_kms[0] < 0.3
        seen = seen.drop(columns=["p_c", "p_c_err"])
    best = gridmaser.fit(tmp_path / "a.zarr", seen).iloc[0]
    assert (best.theta, best.tau_f, best.observed_fwhm) == pytest.approx((30, 6, table.fwhm_kms[0]), rel=0.01)
    with pytest.raises(BadInput, match="fwhm=fwhm_kms"):
        gridmaser.fit(tmp_path / "a.zarr", seen.assign(fwhm_err=10))
    with pytest.raises(BadInput, match="one channel's"):
        gridmaser.fit(tmp_path / "a.zarr", seen.assign(varpi=0))


def test_rates_at_one_angle_have_a_curve_for_each_field():
    sweep = gridmaser.solve(B=[30, 90], theta=[30, 60], tau_f=[3, 6], varpi_step=74048, varpi_bins=51, tau_points=2)
    curves = gridmaser.plot(sweep, "rates", theta=30).axes[2].lines
    for curve, field in zip(curves, (30, 90), strict=True):
        v = sweep.stokes_v.sel(B=field, theta=30, tau=1).squeeze()
        np.testing.assert_allclose(curve.get_ydata(), abs(v.interp(varpi=740.48 * field)) / abs(v).max("varpi"))
