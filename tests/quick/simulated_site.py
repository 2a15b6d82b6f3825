"""A whole submitted sweep on a simulated clock.

The real `Fleet` commands a simulated batch system, and the real `Candidate` of each job decides its elections.
Workers, the store's files and their caches are simulated. PBS behaves as OpenPBS 23.06 did when it was recorded.
"""

import copy
import math
import random
from dataclasses import dataclass, field, replace

from gridmaser import BadInput, GridmaserError
from gridmaser.cluster.jobs.fleet import Fleet, Rules
from gridmaser.cluster.jobs.lifecycle import State, Trace
from gridmaser.cluster.jobs.roster import Roster
from gridmaser.cluster.systems.messages import Sighting
from gridmaser.cluster.systems.retrying import JobLimit, Outage, QueueFull
from gridmaser.cluster.systems.time_limit import TimeLimit
from gridmaser.store.ownership import Owner
from gridmaser.sweep.submitted.election import Candidate, Decision

STEP = 3
RULES = Rules(keeps_standby=True)


@dataclass(eq=False)
class Job:
    id: str
    name: str
    after: "Job | None"
    wait: float
    state: str = "waiting"
    limit: TimeLimit | None = None
    frozen_until: float = 0
    candidate: Candidate | None = None
    driver: "Driver | None" = None
    serves: int = 0  # the term whose driver its workers have found
    connects_at: float = math.inf
    has_connected: bool = False
    retired: bool = False
    is_held: bool = False
    suspended_until: float = 0
    fails_at: float = math.inf  # as a driver


class Driver:
    """What `submit`, or a job that has won a term, does with its fleet."""

    def __init__(self, site, term, job=None):
        self.site, self.term, self.job = site, term, job
        roster = copy.deepcopy(site.roster)
        if job:
            roster.jobs[job.name] = job.id
        self.fleet = Fleet(
            roster,
            replace(RULES, holds_dependants=site.is_pbs),
            site.notes.append,
            site.now,
            term,
            job.name if job else "",
        )
        self.answer, self.answer_at = None, 0

    @property
    def owns_store(self):
        return self.term == self.site.owner.term

    def steer(self, workers):
        site, fleet = self.site, self.fleet
        for _ in range(20):
            if self.answer and site.now >= self.answer_at:
                answer, self.answer = self.answer, None
                answer()
            command = fleet.next_command(workers, site.now)
            if not self.owns_store:
                return
            fleet.update_roster()
            if command is None:
                return
            site.roster = copy.deepcopy(fleet.roster)
            self.answer_at = site.now + site.reply_seconds
            try:
                self.answer = site.carry_out(command, fleet, on_node=self.job is not None)
            except GridmaserError as error:
                self.answer = lambda error=error: fleet.failed(error, site.now)


