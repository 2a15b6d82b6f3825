"""Signals come in pairs from batch systems and from `timeout`, and the second may interrupt the first's handler."""

import subprocess
import sys

# A tracer sends one more signal at each line that runs within the handler.
NESTED_SIGNALS = """
import faulthandler, signal, sys
from gridmaser.sweep.driving.signals import stop_requests

def again(frame, event, _):
    if event == "line":
        signal.raise_signal(signal.SIGTERM)
    return again

faulthandler.dump_traceback_later(20, exit=True)
try:
    with stop_requests() as stop:
        sys.settrace(again)
        signal.raise_signal(signal.SIGTERM)
        sys.settrace(None)
except KeyboardInterrupt:
    print("stopped")
"""


def test_a_signal_during_the_handling_of_another_hangs_nothing():
    done = subprocess.run([sys.executable, "-P", "-c", NESTED_SIGNALS], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("stopped\n", "")
