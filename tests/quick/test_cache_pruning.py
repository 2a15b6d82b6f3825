"""The cache of compiled code does not grow for ever."""

import os
import time

from gridmaser.solver.cache import remove_unused_neighbours


def test_only_caches_that_lay_long_unused_are_removed(tmp_path):
    days_unused = {"a" * 16: 100, "b" * 16: 100, "c" * 16: 30, "notes": 100}
    for name, days in days_unused.items():
        (tmp_path / name / "kernel").mkdir(parents=True)
        then = time.time() - days * 86400
        os.utime(tmp_path / name, (then, then))
    remove_unused_neighbours(tmp_path / ("a" * 16))
    remove_unused_neighbours(tmp_path / ("c" * 16))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a" * 16, "c" * 16, "notes"]
