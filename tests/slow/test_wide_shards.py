"""Stores whose shards, and so whose tasks, span several angles, as those of every large sweep do."""

import json
import shutil
import signal

import pytest
import xarray as xr
from helpers import (
    DATA,
    SMALL_JOB,
    changed,
    cli,
    in_this_process,
    largest_difference,
    points_done,
    start,
    wait_for,
    write_job,
)
from test_sweep import with_workers_patched

import gridmaser
from gridmaser import Job
from gridmaser.store.creation import ensure_store
from gridmaser.store.format import schema
from gridmaser.store.store import Store
from gridmaser.sweep.planning.plan import make_plan

# Seven angles, so that the last shard of three is not full.
JOB = changed(SMALL_JOB, sweep={"n_e": 400, "theta": [0, 15, 30, 45, 60, 75, 90]})
QUICK_POINTS = {
    "sweep": {"B": list(range(1, 11)), "theta": list(range(181)), "tau_f": [1, 2, 4, 8]},
    "grid": {"varpi_bins": 41},
}


@pytest.fixture(scope="module")
def wanted():
    return gridmaser.solve(
        **{key: value for table in JOB.values() for key, value in table.items()} | {"B": [50], "n_e": [400]}
    )


@pytest.fixture
def empty(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(schema, "most_angles_a_task", lambda *_: 3)
        assert ensure_store(tmp_path / "wide.zarr", Job(JOB), workers=1).layout.angles == 3
    return tmp_path / "wide.zarr"


@pytest.fixture
def wide(empty, client):
    gridmaser.run(empty, client=client)
    return empty


def troubled(tmp_path, trouble):
    """Options for a run whose workers meet `trouble` at one point in the middle of a shard."""
    lines = [
        "solve = worker.solve_into",
        "def troubled(job, chain, theta, slots, guesses):",
        f"    if chain == (0, 0, 1) and theta == 4 and 1 in slots: {trouble}",
        "    return solve(job, chain, theta, slots, guesses)",
        "worker.solve_into = troubled",
    ]
    return with_workers_patched(tmp_path, lines)


def test_every_reader_gives_the_direct_solutions(wide, wanted, tmp_path):
    assert len(list(wide.glob("stokes_i/c.*"))) == 2 * 3
    cli("pack", wide, "-o", tmp_path / "all.zip")
    for found in (xr.open_zarr(wide), gridmaser.open_sweep(wide), gridmaser.open_sweep(tmp_path / "all.zip")):
        assert largest_difference(found, wanted) < 6e-10
        point = {"rays": 2, "theta": 60, "tau_f": 6, "tau": 1}
        xr.testing.assert_allclose(found.stokes_v.sel(point).variable, wanted.stokes_v.sel(point).variable)
    assert "No damage: 42 points" in cli("verify", wide)


def test_a_part_is_packed_and_reused_across_shards(wide, wanted, tmp_path, client):
    cli("pack", wide, "-o", tmp_path / "part.zip", "--sel", "theta=30:60", "--sel", "tau_f=6")
    part = gridmaser.open_sweep(tmp_path / "part.zip")
    assert largest_difference(part, wanted.sel(theta=[30, 45, 60], tau_f=[6])) < 6e-10
    words = "run", write_job(tmp_path / "job.toml", JOB), "--reuse", tmp_path / "part.zip", "--workers", 1
    assert "reused 6" in cli(*words, cwd=tmp_path)
    assert largest_difference(gridmaser.open_sweep(tmp_path / "job.zarr"), wanted) < 6e-10


@pytest.mark.parametrize(
    ("trouble", "reason"), [("os._exit(1)", "3 times, the worker died"), ("raise MemoryError", "memory")]
)
def test_a_point_in_trouble_takes_no_neighbour_with_it(trouble, reason, empty, wanted, tmp_path):
    cli("run", empty, "--workers", 1, expect=1, **troubled(tmp_path, trouble))
    status = json.loads(cli("status", empty, "--json", expect=1))
    assert (status["done"], status["failed"]) == (41, 1)
    assert reason.lower() in status["failures"][0]["reason"].lower()
    found = gridmaser.open_sweep(empty)
    assert found.stokes_i.sel(rays=2, theta=60, tau_f=6).isnull().all()
    assert "Solved 1 point" in cli("run", empty, "--workers", 1)
    assert largest_difference(gridmaser.open_sweep(empty), wanted) < 6e-10


def test_progress_moves_within_a_task_and_a_kill_loses_only_that_task(empty, wanted, tmp_path):
    slow = [
        "import time",
        "solve = worker.solve_into",
        "worker.solve_into = lambda *all: time.sleep(2.5) or solve(*all)",
    ]
    run = start("run", empty, "--workers", 1, log=tmp_path / "log", **with_workers_patched(tmp_path, slow))
    wait_for(lambda: is_under_way(empty))
    wait_for(lambda: points_done(empty))
    run.send_signal(signal.SIGKILL)
    run.wait()
    done = points_done(empty)
    assert f"Solved {42 - done} points" in cli("run", empty, "--workers", 1)
    assert largest_difference(gridmaser.open_sweep(empty), wanted) < 6e-10


def is_under_way(store):
    return "solved and not yet written" in in_this_process(["status", str(store)])[1]


def test_a_damaged_angle_costs_no_other_of_its_shard(wide, wanted):
    shard = wide / "stokes_q" / "c.0.0.0.0.0.0.0"
    content = bytearray(shard.read_bytes())
    content[30] ^= 0xFF
    shard.write_bytes(content)
    cli("verify", wide, expect=1)
    cli("verify", wide, "--repair", expect=1)
    assert points_done(wide) == 42 - 3
    assert "Solved 3 points" in cli("run", wide, "--workers", 1)
    assert largest_difference(gridmaser.open_sweep(wide), wanted) < 6e-10


def test_plan_counts_the_files_and_a_small_sweep_has_tasks_for_its_workers(tmp_path, small_store):
    assert make_plan(Job(QUICK_POINTS), 2).files < 1500
    assert make_plan(Job(QUICK_POINTS), 64).parallelism > 2 * 64
    made = sum(1 for _ in small_store.rglob("*"))
    plan = make_plan(Job(SMALL_JOB), 2)
    assert plan.files + plan.folders == pytest.approx(made, rel=0.05)


def test_a_store_of_format_3_opens_and_resumes(tmp_path, client):
    """Every later release must pass this with the same file, which release 0.4 wrote."""
    shutil.unpack_archive(DATA / "format-3.zarr.zip", store := tmp_path / "old.zarr")
    old = gridmaser.open_sweep(store).compute()
    assert (old.format_version, Store(store).layout.angles) == (3, 2)
    assert old.status.values.ravel().tolist() == [1] * 8 + [1, 0, 0, 0]
    xr.testing.assert_equal(old.stokes_v, xr.open_zarr(store).stokes_v)
    resumed = gridmaser.run(store, client=client)
    xr.testing.assert_equal(resumed.stokes_v.where(old.status == 1), old.stokes_v.where(old.status == 1))
    assert largest_difference(resumed, gridmaser.run(Store(store).job, tmp_path / "new.zarr", client)) < 1e-6
