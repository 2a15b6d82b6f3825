"""Checking that every point marked done has its data, and marking the rest pending.

A repair changes records and moves corrupt files aside, but for their sound chunks. It destroys no data, and leaves
alone whatever it could not read.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gridmaser.errors import BadInput, Damaged, Unreadable, counted
from gridmaser.files import PathLike, write_durably
from gridmaser.job.job import Chain
from gridmaser.reports import Report, listed
from gridmaser.store.format.recognition import StoreKind
from gridmaser.store.format.schema import RECORDS, Shard, Status, field_names
from gridmaser.store.format.shards import encode_chunk
from gridmaser.store.ledger import Ledger
from gridmaser.store.ownership import owning
from gridmaser.store.reading.location import locate, resolved
from gridmaser.store.reading.metadata import restore_root, second_copy
from gridmaser.store.repair.file_checks import (
    Fault,
    coordinate_faults,
    metadata_faults,
    move_aside,
    reasons_faults,
    salvage,
)
from gridmaser.store.store import Piece, Store

_ALWAYS_RECORDED = ("residual", "iterations", "peak_i", "peak_rate")
# Each costs seconds of retries, and by then the cause is plain.
_MOST_UNREADABLE = 10


@dataclass(frozen=True)
class Damage:
    place: str
    points: int
    cause: str


@dataclass(repr=False)
class Verdict(Report):
    """`pending` counts the points that were unsolved before, and `other_seed` the damaged ones that do not start
    from the job's seed. `unreadable` are messages.
    """

    sound: int = 0
    pending: int = 0
    failed: int = 0
    other_seed: int = 0
    damage: list[Damage] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)
    store: str = ""
    is_repaired: bool = False

    @property
    def is_sound(self) -> bool:
        """Whether everything could be read, and no damage was found."""
        return not self.damage and not self.unreadable

    def lines(self) -> Iterator[str]:
        unsolved = f"{self.pending:,} pending" + f", {self.failed:,} failed" * bool(self.failed)
        if self.is_sound:
            yield f"No damage: {counted(self.sound, 'point')} checked; {unsolved}."
            return
        if self.unreadable:
            yield f"Not checked, and left as they are:\n{listed(self.unreadable)}"
        if self.damage:
            yield f"Damage found:\n{listed([f'{item.place}: {item.cause}' for item in self.damage])}"
        yield f"{self.sound:,} sound{self._losses()}; {unsolved}{' before' * self.is_repaired}."

    def _losses(self) -> str:
        lost = sum(item.points for item in self.damage)
        if not self.damage:
            return ""
        if not lost:
            return (
                ", and all is restored"
                if self.is_repaired
                else ", and no solution is lost (--repair restores the rest)"
            )
        if self.is_repaired:
            return f", {counted(lost, 'point')} now pending (gridmaser run {self.store} solves them)"
        return f", {counted(lost, 'point')} damaged (--repair marks them pending)"


def sound_points(block: np.ndarray) -> np.ndarray:
    """Which τ_f of a (field, τ, τ_f, ϖ) block are finite throughout. A lost chunk reads as NaN."""
    return np.logical_and.reduce([np.isfinite(field).all(axis=(0, 2)) for field in block])


def starts_from_seed(store: Store, chain: Chain, entering: np.ndarray) -> np.ndarray:
    """Which τ_f have the job's seed as `entering`, which is i over (τ_f, ϖ) at τ = 0. Rescaled values do not."""
    return np.asarray(np.isclose(entering, store.parameters(chain).seed[0], rtol=1e-4, atol=0).all(axis=-1))


def verify(location: PathLike, repair: bool = False, tell: Callable[[str], None] = lambda words: None) -> Verdict:
    root_was_lost = repair and _restore_lost_root(location)
    verdict = verify_store(Store(location, writable=repair), repair, tell)
    if root_was_lost:
        verdict.damage.insert(0, Damage("zarr.json", 0, "the store's metadata is lost or corrupt"))
    return verdict


