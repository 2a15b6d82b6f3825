"""A user's folder on the four hosts, and the faults that can be caused there."""

import contextlib
import json
import re
import signal
import subprocess
import time

import psutil
import yaml
from helpers import COMMAND, SMALL_JOB, changed, largest_difference, points_done, wait_for, write_job

import gridmaser
from gridmaser.store.creation import ensure_store

JOB = changed(SMALL_JOB, sweep={"theta": {"start": 0, "stop": 90, "step": 10}})
THREE_TASKS = changed(SMALL_JOB, sweep={"n_e": 0, "rays": 1, "theta": [0, 10, 20]})
# Loaded by workers: each task is listed, and waits while the gate is shut. One point makes trouble.
GATED_TASKS = """
import os, socket, time
from gridmaser.sweep import clouds
from gridmaser.sweep import worker

def gated(job, chain, theta, slots, *rest):
    print(chain, theta, list(slots), file=open("{folder}/started", "a"))
    print(socket.gethostname(), file=open("{folder}/nodes", "a"))
    while len(open("{folder}/started").readlines()) > 6 and not os.path.exists("{folder}/open"):
        time.sleep(0.2)
    if theta == 0 and 1 in slots:
        {trouble}
    time.sleep({seconds})
    return clouds.solve_into(job, chain, theta, slots, *rest)

worker.solve_into = gated
"""


class Site:
    def __init__(self, hosts, folder, wanted):
        self.hosts, self.folder, self.wanted = hosts, folder, wanted
        self.job, self.store, self.log = write_job(folder / "job.toml", JOB), folder / "out.zarr", folder / "run.log"
        self.logs = folder / "out.zarr.logs"

    def words(self, workers, task_seconds=0, trouble="pass", small=False, **options):
        if small:
            write_job(self.job, THREE_TASKS)
            self.open_gate()
        gate = GATED_TASKS.format(folder=self.folder, seconds=task_seconds, trouble=trouble)
        (self.folder / "gate.py").write_text(gate)
        settings = {"cores": 1, "memory": "2GB", "walltime": "00:20:00"}
        settings["worker-extra-args"] = ["--preload", str(self.folder / "gate.py")]
        settings |= {name.replace("_", "-"): value for name, value in options.items()}
        (self.folder / "cluster.yaml").write_text(yaml.safe_dump({"jobqueue": {"slurm": settings}}))
        return [self.job, "-o", self.store, "--cluster", self.folder / "cluster.yaml", "--workers", workers]

    def command(self, *words, **options):
        return self.hosts.on("head", *COMMAND, *words, cwd=self.folder, **options)

    def submit(self, workers=3, **options):
        return self.command("submit", *self.words(workers, **options))

    def start(self, workers=3, command="run", **options):
        words = self.hosts.words("head", *COMMAND, command, *self.words(workers, **options))
        with open(self.log, "w") as log:
            return subprocess.Popen(words, env=self.hosts.environment, cwd=self.folder, stdout=log, stderr=log)

    def status(self):
        return json.loads(self.command("status", self.store, "--json", expect=None))

    def said(self):
        return "".join(log.read_text() for log in (self.log, *self.logs.glob("driver*.log")) if log.exists())

    def await_words(self, pattern, seconds=120, count=1):
        wait_for(lambda: time.sleep(0.3) or len(re.findall(pattern, self.said())) >= count, seconds)

    def drivers(self):
        """The job and the node of each, in turn."""
        return re.findall(r"Job (\d+) on (\w+) drives now", self.said())

    def jobs(self, states="PENDING,RUNNING"):
        return self.hosts.on("head", "squeue", "-ho", "%i", "-t", states).split()

    def await_no_jobs(self, seconds=400):
        wait_for(lambda: time.sleep(1) or not self.jobs(), seconds)

    def partition(self, change):
        self.hosts.on("head", "scontrol", "update", "PartitionName=open", change)

    def imitate(self, program, body):
        """Put a script in front of a program, for all that is started from now on."""
        (self.folder / "bin").mkdir(exist_ok=True)
        (self.folder / "bin" / program).write_text(f"#!/bin/sh\n{body}\n")
        (self.folder / "bin" / program).chmod(0o755)
        self.hosts.environment["PATH"] = f"{self.folder}/bin:{self.hosts.environment['PATH']}"

    def hide_store_from(self, *nodes):
        ensure_store(self.store, gridmaser.Job(JOB), workers=3)
        for node in nodes:
            self.hosts.on(node, "mount", "-t", "tmpfs", "tmpfs", self.store)

    def signal(self, number, node=None, containing="python"):
        """Send a signal to all that jobs run on a node, or on all nodes, and return those processes."""
        found = []
        for process in self.hosts.processes(node):
            with contextlib.suppress(psutil.Error):
                if containing in " ".join(process.cmdline()) and "SLURM_JOB_ID" in process.environ():
                    found.append(process)
        assert found
        for process in found:
            with contextlib.suppress(psutil.Error):
                process.send_signal(number)
        return found

    def freeze_a_worker(self):
        for process in self.hosts.processes():
            with contextlib.suppress(psutil.Error):
                if "spawn_main" in " ".join(process.cmdline()):
                    return process.send_signal(signal.SIGSTOP)
        raise AssertionError("no worker runs")

    def open_gate(self):
        (self.folder / "open").touch()

    def check_finished(self, run=None, seconds=400):
        self.open_gate()
        if run is None:
            self.await_no_jobs(seconds)
        else:
            assert run.wait(seconds) == 0, self.said()
        assert self.jobs() == []
        assert points_done(self.store) == self.wanted.status.size, self.said()
        assert largest_difference(gridmaser.open_sweep(self.store), self.wanted) < 6e-10
        assert not list(self.folder.rglob("*.pem"))

    def check_one_point_failed(self, cause):
        self.await_no_jobs()
        status = self.status()
        assert (status["done"], status["failed"], status["driver"]) == (8, 1, None)
        # The whole task's try is one. A try that began late in its job counts as less than one.
        tries = 1 + (self.folder / "started").read_text().count(") 0 [1]\n")
        assert tries == 3 or (tries == 4 and "outlasted" in cause)
        assert re.match(f"{tries} times, .*{cause}", status["failures"][0]["reason"]), status["failures"][0]
