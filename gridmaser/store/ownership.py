"""One run at a time owns a store, on any file system: neither locks nor fresh caches are needed.

Owners serve numbered terms. A term belongs to whoever creates its file, which the file server lets only one do.
The owner keeps a heartbeat in that file. All that it and its workers write goes through a folder of its own,
and the next owner removes that folder first. So replacing an owner that only seemed dead is safe.
"""

import contextlib
import fcntl
import json
import os
import re
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from gridmaser.errors import BadInput, GridmaserError
from gridmaser.files import look_again, read_small, wait_until
from gridmaser.store.format.schema import RECORDS, RUN_FOLDER

BEAT_SECONDS = 3.0
SILENCE_SECONDS = 15.0
# A term's file stays long after its end, so that a host with an old view cannot win that term again.
_TERMS_KEPT = 100
# Where version 0.1 kept its heartbeat. It counts as term 0.
_OLD_OWNER_FILE = "owner.json"
_OWNER_BYTES = 512


class Replaced(GridmaserError):
    """This run no longer owns its store."""

    def __init__(self, store: Path) -> None:
        super().__init__(f"Another run has taken {store} over while this one did not answer, or it was removed.")


@dataclass(frozen=True)
class Owner:
    """Who serves a `term`. `job` is its batch job's id, and `has_lock` whether it also holds the file lock."""

    term: int
    host: str = ""
    pid: int = 0
    job: str = ""
    has_lock: bool = False
    beat: float = 0
    has_left: bool = False


class HeartbeatWatch:
    """Times an owner's silence on the watcher's own clock, since the clocks of two hosts need not agree."""

    def __init__(self) -> None:
        self.seen: Owner | None = None
        self.looked = 0.0
        self.seconds = 0.0

    def silence(self, owner: Owner, now: float) -> float:
        if owner == self.seen:
            # A long gap between two looks means that the watcher itself, or the whole file system, stood still.
            self.seconds += min(now - self.looked, 2 * BEAT_SECONDS)
        else:
            self.seconds = 0.0
        self.seen = owner
        self.looked = now
        return self.seconds


def run_folder(store: Path) -> Path:
    return store / RUN_FOLDER


def owners_folder(store: Path, token: str) -> Path:
    """The folder through which a run writes. It exists for as long as that run owns the store."""
    return run_folder(store) / token


def still_owns(store: Path, token: str) -> bool:
    look_again(run_folder(store))
    return owners_folder(store, token).is_dir()


def _term_file(store: Path, term: int) -> Path:
    if term == 0:
        return run_folder(store) / _OLD_OWNER_FILE
    return run_folder(store) / f"term-{term}.json"


def _latest_term(store: Path) -> int:
    matches = [re.fullmatch(r"term-(\d+)\.json", name) for name in os.listdir(run_folder(store))]
    return max((int(match[1]) for match in matches if match), default=0)


def current_owner(store: Path) -> Owner:
    """As far as this host can see. A store that nobody ever owned has an owner of term 0 who has left."""
    return owner_of_term(store, _latest_term(store))


def owner_of_term(store: Path, term: int) -> Owner:
    try:
        fields = json.loads(read_small(_term_file(store, term)))
        if term == 0:
            return Owner(0, fields["host"], fields["pid"], has_lock=True, beat=fields.get("beat", 0))
        return Owner(**fields)
    except FileNotFoundError:
        return Owner(term, has_left=term == 0)
    except (ValueError, TypeError, KeyError):
        # It is being written, or its owner died just then.
        return Owner(term)


def _write_owner(store: Path, owner: Owner) -> None:
    """In place and always at one length: opening a file gets its new content, where a new name may stay unseen."""
    with contextlib.suppress(OSError), open(_term_file(store, owner.term), "r+") as file:
        file.write(json.dumps(asdict(owner)).ljust(_OWNER_BYTES))


def _win(store: Path, term: int) -> bool:
    try:
        _term_file(store, term).touch(exist_ok=False)
    except FileExistsError:
        return False
    return _latest_term(store) == term


