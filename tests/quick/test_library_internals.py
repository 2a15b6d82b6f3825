"""Where gridmaser leans on what a library does not promise. A failure here names the code to mend."""

import inspect

import dask.threaded
import numba
import numpy as np
import pytest
from distributed import Scheduler
from scipy.integrate import DOP853
from zarr.storage import MemoryStore


def test_scipy_still_shows_the_tableau_of_dop853():
    mend = "SciPy's DOP853 has changed; mend the tables at the top of solver/ordered/kernels.py"
    shapes = {"A": (12, 12), "B": (12,), "C": (12,), "A_EXTRA": (3, 16), "C_EXTRA": (3,), "D": (4, 16)}
    shapes |= {"E3": (13,), "E5": (13,)}
    assert {name: np.shape(getattr(DOP853, name, None)) for name in shapes} == shapes, mend
    # A method of order 8 integrates powers up to the seventh exactly.
    assert [DOP853.B @ DOP853.C**n for n in range(8)] == pytest.approx(1 / np.arange(1, 9)), mend
    assert DOP853.A.sum(axis=1) == pytest.approx(DOP853.C), mend
    assert [DOP853.E3.sum(), DOP853.E5.sum()] == pytest.approx([0, 0], abs=1e-12), mend


def test_numba_still_takes_our_vector_type():
    try:
        from gridmaser.solver import references  # noqa: F401
        from gridmaser.solver.lanes import LANES, read, write

        @numba.njit
        def double(row):
            for n in range(0, row.size, LANES):
                write(row, n, 2.0 * read(row, n))

        row = np.arange(21.0)
        double(row[:20])
    except (ImportError, AttributeError, numba.NumbaError) as error:
        pytest.fail(f"numba.core has changed; mend solver/lanes.py, references.py or numba_types.py: {error}")
    assert row.tolist() == [*range(0, 40, 2), 20], "numba.core has changed; mend solver/lanes.py"


def test_zarr_still_reads_a_memory_store_only_through_get():
    readers = {name for name in vars(MemoryStore) if name.startswith("get")}
    known = {"get", "get_partial_values", "get_sync", "get_bytes", "get_bytes_sync", "get_json", "get_json_sync"}
    assert readers <= known, "Zarr has a new way to read a MemoryStore; override it in store/reading/archive.py"


def test_dask_still_has_what_the_driver_and_forked_readers_use():
    assert {"default_pool", "pools"} <= vars(dask.threaded).keys(), "mend store/reading/dataset.py"
    assert "n_workers" in inspect.signature(Scheduler.identity).parameters, "mend cluster/connections/workers.py"
    assert "stimulus_id" in inspect.signature(Scheduler.remove_worker).parameters, "mend cluster/connections/pool.py"
