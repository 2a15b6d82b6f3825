"""Checking that every point marked done has its data, and marking the rest pending."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridmaser.errors import BadInput
from gridmaser.job.job import Chain
from gridmaser.store.ownership import owning
from gridmaser.store.schema import Layout, Status
from gridmaser.store.store import Damaged, Store


@dataclass(frozen=True)
class Damage:
    place: str
    points: int
    cause: str


def sound_points(block: np.ndarray) -> np.ndarray:
    """Which τ_f of a (field, τ, τ_f, ϖ) block are finite throughout. A lost chunk reads as NaN."""
    return np.logical_and.reduce([np.isfinite(field).all(axis=(0, 2)) for field in block])


def verify(store: Store, repair: bool = False) -> tuple[int, list[Damage]]:
    """The number of sound points, and the damage. `repair` needs a writable store."""
    if repair and not store.is_whole:
        raise BadInput(f"{store.name} is a packed part of a sweep, which cannot be repaired; pack it again.")
    with owning(store.path) if repair else contextlib.nullcontext():
        sound, found = 0, list(_check_coordinates(store, repair))
        for chain in store.chains():
            points, damage = _check_chain(store, chain, repair)
            sound, found = sound + points, found + damage
    return sound, found


def _check_coordinates(store: Store, repair: bool) -> Iterator[Damage]:
    if not store.is_whole:
        return
    layout = store.layout = replace(Layout.of(store.job), block=store.arrays["stokes_i"].chunks[-3])
    for name, wanted in (layout.coordinates | {"optical_depth": layout.optical_depth}).items():
        with contextlib.suppress(Damaged):
            if store.read(name, ...).tolist() == wanted.tolist():
                continue
        if repair:
            store.arrays[name][...] = wanted
        yield Damage(name, 0, "the coordinate is damaged")


def _check_chain(store: Store, chain: Chain, repair: bool) -> tuple[int, list[Damage]]:
    layout, damage = store.layout, []
    try:
        records = store.read_records(chain)
    except Damaged:
        records = layout.empty_records()
        damage.append(Damage(layout.label(chain), records["status"].size, "its records cannot be read"))
        if repair:
            records["status"][store.job.skipped(chain)] = Status.SKIPPED
            store.write_records(chain, records)
    done = records["status"] == Status.DONE
    recorded = np.isfinite(records["residual"] + records["iterations"] + records["peak_i"] + records["peak_rate"])
    for theta in range(len(done)):
        for span in layout.blocks:
            if not done[theta, span].any():
                continue
            try:
                block, cause = store.read_block(chain, theta, span), "data is missing or not finite"
            except Damaged:
                block, cause = layout.empty_block(chain, span.stop - span.start), "a shard fails its checksum"
            bad = done[theta, span] & ~(sound_points(block) & recorded[theta, span])
            if not bad.any():
                continue
            depths = ", ".join(f"{tau_f:g}" for tau_f in layout.axes["tau_f"][span][bad])
            damage.append(Damage(f"{layout.label((*chain, theta))} tau_f={depths}", int(bad.sum()), cause))
            done[theta, span] &= ~bad
            if repair:
                for name, unsolved in layout.empty_records().items():
                    records[name][theta, span][bad] = unsolved[0, 0]
                store.write_records(chain, records)
                block[:, :, bad] = np.nan
                store.write_block(chain, theta, span, block)
    return int(done.sum()), damage
