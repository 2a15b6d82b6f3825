"""Who may write to a store: elections on real files, and what a replaced owner can still do."""

import contextlib
import errno
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import cli, points_done, snapshot

import gridmaser
from gridmaser import BadInput
from gridmaser.cluster.connections.contact import Contact, read_contact
from gridmaser.files import write_durably
from gridmaser.store import ownership
from gridmaser.store.format.schema import Status
from gridmaser.store.ledger import Ledger
from gridmaser.store.ownership import current_owner, owners_folder, owning, run_folder, still_owns, succeeding
from gridmaser.store.store import Store
from gridmaser.sweep.driving.record import DriverRecord


@pytest.fixture
def store(tmp_path, monkeypatch):
    """A folder on a file system with no locks."""

    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr(ownership.fcntl, "flock", unsupported)
    monkeypatch.setattr(ownership, "BEAT_SECONDS", 0.2)
    monkeypatch.setattr(ownership, "SILENCE_SECONDS", 1.5)
    run_folder(tmp_path).mkdir(parents=True)
    return tmp_path


def test_without_file_locks_the_heartbeat_guards_a_store(store):
    with owning(store), pytest.raises(BadInput, match="Another run"), owning(store):
        pass
    dead = {"term": 7, "host": "elsewhere", "pid": 1}
    (run_folder(store) / "term-7.json").write_text(json.dumps(dead))
    with owning(store) as token:
        assert (current_owner(store).term, still_owns(store, token)) == (8, True)
    assert current_owner(store).has_left


def test_of_many_jobs_that_start_at_once_one_wins_each_term(store):
    together = threading.Barrier(16)

    def stand(_):
        seen = current_owner(store)
        together.wait()
        with succeeding(store, seen) as token:
            together.wait()
            can_write = token is not None and still_owns(store, token)
            together.wait()
        together.wait()
        return can_write

    with ThreadPoolExecutor(16) as jobs:
        for _ in range(10):
            assert sum(jobs.map(stand, range(16))) == 1
    assert current_owner(store).term == 10


@pytest.mark.parametrize("terms", [1, 5, 120])
def test_a_job_with_an_old_view_of_the_store_cannot_win(terms, store):
    old_view = current_owner(store)
    for _ in range(terms - 1):
        with owning(store):
            pass
    with owning(store) as token, succeeding(store, old_view) as late:
        assert late is None
        assert still_owns(store, token)
    assert len(os.listdir(run_folder(store))) < 105


def test_an_owner_that_is_frozen_just_before_its_rename_writes_nothing(store):
    (store / "shard").write_text("the next owner's")
    with contextlib.ExitStack() as stack:
        frozen = stack.enter_context(owning(store))

        def files():
            yield store / "shard", b"stale"
            # That one is written, and only waits to be renamed.
            assert stack.enter_context(succeeding(store, current_owner(store)))

        with pytest.raises(FileNotFoundError):
            write_durably(files(), owners_folder(store, frozen))
    assert (store / "shard").read_text() == "the next owner's"


def test_a_replaced_driver_can_change_no_record(small_copy):
    with owning(small_copy) as frozen:
        ledger = Ledger(Store(small_copy, writable=True), owners_folder(small_copy, frozen))
        record = DriverRecord(str(small_copy), token=frozen)
        assert record.save("running", "the first driver")
        with succeeding(small_copy, current_owner(small_copy)) as token:
            DriverRecord(str(small_copy), token=token).save("running", "the second driver")
            before = snapshot(small_copy)
            for outcome in ({"status": Status.PENDING}, "a reason"):
                ledger.record((0, 0, 0), 0, 0, outcome)
                with pytest.raises(FileNotFoundError):
                    ledger.flush()
            assert not record.save("ended", "the first driver")
            record.remove()
            assert snapshot(small_copy) == before


def test_a_replaced_driver_cannot_hide_the_next_ones_address(tmp_path):
    Contact(10, "tls://new:1").publish(tmp_path)
    Contact(9, "tls://old:1").publish(tmp_path)
    assert read_contact(tmp_path) == Contact(10, "tls://new:1")
    assert read_contact(tmp_path / "removed") is None


def test_a_store_that_the_last_release_left_half_done_resumes(small_copy, client):
    ledger = Ledger(Store(small_copy, writable=True))
    ledger.record((0, 0, 0), 0, 0, {"status": Status.PENDING})
    ledger.flush()
    for path in run_folder(small_copy).glob("term-*"):
        path.unlink()
    killed = {"host": os.uname().nodename, "pid": 2**22 + 1}
    (run_folder(small_copy) / "owner.json").write_text(json.dumps(killed | {"token": "a", "beat": 1.5}))
    (run_folder(small_copy) / "running-3").touch()
    roster = {"system": "", "clusters": "", "logs": "", "keys": "", "jobs": {"worker-abc123-0": "77"}}
    roster |= {"bad_nodes": [], "has_worked": True, "handed_over": False}
    record = {"store": str(small_copy), "state": "running", "activity": "2 workers", "script": "", "written": 1.5}
    record |= killed | {"seconds_left": 5.0, "hands_over_at": None, "barren": 0, "roster": roster}
    (small_copy / "status" / "driver.json").write_text(json.dumps(record))
    driver = json.loads(cli("status", small_copy, "--json"))["driver"]
    assert list(driver) == ["state", "why", "job", "log", "host", "pid", "seconds_left", "job_seconds_left"]
    assert driver["why"].startswith("it was killed")
    gridmaser.run(small_copy, client=client)
    assert points_done(small_copy) == 48
    assert sorted(os.listdir(run_folder(small_copy))) == ["lock", "term-1.json"]


def test_a_late_write_does_not_make_a_removed_store_again(tmp_path):
    store = tmp_path / "gone.zarr"
    with pytest.raises(FileNotFoundError):
        write_durably([(store / "stokes_i" / "c.0", b"late")], through=store / "status" / "run" / "term-1")
    assert not store.exists()


def test_a_job_that_hangs_after_a_signal_still_ends(tmp_path):
    program = """
import os, signal, time
from gridmaser.cluster import attendant
attendant._MOST_LEAVING_SECONDS = 1
attendant.Attendant([".", "1", "-m", "none"]).stop_on_signals()
os.kill(os.getpid(), signal.SIGTERM)
time.sleep(60)
"""
    ended = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    # Its log shows the line at which it hung.
    assert (ended.returncode, '"<string>", line 7' in ended.stderr) == (1, True)
