"""No command damages data, and what xarray makes of a sweep is read rightly or refused."""

import errno
import json
import multiprocessing
import os
import pathlib
import pickle
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import COARSE, DATA, SMALL_JOB, changed, cli, largest_difference, snapshot

import gridmaser
from gridmaser import BadInput, GridmaserWarning, Job, machine, solve
from gridmaser.store.creation import ensure_store
from gridmaser.store.format.schema import field_names
from gridmaser.store.reading import location
from gridmaser.store.store import Store

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
KEYS = COARSE | {"theta": 30, "tau_f": 6, "tau_points": 3}


@pytest.mark.parametrize("key", ["stokes_q/c.0.0.0.1", "status/c.0.0.0", "residual/c.0.1.1"])
@pytest.mark.parametrize("failures", [2, 10**6])
def test_a_read_error_is_retried_then_named_and_nothing_is_repaired(key, failures, small_copy, monkeypatch):
    before, real_open, left = snapshot(small_copy), pathlib.Path.open, [failures]

    def stale(path, *arguments, **options):
        if key in str(path) and (left.append(left.pop() - 1) or left[0] >= 0):
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE), str(path))
        return real_open(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(pathlib.Path, "open", stale)
        patch.setattr(location, "RETRY_PAUSES", (0, 0, 0))
        shown = cli("verify", small_copy, "--repair", expect=int(failures > 2))
    assert left[0] < failures
    assert ("Stale file handle" in shown and key in shown) == (failures > 2)
    assert snapshot(small_copy) == before


SELECTIONS = {
    "all": lambda sweep: sweep,
    "angles": lambda sweep: sweep.sel(theta=[30, 90]),
    "reversed": lambda sweep: sweep.sortby("theta", ascending=False),
    "one": lambda sweep: sweep.sel(theta=30, rays=2),
    "sliced": lambda sweep: sweep.isel(theta=slice(1, None), tau=slice(3, None, 1), varpi=slice(7, -7)),
    "exit": lambda sweep: sweep.maser.exit(),
}


@pytest.mark.parametrize("name", SELECTIONS)
def test_a_copy_by_xarray_is_whole_and_readable_and_never_written(name, small_store, small, tmp_path):
    SELECTIONS[name](gridmaser.open_sweep(small_store)).to_zarr(copy := tmp_path / "copy.zarr")
    wanted, before = SELECTIONS[name](small), snapshot(copy)
    xr.testing.assert_equal(gridmaser.open_sweep(copy), wanted)
    assert f"{wanted.status.size} done" in cli("status", copy)
    assert "never changes" in cli("verify", copy, "--repair", expect=2)
    with pytest.raises(BadInput, match="never changes"):
        gridmaser.run(copy)
    assert snapshot(copy) == before


@pytest.mark.parametrize("name", ["residual", "stokes_q"])
def test_an_array_compressed_another_way_is_read_and_not_repaired(name, small_copy, small):
    old = zarr.open_group(small_copy)[name]
    layout = {"chunks": old.chunks, "shards": old.shards, "dimension_names": old.metadata.dimension_names}
    zarr.create_array(small_copy / name, data=old[...], attributes=dict(old.attrs), overwrite=True, **layout)
    zarr.consolidate_metadata(small_copy)
    before = snapshot(small_copy)
    assert "never changes" in cli("verify", small_copy, "--repair", expect=2)
    assert snapshot(small_copy) == before
    xr.testing.assert_equal(gridmaser.open_sweep(small_copy)[name], small[name])


def test_a_shard_read_as_a_file_is_what_zarr_reads(small_copy):
    zarr.open_group(small_copy)["stokes_q"][0, 1, 1, 2, :, :, :7] = np.nan
    next(small_copy.glob("stokes_u/c.0.1.1.2.*")).unlink()
    picks = {"tau_f": np.array([0, 2]), "varpi": np.array([1, 5, 50]), "tau": np.array([0, 8, 20])}
    wanted = xr.open_zarr(small_copy).isel(B=0, n_e=1, rays=1, theta=2, **picks).transpose("tau", "tau_f", "varpi")
    block = Store(small_copy).read_block((0, 1, 1), 2, **picks)
    np.testing.assert_array_equal(block, [wanted[name] for name in field_names(2)])
    assert np.isnan(block).sum() == 6 + 18
    for picks in ({}, {"tau": -1, "theta": 2}, {"tau": slice(19, 2, -5), "tau_f": [2, 0], "varpi": slice(3, 60, 7)}):
        ours, plain = (opened(small_copy).isel(picks) for opened in (gridmaser.open_sweep, xr.open_zarr))
        xr.testing.assert_equal(ours[["stokes_q", "stokes_u"]], plain[["stokes_q", "stokes_u"]])


def test_a_copy_that_kept_the_shards_is_not_relabelled(small_store, tmp_path):
    xr.open_zarr(small_store).load().sortby("theta", ascending=False).to_zarr(copy := tmp_path / "copy.zarr")
    before = snapshot(copy)
    cli("verify", copy, "--repair", expect=2)
    assert snapshot(copy) == before
    assert "48 points checked" in cli("verify", copy)


@pytest.mark.parametrize(
    ("key", "values"),
    [("loss_rate", [5, 50]), ("field_angle", [10, 40]), ("eta", [1, 0.8]), ("transfer", ["ordered", "published"])],
)
def test_sweeps_joined_along_a_key_that_each_had_fixed(key, values):
    parts = [solve(**KEYS, **{key: value}) for value in values]
    joined = xr.concat(parts, xr.DataArray(values, dims=key), data_vars="all")
    for number, part in enumerate(parts):
        for take in (lambda data: data.maser.R0, lambda data: data.maser.gain.gamma_q, lambda data: data.maser.p_c):
            np.testing.assert_allclose(take(joined).isel({key: number}), take(part))
            np.testing.assert_allclose(take(joined.isel({key: number})), take(part))


def test_a_join_that_hides_what_differs_is_refused():
    parts = [solve(**KEYS | {"theta": [theta]}, loss_rate=rate) for theta, rate in ((20, 5), (40, 50))]
    unnamed = xr.concat([part.isel(theta=0) for part in parts], "case", coords="all")
    for joined in (xr.concat(parts, "theta"), unnamed, unnamed.isel(case=1)):
        with pytest.raises(BadInput, match="joins sweeps"):
            _ = joined.maser.R0
    fields = xr.concat([solve(**KEYS | {"B": [field]}) for field in (50, 100)], "B")
    np.testing.assert_allclose(fields.maser.R0.sel(B=100), solve(**KEYS | {"B": 100}).maser.R0)
    with pytest.raises(BadInput, match="coordinate B"):
        _ = fields.sel(B=100, drop=True).maser.valid


def test_the_order_of_an_axis_changes_nothing(small):
    face = small.sel(B=50, n_e=400, tau=1)
    mixed = face.isel(
        {dim: np.random.default_rng(1).permutation(face.sizes[dim]) for dim in ("theta", "tau_f", "varpi")}
    )
    for take in (
        lambda maser: maser.fwhm,
        lambda maser: maser.flip_angles,
        lambda maser: maser.peak_m_c_varpi,
        lambda maser: maser.rates.rate_plus,
        lambda maser: maser.watson_ratio,
        lambda maser: maser.tau_f_at(0.1),
        lambda maser: maser.evpa_unwrapped("varpi"),
    ):
        xr.testing.assert_allclose(take(mixed.maser).reindex_like(take(face.maser)), take(face.maser))
    with pytest.raises(BadInput, match="each theta once"):
        _ = face.isel(theta=[0, 1, 1]).maser.flip_angles


def test_a_lost_ray_gives_no_rate(small_copy):
    (small_copy / "counter_i/c.0.0.1.1.0.0.0").unlink()
    rate = gridmaser.open_sweep(small_copy).sel(n_e=0, theta=30, tau=1).maser.R0
    assert rate.isnull().all(["B", "tau_f"]).values.tolist() == [False, True]


def test_lost_records_do_not_pass(small_copy, tmp_path):
    for path in small_copy.glob("status/c.*"):
        path.unlink()
    assert "records are lost" in cli("verify", small_copy, expect=1)
    assert "verify --repair" in cli("pack", small_copy, "-o", tmp_path / "a.zip", expect=1)
    assert "0 points checked; 48 pending" in cli("verify", ensure_store(tmp_path / "new.zarr", Job(SMALL_JOB)).path)


def test_a_damaged_shard_gives_every_command_one_sentence(small_copy, tmp_path):
    for path in small_copy.glob("stokes_q/c.*"):
        os.truncate(path, 100)
    (tmp_path / "seen.csv").write_text("name,m_l,m_l_err\na,0.1,0.01\n")
    for words in ("export -o a.csv", "export -o a.nc", "plot polarization", "fit seen.csv -o b.csv", "pack -o a.zip"):
        command, *rest = words.split()
        shown = cli(command, small_copy, *rest, cwd=tmp_path, expect=1).splitlines()[-1]
        assert shown.startswith("Error: stokes_q in") and "verify --repair" in shown


def test_tilde_is_home_and_a_url_is_no_folder(small_store, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    (work := tmp_path / "work").mkdir()
    for words in ("init ~/job.toml", f"pack {small_store} -o ~/a.zip", "export ~/a.zip -o ~/a.csv --sel theta=0"):
        cli(*words.split(), cwd=work)
    assert Job.from_file("~/job.toml").axes["rays"] == [1, 2]
    assert {path.name for path in home.iterdir()} == {"job.toml", "a.zip", "a.csv"}
    assert "s3: URL" in cli("pack", small_store, "-o", "s3://bucket/a.zip", cwd=work, expect=2)
    with pytest.raises(BadInput, match="s3: URL"):
        gridmaser.run(Job(SMALL_JOB), "s3://bucket/a.zarr")
    assert not list(work.iterdir())


_SHARED = {}


def _total(theta):
    return float(_SHARED["sweep"].stokes_i.sel(theta=theta).sum())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_zip_serves_forked_and_pickled_readers_and_the_group(small_store, small, tmp_path):
    cli("pack", small_store, "-o", archive := tmp_path / "a.zip")
    assert {member.external_attr >> 16 & 0o777 for member in zipfile.ZipFile(archive).infolist()} == {0o644}
    _SHARED["sweep"] = sweep = gridmaser.open_sweep(archive)
    wanted = [_total(theta) for theta in small.theta.values]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(_total, list(small.theta.values)).get(60) == wanted
    xr.testing.assert_equal(pickle.loads(pickle.dumps(sweep)).stokes_v, small.stokes_v)


def test_a_figure_shows_itself_in_a_notebook(small):
    assert gridmaser.plot(small, "polarization")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("own", "limit"), [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")]
)
def test_memory_checks_respect_a_cgroup(own, limit, tmp_path, monkeypatch):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text("200000000\n")
    (tmp_path / "own").write_text(f"{own}\n")
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    with pytest.raises(BadInput, match="allows 190"):
        gridmaser.run(Job(SMALL_JOB), tmp_path / "out.zarr")


def test_a_printed_job_is_read_back_whatever_its_size(tmp_path):
    job = Job({"sweep": {"theta": np.geomspace(1, 90, 70_000), "tau_f": 1}})
    (tmp_path / "job.toml").write_text(job.to_toml())
    assert (tmp_path / "job.toml").stat().st_size > 1e6
    assert Job.from_file(tmp_path / "job.toml").to_dict() == job.to_dict()


def test_many_short_chains_share_their_records(tmp_path, client):
    job = Job(
        {
            "sweep": {"B": list(range(1, 601)), "theta": 30, "tau_f": 1},
            "skip": [{"B": {"above": 3}}],
            "grid": {"varpi_bins": 3},
        }
    )
    found = gridmaser.run(job, tmp_path / "out.zarr", client)
    assert len(list((tmp_path / "out.zarr").glob("status/c.*"))) < 600
    assert found.status.values.ravel().tolist() == [1] * 3 + [3] * 597
    assert json.loads(cli("status", tmp_path / "out.zarr", "--json"))["done"] == 3


OLD_JOB = {
    "sweep": {"B": 50, "rays": [1, 2], "theta": [30, 70], "tau_f": 8},
    "grid": {"varpi_step": 148096, "varpi_bins": 7, "tau_points": 2},
}


def test_two_rays_from_before_counter_doppler_keep_the_same_shifts(tmp_path, client):
    """The store was written by the release of format 1."""
    shutil.unpack_archive(DATA / "format-1-two-rays.zarr.zip", store := tmp_path / "old.zarr")
    keys = {key: value for table in OLD_JOB.values() for key, value in table.items()} | {
        "B": [50],
        "n_e": [0],
        "tau_f": [8],
    }
    same, opposite = (solve(**keys, counter_doppler=shifts) for shifts in ("same", "opposite"))
    with pytest.warns(GridmaserWarning, match="counter_doppler=opposite"):
        resumed = gridmaser.run(Job(OLD_JOB), store, client)
    assert largest_difference(resumed, same) < 1e-6 < 1e-3 < largest_difference(resumed, opposite)
    np.testing.assert_allclose(resumed.maser.rates.rate_pi, same.maser.rates.rate_pi, rtol=1e-5)
    assert resumed.attrs["format_version"] == 1
    with pytest.raises(BadInput, match="counter_doppler"):
        gridmaser.run(Job(changed(OLD_JOB, model={"counter_doppler": "opposite"})), store, client)
    corrected = gridmaser.run(Job(OLD_JOB), tmp_path / "new.zarr", client, reuse=store)
    assert largest_difference(corrected, opposite) < 1e-6
    xr.testing.assert_equal(corrected.stokes_v.sel(rays=1), resumed.stokes_v.sel(rays=1))


def test_a_store_of_format_2_opens_and_resumes(tmp_path, client):
    """Every later release must pass this with the same file."""
    shutil.unpack_archive(DATA / "format-2.zarr.zip", store := tmp_path / "old.zarr")
    old = gridmaser.open_sweep(store).compute()
    assert old.status.values.ravel().tolist() == [1, 1, 1, 0]
    resumed = gridmaser.run(store, client=client)
    xr.testing.assert_equal(resumed.stokes_v.where(old.status == 1), old.stokes_v)
    fresh = gridmaser.run(Store(store).job, tmp_path / "new.zarr", client)
    assert largest_difference(resumed, fresh) < 1e-6
    assert (fresh.job_digest == old.job_digest).all()
    xr.testing.assert_allclose(resumed.maser.R0, fresh.maser.R0)


def test_a_store_with_a_statement_and_both_stamps_stays_our_own(tmp_path):
    """Every later release must pass this with the same file, which release 0.2 wrote."""
    shutil.unpack_archive(DATA / "format-2-stated.zarr.zip", store := tmp_path / "old.zarr")
    assert "No damage: 2 points" in cli("verify", store, "--repair")
    assert "doppler_width_kms = 0.8" in cli("status", store, "--job")
    old = xr.open_zarr(store).compute()
    keys = {"name": "h2o-22", "doppler_width_kms": 0.8, "seed": [1e-8, 2e-9, 0, 0], "tolerance": 1e-4}
    keys |= {"varpi_step": 90000, "varpi_bins": 21, "tau_points": 2}
    fresh = solve(**keys, **{axis: old[axis].values for axis in old.status.dims})
    assert largest_difference(old, fresh) < 1e-4
    xr.testing.assert_equal(old[["job_digest", "job_check"]], fresh[["job_digest", "job_check"]])


def test_an_old_store_of_water_keeps_its_rate_at_rest_and_reuse_renews_it(tmp_path):
    """Every later release must pass this with the same file, which release 0.3 wrote."""
    shutil.unpack_archive(DATA / "format-2-water.zarr.zip", store := tmp_path / "old.zarr")
    old = gridmaser.open_sweep(store)
    xr.testing.assert_equal(old.peak_rate, xr.open_zarr(store).peak_rate)
    with pytest.warns(GridmaserWarning, match="molecules at rest"):
        _ = old.maser.valid
    assert "molecules at rest" in cli("export", store, "-o", tmp_path / "old.csv")
    assert "reused 2" in cli("run", store, "-o", tmp_path / "new.zarr", "--reuse", store, "--workers", 1)
    renewed = gridmaser.open_sweep(tmp_path / "new.zarr")
    assert largest_difference(renewed, old) == 0
    assert (renewed.peak_rate > 1.2 * old.peak_rate).all()
    np.testing.assert_allclose(renewed.peak_rate, old.maser.R0.max("tau"), rtol=0.01)
    assert "Warning" not in cli("export", tmp_path / "new.zarr", "-o", tmp_path / "new.csv")
