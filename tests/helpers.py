"""What many tests do: call the command line, write jobs, and compare sweeps."""

import contextlib
import io
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tomli_w
import zarr

from gridmaser import GridmaserWarning
from gridmaser.cli.main import main
from gridmaser.store.format.schema import COUNTER, INVERSIONS, STOKES

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
COMMAND = [sys.executable, "-m", "gridmaser"]
# 50 G shifts the line by one of these bins.
COARSE = {"B": 50, "varpi_step": 37024, "varpi_bins": 101}
SMALL_JOB = {
    "sweep": {"B": 50, "n_e": [0, 400], "rays": [1, 2], "theta": [0, 30, 56, 90], "tau_f": [1, 6, 10]},
    "grid": {"varpi_step": 37024, "varpi_bins": 101, "tau_points": 21},
    "model": {"transfer": "published", "faraday": "published"},
}


def cli(*words, expect=0, **options):
    """Run the command, check its exit code and that it shows no traceback, and return all that it printed.

    Commands that start no workers run in this process, which spares the imports.
    """
    words = [str(word) for word in words]
    if words[0] in ("run", "submit"):
        done = subprocess.run([*COMMAND, *words], capture_output=True, text=True, **options)
        code, output = done.returncode, done.stdout + done.stderr
    else:
        code, output = in_this_process(words, **options)
    assert code == expect, output
    assert "Traceback" not in output or "Its log" in output, output
    return output


def in_this_process(words, cwd="."):
    printed = io.StringIO()
    with (
        mock.patch("sys.argv", ["gridmaser", *words]),
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        warnings.catch_warnings(action="always", category=GridmaserWarning),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return stop.value.code, printed.getvalue()


def start(*words, log, **options):
    with open(log, "w") as file:
        return subprocess.Popen([*COMMAND, *map(str, words)], stdout=file, stderr=subprocess.STDOUT, **options)


def changed(job, **sections):
    return job | {
        name: job.get(name, {}) | table if isinstance(table, dict) else table for name, table in sections.items()
    }


def write_job(path, job):
    path.write_text(tomli_w.dumps(job))
    return path


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.05)
    return found


def points_done(store):
    if not (store / "zarr.json").exists():
        return 0
    return int((zarr.open_array(store / "status", mode="r")[...] == 1).sum())


def largest_difference(one, other):
    """Of Stokes parameters over their ray's i, and of inversions. The same points must be solved."""
    worst, one, other = 0.0, one.compute(), other.compute()
    for name in (name for name in STOKES + COUNTER + INVERSIONS if name in other):
        np.testing.assert_array_equal(np.isnan(one[name]), np.isnan(other[name]))
        scale = 1 if name in INVERSIONS else other[name[:-1] + "i"].values
        worst = max(worst, np.nanmax(abs(one[name].values - other[name].values) / scale, initial=0))
    return worst


def snapshot(folder):
    """Without the small file that each owner of a store leaves."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and not path.match("run/term-*")}


def skip_unless_required(reason):
    """Skip on a developer's machine; in CI, where everything is installed, fail."""
    (pytest.fail if os.environ.get("GRIDMASER_NO_SKIPS") else pytest.skip)(reason)
