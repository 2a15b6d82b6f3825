"""Joining stores into one, without solving anything."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gridmaser.errors import BadInput, counted, warn
from gridmaser.job.job import Chain
from gridmaser.reports import Report, place_text
from gridmaser.store.additions import added_names
from gridmaser.store.creation import ensure_store
from gridmaser.store.format.schema import COUNTER, STOKES, Layout, Outcome, Shard, Status, field_names
from gridmaser.store.ledger import Ledger
from gridmaser.store.ownership import owners_folder
from gridmaser.store.store import Store
from gridmaser.store.writing import writing_shard
from gridmaser.study.union import union_job
from gridmaser.sweep.planning.plan import check_disk
from gridmaser.sweep.reuse import Reuse
from gridmaser.sweep.running import naming_a_full_disk, new_sweep

# Two solutions may each be off by their tolerance, which is itself only an estimate.
_MARGIN = 3.0


@dataclass(frozen=True)
class Disagreement:
    """At a `place`, the light of two `stores` differs by this share of i, where their tolerances `allow` less."""

    place: dict[str, float | str]
    stores: tuple[str, str]
    difference: float
    allowed: float


@dataclass(repr=False)
class Merged(Report):
    """A store at `path`, with so many points `done` and `pending`. `shared` ones were in several of its sources."""

    path: Path
    done: int = 0
    pending: int = 0
    shared: int = 0
    disagreements: list[Disagreement] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __fspath__(self) -> str:
        return str(self.path)

    def lines(self) -> Iterator[str]:
        yield f"{self.path} has {counted(self.done, 'solution')}."
        if self.shared:
            verdict = f"disagree at {len(self.disagreements):,}" if self.disagreements else "agree at all of them"
            yield f"The stores overlap at {counted(self.shared, 'point')}, and {verdict}."
        yield from self.notes
        if self.pending:
            yield f"It has {counted(self.pending, 'point')} pending; gridmaser run {self.path} solves the rest."


def merge(stores: Sequence[Store], path: Path, tell: Callable[[str], None]) -> Merged:
    """Where they overlap, the tightest solution is kept. One on which they disagree is left pending."""
    for store in stores:
        if path.resolve().is_relative_to(store.path.resolve()):
            raise BadInput(f"{path} would overwrite or lie inside {store.name}; choose another output.")
    job = union_job(stores)
    check_disk(job, Layout.of(job), path.absolute(), int(job.wanted().sum()))
    with naming_a_full_disk(path):
        target = ensure_store(path, job)
        with new_sweep(target.path) as record:
            merger = _Merger(target, stores, owners_folder(target.path, record.token), Merged(path))
            merger.copy_all(tell)
    merged = merger.merged
    status = Store(path).read_table("status")
    merged.done, merged.pending = (int((status == state).sum()) for state in (Status.DONE, Status.PENDING))
    merged.notes = list(_what_is_left_out(target, stores))
    if merged.disagreements:
        worst = max(merged.disagreements, key=lambda found: found.difference / found.allowed)
        warn(
            f"The stores disagree beyond their tolerance at {counted(len(merged.disagreements), 'point')}, which "
            f"{path} therefore leaves pending. The worst is at {place_text(worst.place)}, where "
            f"{' and '.join(worst.stores)} differ by {worst.difference:.1e} of i, and {worst.allowed:.1e} is allowed."
        )
    for message in job.band_warnings():
        warn(message)
    for source in merger.sources:
        for cause in source.why_not(source.unfit & (status == Status.PENDING)):
            warn(f"Some solutions of {source.old.name} are left pending. {cause}")
    if merger.lost:
        warn(f"The stores lack the data of {counted(merger.lost, 'point')} that they mark done; run gridmaser verify.")
    return merged


def _what_is_left_out(target: Store, stores: Sequence[Store]) -> Iterator[str]:
    layout = target.layout
    if any(store.layout.varpi.size > layout.varpi.size for store in stores):
        yield f"It keeps the {counted(layout.varpi.size, 'bin')} that all of them have, to ±{layout.varpi[-1]:.6g} s⁻¹."
    if any(store.layout.tau.size > layout.tau.size for store in stores):
        yield f"It keeps the {layout.tau.size} depths that all of them have."
    if any(store.layout.dtype != layout.dtype for store in stores):
        yield f"It is in {layout.dtype}, as one of them is."
    tolerances = {store.job.solver.tolerance for store in stores}
    if len(tolerances) > 1 and target.job.solver.tolerance:
        yield f"Its tolerance is the loosest of theirs, {target.job.solver.tolerance:g}."
    for store in stores:
        if added_names(store):
            yield f"It leaves out what was added to {store.name}: {', '.join(sorted(added_names(store)))}."


def _tolerance(store: Store, transfer: str, tau_f: float) -> float:
    """How far a store's light may be off, as a share of i."""
    # Published transfer bounds the inversions, and i grows by up to four times an inversion for each unit of depth.
    gain = 1 + 4 * tau_f if transfer == "published" else 1
    return store.job.tolerance(transfer) * gain


