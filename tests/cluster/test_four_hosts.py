"""Faults of a real cluster. Those marked `drill` take minutes each, and run only with `make drills`."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
import pytest
import yaml
from helpers import (
    COMMAND,
    SMALL_JOB,
    changed,
    largest_difference,
    points_done,
    skip_unless_required,
    wait_for,
    write_job,
)
from hosts import NODES, Hosts

import gridmaser
from gridmaser.store.creation import ensure_store

JOB = changed(SMALL_JOB, sweep={"theta": {"start": 0, "stop": 90, "step": 10}})
# Loaded by workers: each task is listed, and waits while the gate is shut.
GATED_TASKS = """
import os, time
from gridmaser.sweep import clouds, worker

def gated(job, chain, theta, *rest):
    print(chain, theta, file=open("{folder}/started", "a"))
    while len(open("{folder}/started").readlines()) > 6 and not os.path.exists("{folder}/open"):
        time.sleep(0.2)
    time.sleep({seconds})
    return clouds.solve_into(job, chain, theta, *rest)

worker.solve_into = gated
"""


class Site:
    def __init__(self, hosts, folder, wanted):
        self.hosts, self.folder, self.wanted = hosts, folder, wanted
        self.job, self.store, self.log = write_job(folder / "job.toml", JOB), folder / "out.zarr", folder / "run.log"

    def words(self, workers, task_seconds=0, **options):
        (self.folder / "gate.py").write_text(GATED_TASKS.format(folder=self.folder, seconds=task_seconds))
        settings = {"cores": 1, "memory": "2GB", "walltime": "00:20:00"}
        settings["worker-extra-args"] = ["--preload", str(self.folder / "gate.py")]
        settings |= {name.replace("_", "-"): value for name, value in options.items()}
        (self.folder / "cluster.yaml").write_text(yaml.safe_dump({"jobqueue": {"slurm": settings}}))
        return [self.job, "-o", self.store, "--cluster", self.folder / "cluster.yaml", "--workers", workers]

    def command(self, *words, **options):
        return self.hosts.on("head", *COMMAND, *words, cwd=self.folder, **options)

    def start(self, workers=3, **options):
        words = self.hosts.words("head", *COMMAND, "run", *self.words(workers, **options))
        with open(self.log, "w") as log:
            return subprocess.Popen(words, env=self.hosts.environment, cwd=self.folder, stdout=log, stderr=log)

    def said(self):
        return "".join(log.read_text() for log in (self.log, *self.folder.glob("*.logs/driver*.log")) if log.exists())

    def await_words(self, pattern, seconds=120, count=1):
        wait_for(lambda: time.sleep(0.3) or len(re.findall(pattern, self.said())) >= count, seconds)

    def jobs(self, name="dask-worker,dask-worker-driver"):
        return self.hosts.on("head", "squeue", "-ho", "%i", "-t", "PENDING,RUNNING", "-n", name).split()

    def hide_store_from(self, *nodes):
        ensure_store(self.store, gridmaser.Job(JOB))
        for node in nodes:
            self.hosts.on(node, "mount", "-t", "tmpfs", "tmpfs", self.store)

    def freeze_a_worker(self):
        for process in self.hosts.processes():
            with contextlib.suppress(psutil.Error):
                if "spawn_main" in " ".join(process.cmdline()):
                    return process.send_signal(signal.SIGSTOP)
        raise AssertionError("no worker runs")

    def check_finished(self, run=None):
        (self.folder / "open").touch()
        assert run is None or run.wait(300) == 0, self.said()
        wait_for(lambda: time.sleep(1) or run or not self.jobs(), 400)
        assert self.jobs() == []
        assert points_done(self.store) == self.wanted.status.size, self.said()
        assert largest_difference(gridmaser.open_sweep(self.store), self.wanted) < 6e-10


@pytest.fixture
def site(tmp_path, shared_store):
    programs = (shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin") for name in ("slurmctld", "munged", "ip"))
    if not all(programs) or subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        skip_unless_required("The four hosts need Slurm, iproute2 and the right to make namespaces")
    wanted = gridmaser.open_sweep(shared_store("cluster", JOB))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        hosts = Hosts(Path(folder))
        try:
            hosts.start()
            yield (made := Site(hosts, tmp_path, wanted))
            print(made.said())
        finally:
            hosts.stop()


def test_a_node_without_the_store_and_one_on_loopback_are_dropped_by_name(site):
    site.hide_store_from("n3")
    site.hosts.resolve("n2", n2="127.0.1.1")
    run = site.start()
    site.await_words(r"on n3 (cannot see|failed a task)")
    site.await_words(r"on n2 cannot be reached at 127.0.1.1.*/etc/hosts.*`interface`")
    site.check_finished(run)


def test_if_no_node_sees_the_store_the_run_ends(site):
    site.hide_store_from(*NODES)
    assert "cannot see" in site.command("run", *site.words(3), expect=2, timeout=200)
    assert site.jobs() == []


def test_queued_workers_keep_their_place_through_a_hand_over(site):
    site.command("submit", *site.words(2, queue="closed"), "--driver-queue", "open", "--driver-walltime", "00:01:00")
    site.await_words("2 jobs waiting in the queue")
    queued = site.jobs("dask-worker")
    assert re.search(r"is running: .*waiting in the queue \(PartitionDown\)", site.command("status", site.store))
    site.await_words("Worker logs are in", count=2)
    assert site.jobs("dask-worker") == queued
    site.hosts.on("head", "scontrol", "update", "PartitionName=closed", "State=UP")
    site.check_finished()
    assert len(list(site.folder.glob("*.logs/worker*.sh"))) == 2


@pytest.mark.drill
def test_a_driver_on_a_node_without_the_store_moves(site):
    site.hide_store_from("n1")
    site.command("submit", *site.words(1))
    site.check_finished()
    assert "n1 cannot see the store" in site.said()


@pytest.mark.drill
def test_a_full_controller_holds_up_no_live_worker(site):
    site.hosts.stop_controller()
    site.hosts.configure(MaxJobCount=4, MinJobAge=2)
    site.hosts.start_controller()
    run = site.start(6)
    site.await_words("unable to accept job", seconds=200)
    site.check_finished(run)


@pytest.mark.drill
def test_a_signal_acts_at_once_beside_a_frozen_worker(site):
    run = site.start(2)
    wait_for(lambda: points_done(site.store))
    site.freeze_a_worker()
    run.terminate()
    began = time.monotonic()
    assert run.wait() == 130
    print(f"SIGTERM took {time.monotonic() - began:.1f} s")
    assert site.jobs() == []


@pytest.mark.drill
def test_jobs_that_a_cache_hides_and_that_start_slowly_are_kept(site):
    (site.folder / "squeue").write_text("#!/bin/sh\n")
    (site.folder / "squeue").chmod(0o755)
    (site.folder / "sitecustomize.py").write_text(
        "import sys, time\ntime.sleep(45 * ('spawn_main' in str(sys.orig_argv)))"
    )
    path = site.hosts.environment["PATH"]
    site.hosts.environment["PATH"] = f"{site.folder}:{path}"
    run = site.start(2, job_script_prologue=[f"export PYTHONPATH={site.folder}:$PYTHONPATH"])
    site.hosts.environment["PATH"] = path
    site.check_finished(run)
    assert len(list(site.folder.glob("*.logs/worker*.sh"))) == 2


@pytest.mark.drill
def test_a_requeued_worker_works_again(site):
    run = site.start(1)
    wait_for(lambda: points_done(site.store))
    site.hosts.on("head", "scontrol", "requeue", *site.jobs())
    site.check_finished(run)
    assert len(list(site.folder.glob("*.logs/worker*.sh"))) == 1


@pytest.mark.drill
def test_a_frozen_worker_is_dropped_and_a_busy_one_is_not(site):
    run = site.start(2)
    site.await_words("2 workers")
    wait_for(lambda: points_done(site.store))
    site.freeze_a_worker()
    site.await_words("has not answered", seconds=120)
    time.sleep(20)
    site.check_finished(run)
    assert site.said().count("It is dropped") == 1


@pytest.mark.drill
def test_workers_that_retire_together_repeat_no_finished_task(site):
    site.check_finished(site.start(3, walltime="00:01:00", task_seconds=4))
    started, retired = (
        (site.folder / "started").read_text().splitlines(),
        len(list(site.folder.glob("*.logs/*.sh"))) - 3,
    )
    assert retired >= 3
    # Only the task that a worker had under way.
    assert len(started) - len(set(started)) <= retired


@pytest.mark.drill
@pytest.mark.timeout(900)
def test_a_submitted_sweep_meets_an_outage_a_bad_node_a_frozen_worker_and_two_hand_overs(site):
    site.hide_store_from("n3")
    site.command("submit", *site.words(3), "--driver-walltime", "00:03:00", umask=0o027)
    site.await_words("on n3 (cannot see|failed a task)")
    wait_for(lambda: points_done(site.store))
    site.await_words("3 workers\n")
    time.sleep(5)
    site.freeze_a_worker()
    site.await_words("has not answered")
    # The outage spans the first hand-over.
    time.sleep(max(0, json.loads(site.command("status", site.store, "--json"))["driver"]["job_seconds_left"] - 30))
    site.hosts.stop_controller()
    time.sleep(60)
    site.hosts.start_controller()
    site.await_words("its successor is job", seconds=300, count=2)
    site.check_finished()
    assert "Trying again" in site.said()
    assert {path.stat().st_mode & 0o777 for path in site.store.glob("stokes_i/c.*")} == {0o640}
