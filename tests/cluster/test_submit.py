"""Submitted sweeps on four hosts. Those marked `drill` take minutes each, and run only with `make drills`."""

import re
import shutil
import signal
import time

import pytest
from helpers import ROOT, points_done, snapshot, wait_for

MINUTE = "00:01:00"
MEMORY_KILLS = {
    "JobAcctGatherType": "jobacct_gather/linux",
    "JobAcctGatherParams": "OverMemoryKill",
    "JobAcctGatherFrequency": 2,
}


def test_a_sweep_outlives_all_its_running_jobs(site):
    site.submit(2)
    site.await_words("2 workers")
    wait_for(lambda: points_done(site.store))
    assert len(site.drivers()) == 1
    assert (len(site.jobs("RUNNING")), len(site.jobs("PENDING"))) == (2, 1)
    (standby,) = site.jobs("PENDING")
    driver = site.status()["driver"]
    assert (driver["state"], driver["job"], driver["host"]) == ("running", *site.drivers()[0])
    site.signal(signal.SIGKILL)
    site.check_finished()
    assert [job for job, _ in site.drivers()[1:]] == [standby]
    assert site.status()["driver"] is None


def test_healthy_jobs_go_on_when_the_queue_is_closed_at_a_hand_over(site):
    site.submit(2)
    site.await_words("2 workers")
    site.partition("State=DRAIN")
    (first,) = [job for job, _ in site.drivers()]
    (other,) = set(site.jobs("RUNNING")) - {first}
    site.hosts.on("head", "scancel", first)
    site.await_words("points, .*Required partition not available")
    assert other in site.jobs("RUNNING")
    site.partition("State=UP")
    wait_for(lambda: time.sleep(0.5) or len(site.jobs()) == 3)
    site.check_finished()


@pytest.mark.parametrize("slurm_settings", [{"partition": "MaxTime=10"}])
def test_an_impossible_request_is_refused_at_once(site):
    for command, options, cause in (
        ("submit", {"walltime": "00:05:00", "job_extra_directives": ["--tmp=9T"]}, "Temporary disk specification"),
        ("submit", {}, "can never start it: PartitionTimeLimit"),
        ("run", {}, "can never start it: PartitionTimeLimit"),
    ):
        assert cause in site.command(command, *site.words(2, **options), expect=2, timeout=100)
        assert site.jobs() == []


@pytest.mark.drill
def test_submit_waits_for_a_closed_queue_until_it_opens_or_the_sweep_is_cancelled(site):
    site.partition("State=DRAIN")
    for attempt in ("cancelled", "finished"):
        submit = site.start(1, command="submit")
        site.await_words("for as long as that lasts")
        assert re.search("is queued: submit waits .*partition not available", site.command("status", site.store))
        if attempt == "cancelled":
            site.command("cancel", site.store)
            assert submit.wait(30) == 130
    site.partition("State=UP")
    assert submit.wait(60) == 0
    site.check_finished()


@pytest.mark.drill
@pytest.mark.timeout(900)
def test_jobs_that_wait_as_long_as_they_run_finish_the_sweep(site):
    site.open_gate()
    site.submit(2, task_seconds=2, walltime=MINUTE, job_extra_directives=["--begin=now+60"])
    site.check_finished(seconds=800)
    assert len(site.drivers()) >= 2
    assert "--exclude" not in site.said()
    assert "ended before it connected" not in site.said()


@pytest.mark.drill
@pytest.mark.parametrize("slurm_settings", [{"partition": "OverSubscribe=EXCLUSIVE"}])
def test_whole_nodes_and_as_many_jobs_as_nodes(site):
    site.open_gate()
    site.submit(3, task_seconds=3, walltime=MINUTE)
    site.check_finished()
    assert len(site.drivers()) >= 2