def verify_store(store: Store, repair: bool = False, tell: Callable[[str], None] = lambda words: None) -> Verdict:
    with contextlib.ExitStack() as stack:
        if repair:
            stack.enter_context(owning(store.path))
        check = _Check(store, repair)
        check.note(metadata_faults(store, repair))
        check.note(coordinate_faults(store, repair))
        done, recorded = check.records()
        check.note(reasons_faults(store, check.verdict.failed > 0, repair))
        check.data(done, recorded, tell)
    return check.verdict


def _restore_lost_root(location: PathLike) -> bool:
    """Without it, the store does not open at all."""
    try:
        Store(location)
    except Damaged:
        folder = Path(resolved(location))
        attributes = second_copy(locate(location, writable=True))
        if attributes is None or "packed_as" in attributes:
            raise BadInput(f"{location} has lost its metadata, which cannot be restored; copy it again.") from None
        move_aside(folder, "zarr.json")
        restore_root(folder, attributes)
        return True
    return False


def require_records(store: Store) -> None:
    """Raise if points would seem unsolved only because their records are lost."""
    check = _Check(store, repair=False)
    check.records()
    if check.verdict.unreadable:
        raise Unreadable(check.verdict.unreadable[0])
    costly = [damage for damage in check.verdict.damage if damage.points]
    if costly:
        damage = costly[0]
        raise Damaged(f"{store.name} is damaged at {damage.place}: {damage.cause}. Run gridmaser verify --repair.")


