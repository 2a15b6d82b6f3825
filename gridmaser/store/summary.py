"""How far a sweep has come."""

import json
from typing import Any

import numpy as np

from gridmaser.physics.validity import excess
from gridmaser.store.schema import Status
from gridmaser.store.store import Store

STATES = tuple(state.name.lower() for state in Status)
COUNTS = (*STATES, "outside_validity", "outside_circular_validity")


def summarize(store: Store) -> dict[str, Any]:
    """Counts of points by state, in all and by chain; the failures; and what made the store."""
    layout, reasons = store.layout, store.read_reasons()
    status, peak_i, rate = (store.read_table(name) for name in ("status", "peak_i", "peak_rate"))
    limits = np.array([store.parameters(chain).limits for chain in store.chains()])
    linear, circular, intensity = limits.T.reshape(3, *layout.shape[:-2], 1, 1)
    masks = [status == state for state in Status]
    masks += [masks[Status.DONE] & ~(excess(peak_i, rate, most, intensity) < 1) for most in (linear, circular)]
    counts = np.stack([mask.sum(axis=(-2, -1)) for mask in masks], axis=-1)
    axes = {key: axis.tolist() for key, axis in layout.axes.items()}

    def place(index: tuple[int, ...]) -> dict[str, Any]:
        return {key: axis[n] for (key, axis), n in zip(axes.items(), index, strict=False)}

    return {
        "store": store.name,
        "format_version": store.attributes["format_version"],
        "versions": json.loads(store.attributes.get("versions", "{}")),
        "total": int(np.prod(layout.shape)),
        **dict(zip(COUNTS, counts.reshape(-1, len(COUNTS)).sum(axis=0).tolist(), strict=True)),
        "chains": [place(chain) | dict(zip(COUNTS, counts[chain].tolist(), strict=True)) for chain in store.chains()],
        "failures": [
            place(point) | {"reason": reasons.get(layout.label(point), "no reason was recorded")}
            for point in map(tuple, np.argwhere(masks[Status.FAILED]))
        ],
    }
