"""When the batch job that this process is in really ends, which may not be when it asked to.

A limit that is changed later is noticed within five minutes.
"""

import math
import threading
import time

from gridmaser.cluster.systems.commands import BatchSystem
from gridmaser.cluster.systems.retrying import Outage

_SHORTEST_PAUSE = 15.0
_LONGEST_PAUSE = 300.0


class TimeLimit:
    """Times are those of `time.monotonic()`. Until the batch system says otherwise, the job has `seconds`."""

    def __init__(self, seconds: float, began: float) -> None:
        self.began = began
        self.ends_at = began + seconds

    @property
    def margin(self) -> float:
        """Seconds that are kept free at the job's end, for leaving in good order."""
        return min(max(0.1 * (self.ends_at - self.began), 20), 300)

    @property
    def retire_at(self) -> float:
        """When workers stop."""
        return self.ends_at - self.margin

    @property
    def step_down_at(self) -> float:
        """When a driver stops: a little later, so that it can replace the jobs that started with its own."""
        return self.ends_at - self.margin / 2

    @property
    def working_seconds(self) -> float:
        return max(self.retire_at - self.began, 1.0)

    def follow(self, system: BatchSystem) -> None:
        """Ask now and then, since a limit can be changed while its job runs."""
        threading.Thread(target=self._keep_asking, args=(system,), daemon=True).start()

    def _keep_asking(self, system: BatchSystem) -> None:
        while True:
            asked_at = time.monotonic()
            try:
                seconds = system.own_seconds_left()
            except Outage:
                seconds = None
            if seconds is not None:
                self.ends_at = asked_at + seconds
            if seconds is None and self.ends_at == math.inf:
                time.sleep(_SHORTEST_PAUSE)
            else:
                time.sleep(min(max((self.ends_at - asked_at) / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE))
