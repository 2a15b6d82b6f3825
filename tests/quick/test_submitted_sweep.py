"""The life of a submitted sweep, elections included, on a simulated clock."""

import math
import random

import pytest
from simulated_site import RULES, Site

from gridmaser import BadInput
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


def test_drivers_whose_workers_never_start_give_up():
    roster = Roster(sweep="abc123")
    with pytest.raises(BadInput, match="no module"):
        for term in range(1, 6):
            roster.jobs = {"own": str(term)}
            fleet = Fleet(roster, RULES, print, 0, term, own="own")
            fleet.drop("own", f"n{term}", "no module", 0, unfit=True)
            assert fleet.next_command(1, 0) is None or term < 4
            assert fleet.own_fault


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


@pytest.mark.parametrize("seed", range(100))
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
        seed=seed,
    ).submit()
    while site.run(rng.randint(10, 500)).work > 0:
        assert site.in_state("waiting", "running"), site.notes
        running, waiting = site.in_state("running"), site.in_state("waiting")
        fault = rng.choice(["down", "closed", "swallows", "kill", "kill all", "freeze", "cancel"])
        if fault in ("down", "closed", "swallows"):
            # Nothing can carry a sweep over a queue that stays closed for the whole life of its last job.
            setattr(site, fault, site.now + rng.randint(1, walltime // 5))
        elif fault == "cancel" and waiting and any(job.limit.retire_at > site.now + 280 for job in running):
            site.kill(rng.choice(waiting))
        elif running and waiting:
            # Nor over the death of its last job, before that could queue another.
            for job in running if fault == "kill all" else [rng.choice(running)]:
                if fault == "freeze":
                    job.frozen_until = site.now + rng.randint(10, 300)
                else:
                    site.kill(job)
    site.check_finished()
