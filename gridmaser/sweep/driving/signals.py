"""Ctrl-C, SIGTERM and a lost terminal as a request to stop, so that no step is cut in half."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from gridmaser.cluster.stopping import StopRequest


@contextlib.contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """A request that those signals set. The block then ends in KeyboardInterrupt, after its own clean-up."""
    requested = StopRequest()
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # Under nohup, a hang-up stays ignored.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                previous[number] = signal.signal(number, lambda *_: requested.set())
    try:
        yield requested
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if requested.is_set():
        raise KeyboardInterrupt
