"""The life of a submitted sweep, elections included, on a simulated clock."""

import math
import os
import random

import pytest
from simulated_site import RULES, Site

from gridmaser.cluster.jobs.fleet import Fleet
from gridmaser.cluster.jobs.roster import Roster
from gridmaser.cluster.jobs.waiting import describe
from gridmaser.store.ownership import Owner
from gridmaser.sweep.submitted.election import Candidate, Decision


def test_on_an_idle_cluster_one_job_waits_and_no_more_run_than_were_asked_for():
    site = Site(work=10_000).submit().run(100)
    assert (len(site.in_state("running")), len(site.in_state("waiting")), len(site.drivers)) == (3, 1, 1)
    site.check_finished()
    assert site.most_at_once == 3
    assert site.longest_idle < 10
    assert site.now < 1.1 * 10_000 / 3


@pytest.mark.parametrize(
    "settings",
    [
        {"waits": (600, 600)},
        {"waits": (0, 6000)},
        {"most_running": 3},
        {"most_running": 1},
        {"most_jobs": 2},
        {"most_jobs": 3, "workers": 8, "waits": (600, 600)},
        {"reply_seconds": 45},
        {"takes_dependencies": False, "waits": (900, 900)},
    ],
    ids=str,
)
def test_a_busy_or_strict_site_only_slows_a_sweep(settings):
    site = Site(work=6000, **settings).submit().check_finished()
    assert len(site.drivers) > 2
    assert site.longest_idle < 10


def test_jobs_that_retire_together_are_replaced_together():
    site = Site(workers=4, work=math.inf, waits=(600, 600)).submit().run(600 + 600 + 600 + 60)
    assert len(site.in_state("running")) == 4


def test_when_all_running_jobs_are_killed_the_standby_takes_over():
    site = Site().submit().run(100)
    (standby,) = site.in_state("waiting")
    for job in site.in_state("running"):
        site.kill(job)
    site.run(30)
    assert site.drivers[1:] == [standby]
    site.check_finished()


def test_the_job_with_most_time_left_takes_over():
    site = Site(work=math.inf).submit().run(400)
    site.kill(next(job for job in site.in_state("running") if not job.driver and job is not site.jobs[0]))
    site.run(60)
    youngest = max(site.in_state("running"), key=lambda job: job.limit.began)
    site.in_state("waiting")[0].wait = 1000
    site.kill(site.drivers[0])
    assert site.run(30).drivers[1:] == [youngest]


def test_a_frozen_driver_is_replaced_and_comes_back_as_a_worker():
    site = Site(work=math.inf).submit().run(60)
    site.jobs[int(site.owner.job)].frozen_until = site.now + 100
    first = site.drivers[0]
    assert len(site.run(60).drivers) == 1
    assert len(site.run(120).drivers) == 2
    assert (first.state, first.driver, first.serves) == ("running", None, site.owner.term)


def test_a_cache_of_a_minute_deposes_no_living_driver():
    site = Site(workers=8, work=3000, cache_seconds=60).submit().check_finished()
    assert len(site.drivers) == 1


def test_a_queue_that_is_closed_at_a_hand_over_costs_no_running_job():
    site = Site().submit().run(60)
    site.closed = site.now + 300
    site.kill(site.drivers[0])
    healthy = site.in_state("running")
    assert set(healthy) <= set(site.run(200).in_state("running"))
    assert "The queue takes no more jobs" in describe(site.drivers[1].driver.fleet)[-1]
    site.check_finished()


@pytest.mark.parametrize("second", range(0, 60, 6))
def test_under_a_limit_no_other_job_takes_the_place_of_a_lost_standby(second):
    site = Site(workers=4, most_jobs=2).submit().run(200 + second)
    site.kill(*site.in_state("waiting"))
    assert len(site.run(120).in_state("waiting")) == 1


def test_where_nodes_may_not_submit_the_queued_jobs_do_what_they_can():
    site = Site(nodes_may_submit=False).submit().run()
    assert len(site.jobs) == 4
    assert site.work == pytest.approx(3000 - 4 * 540, abs=100)
    assert "permission denied" in site.roster.refusal
    site.submit().check_finished()


def test_a_driver_whose_workers_never_start_still_queues_a_standby_elsewhere():
    roster = Roster(sweep="abc123")
    for term in range(1, 12):
        roster.jobs = {"own": str(term)}
        fleet = Fleet(roster, RULES, print, 0, term, own="own")
        fleet.drop("own", f"n{term}", "no module", 0, unfit=True)
        (standby,) = fleet.next_command(1, 60).jobs
        fleet.update_roster()
        assert (fleet.own_fault, standby.request.after, len(standby.request.avoid)) == ("no module", str(term), term)


@pytest.mark.parametrize("is_pbs", [False, True])
def test_a_job_without_a_time_limit_drives(is_pbs):
    assert len(Site(walltime=math.inf, is_pbs=is_pbs).submit().check_finished().drivers) == 1


@pytest.mark.parametrize("workers", [1, 3])
def test_on_pbs_a_sweep_outlives_a_first_job_that_is_deleted_in_the_queue(workers):
    site = Site(workers=workers, is_pbs=True, waits=(100, 100)).submit()
    site.kill(site.jobs[0])
    site.check_finished()


