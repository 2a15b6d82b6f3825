"""The records of a store, kept by its one owner. A point is marked done only after its data is on disk."""

import contextlib
import errno
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from gridmaser.errors import Unreadable
from gridmaser.job.job import Chain
from gridmaser.store.format.schema import RECORDS, Outcome, Status
from gridmaser.store.store import Piece, Store

_FLUSH_SECONDS = 0.5
# Rewriting a chunk of every record takes some 60 calls to the file system. So after the first few, the flushes pause
# for this long a chunk, though never for longer than a task or two takes.
_SECONDS_A_PIECE = 6.0
_PROMPT_PIECES = 6
_LONGEST_PAUSE = 60.0
_PATIENCE_SECONDS = 600.0
_PASSING = (errno.ESTALE, errno.EIO, errno.ETIMEDOUT, errno.EAGAIN, errno.EBUSY)


class Ledger:
    """Collects outcomes, and rewrites the chunks that they touch on `flush`, which another thread may call.

    It writes `through` its owner's folder, if given, so that it cannot write once that owner is replaced.
    """

    def __init__(self, store: Store, through: Path | None = None) -> None:
        self.store = store
        self.through = through
        self.reasons = store.read_reasons()
        self.waiting: list[tuple[tuple[int, ...], Outcome]] = []
        self.turn = threading.Lock()
        self._latest: dict[Piece, dict[str, np.ndarray]] = {}  # as the last flush wrote them

    def record(self, chain: Chain, theta: int, tau_f: int, outcome: Outcome) -> None:
        self.waiting.append(((*chain, theta, tau_f), outcome))

    def flush(self) -> int:
        """Returns how many chunks of each record were written. If it raises, the outcomes wait for the next try."""
        with self.turn:
            entries = self.waiting[:]
            reasons = self._reasons_after(entries)
            if reasons != self.reasons:
                self.store.write_reasons(reasons, self.through)
                self.reasons = reasons
            if not entries:
                return 0
            self._latest = self._pieces_after(entries)
            self.store.write_pieces(self._latest, self.through)
            del self.waiting[: len(entries)]
            return len(self._latest)

    @contextlib.contextmanager
    def flushing(self) -> Iterator[Callable[[], None]]:
        """Flush from a thread, through passing faults, and once more at the end. Gives a call that raises any other."""
        stopped = threading.Event()
        failures: list[Exception] = []

        def keep_flushing() -> None:
            flushed = time.monotonic()
            pause = _FLUSH_SECONDS
            written = 0
            while not stopped.wait(pause):
                pause = _FLUSH_SECONDS
                try:
                    pieces = self.flush()
                    written += pieces
                    if pieces and written > _PROMPT_PIECES:
                        pause = min(pieces * _SECONDS_A_PIECE, _LONGEST_PAUSE)
                    flushed = time.monotonic()
                except Exception as error:
                    passes = isinstance(error, Unreadable) or getattr(error, "errno", None) in _PASSING
                    if not passes or time.monotonic() - flushed > _PATIENCE_SECONDS:
                        failures.append(error)

        def check() -> None:
            if failures:
                raise failures[0]

        thread = threading.Thread(target=keep_flushing, daemon=True)
        thread.start()
        try:
            yield check
        finally:
            stopped.set()
            thread.join()
            try:
                self.flush()
            except (OSError, Unreadable):
                time.sleep(_FLUSH_SECONDS)
                self.flush()

    def _reasons_after(self, entries: list[tuple[tuple[int, ...], Outcome]]) -> dict[str, str]:
        reasons = dict(self.reasons)
        for point, outcome in entries:
            if isinstance(outcome, str):
                reasons[self.store.layout.label(point)] = outcome
            elif reasons:
                reasons.pop(self.store.layout.label(point), None)
        return reasons

    def _pieces_after(self, entries: list[tuple[tuple[int, ...], Outcome]]) -> dict[Piece, dict[str, np.ndarray]]:
        rows: list[Mapping[str, float]] = []
        for _, outcome in entries:
            if isinstance(outcome, str):
                rows.append({"status": Status.FAILED})
            else:
                rows.append(outcome)
        defaults = {name: record.unsolved for name, record in RECORDS.items()} | {"status": Status.DONE}
        columns = {name: np.array([row.get(name, default) for row in rows]) for name, default in defaults.items()}
        owners, places = np.divmod(np.array([point for point, _ in entries]), self.store.record_chunk)
        distinct, groups = np.unique(owners, axis=0, return_inverse=True)
        pieces = {}
        for number, piece in enumerate(map(tuple, distinct.tolist())):
            members = groups.ravel() == number
            pieces[piece] = self._latest.get(piece) or {name: self.store.read_piece(name, piece) for name in RECORDS}
            for name, table in pieces[piece].items():
                table[tuple(places[members].T)] = columns[name][members]
        return pieces
