"""Growing, merging, comparing and refining stores. A direct `solve` says what each number should be."""

import json
import shutil
import signal
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import COARSE, DATA, cli, largest_difference, snapshot, start, wait_for

import gridmaser
from gridmaser import BadInput, GridmaserWarning, Job
from gridmaser.job.document import from_bare_keys

SIO = {"name": "sio-1-0", "B": [1, 300], "theta": [20, 70], "tau_f": [2, 6], "tau_points": 3}
PUBLISHED = COARSE | {"transfer": "published", "rays": [1, 2], "theta": [20, 70], "tau_f": [2, 10], "tau_points": 11}
CENTRE = {"theta": [0, 30, 60, 90], "tau_f": [3, 30], "tau_points": 2, "varpi_bins": 1, "tolerance": 1e-5}


def job_of(keys, skip=()):
    return Job(from_bare_keys(keys) | {"skip": list(skip)})


@pytest.fixture
def stored(tmp_path, client):
    def run(name, keys, skip=(), reuse=None):
        gridmaser.run(job_of(keys, skip), tmp_path / f"{name}.zarr", client, reuse=reuse)
        return tmp_path / f"{name}.zarr"

    return run


def assert_solved(store, keys):
    found = gridmaser.open_sweep(store)
    band = {"varpi_step": float(found.varpi[found.varpi.size // 2 + 1]), "varpi_bins": found.varpi.size}
    wanted = gridmaser.solve(**keys | band).sel(tau=found.tau)
    found = found.squeeze([dim for dim in found.dims if dim not in wanted.dims])
    assert (found.status == 1).all()
    assert largest_difference(found, wanted) < 3e-6
    np.testing.assert_allclose(found.peak_rate, wanted.peak_rate, rtol=1e-5)


def test_dropping_a_field_and_adding_angles_reuses_all_that_is_shared(stored, tmp_path):
    old = stored("old", SIO)
    keys = SIO | {"B": [1, 2], "theta": [20, 45, 70]}
    assert job_of(keys).grid != job_of(SIO).grid
    plan = gridmaser.plan(job_of(keys), reuse=old)
    assert (plan.solutions, plan.reused) == (12, 4)
    for words in ("Not 6 points", "B: 2.0, not 1.0", "Not 2 points: at theta = 45", "adopts the old band"):
        assert words in str(plan)
    job = tmp_path / "new.toml"
    job.write_text(job_of(keys).to_toml())
    (tmp_path / "slurm.yaml").write_text("jobqueue: {slurm: {cores: 4, memory: 8 GB, walltime: '01:00:00'}}")
    script = gridmaser.submit(job, tmp_path / "new.zarr", cluster=tmp_path / "slurm.yaml", reuse=old, dry_run=True)
    assert "# Reusing 4 of 12 solutions" in str(script)
    assert "Solved 8 points and reused 4" in cli("run", job, "-o", tmp_path / "new.zarr", "--reuse", old)
    assert_solved(tmp_path / "new.zarr", keys)
    assert "Nothing to solve" in cli("run", job, "-o", tmp_path / "new.zarr")


def test_a_band_is_adopted_only_if_it_is_wide_enough_and_none_is_stated(stored):
    old = stored("old", SIO)
    step, bins = job_of(SIO).grid.varpi_step, job_of(SIO).grid.varpi_bins
    assert gridmaser.plan(job_of(SIO | {"B": [1, 310]}), reuse=old).reused == 4
    too_wide = gridmaser.plan(job_of(SIO | {"B": [1, 5000]}), reuse=old)
    assert (too_wide.reused, "grid.varpi_bins: a band to" in str(too_wide)) == (0, True)
    narrower = SIO | {"varpi_step": step, "varpi_bins": bins - 20, "tau_points": 2}
    assert gridmaser.plan(job_of(narrower), reuse=old).reused == 8
    assert_solved(stored("narrower", narrower, reuse=old), narrower)


@pytest.mark.filterwarnings("ignore:The band ends")
def test_published_transfer_is_reused_and_merged_only_on_the_very_same_band(stored, tmp_path):
    narrower = PUBLISHED | {"varpi_bins": 99}
    old, other = stored("old", PUBLISHED), stored("other", narrower)
    assert gridmaser.compare(old, other).largest["stokes_i"].size > 0.01
    assert "part of the equations" in str(gridmaser.plan(job_of(narrower), reuse=old))
    with pytest.raises(BadInput, match=r"grid\.varpi_bins"):
        gridmaser.merge([old, other], tmp_path / "both.zarr")


def test_a_merge_has_the_union_of_the_axes_and_a_run_finishes_it(stored, tmp_path, client):
    first = stored("first", SIO | {"title": "Ours", "authors": ["A"], "doi": "10.1/a"})
    keys = SIO | {"B": [1, 2], "theta": [45, 70], "field_angle": [30, 90], "tolerance": 1e-7, "authors": ["B", "A"]}
    second = gridmaser.pack(stored("second", keys), tmp_path / "second.zip", exit_only=True, zarr_format=2)
    before = snapshot(first)
    with warnings.catch_warnings(action="error"):
        merged = gridmaser.merge([first, second], tmp_path / "both.zarr")
    assert (merged.done, merged.shared, merged.pending) == (22, 2, 14)
    assert snapshot(first) == before
    assert gridmaser.verify(merged).is_sound
    both = gridmaser.run(merged, None, client)
    assert (both.title, both.creator_name, "doi" in both.attrs) == ("Ours", "A; B", False)
    assert both.varpi.size == job_of(keys).grid.varpi_bins
    assert_solved(merged, SIO | {"B": [1, 2, 300], "theta": [20, 45, 70], "field_angle": [30, 90]})
    after = snapshot(merged.path)
    assert gridmaser.merge([first, second], merged.path).done == 36
    assert snapshot(merged.path) == after


@pytest.mark.filterwarnings("ignore:The band ends")
@pytest.mark.parametrize("keys", [SIO | {"rays": 2}, PUBLISHED], ids=["ordered", "published"])
def test_honest_stores_agree_and_a_point_that_was_changed_is_named_and_left_pending(keys, stored, tmp_path):
    first, second = stored("first", keys), stored("second", keys | {"theta": [60, 70], "tau_f": [1, *keys["tau_f"]]})
    assert "agree at all" in cli("merge", first, second, "-o", tmp_path / "honest.zarr")
    array = zarr.open_array(second / "stokes_q")
    array[0, 0, 0, 1, 2] *= 1.001
    output = cli("merge", first, second, "-o", tmp_path / "both.zarr", expect=1)
    assert f"theta=70 tau_f={keys['tau_f'][1]}" in output
    assert gridmaser.status(tmp_path / "both.zarr").done == gridmaser.status(tmp_path / "honest.zarr").done - 1
    assert gridmaser.verify(tmp_path / "both.zarr").is_sound


def test_stores_with_other_physics_or_digits_are_not_merged(stored, tmp_path):
    first = stored("first", SIO)
    light = gridmaser.pack(first, tmp_path / "light.zip", float32=True)
    gridmaser.open_sweep(first).to_zarr(tmp_path / "copy.zarr")
    others = {
        "einstein_a": stored("constant", SIO | {"einstein_a": 1e-6}),
        "seed": stored("seed", SIO | {"seed_intensity": 1e-6}),
        "share no band": stored("step", SIO | {"varpi_step": 2e4}),
        "float32": light,
        "copy": tmp_path / "copy.zarr",
    }
    for words, other in others.items():
        assert words in cli("merge", first, other.__fspath__(), "-o", tmp_path / "both.zarr", expect=2)
    assert "overwrite" in cli("merge", first, first, "-o", first, expect=2)
    assert not (tmp_path / "both.zarr").exists()


def test_a_merge_skips_what_a_store_skips_unless_another_has_it(stored, tmp_path):
    first = stored("first", SIO, skip=[{"B": 300, "tau_f": {"above": 3}}, {"B": 1, "theta": 20}])
    second = stored("second", SIO | {"B": 300, "theta": [45, 70]})
    status = gridmaser.open_sweep(gridmaser.merge([first, second], tmp_path / "both.zarr")).status.squeeze()
    assert status.values.tolist() == [[[3, 3], [0, 0], [1, 1]], [[1, 3], [1, 1], [1, 1]]]
    deeper = stored("deeper", SIO | {"B": 1, "theta": 70, "tau_f": 8})
    status = gridmaser.open_sweep(gridmaser.merge([first, second, deeper], tmp_path / "all.zarr")).status
    assert status.sel(B=300, tau_f=8).squeeze().values.tolist() == [3, 3, 3]


def test_cases_merge_and_compare_by_their_keys_and_not_by_their_labels(stored, tmp_path):
    keys = {key: value for key, value in SIO.items() if key != "B"}
    first = stored("first", keys | {"cases": {"B": [300, 1], "seed_intensity": [1e-6, 1e-4]}})
    second = stored("second", keys | {"cases": {"B": [1, 2], "seed_intensity": [1e-4, 1e-4]}})
    grid = stored("grid", SIO | {"B": [2, 5], "seed_intensity": 1e-4})
    merged = gridmaser.merge([first, second, grid], tmp_path / "all.zarr")
    assert (merged.done, merged.shared) == (16, 8)
    assert_solved(merged, keys | {"cases": {"B": [300, 1, 2, 5], "seed_intensity": [1e-6, 1e-4, 1e-4, 1e-4]}})
    for one, other in ((first, second), (second, grid), (grid, second)):
        found = gridmaser.compare(one, other)
        assert (found.points, found.largest["stokes_q"].size < 3e-6) == (4, True)
    with pytest.raises(BadInput, match="share no point"):
        gridmaser.compare(first, grid)


@pytest.mark.filterwarnings("ignore::gridmaser.GridmaserWarning")
@pytest.mark.parametrize(
    "name", ["format-1", "format-1-two-rays", "format-2", "format-2-water", "format-3", "format-3-cases"]
)
def test_older_stores_merge_and_compare(name, tmp_path):
    old = DATA / f"{name}.zarr.zip"
    merged = gridmaser.merge([old, old], tmp_path / "both.zarr")
    assert merged.done == merged.shared == gridmaser.status(old).done
    assert gridmaser.compare(old, merged).table["difference"].max() == 0


def test_a_kept_store_of_cases_is_known_as_our_own_and_resumes(tmp_path, client):
    shutil.unpack_archive(DATA / "format-3-cases.zarr.zip", tmp_path / "cases.zarr")
    assert gridmaser.verify(tmp_path / "cases.zarr").is_sound
    with warnings.catch_warnings(action="error", category=GridmaserWarning):
        kept = gridmaser.open_sweep(tmp_path / "cases.zarr")
        assert kept.maser.g_omega.values == pytest.approx([2 * 740.48 * B for B in (2, 1)])
    assert (kept.case.values.tolist(), kept.rays.values.tolist()) == (["first", "second"], [1, 2])
    assert (gridmaser.run(tmp_path / "cases.zarr", None, client).status == 1).all()


def test_a_merge_says_which_solutions_it_cannot_take(tmp_path):
    old = DATA / "format-2-stated.zarr.zip"
    assert "Not 2 points: of a release before 0.4" in cli("merge", old, old, "-o", tmp_path / "both.zarr")


@pytest.mark.parametrize("batch_bytes", [1, 1e9])
def test_a_comparison_finds_the_largest_difference_and_its_place(batch_bytes, stored, monkeypatch):
    monkeypatch.setattr("gridmaser.analysis.leaving._BATCH_BYTES", batch_bytes)
    keys = SIO | {"B": [1, 2], "response": "density-matrix", "theta": [20, 45, 70], "tolerance": 1e-4}
    found = gridmaser.compare(stored("first", SIO), stored("second", keys))
    one, other = (gridmaser.solve(**own).sel(B=[1], theta=[20, 70]) for own in (SIO, keys))
    assert (found.points, found.bins) == (4, other.varpi.size)
    assert "model.response: density-matrix, not populations" in str(found)
    centres = [sweep.sel(tau=1, varpi=0, drop=True).maser.m_l for sweep in (one, other)]
    wanted = {"stokes_q": abs(other.stokes_q - one.stokes_q) / one.stokes_i, "m_l": abs(centres[1] - centres[0])}
    for name, sizes in wanted.items():
        size, _, _, place = found.largest[name]
        assert size == pytest.approx(float(sizes.max()), rel=1e-3)
        assert float(sizes.sel({dim: place[dim] for dim in sizes.dims})) == pytest.approx(size, rel=1e-3)
    assert gridmaser.compare(one, other, theta=20).points == 2


def largest_miss(store, keys, take):
    """Of straight lines along each axis, at points between the store's."""
    found = gridmaser.open_sweep(store).squeeze(["B", "n_e", "rays"]).compute()
    axes = {axis: found[axis].values for axis in ("theta", "tau_f")}
    misses = []
    for axis, values in axes.items():
        between = np.concatenate([values[:-1] + share * np.diff(values) for share in (0.3, 0.6)])
        truth = gridmaser.solve(**keys | axes | {axis: between}, B=1)
        misses.append(float(abs(take(found).interp({axis: truth[axis]}) - take(truth)).max()))
    return max(misses)


def linear(sweep):
    light = sweep.sel(tau=1, varpi=0, drop=True)
    return (light.stokes_q + 1j * light.stokes_u) / light.stokes_i


@pytest.mark.parametrize("keys", [CENTRE, CENTRE | {"faraday_coefficient": 0.2, "tau_f": [3, 15]}], ids=["", "faraday"])
def test_a_refined_sweep_is_within_its_bound_and_no_finer_than_that_needs(keys, stored, tmp_path, client):
    start = stored("start", keys)
    before = snapshot(start)
    refined = gridmaser.refine(start, tmp_path / "fine.zarr", client, within=0.005)
    assert refined.is_within
    assert 0.002 < largest_miss(refined, keys, linear) < 0.005
    assert snapshot(start) == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fine.zarr", "start.zarr"]
    assert gridmaser.refine(refined, tmp_path / "again.zarr", dry_run=True).job_file is None


def test_refining_for_another_quantity_stops_at_the_budget_and_goes_on_with_a_larger_one(stored, tmp_path, client):
    keys = CENTRE | {"varpi_step": 1e5, "varpi_bins": 61, "tau_f": [3, 10]}
    words = "refine", stored("start", keys), "-o", tmp_path / "fine.zarr", "--cluster", client.scheduler.address
    output = cli(*words, "--for", "p_c=1e-4", "--max-points", 20, expect=1)
    assert "p_c is off by up to" in output
    assert "budget of 20 points" in output
    assert 8 < gridmaser.status(tmp_path / "fine.zarr").done <= 20
    cli(*words, "--for", "p_c", "--within", 1e-4)
    assert largest_miss(tmp_path / "fine.zarr", keys, lambda sweep: sweep.maser.exit().maser.p_c) < 1e-4


def test_an_interrupted_refinement_resumes_and_equals_rounds_that_were_run_by_hand(stored, tmp_path, client):
    source, fine = stored("start", CENTRE), tmp_path / "fine.zarr"
    words = "refine", source, "-o", fine, "--within", 0.02
    process = start(*words, "--workers", 1, log=tmp_path / "log")
    wait_for((tmp_path / "fine.zarr.last-round").exists)
    wait_for((fine / "status" / "driver.json").exists)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    # As if it had been killed between two rounds.
    shutil.copytree(tmp_path / "fine.zarr.last-round", tmp_path / "killed.zarr.last-round")
    refined = [gridmaser.refine(source, path, client, within=0.02) for path in (fine, tmp_path / "killed.zarr")]
    for number in range(10):
        step = gridmaser.refine(source, tmp_path / f"{number}.zarr", within=0.02, dry_run=True)
        if step.job_file is None:
            break
        assert gridmaser.plan(step.job_file, reuse=source).reused == gridmaser.status(source).done
        gridmaser.run(step.job_file, step.path, client, reuse=source)
        source = step.path
    for one in refined:
        assert (one.theta, one.tau_f, one.is_within) == (step.theta, step.tau_f, True)
    assert not list(tmp_path.glob("*last-round*"))


def test_refine_changes_no_store_that_is_not_its_own(stored, tmp_path, client):
    source, other = stored("start", CENTRE), stored("other", CENTRE | {"tau_f": [3, 10, 30]})
    annotated = gridmaser.refine(other, tmp_path / "annotated.zarr", client, within=10).path
    cited = shutil.copytree(annotated, tmp_path / "cited.zarr")
    cli("run", cited, "--set", "about.doi=10.1/a")
    xr.Dataset({"mine": ("theta", [1, 2, 3, 4])}).to_zarr(annotated, mode="a")
    (tmp_path / "job.toml").write_text("# mine")
    before = snapshot(tmp_path)
    for target, words in ((source, "as it is"), (other, "no refinement"), (annotated, "mine"), (cited, "has a DOI")):
        assert words in cli("refine", source, "-o", target, expect=2)
    assert "exists already" in cli("refine", source, "-o", tmp_path / "job.zarr", "--dry-run", expect=2)
    assert "Did you mean p_c" in cli("refine", source, "-o", tmp_path / "new.zarr", "--for", "pc", expect=2)
    assert "above 0" in cli("refine", source, "-o", tmp_path / "new.zarr", "--within", 0, expect=2)
    assert snapshot(tmp_path) == before


def test_every_command_takes_a_sweep_of_cases(stored, tmp_path):
    cases = {"case": ["W3", "Ori KL", "x"], "B": [2, 1, 2], "rays": [1, 2, 1], "loss_rate": [5, 7, 9]}
    keys = {"cases": cases, "theta": [10, 30, 50, 70], "tau_f": [5, 8, 12], "tau_points": 3, "name": "sio-1-0"}
    store = stored("cases", keys, skip=[{"case": "x", "theta": 10}])
    wanted = gridmaser.solve(**keys)
    plain = xr.open_zarr(store)
    assert {name: plain[name].values.tolist() for name in cases} == cases
    assert json.loads(cli("status", store, "--json"))["chains"][1].items() >= {"case": "Ori KL", "rays": 2}.items()
    (tmp_path / "printed.toml").write_text(cli("status", store, "--job"))
    assert gridmaser.plan(tmp_path / "printed.toml", reuse=store).reused == 33
    (store / "loss_rate" / "c.0").unlink()
    assert "loss_rate" in cli("verify", store, "--repair", expect=1)
    for zarr_format in (2, 3):
        part = gridmaser.open_sweep(
            gridmaser.pack(store, tmp_path / "part.zip", zarr_format=zarr_format, B=2, theta=30)
        )
        assert part.case.values.tolist() == ["W3", "x"]
        np.testing.assert_allclose(part.maser.tb_omega.squeeze(), wanted.maser.tb_omega[[0, 2], 1], rtol=1e-5)
        assert gridmaser.verify(tmp_path / "part.zip").is_sound
    gridmaser.open_sweep(store).to_zarr(tmp_path / "copy.zarr")
    assert gridmaser.status(tmp_path / "copy.zarr").done == 33
    cli("export", store, "-o", tmp_path / "exit.csv", "--sel", "case=ori kl")
    assert (tmp_path / "exit.csv").read_text().splitlines()[1].startswith("Ori KL,1.0,2,7.0,0.0,10.0,5.0,done")
    cli("export", store, "-o", tmp_path / "all.nc")
    for kind in ("spectra", "polarization", "peak-mc", "map-theta-tauf"):
        cli("plot", store, kind, "-o", tmp_path / "figure.png")
    assert "case Ori KL, B = 1 G, 2 rays" in gridmaser.plot(store, "polarization").axes[2].get_title()
    source = wanted.sel(case="W3", theta=30, tau_f=8, tau=1, varpi=0)
    (tmp_path / "seen.csv").write_text(f"m_l,i\n{float(source.maser.m_l)} ± 0.002,{float(source.stokes_i)} ± 0.01")
    assert "Select one" in cli("fit", store, tmp_path / "seen.csv", "-o", tmp_path / "fit.csv", expect=2)
    with warnings.catch_warnings(action="ignore", category=GridmaserWarning):
        found = gridmaser.fit(store, tmp_path / "seen.csv", case="W3", workers=1)
    assert ((abs(found.theta - 30) < 1) & (abs(found.tau_f - 8) < 0.1) & (found.B == 2)).any()