def test_on_pbs_the_spare_job_does_not_run_beside_the_first():
    site = Site(workers=1, is_pbs=True).submit().run(30)
    (running,), (standby,) = site.in_state("running"), site.in_state("waiting")
    assert standby.after is running


@pytest.mark.parametrize("most_jobs", [3, math.inf])
@pytest.mark.parametrize("is_pbs", [False, True])
def test_the_standby_waits_for_the_present_driver_when_the_last_is_suspended(is_pbs, most_jobs):
    site = Site(workers=2, work=math.inf, is_pbs=is_pbs, most_jobs=most_jobs).submit().run(60)
    site.suspend(site.drivers[0], 100_000)
    site.run(240)
    assert [job.after for job in site.in_state("waiting")] == [site.drivers[1]]
    assert len(site.run(3000).drivers) > 4


def test_a_held_job_is_replaced_once_the_sweep_has_begun():
    site = Site(workers=1, work=math.inf, waits=(50, 50)).submit()
    site.jobs[0].is_held = True
    assert len(site.run(1000).jobs) == 2
    site.jobs[0].is_held = False
    site.run(100).jobs[1].is_held = True
    assert (site.run(200).jobs[1].state, len(site.can_start())) == ("ended", 1)


@pytest.mark.parametrize("is_pbs", [False, True])
def test_answers_that_list_nothing_cancel_no_job_and_queue_no_copies(is_pbs):
    site = Site(work=math.inf, walltime=3600, is_pbs=is_pbs).submit().run(100)
    (standby,) = site.in_state("waiting")
    site.kill(next(job for job in site.in_state("running") if not job.driver))
    site.blank, jobs = site.now + 280, len(site.jobs)
    site.run(270)
    assert standby.state == "waiting"
    assert len(site.jobs) <= jobs + 1
    assert len(site.run(400).in_state("running")) == 3


@pytest.mark.parametrize(("is_cut_off", "decision"), [(True, Decision.CLAIM), (False, Decision.END_JOB)])
def test_a_job_that_cannot_work_for_a_living_driver_does_not_sit_idle(is_cut_off, decision):
    class View:
        def seconds_stranded(self, driver):
            return now

        def is_cut_off(self, driver):
            return is_cut_off

    candidate, decisions = Candidate(View()), []
    for now in range(20):
        decisions.append(candidate.decide(Owner(1, beat=now // 3), now, 3600, 3000))
    assert set(decisions[:10]) == {Decision.WAIT}
    assert decisions[-1] is decision


# The last three have a limit of two jobs, and a spare one that starts as the driver leaves.
@pytest.mark.parametrize("seed", [*range(int(os.environ.get("GRIDMASER_SITES", 100))), 298, 520, 1257])
def test_a_random_site_finishes_the_sweep_and_leaves_no_job(seed):
    rng = random.Random(seed)
    walltime, workers = rng.choice([300, 600, 1200]), rng.randint(1, 6)
    site = Site(
        workers=workers,
        work=2 * walltime * workers,
        walltime=walltime,
        waits=(0, rng.choice([0, walltime, 2 * walltime])),
        most_running=rng.choice([1, 3, math.inf]),
        most_jobs=rng.choice([2, 4, math.inf]),
        reply_seconds=rng.choice([0, 0, 9, 30]),
        cache_seconds=rng.choice([0, 30, 60]),
        is_pbs=seed % 3 == 1,
        seed=seed,
    ).submit()
    faults = ["down", "closed", "swallows", "kill", "kill all", "freeze", "cancel"]
    if seed != 1257:
        faults += ["blank", "suspend", "hold", "error"]
    while site.run(rng.randint(10, 500)).work > 0:
        assert site.in_state("waiting", "running"), site.notes
        assert site.now < 200_000, site.notes
        cause_trouble(site, rng.choice(faults), rng)
    site.check_finished()


def cause_trouble(site, fault, rng):
    running, waiting = list(filter(site.is_awake, site.in_state("running"))), site.in_state("waiting")
    if fault in ("down", "closed", "swallows", "blank"):
        # Nothing can carry a sweep over a queue that stays closed for the whole life of its last job.
        setattr(site, fault, site.now + rng.randint(1, site.walltime // 5))
    elif fault in ("cancel", "hold"):
        # Nor over the loss of its last job, before another could take that one's place.
        has_time = any(job.limit.retire_at > max(site.now, job.frozen_until) + 280 for job in running)
        if waiting and has_time and fault == "cancel":
            site.kill(rng.choice(waiting))
        elif waiting and has_time and not site.is_pbs:
            rng.choice(waiting).is_held = True
    elif running and site.can_start():
        for job in running if fault == "kill all" else [rng.choice(running)]:
            if fault == "freeze":
                job.frozen_until = site.now + rng.randint(10, 300)
            elif fault == "suspend":
                site.suspend(job, rng.randint(10, 3000))
            elif fault == "error":
                job.fails_at = site.now
            else:
                site.kill(job)
