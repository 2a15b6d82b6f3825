import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"
# The tests start Python hundreds of times.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import shutil
import tomllib

import locket
import pytest
from distributed import Client
from helpers import ROOT, SMALL_JOB, cli, write_job
from hypothesis import settings

import gridmaser

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_store(tmp_path_factory):
    """Runs a job through the command line, once for all the test processes. Do not change the store."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base

    def run(name, job):
        store = folder / f"{name}.zarr"
        with locket.lock_file(folder / f"{name}.lock"):
            if not (folder / f"{name}.done").exists():
                cli("run", write_job(folder / f"{name}.toml", job) if isinstance(job, dict) else job, "-o", store)
                (folder / f"{name}.done").touch()
        return store

    return run


@pytest.fixture(scope="session")
def small_store(shared_store):
    return shared_store("small", SMALL_JOB)


@pytest.fixture(scope="session")
def small(small_store):
    return gridmaser.open_sweep(small_store).compute()


@pytest.fixture
def small_copy(small_store, tmp_path):
    return shutil.copytree(small_store, tmp_path / "copy.zarr")


@pytest.fixture(scope="session")
def quickstart_store(shared_store):
    return shared_store("quickstart", ROOT / "jobs" / "quickstart.toml")


@pytest.fixture(scope="session")
def survey_store(shared_store):
    """The quickstart's axes with populations, which are quicker."""
    job = tomllib.loads((ROOT / "jobs" / "quickstart.toml").read_text())
    job["model"]["response"] = "populations"
    job["grid"] = {"varpi_step": 7404.8, "varpi_bins": 501}
    return shared_store("survey", job)


@pytest.fixture(scope="session")
def client():
    """A user's own cluster."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=1, worker_dashboard_address="127.0.0.1:0", **options) as own:
        yield own