def _remove_folder(folder: Path) -> None:
    """Until it is gone, since its owner's workers may still be adding files."""

    def is_gone() -> bool:
        nonlocal folder
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return True
        # NFS keeps a folder while one of its own host's processes has a file in it open.
        with contextlib.suppress(OSError):
            folder = folder.rename(folder.with_name(f"ended-{uuid.uuid4().hex[:8]}"))
        return False

    wait_until(is_gone, seconds=5, pause=0.05)


def _shut_out_earlier_owners(store: Path, term: int) -> None:
    """Later owners' files are spared, in case this process is itself frozen and replaced on the way."""
    for path in list(run_folder(store).iterdir()):
        match = re.fullmatch(r"term-(\d+)(\.json|-\w+)", path.name)
        if match and path.suffix == ".json":
            if int(match[1]) < term - _TERMS_KEPT:
                path.unlink(missing_ok=True)
        elif match:
            if int(match[1]) < term:
                _remove_folder(path)
        elif path.name.startswith("ended-"):
            shutil.rmtree(path, ignore_errors=True)
        elif path.name != "lock" and path.is_file():
            path.unlink(missing_ok=True)
    # What the last owner wrote must not be read from this host's cache.
    for name in RECORDS:
        look_again(store / name)


@contextlib.contextmanager
def succeeding(store: Path, earlier: Owner, job: str = "", has_lock: bool = False) -> Iterator[str | None]:
    """Own a store in the term after `earlier`'s, and give this run's token; or None, if another was quicker."""
    owner = Owner(earlier.term + 1, socket.gethostname(), os.getpid(), job, has_lock)
    token = f"term-{owner.term}-{uuid.uuid4().hex[:12]}"
    stopped = threading.Event()

    def keep_beating() -> None:
        beat = 0
        while not stopped.wait(BEAT_SECONDS):
            beat += 1
            _write_owner(store, replace(owner, beat=beat))

    with contextlib.ExitStack() as stack:
        # Made before the term is won, so that the next owner is sure to find it.
        owners_folder(store, token).mkdir()
        stack.callback(_remove_folder, owners_folder(store, token))
        if not _win(store, owner.term):
            yield None
            return
        _write_owner(store, owner)
        stack.callback(_write_owner, store, replace(owner, has_left=True))
        heart = threading.Thread(target=keep_beating, daemon=True)
        heart.start()
        stack.callback(heart.join)
        stack.callback(stopped.set)
        _shut_out_earlier_owners(store, owner.term)
        yield token


def _refusal(store: Path) -> BadInput:
    owner = current_owner(store)
    if owner.host and not owner.has_left:
        who = f" (process {owner.pid} on {owner.host})"
    else:
        who = ""
    return BadInput(f"Another run{who} is writing to {store}; wait for it or stop it.")


def _await_silence(store: Path, owner: Owner) -> Owner:
    """The owner, once it has left or stayed silent. Raises if it is alive."""
    watch = HeartbeatWatch()
    while not owner.has_left and watch.silence(owner, time.monotonic()) < SILENCE_SECONDS:
        time.sleep(0.5)
        latest = current_owner(store)
        if latest != owner and not latest.has_left:
            raise _refusal(store)
        owner = latest
    return owner


@contextlib.contextmanager
def owning(store: Path) -> Iterator[str]:
    """Claim a store that nobody else is writing to, and give this run's token.

    A file lock, where there is one, only saves time: it dies with its process, so a run that was killed on this
    host need not be watched.
    """
    run_folder(store).mkdir(parents=True, exist_ok=True)
    with open(run_folder(store) / "lock", "a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            has_lock = True
        except BlockingIOError:
            raise _refusal(store) from None
        except OSError:
            has_lock = False
        earlier = current_owner(store)
        is_dead = has_lock and earlier.has_lock and earlier.host == socket.gethostname()
        if not is_dead:
            earlier = _await_silence(store, earlier)
        with succeeding(store, earlier, has_lock=has_lock) as token:
            if token is None:
                raise _refusal(store)
            yield token