class _Check:
    def __init__(self, store: Store, repair: bool) -> None:
        self.store = store
        self.repair = repair
        self.verdict = Verdict(store=store.name, is_repaired=repair)

    def _could_not_read(self, error: Unreadable) -> None:
        self.verdict.unreadable.append(str(error))
        if len(self.verdict.unreadable) > _MOST_UNREADABLE:
            raise error

    def note(self, faults: Iterable[Fault]) -> None:
        """Damage that costs no solution."""
        self.verdict.damage += [Damage(place, 0, cause) for place, cause in faults]

    def records(self) -> tuple[np.ndarray, np.ndarray]:
        """Which points are marked done, and which have all their records."""
        store = self.store
        done, recorded = np.zeros((2, *store.layout.shape), bool)
        for piece, points in store.pieces():
            inside = tuple(slice(span.stop - span.start) for span in points)
            try:
                tables = {name: store.read_piece(name, piece)[inside] for name in RECORDS}
                if self._is_lost(piece, tables):
                    raise Damaged
            except Unreadable as error:
                self._could_not_read(error)
            except Damaged:
                self._reset(piece, points)
            else:
                self._check_series_convergence(piece, tables)
                done[points] = tables["status"] == Status.DONE
                recorded[points] = np.isfinite(sum(tables[name] for name in _ALWAYS_RECORDED))
                self.verdict.pending += int((tables["status"] == Status.PENDING).sum())
                self.verdict.failed += int((tables["status"] == Status.FAILED).sum())
        return done, recorded

    def _is_lost(self, piece: Piece, tables: dict[str, np.ndarray]) -> bool:
        """A missing chunk of `status` reads as pending. Format 1 and xarray leave one out if that is true."""
        store = self.store
        if tables["status"].any():
            return False
        if store.kind is not StoreKind.COPY:
            if store.holds(store.chunk_key("status", piece)):
                return False
            if store.attributes["format_version"] > 1:
                return True
        # Shards alone prove nothing: a run may be killed before it records them.
        return bool(np.isfinite(tables["residual"]).any())

    def _check_series_convergence(self, piece: Piece, tables: dict[str, np.ndarray]) -> None:
        """This record is NaN for the march, so its values cannot show that it is lost."""
        store = self.store
        name = "series_convergence"
        if not store.keeps_every_file or not (tables["status"] == Status.DONE).any():
            return
        key = store.chunk_key(name, piece)
        if not store.holds(key):
            self.note([(key, "the record is lost, but no solution with it")])
            if self.repair:
                write_durably([(store.path / key, encode_chunk(store.read_piece(name, piece)))])

    def _reset(self, piece: Piece, points: tuple[slice, ...]) -> None:
        store = self.store
        corner = tuple(span.start for span in points)
        shape = tuple(span.stop - span.start for span in points)
        place = store.layout.label(corner[:-2])
        if max(shape[:-2]) > 1:
            place += " and on"
        self.verdict.damage.append(Damage(place, int(np.prod(shape)), "its records are lost or corrupt"))
        if not self.repair:
            return
        tables = {name: np.full(store.record_chunk, unsolved, dtype) for name, (dtype, unsolved) in RECORDS.items()}
        for offset in np.ndindex(shape[:-2]):
            skipped = store.job.skipped(tuple(np.add(corner[:-2], offset)))[points[-2:]]
            tables["status"][offset][: shape[-2], : shape[-1]] = np.where(skipped, Status.SKIPPED, Status.PENDING)
        for name in RECORDS:
            move_aside(store.path, store.chunk_key(name, piece))
        store.write_pieces({piece: tables})

    def data(self, done: np.ndarray, recorded: np.ndarray, tell: Callable[[str], None]) -> None:
        total = done.sum()
        for chain in map(tuple, np.argwhere(done.any(axis=(-2, -1))).tolist()):
            for shard in self.store.layout.shards(chain):
                if done[chain][shard.points].any():
                    tell(f"checking, {self.verdict.sound / total:.0%} done")
                    try:
                        self._shard(shard, done[chain][shard.points], recorded[chain][shard.points])
                    except Unreadable as error:
                        self._could_not_read(error)

    def _shard(self, shard: Shard, done: np.ndarray, recorded: np.ndarray) -> None:
        """`done` and `recorded` are over its (θ, τ_f)."""
        store = self.store
        bad = np.zeros_like(done)
        corrupt: set[str] = set()
        for row in np.flatnonzero(done.any(axis=1)):
            bad[row] = self._angle(shard, shard.angles[row], done[row], recorded[row], corrupt)
        if self.repair and bad.any():
            ledger = Ledger(store)
            for theta, depth in shard.points_of(bad):
                ledger.record(shard.chain, theta, depth, {"status": Status.PENDING})
            ledger.flush()
            for name in corrupt:
                salvage(store, name, shard)

    def _angle(self, shard: Shard, theta: int, done: np.ndarray, recorded: np.ndarray, corrupt: set[str]) -> np.ndarray:
        """Which τ_f are marked done and are not sound. The arrays that fail a checksum are added to `corrupt`."""
        store = self.store
        sound = recorded.copy()
        failing = []
        altered = np.zeros_like(done)
        for name in field_names(store.layout.rays(shard.chain)):
            try:
                values = store.read_field(name, (*shard.chain, theta, shard.points[1], slice(None), slice(None)))
            except Damaged:
                failing.append(name)
                sound[:] = False
                continue
            sound &= np.isfinite(values).all(axis=(1, 2))
            if name == "stokes_i" and store.layout.tau[0] == 0 and store.kind is not StoreKind.COPY:
                altered = done & sound & ~starts_from_seed(store, shard.chain, values[..., 0])
        corrupt.update(failing)
        bad = done & (altered | ~sound)
        self.verdict.other_seed += int(altered.sum())
        self.verdict.sound += int((done & ~bad).sum())
        if bad.any():
            depths = ", ".join(f"{tau_f:g}" for tau_f in store.layout.axes["tau_f"][shard.points[1]][bad])
            cause = "data is missing or not finite"
            if failing:
                cause = f"{', '.join(failing)} fails its checksum"
            elif altered.any():
                cause = "stokes_i does not start from the seed, so other values were saved over it"
            place = f"{store.layout.label((*shard.chain, theta))} tau_f={depths}"
            self.verdict.damage.append(Damage(place, int(bad.sum()), cause))
        return np.asarray(bad)
