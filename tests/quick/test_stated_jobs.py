"""What a job stated stays apart from what was derived, on every route by which it is changed."""

import copy
import json
import pickle
import shutil
import tomllib
import warnings

import numpy as np
import pytest
import xarray as xr
import yaml
from helpers import DATA, ROOT, changed, cli, write_job

import gridmaser
from gridmaser import GridmaserWarning, Job, solve
from gridmaser.api import load_job
from gridmaser.job.comparison import job_differences
from gridmaser.job.document import overridden
from gridmaser.store.creation import ensure_store
from gridmaser.store.store import Store

pytestmark = pytest.mark.filterwarnings("error::gridmaser.GridmaserWarning")
POINT = {"theta": 30, "tau_f": 4}
PUBLISHED = {"sweep": POINT | {"rays": 2}, "model": {"transfer": "published"}}
OH = {"sweep": POINT | {"B": 3e-4}, "line": {"name": "oh-1665", "doppler_width_kms": 0.5}}
OWN = {"sweep": POINT, "line": {"upper": 5, "lower": 4, "frequency": 214e9, "doppler_width_kms": 1.0}}
CHANGES = {
    "to-ordered": (PUBLISHED, "model", "transfer", "ordered"),
    "same-shifts-stay": (changed(PUBLISHED, model={"counter_doppler": "same"}), "model", "transfer", "ordered"),
    "to-published": ({"sweep": POINT | {"rays": 2}}, "model", "transfer", "published"),
    "to-the-march": ({"sweep": POINT, "solver": {"method": "newton-krylov"}}, "solver", "method", "march"),
    "field": (OH, "sweep", "B", [0.01]),
    "stated-step-stays": (changed(OH, grid={"varpi_step": 777.0}), "sweep", "B", [0.01]),
    "preset": (OH, "line", "name", "sio-2-1"),
    "from-water": ({"sweep": POINT, "line": {"name": "h2o-22", "loss_rate": 3}}, "line", "name", "sio-3-2"),
    "first-preset": ({"sweep": POINT}, "line", "name", "sio-7-6"),
    "frequency": (OWN, "line", "frequency", 100e9),
    "swept-frequency": (OH, "sweep", "frequency", [100e9, 200e9]),
    "width": ({"sweep": POINT}, "line", "doppler_width", 5e6),
    "swept-default": ({"sweep": POINT}, "sweep", "loss_rate", [1, 2]),
}


def as_release_0_1_wrote_it(store):
    """Without the statement, its second copy and `job_check`."""
    root = json.loads((store / "zarr.json").read_text())
    del root["attributes"]["job_stated"], root["consolidated_metadata"]["metadata"]["job_check"]
    (store / "zarr.json").write_text(json.dumps(root))
    (store / "status/job.json").unlink()
    shutil.rmtree(store / "job_check")
    return store


@pytest.mark.parametrize("case", CHANGES)
def test_a_change_gives_the_same_job_by_every_route(case, tmp_path):
    document, section, key, value = CHANGES[case]
    wanted = Job(changed(document, **{section: {key: value}})).to_dict()
    job, setting = Job(document), [f"{section}.{key}={json.dumps(value)}"]
    store = ensure_store(tmp_path / "a.zarr", job).path
    (tmp_path / "printed.toml").write_text(cli("status", store, "--job"))
    cli("pack", store, "-o", tmp_path / "a.zip")
    for source in (write_job(tmp_path / "job.toml", document), store, tmp_path / "a.zip", tmp_path / "printed.toml"):
        assert load_job(source, setting).to_dict() == wanted, source
    for tables in (job.to_dict(), copy.deepcopy(job.to_dict()), pickle.loads(pickle.dumps(job.to_dict()))):
        assert Job({**tables, section: {**tables[section], key: value}}).to_dict() == wanted


@pytest.mark.parametrize("case", sorted(CHANGES.keys() - {"same-shifts-stay", "swept-default"}))
def test_an_older_store_names_the_values_that_it_took_for_defaults(case, tmp_path):
    document, section, key, value = CHANGES[case]
    store = as_release_0_1_wrote_it(ensure_store(tmp_path / "a.zarr", Job(document)).path)
    with pytest.warns(GridmaserWarning, match="does not record which of its keys were stated"):
        found = load_job(store, [f"{section}.{key}={json.dumps(value)}"])
    assert found.to_dict() == Job(changed(document, **{section: {key: value}})).to_dict()
    assert not job_differences(load_job(store, ["sweep.theta=30"]), Job(document))