@pytest.mark.drill
def test_a_limit_on_submitted_jobs_leaves_room_for_the_standby(site):
    # Slurm's own limits need its database.
    refusal = "echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1"
    site.imitate("sbatch", f'if [ "$(squeue -ht PD,R | wc -l)" -ge 3 ]; then {refusal}; fi; exec /usr/bin/sbatch "$@"')
    site.open_gate()
    assert "stands by" in site.submit(6, task_seconds=2.5, walltime=MINUTE, retry_for=5)
    site.check_finished()
    assert len(site.drivers()) >= 2


@pytest.mark.drill
def test_where_nodes_may_not_submit_status_says_to_submit_again(site):
    refusal = "echo 'sbatch: error: Batch job submission failed: Access/permission denied' >&2; exit 1"
    site.imitate("sbatch", f'if [ "$(hostname)" != head ]; then {refusal}; fi; exec /usr/bin/sbatch "$@"')
    site.open_gate()
    site.submit(1, task_seconds=3, walltime=MINUTE)
    site.await_words("submit again when these have ended")
    site.await_no_jobs()
    assert len(site.drivers()) == 2
    assert 0 < points_done(site.store) < site.wanted.status.size
    assert re.search("is gone: .*permission denied.*submit again", site.command("status", site.store))
    site.submit(1)
    site.check_finished()


@pytest.mark.drill
def test_an_sbatch_that_answers_late_leaves_no_stray(site):
    site.imitate("sbatch", '/usr/bin/sbatch "$@"; [ "$(hostname)" = head ] || sleep 45')
    site.open_gate()
    site.submit(2, task_seconds=2.5, walltime=MINUTE)
    site.check_finished()
    assert len(site.drivers()) >= 2


@pytest.mark.drill
@pytest.mark.parametrize("slurm_settings", [{"partition": "MaxTime=1"}])
def test_a_shorter_limit_than_was_asked_for_counts(site):
    site.open_gate()
    site.submit(1, task_seconds=1.2, job_extra_directives=["--time-min=1"])
    site.check_finished()
    assert "steps down: its time limit came" in site.said()
    assert not any("DUE TO TIME LIMIT" in log.read_text() for log in site.logs.glob("*.log"))


@pytest.mark.drill
@pytest.mark.parametrize("slurm_settings", [MEMORY_KILLS])
@pytest.mark.parametrize("command", ["run", "submit"])
def test_a_point_that_is_killed_for_memory_fails_after_three_tries(command, site):
    # dask's own limit is out of the way, so that Slurm acts first. It kills the driver of a submitted sweep too.
    hog = "held = b'x' * 1_500_000_000; time.sleep(600)"
    prologue = ["export DASK_DISTRIBUTED__WORKER__MEMORY__TERMINATE=False"]
    words = site.words(1, small=True, trouble=hog, job_mem="1200M", job_script_prologue=prologue)
    site.command(command, *words, expect=1 if command == "run" else 0)
    site.check_one_point_failed("its job was killed for using too much memory")


@pytest.mark.drill
def test_a_point_that_outlasts_its_drivers_fails_after_three_tries(site):
    site.submit(1, small=True, trouble="time.sleep(600)", walltime=MINUTE)
    site.check_one_point_failed("outlasted its worker's time limit")


@pytest.mark.drill
@pytest.mark.parametrize("workers", [1, 3])
def test_a_job_that_is_held_after_a_failed_launch_is_replaced(workers, site):
    node = "n1" if workers == 1 else "n3"
    site.imitate("prolog", f'[ "$SLURMD_NODENAME" != {node} ]')
    site.hosts.configure(Prolog=site.folder / "bin" / "prolog")
    site.hosts.on("head", "scontrol", "reconfigure")
    shown = site.submit(workers)
    site.await_words(f", {workers} workers?\n")
    assert node in site.hosts.on("head", "sinfo", "--list-reasons")
    assert workers == 1 or "is held (launch failed requeued held), and is replaced" in shown + site.said()
    site.check_finished()


