"""`--cluster allocation` in a job of three nodes."""

import re
import sys
from pathlib import Path

import pytest
from helpers import ROOT, points_done, wait_for
from hosts import NODES


def queue_example(site, *options):
    """deploy/allocation.sh, with fewer cores than whole nodes have. The cluster's file serves as dask's settings."""
    site.words(1)
    site.hosts.environment["DASK_CONFIG"] = str(site.folder / "cluster.yaml")
    site.hosts.environment["PATH"] += f":{Path(sys.executable).parent}"
    script = site.folder / "allocation.sh"
    script.write_text(re.sub(r"#SBATCH --exclusive\n", "", (ROOT / "deploy" / "allocation.sh").read_text()))
    words = [f"--output={site.log}", "--open-mode=append", *options, script, site.job, "-o", site.store]
    site.hosts.on("head", "sbatch", *words, cwd=site.folder)


def nodes_used(site):
    path = site.folder / "nodes"
    return set(path.read_text().split()) if path.exists() else set()


def test_every_node_works(site):
    queue_example(site)
    site.await_words("Using 3 workers on 3 nodes")
    wait_for(lambda: nodes_used(site) == set(NODES), 200)
    assert "tls://" in site.said()
    assert [site.status()["driver"]["job"]] == site.jobs()
    site.check_finished()
    assert "Solved 120 points" in site.said()


@pytest.mark.drill
def test_a_plain_run_says_that_it_uses_one_node(site):
    command = f"{sys.executable} -m gridmaser run {site.job} -o {site.store}"
    site.hosts.on("head", "sbatch", "--nodes=3", f"--output={site.log}", f"--wrap={command} --workers 1")
    site.check_finished()
    assert "This job has 3 nodes, and this run uses one; --cluster allocation" in site.said()


@pytest.mark.drill
def test_it_uses_every_core_stops_before_its_limit_and_resumes(site):
    queue_example(site, "--cpus-per-task=2", "--time=2")
    site.await_no_jobs()
    assert "Using 6 workers on 3 nodes" in site.said()
    assert "The time limit came first" in site.said()
    assert "DUE TO TIME LIMIT" not in site.said()
    assert 0 < points_done(site.store) < site.wanted.status.size
    queue_example(site)
    site.check_finished()


@pytest.mark.drill
def test_a_lost_node_is_left_out(site):
    queue_example(site)
    wait_for(lambda: nodes_used(site) == set(NODES), 200)
    site.hosts.on("head", "ip", "link", "set", "n3", "down")
    site.check_finished()
    assert "Solved 120 points" in site.said()
