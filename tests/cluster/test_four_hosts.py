"""`run --cluster` through the faults of a real cluster. Those marked `drill` run only with `make drills`."""

import time

import pytest
from helpers import points_done, wait_for
from hosts import NODES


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
def test_a_closed_queue_is_waited_out_for_longer_than_an_outage(site):
    site.partition("State=DRAIN")
    run = site.start(1, retry_for=2)
    site.await_words("takes no more jobs for now.*Required partition not available")
    time.sleep(15)
    assert run.poll() is None
    site.partition("State=UP")
    site.check_finished(run)


@pytest.mark.drill
def test_a_point_that_outlasts_workers_that_start_at_once_fails(site):
    run = site.start(1, small=True, trouble="time.sleep(600)", walltime="00:01:00")
    assert run.wait(400) == 1
    site.check_one_point_failed("outlasted its worker's time limit")


@pytest.mark.drill
def test_workers_of_another_release_are_named_and_fail_no_point(site):
    (site.folder / "sitecustomize.py").write_text("import gridmaser.version as v; v.code_digest = lambda: 'upgraded'")
    words = site.words(1, job_script_prologue=[f"export PYTHONPATH={site.folder}"])
    assert "digest upgraded" in site.command("run", *words, expect=2)
    assert site.status()["failed"] == 0
