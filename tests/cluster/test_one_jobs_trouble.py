"""Trouble that one job of a submitted sweep meets on the four hosts, and that must not end or stall the sweep."""

import signal
import time

import pytest
from helpers import points_done, wait_for
from hosts import NODES

# Loaded by jobs: the driver is nearly always waiting for its scheduler.
SLOW_SCHEDULER = """
import functools, sys, time
if "gridmaser.cli.submitted_job" in sys.orig_argv:
    from distributed import Scheduler
    identity = Scheduler.identity
    Scheduler.identity = functools.wraps(identity)(lambda *words, **keys: time.sleep(1) or identity(*words, **keys))
"""


def begun(site, workers, **options):
    """The driver's job and node, and the standby, once all work."""
    site.submit(workers, **options)
    site.await_words(f", {workers} workers?\\b")
    wait_for(lambda: points_done(site.store))
    wait_for(lambda: time.sleep(0.5) or len(site.jobs("PENDING")) == 1)
    return *site.drivers()[-1], *site.jobs("PENDING")


def local_to_each_node(site, name, *mount_options):
    """A new folder, in whose place each node sees an empty disk of its own."""
    folder = site.folder / name
    folder.mkdir()
    for node in NODES:
        site.hosts.on(node, "mount", "-t", "tmpfs", *mount_options, "tmpfs", folder)
    return folder


def awaited_jobs(site):
    return site.hosts.on("head", "squeue", "-ho", "%E", "-t", "PENDING")


def test_a_driver_whose_node_lacks_the_interface_steps_down(site):
    site.hosts.on("n1", "sh", "-ec", "ip link set lan down; ip link set lan name other; ip link set other up")
    site.submit(1, interface="lan")
    site.check_finished()
    assert "The driver on n1 failed: The scheduler cannot listen" in site.said()
    assert site.drivers()[-1][1] != "n1"


@pytest.mark.drill
def test_a_lone_driver_that_is_stopped_during_a_query_goes_on(site):
    (site.folder / "sitecustomize.py").write_text(SLOW_SCHEDULER)
    begun(site, 1, job_script_prologue=[f"export PYTHONPATH={site.folder}:$PYTHONPATH"])
    frozen = site.signal(signal.SIGSTOP, containing="submitted_job")
    time.sleep(52)
    for process in frozen:
        process.resume()
    site.check_finished()
    assert len(site.drivers()) == 1


@pytest.mark.drill
def test_jobs_without_a_time_limit(site):
    begun(site, 2, job_extra_directives=["--time=UNLIMITED"])
    assert set(site.hosts.on("head", "squeue", "-ho", "%l").split()) == {"UNLIMITED"}
    site.hosts.on("head", "scancel", site.drivers()[0][0])
    site.check_finished()


@pytest.mark.drill
def test_a_full_scratch_disk_hides_no_job(site):
    scratch = local_to_each_node(site, "scratch", "-o", "size=1m")
    job, node, standby = begun(site, 2, job_script_prologue=[f"export TMPDIR={scratch}"])
    site.hosts.on(node, "sh", "-c", f"cat /dev/zero >{scratch}/filling", expect=1)
    site.hosts.on("head", "scancel", *set(site.jobs("RUNNING")) - {job})
    time.sleep(100)
    assert (site.jobs("PENDING"), len(site.jobs("RUNNING"))) == ([standby], 2)
    site.check_finished()
    assert len(list(site.logs.glob("*.sh"))) <= 6


@pytest.mark.drill
def test_the_standby_follows_the_driver_that_replaces_a_suspended_one(site):
    job, _, _ = begun(site, 2)
    site.hosts.on("head", "scontrol", "suspend", job)
    site.await_words("drives now", seconds=150, count=2)
    second = site.drivers()[1][0]
    wait_for(lambda: time.sleep(0.5) or awaited_jobs(site).split() == [f"afterany:{second}(unfulfilled)"])
    site.hosts.on("head", "scancel", second)
    site.check_finished()


@pytest.mark.drill
def test_a_standby_that_is_held_is_replaced(site):
    _, _, standby = begun(site, 1)
    site.hosts.on("head", "scontrol", "hold", standby)
    site.await_words(rf"Job {standby} is held \(JobHeld\w+\), and is replaced", seconds=200)
    wait_for(lambda: time.sleep(0.5) or site.jobs("PENDING") not in ([], [standby]))
    site.check_finished()


@pytest.mark.drill
def test_a_folder_that_nodes_do_not_see_at_once_is_no_end(site):
    keys = local_to_each_node(site, "keys")
    site.submit(1, shared_temp_directory=str(keys))
    time.sleep(25)
    (first,) = site.jobs("RUNNING")
    for node in NODES:
        site.hosts.on(node, "umount", keys)
    site.check_finished()
    assert [job for job, _ in site.drivers()] == [first]


@pytest.mark.drill
def test_a_disk_without_inodes_is_named(site):
    small = site.folder / "small"
    small.mkdir()
    site.hosts.on("head", "mount", "-t", "tmpfs", "-o", "nr_inodes=200", "tmpfs", small)
    assert "run out of inodes" in site.command("run", site.job, "-o", small / "out.zarr", "--workers", 1, expect=1)


@pytest.mark.drill
@pytest.mark.timeout(900)
def test_drivers_leave_in_good_order_on_a_signal_at_any_moment(site):
    site.open_gate()
    site.submit(2, task_seconds=2)
    for count, seconds in enumerate([0, 1, 2, 3, 5, 8, 12, 4], 1):
        site.await_words("drives now", count=count)
        time.sleep(seconds)
        if site.jobs():
            site.hosts.on("head", "scancel", site.drivers()[-1][0])
    site.check_finished()
    assert [log.read_text() for log in site.logs.glob("worker*.log") if "Timeout (" in log.read_text()] == []