def test_a_value_that_is_assigned_or_borrowed_is_stated():
    tables = Job(PUBLISHED).to_dict()
    tables["model"].update(transfer="ordered", counter_doppler="same", counter_seed=tables["model"]["seed"])
    tables["model"]["seed"] = [1e-5, 0, 0, 0]
    model = Job(tables).to_dict()["model"]
    assert (model["counter_doppler"], model["counter_seed"][0]) == ("same", pytest.approx(10**-8.2))
    water = Job({"sweep": POINT, "line": {"name": "h2o-22"}}).to_dict()
    assert Job(OH | {"grid": water["grid"]}).to_dict()["grid"] == water["grid"]
    water["line"]["component"][0]["offset"] = 5.0
    assert Job(water).to_dict()["line"]["component"][0]["offset"] == 5


def test_a_dictionary_is_still_plain_data():
    tables = Job({"sweep": POINT, "line": {"name": "h2o-22"}}).to_dict()
    assert yaml.safe_load(yaml.safe_dump(tables)) == json.loads(json.dumps(tables)) == tables


def test_edits_after_json_work_or_warn():
    def edited(document, section, **keys):
        return Job(changed(json.loads(json.dumps(Job(document).to_dict())), **{section: keys}))

    assert edited({"sweep": POINT}, "model", transfer="published").to_dict()["model"]["counter_doppler"] == "same"
    with pytest.warns(GridmaserWarning, match="left from published transfer"):
        edited(PUBLISHED, "model", transfer="ordered")
    with pytest.warns(GridmaserWarning, match="frequency is that of oh-1665"):
        edited(OH, "line", name="sio-2-1")
    with pytest.warns(GridmaserWarning, match="left from another frequency"):
        edited(OWN, "line", frequency=86e9)
    assert "cuts off" in edited(OH, "sweep", B=[0.01]).warnings()[0]


def test_a_printed_job_keeps_a_stated_counter_seed_and_components():
    parts = [{"upper": 2, "lower": 1, "zeeman_per_gauss": 5.0, "offset": offset} for offset in (0, 900)]
    seed = [1e-6, 0, 0, 0]
    job = Job({"sweep": POINT, "model": {"seed": seed, "counter_seed": seed}, "line": {"component": parts}})
    printed = tomllib.loads(job.to_toml())
    assert Job(printed).to_dict() == job.to_dict()
    assert Job(overridden(printed, ["seed_intensity=1e-3"])).to_dict()["model"]["counter_seed"] == seed


@pytest.mark.parametrize("transfer", ["ordered", "published"])
def test_the_default_band_holds_a_line_of_ones_own(transfer):
    keys = {"theta": 30, "tau_f": 10, "B": 50, "doppler_width": 4e6, "transfer": transfer, "tau_stride": 100}
    keys |= {"varpi_step": 37024} if transfer == "published" else {}
    found, wide = (solve(**keys | grid).maser.exit().maser for grid in ({}, {"varpi_step": 37024, "varpi_bins": 1201}))
    assert (found.p_c, found.peak_m_c) == pytest.approx((float(wide.p_c), float(wide.peak_m_c)), rel=2e-3)
    assert Job({"sweep": POINT, "line": {"doppler_width": 4e6}, "model": {"transfer": transfer}}).warnings() == []


def test_a_store_resumes_from_its_job_file_on_the_band_that_it_has(tmp_path, client):
    job = changed(OWN, grid={"tau_points": 2}, solver={"tolerance": 1e-2})
    papers_band = changed(job, grid={"varpi_step": 740.48, "varpi_bins": 5001})
    store = as_release_0_1_wrote_it(ensure_store(tmp_path / "old.zarr", Job(papers_band)).path)
    with pytest.warns(GridmaserWarning, match="cuts off"):
        assert gridmaser.run(Job(job), store, client).sizes["varpi"] == 5001
    assert not job_differences(Job(tomllib.loads(Store(store).job.to_toml())), Job(papers_band))
    with pytest.raises(gridmaser.BadInput, match="varpi_bins"):
        gridmaser.run(Job(changed(job, grid={"varpi_bins": 301})), store, client)


