"""Checking that every point marked done has its data, and marking the rest pending.

A repair changes records and moves corrupt files aside. It overwrites no data, and leaves alone
whatever it could not read.
"""

import contextlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridmaser.errors import BadInput, Damaged, Unreadable
from gridmaser.job.job import Chain
from gridmaser.store.ledger import Ledger
from gridmaser.store.ownership import owning
from gridmaser.store.schema import DAMAGED_FOLDER, RECORDS, Layout, Status, field_names
from gridmaser.store.store import Piece, Store

_ALWAYS_RECORDED = ("residual", "iterations", "peak_i", "peak_rate")
# Each costs seconds of retries, and by then the cause is plain.
_MOST_UNREADABLE = 10


@dataclass(frozen=True)
class Damage:
    place: str
    points: int
    cause: str


@dataclass
class Verdict:
    """`pending` counts the points that were unsolved before. `unreadable` are messages."""

    sound: int = 0
    pending: int = 0
    failed: int = 0
    damage: list[Damage] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)


def sound_points(block: np.ndarray) -> np.ndarray:
    """Which τ_f of a (field, τ, τ_f, ϖ) block are finite throughout. A lost chunk reads as NaN."""
    return np.logical_and.reduce([np.isfinite(field).all(axis=(0, 2)) for field in block])


def verify(store: Store, repair: bool = False) -> Verdict:
    """`repair` needs a writable store."""
    with owning(store.path) if repair else contextlib.nullcontext():
        check = _Check(store, repair)
        check.coordinates()
        check.data(*check.records())
    return check.verdict


def require_records(store: Store) -> None:
    """Raise if points would seem unsolved only because their records are lost."""
    check = _Check(store, repair=False)
    check.records()
    for message in check.verdict.unreadable:
        raise Unreadable(message)
    for damage in check.verdict.damage:
        raise Damaged(f"{store.name} is damaged at {damage.place}: {damage.cause}. Run gridmaser verify --repair.")


class _Check:
    def __init__(self, store: Store, repair: bool) -> None:
        self.store, self.repair, self.verdict = store, repair, Verdict()

    def _could_not_read(self, error: Unreadable) -> None:
        self.verdict.unreadable.append(str(error))
        if len(self.verdict.unreadable) > _MOST_UNREADABLE:
            raise error

    def coordinates(self) -> None:
        store = self.store
        if not store.is_whole:
            return
        layout = replace(Layout.of(store.job), block=store.arrays["stokes_i"].chunks[-3])
        lost = {}
        for name, wanted in (layout.coordinates | {"optical_depth": layout.optical_depth}).items():
            with contextlib.suppress(Damaged):
                if store.read(name, ...).tolist() == wanted.tolist():
                    continue
                if store.holds(store.chunk_key(name, (0,) * wanted.ndim)):
                    raise BadInput(
                        f"Another program has changed the coordinate {name} of {store.name}, so the store no longer "
                        "matches its job. Nothing was changed."
                    )
            lost[name] = wanted
        store.layout = layout
        for name, wanted in lost.items():
            self.verdict.damage.append(Damage(name, 0, "the coordinate is damaged"))
            if self.repair:
                store.arrays[name][...] = wanted

    def records(self) -> tuple[np.ndarray, np.ndarray]:
        """Which points are marked done, and which have all their records."""
        store = self.store
        done, recorded = np.zeros((2, *store.layout.shape), bool)
        for piece, points in store.pieces():
            inside = tuple(slice(span.stop - span.start) for span in points)
            try:
                tables = {name: store.read_piece(name, piece)[inside] for name in RECORDS}
                if self._is_lost(piece, points, tables):
                    raise Damaged
            except Unreadable as error:
                self._could_not_read(error)
            except Damaged:
                self._reset(piece, points)
            else:
                done[points] = tables["status"] == Status.DONE
                recorded[points] = np.isfinite(sum(tables[name] for name in _ALWAYS_RECORDED))
                self.verdict.pending += int((tables["status"] == Status.PENDING).sum())
                self.verdict.failed += int((tables["status"] == Status.FAILED).sum())
        return done, recorded

    def _is_lost(self, piece: Piece, points: tuple[slice, ...], tables: dict[str, np.ndarray]) -> bool:
        """A missing chunk of `status` reads as pending. Format 1 and xarray leave one out if that is true."""
        store = self.store
        if tables["status"].any():
            return False
        if store.is_copy:
            return bool(np.isfinite(tables["residual"]).any())
        if store.holds(store.chunk_key("status", piece)):
            return False
        if store.attributes["format_version"] > 1:
            return True
        chain, layout = tuple(span.start for span in points[:-2]), store.layout
        shards = ((theta, span) for theta in range(layout.shape[-2]) for span in layout.blocks)
        return any(store.holds(store.shard_key("stokes_i", chain, *shard)) for shard in shards)

    def _reset(self, piece: Piece, points: tuple[slice, ...]) -> None:
        store, corner = self.store, tuple(span.start for span in points)
        shape = tuple(span.stop - span.start for span in points)
        place = store.layout.label(corner[:-2]) + " and on" * (max(shape[:-2]) > 1)
        self.verdict.damage.append(Damage(place, int(np.prod(shape)), "its records are lost or corrupt"))
        if not self.repair:
            return
        tables = {name: np.full(store.record_chunk, unsolved, dtype) for name, (dtype, unsolved) in RECORDS.items()}
        for offset in np.ndindex(shape[:-2]):
            skipped = store.job.skipped(tuple(np.add(corner[:-2], offset)))[points[-2:]]
            tables["status"][offset][: shape[-2], : shape[-1]] = skipped * Status.SKIPPED
        for name in RECORDS:
            self._move_aside(store.chunk_key(name, piece))
        store.write_pieces({piece: tables})

    def _move_aside(self, key: str) -> None:
        (folder := self.store.path / DAMAGED_FOLDER).mkdir(exist_ok=True, parents=True)
        with contextlib.suppress(FileNotFoundError):
            (self.store.path / key).replace(folder / key.replace("/", "."))

    def data(self, done: np.ndarray, recorded: np.ndarray) -> None:
        layout = self.store.layout
        for *chain, theta in np.argwhere(done.any(axis=-1)).tolist():
            for span in layout.blocks:
                points: tuple[Any, ...] = (*chain, theta, span)
                if done[points].any():
                    try:
                        self._block(tuple(chain), theta, span, done[points], recorded[points])
                    except Unreadable as error:
                        self._could_not_read(error)

    def _block(self, chain: Chain, theta: int, span: slice, done: np.ndarray, recorded: np.ndarray) -> None:
        store, sound, corrupt = self.store, recorded.copy(), []
        for name in field_names(store.layout.rays(chain)):
            try:
                sound &= np.isfinite(store.read(name, (*chain, theta, span))).all(axis=(1, 2))
            except Damaged:
                corrupt.append(name)
                sound[:] = False
        self.verdict.sound += int((done & sound).sum())
        if not (bad := np.flatnonzero(done & ~sound) + span.start).size:
            return
        depths = ", ".join(f"{tau_f:g}" for tau_f in store.layout.axes["tau_f"][bad])
        cause = f"{', '.join(corrupt)} fails its checksum" if corrupt else "data is missing or not finite"
        self.verdict.damage.append(Damage(f"{store.layout.label((*chain, theta))} tau_f={depths}", bad.size, cause))
        if self.repair:
            ledger = Ledger(store)
            for depth in bad.tolist():
                ledger.record(chain, theta, depth, {"status": Status.PENDING})
            ledger.flush()
            for name in corrupt:
                self._move_aside(store.shard_key(name, chain, theta, span))
