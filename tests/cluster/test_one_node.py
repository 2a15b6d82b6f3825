"""Sweeps on a real one-node Slurm, with faults. After each, the store must equal an undisturbed local one."""

import getpass
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from pathlib import Path

import psutil
import pytest
import yaml
from distributed import Client, Security
from helpers import (
    COMMAND,
    ROOT,
    SMALL_JOB,
    changed,
    cli,
    largest_difference,
    points_done,
    skip_unless_required,
    start,
    wait_for,
    write_job,
)

import gridmaser
from gridmaser.store.creation import ensure_store
from gridmaser.sweep.driving.tries import read_tries

JOB = changed(SMALL_JOB, sweep={"theta": {"start": 0, "stop": 90, "step": 10}})
# Loaded by workers, so that a fault can arrive while a task runs.
SLOW_TASKS = """
import time
from gridmaser.sweep import clouds
from gridmaser.sweep import worker
worker.solve_into = lambda *arguments: time.sleep({seconds}) or clouds.solve_into(*arguments)
"""


def _free_port_pair():
    while True:
        with socket.socket() as first, socket.socket() as second:
            first.bind(("127.0.0.1", 0))
            try:
                second.bind(("127.0.0.1", first.getsockname()[1] + 1))
            except OSError:
                continue
            return first.getsockname()[1]


