"""What a fleet is waiting for, in words."""

import math

from gridmaser.cluster.jobs.fleet import Fleet
from gridmaser.cluster.jobs.lifecycle import State
from gridmaser.errors import counted


def describe(fleet: Fleet) -> list[str]:
    standby = fleet.standby
    jobs = [job for job in fleet.live(State.QUEUED, State.STARTING) if job is not standby]
    lost = [job for job in jobs if job.is_lost]
    unlisted = [job for job in jobs if not job.is_lost and job.absent_since < math.inf]
    others = [job for job in jobs if not job.is_lost and job.absent_since == math.inf]
    queued = [job for job in others if job.state is State.QUEUED and job.was_listed]
    parts = []
    if len(others) > len(queued):
        parts.append(f"{len(others) - len(queued)} starting")
    if lost:
        parts.append(f"lost touch with {counted(len(lost), 'job')}")
    if unlisted:
        parts.append(f"{counted(len(unlisted), 'job')} not listed in the queue")
    if queued:
        parts.append(f"{counted(len(queued), 'job')} waiting in the queue ({queued[0].reason})")
    unsent = fleet.live(State.NEW, State.UNCONFIRMED)
    cause = fleet.asking.cause or fleet.cancelling.cause
    if unsent and not cause:
        cause = fleet.submitting.cause
    if fleet.own and fleet.roster.refusal and not fleet.outlives_its_running_jobs:
        parts.append(
            f"cannot queue more jobs ({fleet.roster.refusal}); if that lasts, submit again when these have ended"
        )
    elif cause:
        parts.append(f"waiting for the batch system ({cause.splitlines()[0].rstrip('.')})")
    elif not parts and any(job is not standby for job in unsent):
        parts.append("asking for more")
    return parts
