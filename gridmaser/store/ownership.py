"""One run at a time owns a store."""

import contextlib
import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gridmaser.errors import BadInput
from gridmaser.files import written_whole
from gridmaser.store.schema import RUN_FOLDER

_BEAT_SECONDS, _SILENCE_SECONDS = 3.0, 15.0


def run_folder(store: Path) -> Path:
    return store / RUN_FOLDER


def current_owner(store: Path) -> dict[str, Any]:
    """The `token`, `host`, `pid` and `beat` of the run that last claimed a store, if any."""
    try:
        return dict(json.loads((run_folder(store) / "owner.json").read_text()))
    except (OSError, ValueError):
        return {}


def _refusal(store: Path) -> BadInput:
    owner = current_owner(store)
    who = f" (process {owner['pid']} on {owner['host']})" if owner else ""
    return BadInput(f"Another run{who} is writing to {store}; wait for it or stop it.")


def _is_beating(store: Path) -> bool:
    """Watch the owner's file, since the clocks of two hosts need not agree."""
    seen, deadline = current_owner(store), time.monotonic() + _SILENCE_SECONDS
    while seen and time.monotonic() < deadline:
        time.sleep(0.5)
        if (now := current_owner(store)) != seen:
            return bool(now)
    return False


@contextlib.contextmanager
def owning(store: Path) -> Iterator[str]:
    """Claim a store, and give the token by which workers know that their run still owns it.

    The lock dies with its process, so a killed run blocks nothing. Some cluster file systems lock
    only within a host or not at all, so the owner also keeps a heartbeat.
    """
    folder = run_folder(store)
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            proves_alone = current_owner(store).get("host") == socket.gethostname()
        except BlockingIOError:
            raise _refusal(store) from None
        except OSError:
            proves_alone = False
        if not proves_alone and _is_beating(store):
            raise _refusal(store)
        _clear(folder)
        owner: dict[str, Any] = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        stopped = threading.Event()

        def beat() -> None:
            with written_whole(folder / "owner.json") as scratch:
                scratch.write_text(json.dumps(owner | {"beat": time.time()}))

        def keep_beating() -> None:
            while not stopped.wait(_BEAT_SECONDS) and current_owner(store).get("token") == owner["token"]:
                with contextlib.suppress(OSError):
                    beat()

        beat()
        heart = threading.Thread(target=keep_beating, daemon=True)
        heart.start()
        try:
            yield owner["token"]
        finally:
            stopped.set()
            heart.join()
            if current_owner(store).get("token") == owner["token"]:
                _clear(folder)


def _clear(folder: Path) -> None:
    for path in folder.iterdir():
        if path.name != "lock":
            path.unlink(missing_ok=True)
