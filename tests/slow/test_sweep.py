"""Sweeps on local workers: the dataset, resuming, failures and damage."""

import json
import os
import pty
import re
import resource
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import xarray as xr
from helpers import (
    COMMAND,
    SMALL_JOB,
    changed,
    cli,
    largest_difference,
    points_done,
    snapshot,
    start,
    wait_for,
    write_job,
)

import gridmaser
from gridmaser import BadInput, GridmaserWarning, Job
from gridmaser.cluster.connections.tuning import WORKER_ENVIRONMENT

LONG_JOB = changed(SMALL_JOB, sweep={"theta": {"start": 0, "stop": 90, "step": 6}})


@pytest.fixture(scope="module")
def whole(shared_store):
    return gridmaser.open_sweep(shared_store("long", LONG_JOB)).compute()


def test_plain_xarray_opens_a_store_without_warning(small_store):
    script = (
        f"import xarray, sys; d = xarray.open_zarr({str(small_store)!r}).load(); assert 'gridmaser' not in sys.modules"
    )
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-W", "error::RuntimeWarning", "-c", script], check=True
    )
    found = xr.open_zarr(small_store)
    assert found.stokes_i.dims == ("B", "n_e", "rays", "theta", "tau_f", "varpi", "tau")
    assert found.optical_depth.sel(tau_f=6, tau=0.35).compute().item() == pytest.approx(2.1)
    assert "optical_depth" in found.coords
    assert all({"long_name", "units"} <= set(variable.attrs) for variable in found.variables.values())
    assert found.status.attrs["flag_meanings"] == "pending done failed skipped"
    assert found.counter_i.sel(rays=1).isnull().all()
    assert Job(json.loads(found.attrs["job"])).to_dict() == Job(SMALL_JOB).to_dict()


def test_a_sweep_equals_direct_solutions(small):
    keys = {key: value for table in SMALL_JOB.values() for key, value in table.items()}
    assert largest_difference(small, gridmaser.solve(**keys | {"B": [50]})) < 6e-10


def test_skips_and_extra_axes(tmp_path, client):
    sweep = {"n_e": 0, "rays": 1, "theta": 30, "alpha": [1, 1.1], "transfer": ["published", "ordered"]}
    job = changed(SMALL_JOB, sweep=sweep, skip=[{"alpha": 1.1, "tau_f": {"above": 6}}]) | {"model": {}}
    found = gridmaser.run(Job(job), tmp_path / "out.zarr", client).squeeze(["B", "n_e", "rays", "theta"])
    assert "counter_i" not in found
    assert found.status.sel(transfer="ordered").values.tolist() == [[1, 1, 1], [1, 1, 3]]
    assert found.stokes_i.sel(alpha=1.1, tau_f=10).isnull().all()
    direct = gridmaser.solve(B=50, theta=30, tau_f=6, alpha=1.1, **SMALL_JOB["grid"])
    assert largest_difference(found.sel(transfer="ordered", alpha=1.1, tau_f=6), direct) < 1e-6


def test_newton_krylov_runs_in_the_same_chains(tmp_path, client, small):
    job = changed(SMALL_JOB, sweep={"n_e": 400, "tau_f": 1}, solver={"method": "newton-krylov"})
    found = gridmaser.run(Job(job), tmp_path / "out.zarr", client)
    assert largest_difference(found, small.sel(n_e=[400], tau_f=[1])) < 1e-7
    assert (found.series_convergence < 1e-12).all()


def test_a_task_starts_from_its_neighbours_solution(tmp_path, client):
    sweep = {"n_e": 0, "rays": 1, "theta": [30, 30 + 1e-9, 60], "tau_f": 8}
    job = changed(SMALL_JOB, sweep=sweep, solver={"method": "newton-krylov"})
    anchor, follower, _ = gridmaser.run(Job(job), tmp_path / "out.zarr", client).iterations.values.ravel()
    assert follower < anchor / 2