def _light_difference(one: np.ndarray, other: np.ndarray, rays: int) -> float:
    """The largest of two solutions, each (field, τ, ϖ), as a share of the ray's i."""
    names = field_names(rays)
    starts = [names.index(ray[0]) for ray in (STOKES, COUNTER)[:rays]]
    return max(float((abs(one[i : i + 4] - other[i : i + 4]) / one[i]).max()) for i in starts)


class _Merger:
    """Writes `through` its owner's folder. `lost` counts the points that every store which has them has damaged."""

    def __init__(self, target: Store, stores: Sequence[Store], through: Path, merged: Merged) -> None:
        self.target = target
        self.through = through
        self.merged = merged
        self.lost = 0
        tightest_first = sorted(stores, key=lambda store: max(map(store.job.tolerance, store.job.values("transfer"))))
        self.sources = [Reuse(target.job, target.layout, store) for store in tightest_first]
        self.done = target.read_table("status") == Status.DONE
        self.wanted = np.logical_or.reduce([source.available for source in self.sources]) & ~self.done

    def copy_all(self, tell: Callable[[str], None]) -> None:
        layout = self.target.layout
        shards = [shard for chain in self.target.chains() for shard in layout.shards(chain)]
        shards = [shard for shard in shards if self.wanted[shard.chain][shard.points].any()]
        ledger = Ledger(self.target, self.through)
        with ledger.flushing() as check_ledger:
            for number, shard in enumerate(shards):
                tell(f"merging, {number / len(shards):.0%} done")
                for (theta, depth), outcome in self._write(shard).items():
                    ledger.record(shard.chain, theta, depth, outcome)
                check_ledger()

    def _write(self, shard: Shard) -> dict[tuple[int, int], Outcome]:
        outcomes: dict[tuple[int, int], Outcome] = {}
        with writing_shard(self.target, shard, self.through) as writer:
            for theta in shard.angles:
                held, wanted = (mask[shard.chain][theta, shard.points[1]] for mask in (self.done, self.wanted))
                if not (held | wanted).any():
                    continue
                block = self.target.layout.empty_block(shard.chain, len(shard.depths))
                depths = np.array(shard.depths)
                if held.any():
                    block[:, :, held] = self.target.read_block(shard.chain, theta, depths[held])
                slots = {depth: block[:, :, depth - shard.depths.start] for depth in depths[wanted].tolist()}
                outcomes |= {(theta, depth): found for depth, found in self._copy(shard.chain, theta, slots).items()}
                writer.add(theta, block)
        return outcomes

    def _copy(self, chain: Chain, theta: int, slots: dict[int, np.ndarray]) -> dict[int, Outcome]:
        """Fill each τ_f's array from the first store that has it, and hold the others against that."""
        outcomes: dict[int, Outcome] = {}
        givers: dict[int, Store] = {}
        shared = set()
        worst: dict[int, Disagreement] = {}
        for source in self.sources:
            places = {depth: np.empty_like(slot) if depth in givers else slot for depth, slot in slots.items()}
            for depth, outcome in source.copy(chain, theta, places).items():
                if depth not in givers:
                    outcomes[depth], givers[depth] = outcome, source.old
                    continue
                shared.add(depth)
                found = self._compared((*chain, theta, depth), givers[depth], slots[depth], source.old, places[depth])
                if found.difference > found.allowed:
                    worst[depth] = found
        self.merged.shared += len(shared)
        self.lost += len(slots) - len(outcomes)
        self.merged.disagreements += worst.values()
        for depth in worst:
            slots[depth][...] = np.nan
            del outcomes[depth]
        return outcomes

    def _compared(
        self, point: tuple[int, ...], first: Store, kept: np.ndarray, second: Store, other: np.ndarray
    ) -> Disagreement:
        place = self.target.layout.place(point)
        chain = self.target.job.parameters(point[:-2])
        tolerances = sum(_tolerance(store, chain.transfer, place["tau_f"]) for store in (first, second))
        allowed = _MARGIN * (tolerances + float(np.finfo(kept.dtype).eps))
        return Disagreement(place, (first.name, second.name), _light_difference(kept, other, chain.rays), allowed)
