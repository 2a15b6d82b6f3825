"""How far a sweep has come."""

import json
from typing import Any

import numpy as np

from gridmaser.physics.polarization import assumptions_hold
from gridmaser.store.schema import Status
from gridmaser.store.store import Store

COUNTS = (*(state.name.lower() for state in Status), "outside_validity")


def summarize(store: Store) -> dict[str, Any]:
    """Counts of points by state, in all and by chain; the failures; and what made the store."""
    layout, reasons = store.layout, store.read_reasons()
    chains, failures = [], []

    def place(index: tuple[int, ...]) -> dict[str, Any]:
        return {key: axis[n].item() for (key, axis), n in zip(layout.axes.items(), index, strict=False)}

    for chain in store.chains():
        records = store.read_records(chain, ("status", "peak_i", "peak_rate"))
        status = records["status"]
        valid = assumptions_hold(records["peak_i"], records["peak_rate"], store.parameters(chain)["zeeman_shift"])
        counts = [*(status == state for state in Status), (status == Status.DONE) & ~valid]
        chains.append(place(chain) | {name: int(mask.sum()) for name, mask in zip(COUNTS, counts, strict=True)})
        for point in np.argwhere(status == Status.FAILED):
            reason = reasons.get(layout.label((*chain, *point)), "no reason was recorded")
            failures.append(place((*chain, *point)) | {"reason": reason})
    totals = {name: sum(chain[name] for chain in chains) for name in COUNTS}
    return {
        "store": store.name,
        "format_version": store.attributes["format_version"],
        "versions": json.loads(store.attributes.get("versions", "{}")),
        "total": int(np.prod(layout.shape)),
        **totals,
        "chains": chains,
        "failures": failures,
    }