@pytest.fixture(scope="session")
def slurm():
    if not all(shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin") for name in ("slurmctld", "munged", "qsub")):
        skip_unless_required(
            "Slurm is not installed (slurm-wlm, munge, slurm-wlm-torque), so the cluster tests did not run"
        )
    script = ROOT / "deploy" / "test-slurm.sh"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        patch.setenv("SLURM_TEST_PORT", str(_free_port_pair()))
        subprocess.run([script, "start", folder], check=True)
        yield
        subprocess.run([script, "stop", folder], check=True)


class Site:
    """A user's folder on the cluster."""

    def __init__(self, folder, wanted):
        self.folder, self.wanted, self.name = folder, wanted, f"test-{uuid.uuid4().hex[:6]}"
        self.job, self.store, self.log = (
            write_job(folder / "job.toml", JOB),
            folder / "out.zarr",
            folder / "driver.log",
        )
        self.logs = folder / "out.zarr.logs"

    def words(self, system="slurm", task_seconds=0, **options):
        settings = {
            "name": self.name,
            "cores": 1,
            "memory": "2GB",
            "walltime": "00:10:00",
            "scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        }
        if task_seconds:
            (self.folder / "slow.py").write_text(SLOW_TASKS.format(seconds=task_seconds))
            settings["worker-extra-args"] = ["--preload", str(self.folder / "slow.py")]
        settings |= {name.replace("_", "-"): value for name, value in options.items()}
        (self.folder / "cluster.yaml").write_text(yaml.safe_dump({"jobqueue": {system: settings}}))
        return [self.job, "-o", self.store, "--cluster", self.folder / "cluster.yaml"]

    def start(self, workers=1, **options):
        return start("run", *self.words(**options), "--workers", workers, log=self.log, cwd=self.folder)

    def jobs(self, states="PENDING,RUNNING"):
        names = f"--name={self.name}"
        return subprocess.check_output(
            ["squeue", "-h", "-o", "%i", names, f"--states={states}", "-u", getpass.getuser()], text=True
        ).split()

    def wait_for_a_task(self):
        wait_for(lambda: points_done(self.store) and list(self.store.glob("status/run/tries/*")))

    def check_finished(self, run=None):
        assert run is None or run.wait() == 0, self.log.read_text()
        assert self.jobs() == []
        assert largest_difference(gridmaser.open_sweep(self.store), self.wanted) < 6e-10


@pytest.fixture
def site(slurm, tmp_path, shared_store):
    made = Site(tmp_path, gridmaser.open_sweep(shared_store("cluster", JOB)))
    yield made
    for job in made.jobs():
        subprocess.run(["scancel", job], check=False)


@pytest.mark.parametrize("system", ["slurm", "pbs"])
def test_a_sweep_in_an_awkward_folder(system, site):
    # The Torque wrappers let Slurm expand a % in the working folder.
    site.store = site.folder / ("it's a $(dir)" + " 100%j" * (system == "slurm")) / "out.zarr"
    options = {"resource_spec": "nodes=1:ppn=1"} if system == "pbs" else {}
    site.check_finished(site.start(2, system=system, **options))
    assert not list(site.folder.rglob("*.pem"))


def test_no_more_jobs_than_tasks(site):
    write_job(site.job, changed(JOB, sweep={"n_e": 0, "rays": 1, "theta": [0, 10]}))
    cli("run", *site.words(), "--workers", 12)
    assert len(list(site.logs.glob("*.sh"))) == 2


@pytest.mark.parametrize("processes", [1, 2])
def test_cancelled_workers_are_replaced(processes, site):
    run = site.start(processes, cores=processes, task_seconds=0.25 * processes)
    site.wait_for_a_task()
    subprocess.run(["scancel", *site.jobs()], check=True)
    site.check_finished(run)
    assert len(list(site.logs.glob("*.sh"))) == 2


def test_a_task_is_not_blamed_for_jobs_that_are_ended_under_it(site):
    write_job(site.job, changed(JOB, sweep={"n_e": 0, "rays": 1, "theta": 10}))
    run = site.start(task_seconds=5)
    for tries in (1, 2, 3):
        wait_for(lambda: [path for path in site.store.glob("status/run/tries/*") if len(read_tries(path)) == tries])  # noqa: B023
        subprocess.run(["scancel", *site.jobs("RUNNING")], check=True)
    site.wanted = site.wanted.sel(n_e=[0], rays=[1], theta=[10])[["stokes_i", "stokes_q"]]
    site.check_finished(run)


def test_a_one_minute_limit_expires(site):
    """The job is told that it has an hour, so Slurm kills it."""
    (site.folder / "squeue").write_text("#!/bin/sh\necho 1:00:00\n")
    (site.folder / "squeue").chmod(0o755)
    prologue = [f"export PATH={site.folder}:$PATH"]
    site.check_finished(site.start(walltime="00:01:00", task_seconds=2.4, job_script_prologue=prologue))
    assert any("DUE TO TIME LIMIT" in log.read_text() for log in site.logs.glob("*.log"))


@pytest.mark.parametrize("system", ["slurm", pytest.param("pbs", marks=pytest.mark.drill)])
def test_a_submitted_sweep_outlasts_its_first_jobs_which_retire_in_time(system, site):
    options = {"resource_spec": "nodes=1:ppn=1"} if system == "pbs" else {}
    shown = cli("submit", *site.words(system, walltime="00:01:00", task_seconds=1.2, **options), cwd=site.folder)
    assert re.search(r"job (\d+)", shown)[1] in site.jobs()
    log = Path(re.search(r"log is (\S+),", shown)[1])
    wait_for(lambda: time.sleep(1) or not site.jobs(), 400)
    assert "steps down: its time limit came" in log.read_text()
    site.check_finished()
    assert not any("DUE TO TIME LIMIT" in log.read_text() for log in site.logs.glob("worker*.log"))


def test_a_queued_sweep_is_shown_refuses_a_second_and_can_be_cancelled(site):
    words = site.words(job_extra_directives=["--hold"])
    job = re.search(r"job (\d+)", cli("submit", *words))[1]
    assert f"(job {job}) is queued: JobHeld" in cli("status", site.store)
    for second in (["submit", *words], ["run", *words], ["run", site.store]):
        assert f"job {job} is queued" in cli(*second, expect=2)
    assert len(site.jobs()) == 2
    cli("cancel", site.store)
    assert site.jobs() == []
    assert "is gone: it was cancelled" in cli("status", site.store)


def test_cancel_ends_a_running_sweep_and_its_standby(site):
    cli("submit", *site.words(task_seconds=1))
    site.wait_for_a_task()
    assert "Cancelled" in cli("cancel", site.store)
    assert site.jobs() == []
    assert "is gone: it was cancelled" in cli("status", site.store)
    assert not list(site.folder.rglob("*.pem"))


def test_a_driver_that_the_last_release_queued_is_seen_and_then_starts_the_sweep_anew(site):
    ensure_store(site.store, gridmaser.Job(JOB))
    site.logs.mkdir()
    script = site.logs / "driver-abc123.sh"
    words = [*COMMAND, "run", site.store, *site.words()[3:], "--time-limit", 540, "--successor", script]
    script.write_text(f"#!/bin/sh\nexec {shlex.join(map(str, words))}\n")
    queue = ["sbatch", "--parsable", "--hold", "-J", site.name, "-o", site.log, script]
    job = subprocess.check_output(queue, text=True).strip()
    script.with_suffix(".job").write_text(job)
    roster = {"system": "slurm", "clusters": "", "logs": "", "keys": "", "jobs": {}, "handed_over": False}
    record = {"store": str(site.store), "state": "queued", "script": str(script), "barren": 0, "roster": roster}
    (site.store / "status" / "driver.json").write_text(json.dumps(record | {"written": time.time()}))
    assert f"(job {job}) is queued: JobHeld" in cli("status", site.store)
    assert f"job {job} is queued" in cli("run", site.store, expect=2)
    subprocess.run(["scontrol", "release", job], check=True)
    wait_for(lambda: time.sleep(1) or not site.jobs(), 200)
    site.check_finished()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_queued_jobs_are_shown_waiting_and_go_with_the_driver(stop, site):
    run = site.start(2, job_extra_directives=["--hold"])
    wait_for(lambda: "2 jobs waiting in the queue" in site.log.read_text())
    run.send_signal(stop)
    assert run.wait() == 130
    assert site.jobs() == []


def test_after_kill_9_workers_leave_and_the_next_run_finishes(site):
    for moment in (
        lambda: list(site.folder.glob(".out.zarr.creating*")) or site.store.exists(),
        site.jobs,
        lambda: points_done(site.store),
    ):
        run = site.start(task_seconds=0.2, death_timeout=20)
        wait_for(moment)
        run.kill()
        run.wait()
        wait_for(lambda: time.sleep(0.5) or not site.jobs(), 90)
    site.check_finished(site.start())
    (site.store / "stokes_i/c.0.0.1.0.0.0.0").unlink()
    os.truncate(site.store / "stokes_v/c.0.1.0.3.0.0.0", 100)
    cli("verify", site.store, "--repair", expect=1)
    site.check_finished(site.start())
    assert not list(site.folder.rglob("*.pem"))


def test_only_the_certificate_connects_and_nothing_listens_beyond_loopback(site):
    run = site.start(task_seconds=0.3)
    site.wait_for_a_task()
    address = re.search(r"tls://[\d.:]+\d", site.log.read_text())[0]
    (key,) = site.logs.glob(".tls-*/key.pem")
    assert (key.stat().st_mode & 0o777, key.parent.stat().st_mode & 0o777) == (0o600, 0o700)
    workers = [process for process in psutil.process_iter(["cmdline"]) if str(key) in (process.info["cmdline"] or ())]
    ours = [psutil.Process(run.pid), *workers, *(child for worker in workers for child in worker.children())]
    listening = [link.laddr.ip for process in ours for link in process.net_connections() if link.status == "LISTEN"]
    assert len(listening) >= 4
    assert set(listening) == {"127.0.0.1"}
    for options in ({"address": address.replace("tls", "tcp")}, {"address": address, "security": Security.temporary()}):
        with pytest.raises((OSError, TimeoutError)):
            Client(timeout=2, set_as_default=False, **options)
    site.check_finished(run)


@pytest.mark.parametrize("command", ["run", "submit"])
def test_a_partition_that_does_not_exist(command, site):
    assert re.search(r"(?s)invalid partition.*\.log", cli(command, *site.words(queue="nowhere"), expect=2))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("import sys; sys.exit('no such module on this node')", "no such module on this node"),
        ("import gridmaser; gridmaser.__version__ = '0.0.1'", "version 0.0.1"),
        ("import gridmaser.version; gridmaser.version.code_digest = lambda: 'edited'", "digest edited"),
        (
            "import os; exists = os.path.exists; os.path.exists = lambda p: 'out.zarr/' not in str(p) and exists(p)",
            "cannot see",
        ),
    ],
    ids=["dies-at-start", "other-version", "other-code", "store-invisible"],
)
def test_unfit_workers_end_the_run_with_the_cause_and_the_log(fault, message, site):
    (site.folder / "sitecustomize.py").write_text(fault)
    shown = cli("run", *site.words(job_script_prologue=[f"export PYTHONPATH={site.folder}"]), expect=2, timeout=120)
    assert message in shown
    assert Path(re.search(r"/\S+/worker\S+\.log", shown)[0]).exists()
    assert site.jobs() == []
