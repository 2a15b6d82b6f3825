"""When a job should try to become its sweep's driver. Time is an argument, and nothing here touches a file.

A wrong decision costs only time: the store lets one job win a term, and shuts out the driver before it.
"""

from enum import Enum
from typing import Protocol

from gridmaser.store.ownership import BEAT_SECONDS, SILENCE_SECONDS, HeartbeatWatch, Owner

# Longer than NFS keeps a file's attributes.
_FROZEN_SECONDS = 75.0
# Jobs with less time left hold back for up to this long, since each change of driver restarts all tasks.
_MOST_DELAY_SECONDS = 4.0
# A driver that is leaving has stopped its heartbeat, or withdrawn its address, well within this time.
_LEAVING_SECONDS = 10.0


class Decision(Enum):
    WAIT = "wait"
    CLAIM = "claim"
    END_JOB = "end the job"


class View(Protocol):
    """What a job can find out about the driver. It is asked only when that matters."""

    def seconds_stranded(self, driver: Owner) -> float:
        """For how long this job has been unable to work for that driver."""

    def has_died(self, driver: Owner) -> bool:
        """Whether its process is known to be gone."""

    def is_unreachable(self, driver: Owner) -> bool: ...

    def is_cut_off(self, driver: Owner) -> bool:
        """Whether it is the driver, and not this job, that has lost the network."""


class Candidate:
    """Ask it to `decide` often. Its job can work for `lifetime` seconds, of which it has `seconds_left`."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.watch = HeartbeatWatch()

    def decide(self, driver: Owner, now: float, lifetime: float, seconds_left: float) -> Decision:
        silence = self.watch.silence(driver, now)
        share_left = seconds_left / lifetime if seconds_left < lifetime else 1.0
        delay = round(_MOST_DELAY_SECONDS * (1 - share_left))
        if driver.has_left:
            if silence >= delay:
                return Decision.CLAIM
            return Decision.WAIT
        # Soon, since no job may be waiting in the queue until there is a driver again.
        if silence > BEAT_SECONDS + delay and self.view.has_died(driver):
            return Decision.CLAIM
        if silence >= SILENCE_SECONDS + delay:
            # A driver that still listens is frozen, or its heartbeat is hidden by a cache. A short job cannot
            # wait long to see which.
            patience = min(_FROZEN_SECONDS, lifetime / 3)
            if silence >= patience + delay or self.view.is_unreachable(driver):
                return Decision.CLAIM
        elif self.view.seconds_stranded(driver) - silence > _LEAVING_SECONDS:
            if self.view.is_cut_off(driver):
                return Decision.CLAIM
            return Decision.END_JOB
        return Decision.WAIT