@dataclass
class Site:
    """`work` is in seconds of one worker. `down`, `closed`, `swallows` and `blank` are times until which each lasts."""

    workers: int = 3
    work: float = 3000
    walltime: float = 600
    waits: tuple[float, float] = (0, 0)
    most_running: float = math.inf
    most_jobs: float = math.inf
    reply_seconds: float = 0
    cache_seconds: float = 0
    import_seconds: float = 6
    nodes_may_submit: bool = True
    takes_dependencies: bool = True
    down: float = 0
    closed: float = 0
    swallows: float = 0
    blank: float = 0
    is_pbs: bool = False
    seed: int = 0
    now: int = 0
    jobs: list = field(default_factory=list)
    notes: list = field(default_factory=list)
    drivers: list = field(default_factory=list)
    is_over: bool = False
    most_at_once: int = 0
    longest_idle: float = 0

    def __post_init__(self):
        self.random = random.Random(self.seed)
        self.roster, self.driven_at = Roster(sweep="abc123"), 0
        self.owner = Owner(1)
        self.history = []

    def in_state(self, *states):
        return [job for job in self.jobs if job.state in states]

    # The batch system.

    def carry_out(self, command, fleet, on_node):
        if self.now < self.down:
            raise Outage("The controller is down.")
        if command.verb == "submit":
            job_id = self._take(command.jobs[0], on_node)
            return lambda: fleet.submitted(job_id, self.now)
        if command.verb == "find":
            ids = {job.name: job.id for job in self.in_state("waiting", "running") if self.now >= self.blank}
            return lambda: fleet.found(ids, self.now)
        jobs = [self.jobs[int(job.id)] for job in command.jobs]
        if command.verb == "cancel":
            for job in jobs:
                self.kill(job)
            return lambda: fleet.cancelled(self.now)
        # PBS forgets a job as it ends.
        listed = [job for job in jobs if self.now >= self.blank and not (self.is_pbs and job.state == "ended")]
        seen = {job.id: self._sighting(job) for job in listed}
        traces = {job.name: Trace(connected=job.has_connected, retired=job.retired) for job in jobs}
        return lambda: fleet.polled(seen, traces, self.now)

    def _sighting(self, job):
        if job.state == "ended":
            return Sighting("ended", "CANCELLED")
        if self.now < job.suspended_until:
            return Sighting("waiting", "suspended")
        is_held = job.state == "waiting" and (job.is_held or (self.is_pbs and not self._is_released(job)))
        return Sighting(job.state, "Priority", is_held=is_held)

    def _is_released(self, job):
        """PBS never releases one whose parent was deleted before it ran."""
        return job.after is None or (job.after.state == "ended" and bool(job.after.limit or not self.is_pbs))

    def can_start(self):
        """The waiting jobs that would start if all running ones ended."""
        waiting = [job for job in self.in_state("waiting") if not job.is_held]
        return [job for job in waiting if self._is_released(job) or self.is_awake(job.after)]

    def is_awake(self, job):
        return job.state == "running" and self.now >= job.suspended_until

    def suspend(self, job, seconds):
        job.frozen_until = job.suspended_until = self.now + seconds
        job.limit.ends_at += seconds

    def _take(self, job, on_node):
        if on_node and not self.nodes_may_submit:
            raise BadInput("sbatch rejected the job: Access/permission denied")
        if job.request.after and not self.takes_dependencies:
            raise BadInput("sbatch rejected the job: Job dependency problem")
        if self.now < self.closed:
            raise QueueFull("The queue takes no more jobs.")
        if len(self.in_state("waiting", "running")) >= self.most_jobs:
            raise JobLimit("That would exceed the user's limit.")
        after = self.jobs[int(job.request.after)] if job.request.after else None
        self.jobs.append(Job(str(len(self.jobs)), job.name, after, self.random.uniform(*self.waits)))
        if self.now < max(self.swallows, self.blank):
            raise Outage("sbatch gave no answer.")
        return self.jobs[-1].id

    def kill(self, job):
        job.state, job.driver = "ended", None

    def _start_jobs(self):
        for job in self.in_state("waiting"):
            if self._is_released(job) and not job.is_held:
                job.wait -= STEP
                if job.wait <= 0 and len(self.in_state("running")) < self.most_running and self.now >= self.down:
                    job.state, job.limit, job.candidate = "running", TimeLimit(self.walltime, self.now), Candidate(self)

    # What a job's candidate can find out.

    def seconds_stranded(self, driver):
        return 0

    def has_died(self, driver):
        # A node that is lost refuses no connection.
        return self.is_unreachable(driver) and int(driver.job) % 2 == 0

    def is_unreachable(self, driver):
        return driver.job != "" and self.jobs[int(driver.job)].state == "ended"

    def _seen_owner(self):
        """Caches are refreshed on a beat of their own."""
        return self.history[-1 - int(self.now % (self.cache_seconds + 1) // STEP)]

    # The jobs.

    def _attend(self, job):
        if self.now >= job.limit.ends_at or self.is_over:
            self.kill(job)
        elif self.now < job.frozen_until:
            pass
        elif job.driver:
            self._drive(job)
        elif self.now >= job.limit.retire_at:
            job.retired = True
            self.kill(job)
        else:
            seen = self._seen_owner()
            if seen.term != job.serves:
                job.serves, job.connects_at = seen.term, self.now + self.import_seconds
            limit = job.limit
            decision = job.candidate.decide(seen, self.now, limit.working_seconds, limit.retire_at - self.now)
            # The file server gives each term to one job.
            if decision is Decision.CLAIM and seen.term == self.owner.term:
                self.owner = Owner(seen.term + 1, job=job.id)
                job.driver = Driver(self, self.owner.term, job)
                job.serves, job.connects_at = self.owner.term, self.now + self.import_seconds
                self.drivers.append(job)

    def _drive(self, job):
        driver, fleet = job.driver, job.driver.fleet
        if not driver.owns_store:
            job.driver = None
            return
        self.owner, self.driven_at = replace(self.owner, beat=self.now), self.now
        working = [
            other
            for other in self.in_state("running")
            if other.serves == driver.term and self.now >= max(other.connects_at, other.frozen_until)
        ]
        for other in working:
            other.has_connected = True
            fleet.worker_passed()
        self.work -= STEP * len(working)
        fleet.count_workers({other.name: 1 for other in working}, self.now)
        if self.work <= 0 and not fleet.is_disbanded:
            fleet.disband(self.now)
        fleet.own_ends_at = job.limit.step_down_at
        driver.steer(self.workers)
        self.is_over = fleet.is_disbanded and (not fleet.has_strays or self.now >= job.limit.step_down_at)
        if self.now >= job.fails_at and not fleet.is_disbanded:
            fleet.drop(job.name, "", "The driver failed.", self.now, unfit=True)
            fleet.submitting.succeed()
            driver.steer(self.workers)
        if self.is_over or fleet.own_fault or self.now >= job.limit.step_down_at:
            self.roster, self.owner = fleet.roster, replace(self.owner, has_left=True)
            job.retired = True
            self.kill(job)

    def _tick(self):
        self.now += STEP
        self.history = [*self.history[-40:], self.owner] if self.history else [self.owner] * 41
        self._start_jobs()
        running = self.in_state("running")
        self.random.shuffle(running)
        for job in running:
            if job.state == "running":
                self._attend(job)
        self.most_at_once = max(self.most_at_once, len(self.in_state("running")))
        if not any(job.state == "running" and self.now >= job.frozen_until for job in running):
            self.driven_at = self.now
        self.longest_idle = max(self.longest_idle, self.now - self.driven_at)

    def submit(self):
        self.owner = Owner(self.owner.term + 1)
        self.roster = Roster(sweep=f"{self.owner.term:06}")
        driver = Driver(self, self.owner.term)
        fleet = driver.fleet
        driver.steer(self.workers)
        while not fleet.live(State.QUEUED, State.STARTING) or (
            fleet.live(State.NEW, State.UNCONFIRMED) and not fleet.submitting.cause
        ):
            self.owner = replace(self.owner, beat=self.now)
            self._tick()
            driver.steer(self.workers)
        self.roster, self.owner = fleet.roster, replace(self.owner, has_left=True)
        self.driven_at, self.longest_idle = self.now, 0
        return self

    def run(self, seconds=200_000):
        """Or until no job is left."""
        end = self.now + seconds
        while self.now < end and self.in_state("waiting", "running"):
            self._tick()
        return self

    def check_finished(self):
        self.run()
        assert self.work <= 0, self.notes
        assert self.in_state("waiting", "running") == []
        return self
