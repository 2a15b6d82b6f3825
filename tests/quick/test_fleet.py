"""The fleet of worker jobs against a simulated batch system and clock."""

import itertools
import math
import random
from collections import Counter
from dataclasses import dataclass

import pytest

from gridmaser import BadInput, GridmaserError
from gridmaser.cluster.jobs.fleet import Fleet, Rules
from gridmaser.cluster.jobs.lifecycle import Trace
from gridmaser.cluster.jobs.roster import Roster
from gridmaser.cluster.jobs.waiting import describe
from gridmaser.cluster.systems.messages import Sighting
from gridmaser.cluster.systems.retrying import Outage, QueueFull

HOUR = 3600


@dataclass
class Job:
    name: str
    node: str
    submitted: float
    starts: float
    ended: str = ""
    is_held: bool = False
    is_cut_off: bool = False


class Site:
    """A batch system. Each fault is a time until which it lasts."""

    def __init__(self, workers=2, nodes=("n1", "n2", "n3"), **settings):
        self.now, self.workers, self.nodes, self.jobs, self.notes, self.calls = 0, workers, nodes, {}, [], []
        self.down = self.full = self.swallows = self.rejects = self.ignores_cancels = -1
        self.queue_wait, self.import_seconds, self.cache_seconds, self.bad, self.can_avoid = 5, 5, 0, set(), True
        self.__dict__ |= settings
        self.fleet, self.work, self.turn = Fleet(Roster(), Rules(), self.notes.append, 0), 0, itertools.count()

    def alive(self):
        return [job for job in self.jobs.values() if not job.ended]

    def connected(self):
        return [job for job in self.alive() if self.now >= job.starts + self.import_seconds and not job.is_cut_off]

    def run(self, seconds, step=1):
        for _ in range(seconds // step):
            self.now += step
            for job in self.connected():
                if job.node in self.bad:
                    job.ended = "FAILED"
            self.fleet.count_workers(Counter(job.name for job in self.connected()), self.now)
            if self.connected():
                self.fleet.worker_passed()
                self.work += step * len(self.connected())
            if command := self.fleet.next_command(self.workers, self.now):
                self.calls.append((self.now, command.verb))
                try:
                    self.answer(command)
                except GridmaserError as error:
                    self.fleet.failed(error, self.now)
        return self

    def answer(self, command):
        if self.now < self.down:
            raise Outage("The controller is down.")
        if command.verb == "submit":
            self.submit(command.jobs[0])
        elif command.verb == "find":
            self.fleet.found({job.name: number for number, job in self.jobs.items() if not job.ended}, self.now)
        elif command.verb == "cancel":
            if self.now < self.ignores_cancels:
                raise Outage("scancel failed.")
            for job in command.jobs:
                self.jobs[job.id].ended = self.jobs[job.id].ended or "CANCELLED"
            self.fleet.cancelled(self.now)
        else:
            listed = {n: job for n, job in self.jobs.items() if self.now >= job.submitted + self.cache_seconds}
            traces = {
                job.name: Trace(job.node, "no module", job.is_cut_off)
                for job in self.jobs.values()
                if job.starts <= self.now
            }
            self.fleet.polled({number: self.sighting(job) for number, job in listed.items()}, traces, self.now)

    def sighting(self, job):
        if job.ended:
            return Sighting("ended", job.ended)
        if job.is_held:
            return Sighting("stuck", "launch failed requeued held")
        return Sighting("running") if self.now >= job.starts else Sighting("waiting", "Priority")

    def submit(self, job):
        nodes = [node for node in self.nodes if node not in job.request.avoid or not self.can_avoid]
        if self.now < self.rejects or not nodes:
            raise BadInput("sbatch rejected the job")
        if self.now < self.full:
            raise QueueFull("The queue is full.")
        number = str(len(self.jobs))
        self.jobs[number] = Job(job.name, nodes[next(self.turn) % len(nodes)], self.now, self.now + self.queue_wait)
        if self.now < self.swallows:
            raise Outage("sbatch gave no answer.")
        self.fleet.submitted(number, self.now)

    def finish(self):
        self.workers = 0
        self.fleet.disband(self.now)
        while self.fleet.has_strays:
            self.run(1)
        assert self.alive() == []


def test_an_outage_is_waited_out_with_growing_pauses_for_an_hour():
    site = Site(down=3000).run(2000)
    assert "waiting for the batch system (The controller is down)" in describe(site.fleet)
    assert len(site.calls) < 2000 / 10
    assert len(site.run(1200).connected()) == 2
    site = Site(down=math.inf).run(HOUR)
    with pytest.raises(GridmaserError, match="Gave up after 3600 s"):
        site.run(100)


def test_live_workers_outlast_any_outage_and_are_cancelled_after_it():
    site = Site().run(60)
    site.alive()[0].ended, site.down = "TIMEOUT", 3 * HOUR
    assert len(site.run(2 * HOUR, step=5).connected()) == 1
    site.finish()


def test_ended_jobs_are_replaced_where_none_can_be_cancelled():
    site = Site(workers=1, ignores_cancels=math.inf)
    for _ in range(3):
        site.run(100).connected()[0].ended = "TIMEOUT"
    assert len(site.run(30).connected()) == 1


def test_a_submission_without_an_answer_leaves_no_stray_and_no_twin():
    site = Site(swallows=100).run(200)
    assert len(site.jobs) == len(site.connected()) == 2
    Site(swallows=100).run(1).finish()


def test_a_full_queue_is_waited_for_however_long_and_a_bad_one_is_not():
    assert len(Site(full=5 * HOUR).run(5 * HOUR + 100, step=10).connected()) == 2
    with pytest.raises(BadInput, match="rejected"):
        Site(rejects=math.inf).run(1)


def test_a_job_that_is_held_after_a_failed_launch_is_replaced():
    site = Site(workers=1, queue_wait=20).run(2)
    (held,) = site.alive()
    held.is_held, held.starts = True, math.inf
    assert len(site.run(60).connected()) == 1
    assert held.ended == "CANCELLED"


def test_a_job_on_a_lost_node_is_not_shown_as_starting_and_is_replaced():
    site = Site().run(60)
    site.alive()[0].is_cut_off = True
    for _ in range(80):
        assert describe(site.run(1).fleet) == ["lost touch with 1 job"]
    assert len(site.run(40).connected()) == len(site.alive()) == 2


def test_a_job_that_vanishes_from_the_queue_is_not_shown_as_starting():
    site = Site(workers=1, cache_seconds=math.inf, queue_wait=math.inf).run(10)
    assert describe(site.fleet) == ["1 job not listed in the queue"]


def test_a_day_in_the_queue_is_asked_about_once_a_minute():
    site = Site(queue_wait=24 * HOUR).run(23 * HOUR, step=10)
    assert describe(site.fleet) == ["2 jobs waiting in the queue (Priority)"]
    assert sum(time > 22 * HOUR for time, _ in site.calls) == 60
    assert len(site.run(2 * HOUR, step=10).connected()) == len(site.jobs) == 2


def test_the_next_driver_keeps_the_queued_jobs():
    site = Site(queue_wait=1000).run(500)
    site.fleet.update_roster()
    site.fleet = Fleet(site.fleet.roster, Rules(), site.notes.append, site.now, term=2)
    assert len(site.run(1100).connected()) == len(site.jobs) == 2


@pytest.mark.parametrize("settings", [{"cache_seconds": 200, "queue_wait": 250}, {"import_seconds": 600}])
def test_a_cached_queue_and_slow_imports_end_no_job(settings):
    site = Site(**settings).run(800)
    assert len(site.jobs) == len(site.connected()) == 2


def test_a_requeued_job_starts_afresh():
    site = Site(import_seconds=60).run(2000)
    site.alive()[0].starts = site.now + 1500
    assert len(site.run(1700).connected()) == len(site.jobs) == 2


def test_a_job_that_never_connects_is_replaced():
    site = Site(workers=1, import_seconds=math.inf).run(1300)
    assert [job.ended for job in site.jobs.values()] == ["CANCELLED", ""]


@pytest.mark.parametrize("can_avoid", [True, False])
def test_a_bad_node_is_named_and_the_others_go_on(can_avoid):
    site = Site(workers=1, bad={"n1"}, can_avoid=can_avoid).run(100)
    assert [job.node in ("n2", "n3") for job in site.connected()] == [True]
    assert "on n1 ended before it connected. no module" in site.notes[0]


@pytest.mark.parametrize("nodes", [["n1"], [f"n{number}" for number in range(50)]])
@pytest.mark.parametrize("workers", [1, 4])
def test_if_no_node_works_the_run_ends_soon(nodes, workers):
    with pytest.raises(BadInput, match="no module"):
        Site(workers, nodes, bad=set(nodes)).run(90)


def test_cancelled_jobs_are_no_false_starts():
    site = Site(workers=1, import_seconds=50)
    for _ in range(6):
        site.run(30).alive()[0].ended = "CANCELLED"
    assert len(site.run(100).connected()) == 1


@pytest.mark.parametrize("seed", range(60))
def test_after_any_faults_the_work_gets_done_and_no_job_is_left(seed):
    rng = random.Random(seed)
    site = Site(rng.randint(1, 5), cache_seconds=rng.choice([0, 100]), can_avoid=rng.random() < 0.5).run(60)
    for _ in range(25):
        fault, job = (
            rng.choice(["down", "full", "swallows", "rejects", "kill", "requeue", "drop", "node", "wait"]),
            rng.choice(site.alive() or [None]),
        )
        if fault in ("down", "full", "swallows", "rejects"):
            setattr(site, fault, site.now + rng.randint(1, 200))
        elif fault == "node":
            site.bad = {rng.choice(site.nodes)}
        elif fault == "wait":
            site.queue_wait = rng.choice([1, 300])
        elif job and fault == "kill":
            job.ended = rng.choice(["CANCELLED", "TIMEOUT", "NODE_FAIL"])
        elif job and fault == "requeue":
            job.starts = site.now + rng.randint(1, 300)
        elif job:
            site.fleet.drop(job.name, job.node, "frozen", site.now, unfit=False)
        site.run(rng.randint(1, 120))
        assert len(site.fleet.live()) <= site.workers
    if seed % 2:
        site.bad, before = set(), site.work
        assert site.run(1500).work > before + 500
        assert len(site.alive()) <= site.workers
    site.finish()