def test_a_script_needs_no_main_guard(tmp_path):
    write_job(tmp_path / "job.toml", changed(SMALL_JOB, sweep={"theta": 30}))
    (tmp_path / "script.py").write_text(
        "import gridmaser\nprint(int(gridmaser.run('job.toml', 'out.zarr').status.sum()))"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("12\n", "")


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_an_interrupted_sweep_resumes_to_the_same_store(stop, code, tmp_path, whole):
    job, store = write_job(tmp_path / "job.toml", LONG_JOB), tmp_path / "out.zarr"
    run = start("run", job, "-o", store, "--workers", 1, log=tmp_path / "log")
    wait_for(lambda: points_done(store))
    workers = psutil.Process(run.pid).children()
    run.send_signal(stop)
    assert run.wait() == code
    assert "Traceback" not in (tmp_path / "log").read_text()
    wait_for(lambda: not any(worker.is_running() and worker.status() != "zombie" for worker in workers), 20)
    done = points_done(store)
    assert 0 < done < whole.status.size
    cli("verify", store)
    assert f"Solved {whole.status.size - done} points" in cli("run", job, "-o", store)
    assert largest_difference(gridmaser.open_sweep(store), whole) < 6e-10
    assert "Nothing to solve" in cli("run", job, "-o", store)


def test_a_kill_while_the_store_is_created_blocks_nothing(tmp_path, small):
    job, store = write_job(tmp_path / "job.toml", SMALL_JOB), tmp_path / "out.zarr"
    run = start("run", job, "-o", store, log=tmp_path / "log")
    wait_for(lambda: list(tmp_path.glob(".out.zarr.creating*")) or store.exists())
    run.kill()
    run.wait()
    cli("run", job, "-o", store)
    assert largest_difference(gridmaser.open_sweep(store), small) < 6e-10
    assert not list(tmp_path.glob(".out*"))


def test_two_runs_at_once_leave_a_correct_store(tmp_path, whole):
    job, store = write_job(tmp_path / "job.toml", LONG_JOB), tmp_path / "out.zarr"
    runs = [start("run", job, "-o", store, "--workers", 1, log=tmp_path / f"log{n}") for n in range(2)]
    codes = [run.wait() for run in runs]
    assert sorted(codes) == [0, 2]
    assert "Another run" in (tmp_path / f"log{codes.index(2)}").read_text()
    assert largest_difference(gridmaser.open_sweep(store), whole) < 6e-10


def test_another_job_and_a_foreign_folder_are_refused(small_copy, tmp_path):
    before = snapshot(small_copy)
    with pytest.raises(BadInput, match=r"(?s)sweep\.tau_f.*model\.phi: 5\.0, not 0"):
        gridmaser.run(Job(changed(SMALL_JOB, sweep={"tau_f": 2}, model={"phi": 5})), small_copy)
    assert snapshot(small_copy) == before
    (folder := tmp_path / "thesis").mkdir()
    (folder / "draft.tex").write_text("mine")
    with pytest.raises(BadInput, match="no store"):
        gridmaser.run(Job(SMALL_JOB), folder)
    assert os.listdir(folder) == ["draft.tex"]


def test_a_failed_point_is_recorded_and_the_rest_goes_on(tmp_path, client):
    # With two depths, the gain at 1000 overflows.
    job = Job(changed(SMALL_JOB, sweep={"n_e": 0, "rays": 1, "theta": 30, "tau_f": [1, 1000]}, grid={"tau_points": 2}))
    store = tmp_path / "out.zarr"
    with pytest.warns(GridmaserWarning) as caught:
        found = gridmaser.run(job, store, client).squeeze()
    assert "1 point failed" in str(caught[-1].message)
    assert found.status.values.tolist() == [1, 2]
    assert found.stokes_i.sel(tau_f=1000).isnull().all()
    report = json.loads(cli("status", store, "--json", expect=1))
    assert (report["done"], report["failed"], report["failures"][0]["tau_f"]) == (1, 1, 1000)
    assert "did not converge" in cli("status", store, expect=1)
    kept = found.stokes_i.sel(tau_f=1).values
    assert "Solved 0 points" in cli("run", store, expect=1)
    np.testing.assert_array_equal(found.stokes_i.sel(tau_f=1), kept)


def test_a_task_that_kills_its_worker_fails_and_its_chain_goes_on(tmp_path, small):
    options = with_workers_patched(
        tmp_path,
        ["solve = worker.solve_into", "worker.solve_into = lambda *given: solve(*given) if given[2] else os.abort()"],
    )
    job, store = (
        write_job(tmp_path / "job.toml", changed(SMALL_JOB, sweep={"n_e": 0, "rays": 2})),
        tmp_path / "out.zarr",
    )
    assert "3 times, the worker died" in cli("run", job, "-o", store, expect=1, **options)
    found = gridmaser.open_sweep(store)
    assert found.status.squeeze().values.tolist() == [[2] * 3] + [[1] * 3] * 3
    assert largest_difference(found.sel(theta=[30, 56, 90]), small.sel(n_e=[0], rays=[2], theta=[30, 56, 90])) < 6e-10


def test_a_disk_that_takes_no_more_gives_a_clear_error_and_resumes(tmp_path, client):
    deep = changed(SMALL_JOB, sweep={"theta": 30}, grid={"tau_points": 201})
    job, store = write_job(tmp_path / "job.toml", deep), tmp_path / "out.zarr"
    fresh = gridmaser.run(job, tmp_path / "fresh.zarr", client)

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    assert "free some space" in cli("run", job, "-o", store, expect=1, preexec_fn=limit_files)
    cli("verify", store)
    assert largest_difference(gridmaser.run(job, store, client), fresh) < 6e-10


def test_verify_finds_damage_and_repair_restores_it(small_copy, small, client):
    assert "48 points" in cli("verify", small_copy)
    (small_copy / "stokes_q/c.0.0.1.1.0.0.0").unlink()
    os.truncate(small_copy / "delta_pi/c.0.1.0.2.0.0.0", 500)
    flipped = bytearray((path := small_copy / "counter_i/c.0.1.1.3.0.0.0").read_bytes())
    flipped[300] ^= 1
    path.write_bytes(flipped)
    os.truncate(small_copy / "status/c.0.0.0.0.0", 3)
    (small_copy / "varpi/c.0").unlink()
    before = snapshot(small_copy)
    assert "27 sound, 21 points damaged" in cli("verify", small_copy, expect=1)
    assert snapshot(small_copy) == before
    with pytest.raises(gridmaser.GridmaserError, match="varpi"):
        gridmaser.open_sweep(small_copy)
    cli("verify", small_copy, "--repair", expect=1)
    cli("verify", small_copy)
    assert points_done(small_copy) == 27
    assert all(before[path] == path.read_bytes() for path in small_copy.glob("stokes_*/c.*"))
    assert (small_copy / "status/damaged/counter_i.c.0.1.1.3.0.0.0").read_bytes() == flipped
    assert largest_difference(gridmaser.run(small_copy, client=client), small) < 6e-10


def test_a_running_scheduler_by_its_address(tmp_path, client, small):
    job = write_job(tmp_path / "job.toml", SMALL_JOB)
    cli("run", job, "-o", tmp_path / "out.zarr", "--cluster", client.scheduler.address)
    assert largest_difference(gridmaser.open_sweep(tmp_path / "out.zarr"), small) < 6e-10


def test_a_terminal_gets_a_bar_and_a_log_plain_lines(tmp_path):
    job = write_job(tmp_path / "job.toml", LONG_JOB)
    ours, theirs = pty.openpty()
    run = subprocess.Popen(
        [*COMMAND, "run", job], cwd=tmp_path, stdout=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    )
    os.close(theirs)
    shown = b""
    with pytest.raises(OSError):
        while True:
            shown += os.read(ours, 65536)
    assert run.wait() == 0
    assert re.search(r"━.*points, \d+ s left", shown.decode())
    logged = cli("run", write_job(job, SMALL_JOB), "-o", tmp_path / "other.zarr")
    assert "0/48 points" in logged
    assert "\x1b" not in logged


def test_plan_counts_and_estimates_without_writing(tmp_path, small_store):
    job = write_job(tmp_path / "job.toml", SMALL_JOB)
    shown = cli("plan", job, cwd=tmp_path)
    assert re.search(r"Chains +4\nSolutions +48\nTasks +16", shown)
    files = [path for path in small_store.rglob("*") if path.is_file()]
    assert float(re.search(r"Disk +([\d.]+) MB", shown)[1]) * 1e6 == pytest.approx(
        sum(path.stat().st_size for path in files), rel=0.3
    )
    assert int(re.search(r"Files +(\d+)", shown)[1]) == pytest.approx(len(files), rel=0.1)
    folders = sum(path.is_dir() for path in small_store.rglob("*"))
    assert int(re.search(r"in (\d+) folders", shown)[1]) == folders + 1
    assert list(tmp_path.iterdir()) == [job]


def test_the_accessor_comes_with_the_package_and_workers_import_only_what_they_use():
    script = "import sys, xarray, gridmaser.cli.main; xarray.Dataset().maser.exit"
    subprocess.run(
        [sys.executable, "-c", f"{script}; assert not {{'numba', 'zarr', 'distributed'}} & set(sys.modules)"],
        check=True,
    )
    script = "import sys, gridmaser.sweep.worker; assert not {'xarray', 'pandas', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | WORKER_ENVIRONMENT)


def test_cancel_stops_a_local_run_and_status_says_so(tmp_path):
    job, store = (
        write_job(tmp_path / "job.toml", changed(LONG_JOB, sweep={"tau_f": list(range(1, 30))})),
        tmp_path / "out.zarr",
    )
    run = start("run", job, "-o", store, "--workers", 1, log=tmp_path / "log")
    wait_for(lambda: points_done(store))
    assert f"(process {run.pid} on" in cli("status", store)
    assert "Cancelled" in cli("cancel", store)
    assert run.wait() == 130
    assert "is gone: it was cancelled" in cli("status", store)
    done, run = points_done(store), start("run", store, "--workers", 1, log=tmp_path / "log")
    wait_for(lambda: points_done(store) > done)
    run.kill()
    run.wait()
    assert "is gone: it was killed" in cli("status", store)


def with_workers_patched(tmp_path, lines):
    (tmp_path / "sitecustomize.py").write_text(
        "import errno, os, sys\nif '--nthreads' in sys.orig_argv:\n    from gridmaser.sweep import worker\n"
        + "".join(f"    {line}\n" for line in lines)
    )
    return {"env": os.environ | {"PYTHONPATH": str(tmp_path), "TMPDIR": str(tmp_path)}, "cwd": tmp_path}


def test_a_stale_file_handle_moves_the_task_and_no_finished_task_runs_again(tmp_path, whole):
    options = with_workers_patched(
        tmp_path,
        [
            "from gridmaser.store import writing",
            "move, calls = writing.move_into_place, []",
            "def flaky(moves):",
            "    calls.append(1)",
            "    if len(calls) == 10:",
            "        raise OSError(errno.ESTALE, 'Stale file handle', 'a shard')",
            "    move(moves)",
            "    print(moves[0][1], file=open('written', 'a'))",
            "writing.move_into_place = flaky",
        ],
    )
    shown = cli("run", write_job(tmp_path / "job.toml", LONG_JOB), "--workers", 1, **options)
    assert re.search(r"Worker \S+ failed a task: a shard: Stale file handle. It is dropped", shown)
    assert largest_difference(gridmaser.open_sweep(tmp_path / "job.zarr"), whole) < 6e-10
    # The task that a dropped worker had begun may be written twice, but none that was reported.
    written = (tmp_path / "written").read_text().split()
    assert len(written) - len(set(written)) <= shown.count("It is dropped")


def test_leftover_settings_work_or_are_named(tmp_path, small):
    (tmp_path / "dask.yaml").write_text(
        "scheduler: distributed\nscheduler-address: tcp://127.0.0.1:1\ntemporary-directory: /dev/null/none\n"
        "distributed:\n  dashboard: {link: '{JUPYTERHUB_USER}/{port}'}\n"
        "  worker: {preload: [gone], lifetime: {duration: 1s}}\n"
        "  scheduler: {preload: [gone], idle-timeout: 1ms}\n"
    )
    job, environment = write_job(tmp_path / "job.toml", SMALL_JOB), os.environ | {"DASK_CONFIG": str(tmp_path)}
    cli("run", job, cwd=tmp_path, env=environment)
    subprocess.run([*COMMAND, "export", "job.zarr", "-o", "a.csv"], cwd=tmp_path, env=environment, check=True)
    assert largest_difference(gridmaser.open_sweep(tmp_path / "job.zarr"), small) < 6e-10
    assert "NUMBA_DISABLE_JIT" in cli(
        "run", job, "-o", "b.zarr", cwd=tmp_path, expect=2, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}
    )
    (tmp_path / "dask.yaml").write_text("a: [")
    assert "dask.yaml" in cli("run", job, "-o", "b.zarr", cwd=tmp_path, expect=2, env=environment)


def test_compiled_code_is_cached_under_any_host_name_and_rebuilt_if_corrupt(tmp_path):
    (tmp_path / "script.py").write_text(
        "import socket, sys\nsocket.gethostname = lambda: sys.argv[1]\n"
        "from gridmaser.solver.cache import compile_cached\n"
        "def double(x):\n    return 2 * x\n"
        "compiled = compile_cached(double, (1.0,), {})\nprint(compiled(21.0), len(compiled.stats.cache_hits))"
    )

    def run(host):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, tmp_path / "script.py", host], env=environment, text=True
        ).split()

    assert [run("home"), run("office")] == [["42.0", "0"], ["42.0", "1"]]
    (code,) = tmp_path.rglob("*.nbc")
    code.write_bytes(code.read_bytes()[:900] + bytes(200) + code.read_bytes()[1100:])
    assert run("home") == ["42.0", "0"]