@pytest.mark.drill
def test_a_frozen_driver_is_replaced_and_writes_nothing_when_it_wakes(site):
    site.submit(2)
    site.await_words("2 workers")
    wait_for(lambda: points_done(site.store))
    frozen = site.signal(signal.SIGSTOP, site.drivers()[0][1])
    site.await_words("drives now", seconds=120, count=2)
    site.await_words("Worker logs are in", count=2)
    time.sleep(10)
    before = snapshot(site.store / "stokes_i")
    for process in frozen:
        process.resume()
    wait_for(lambda: any("has taken" in log.read_text() for log in site.logs.glob("worker*.log")))
    assert snapshot(site.store / "stokes_i") == before
    assert site.status()["driver"]["job"] == site.drivers()[1][0]
    site.check_finished()
    assert len(site.drivers()) == 2


@pytest.mark.drill
@pytest.mark.parametrize("lost", ["driver", "worker"])
def test_a_node_that_loses_the_network(lost, site):
    site.submit(2)
    site.await_words("2 workers")
    wait_for(lambda: points_done(site.store))
    (first,) = site.drivers()
    nodes = site.hosts.on("head", "squeue", "-ho", "%N", "-t", "RUNNING").split()
    node = first[1] if lost == "driver" else next(name for name in nodes if name != first[1])
    heard = len(site.said())
    site.hosts.on("head", "ip", "link", "set", node, "down")
    if lost == "driver":
        site.await_words("drives now", seconds=200, count=2)
    else:
        site.await_words("lost touch with 1 job|has not answered")
        assert "starting" not in site.said()[heard:].partition("lost touch")[0]
    site.await_words("is replaced|is dropped|ended before", seconds=200)
    site.hosts.on("head", "ip", "link", "set", node, "up")
    site.check_finished()


@pytest.mark.drill
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"worker_extra_args": ["--preload", "no_such_module"]}, "no_such_module"),
        ({"trouble": "os.system('scancel $SLURM_JOB_ID'); time.sleep(60)"}, "10 drivers in a row solved no point"),
    ],
    ids=["no-worker-starts", "each-driver-is-cancelled"],
)
def test_a_hopeless_sweep_stops_queueing_and_says_why(options, cause, site):
    site.submit(1, small=True, **options)
    site.await_no_jobs(800)
    driver = site.status()["driver"]
    assert driver["state"] == "gone"
    assert cause in driver["why"]
    assert len(list(site.logs.glob("*.sh"))) <= 13


@pytest.mark.drill
def test_a_sweep_goes_on_after_an_upgrade_and_fails_no_point(site):
    installed = shutil.copytree(ROOT / "gridmaser", site.folder / "installed" / "gridmaser")
    site.hosts.environment["PYTHONPATH"] = str(installed.parent)
    site.submit(2, walltime="00:02:00")
    site.await_words("2 workers")
    with open(installed / "version.py", "a") as file:
        file.write("# The next release.\n")
    site.hosts.on("head", "scancel", *set(site.jobs("RUNNING")) - {site.drivers()[0][0]})
    site.await_words("has other code than the driver")
    site.await_words("drives now", seconds=200, count=2)
    site.check_finished()


@pytest.mark.drill
def test_a_node_without_the_store_never_drives(site):
    site.hide_store_from("n1")
    site.submit(1)
    site.check_finished()
    assert "n1" not in [node for _, node in site.drivers()]
    assert any("cannot see the store" in log.read_text() for log in site.logs.glob("worker*.log"))


@pytest.mark.drill
@pytest.mark.timeout(900)
def test_an_outage_that_spans_a_hand_over(site):
    site.command("submit", *site.words(2, cores=2, memory="4GB", walltime="00:02:00"), umask=0o027)
    site.await_words("2 workers")
    time.sleep(max(0, site.status()["driver"]["job_seconds_left"] - 20))
    site.hosts.stop_controller()
    time.sleep(60)
    site.hosts.start_controller()
    site.await_words("drives now", seconds=300, count=2)
    site.check_finished()
    assert {path.stat().st_mode & 0o777 for path in site.store.glob("stokes_i/c.*")} == {0o640}