@pytest.mark.parametrize(
    "keys",
    [
        {"name": "sio-1-0", "B": 1, "tau_f": 100},
        {"name": "sio-2-1", "B": 3, "tau_f": 8, "seed_intensity": 1e-4},
        {"name": "oh-1665", "B": 3e-3, "tau_f": 6},
        {"name": "h2o-22", "B": 0.1, "tau_f": 12},
    ],
    ids=lambda keys: keys["name"],
)
def test_a_band_gives_each_quantity_or_a_warning(keys):
    face = solve(theta=25, tau_points=2, tolerance=1e-4, **keys).maser.exit()
    outcomes = set()
    for name in ("p_c", "signed_p_c", "peak_m_c", "fwhm", "R0", "R"):
        wanted = getattr(face.maser, name)
        for share in (0.05, 0.15, 0.3, 0.45, 0.6, 0.8):
            edge = share * float(face.varpi.max())
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = getattr(face.sel(varpi=slice(-edge, edge)).maser, name)
            is_warned = any("cuts off" in str(warning.message) for warning in caught)
            assert is_warned or np.isclose(found, wanted, rtol=0.015) or (name == "R0" and np.isnan(found))
            outcomes.add(is_warned)
    assert outcomes == {True, False}


def test_a_narrow_band_is_named_with_one_that_will_do():
    narrow = changed(OH, sweep={"B": 0.01}, grid={"varpi_step": 500, "varpi_bins": 101})
    (message,) = Job(narrow).warnings()
    bins = int(message.split("varpi_bins = ")[1].split()[0])
    assert Job(changed(narrow, grid={"varpi_bins": bins})).warnings() == []
    assert Job(changed(narrow, grid={"varpi_bins": bins - 2})).warnings() != []


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda path: path.stem)
def test_the_shipped_jobs_are_quiet(path):
    assert Job.from_file(path).warnings() == []


def test_the_papers_band_is_quiet_in_every_quantity():
    face = solve(theta=0, tau_f=[0.1, 100], B=10, transfer="published", tau_stride=100).maser.exit().maser
    assert np.isfinite([face.p_c, face.peak_m_c, face.R, face.R0]).all()


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_an_old_store_grows_without_a_word_where_nothing_follows(name, tmp_path):
    old = xr.open_zarr(shutil.unpack_archive(DATA / f"{name}.zarr.zip", tmp_path / "a") or tmp_path / "a")
    grown = load_job(tmp_path / "a", ["sweep.tau_f=1,2,3"]).to_dict()
    assert grown["grid"] == json.loads(old.attrs["job"])["grid"]


def test_coarse_bins_are_named():
    assert "too far for" in Job(changed(OH, grid={"varpi_step": 22600})).warnings()[0]


def test_an_older_store_gets_its_job_back_from_the_right_file_only(tmp_path, client):
    job = changed(OWN, line={"doppler_width_kms": 0.1}, grid={"tau_points": 2}, solver={"tolerance": 1e-2})
    papers_band = changed(job, grid={"varpi_step": 740.48, "varpi_bins": 5001})
    gridmaser.run(Job(papers_band), store := tmp_path / "old.zarr", client)
    before = gridmaser.open_sweep(as_release_0_1_wrote_it(store)).compute()
    before.maser.m_l.to_zarr(store, mode="a")
    assert "--job JOB.toml" in cli("verify", store, "--repair", expect=2)
    for wrong in ({"line": {"loss_rate": 2}}, {"model": {"seed_intensity": 1e-5}}, {"sweep": {"theta": 31}}):
        file = write_job(tmp_path / "wrong.toml", changed(job, **wrong))
        assert "did not make" in cli("verify", store, "--repair", "--job", file, expect=2)
    assert "No damage" in cli("verify", store, "--repair", "--job", write_job(tmp_path / "job.toml", job))
    xr.testing.assert_equal(gridmaser.open_sweep(store).maser.tb_omega, before.maser.tb_omega)
