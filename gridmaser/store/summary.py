"""How far a sweep has come."""

import json
from typing import TypedDict

import numpy as np

from gridmaser.errors import counted
from gridmaser.physics.validity import Regime, excesses
from gridmaser.store.format.schema import Status
from gridmaser.store.store import Store

STATES = tuple(state.name.lower() for state in Status)
COUNTS = (*STATES, "outside_validity", "outside_circular_validity")
_POINTS_AT_ONCE = 200_000


class Summary(TypedDict):
    """What `status --json` prints. Each of the `chains` has its axes and its counts, and each failure a reason."""

    store: str
    format_version: int
    versions: dict[str, str]
    total: int
    pending: int
    done: int
    failed: int
    skipped: int
    outside_validity: int
    outside_circular_validity: int
    validity_advice: str | None
    chains: list[dict[str, float | str]]
    failures: list[dict[str, float | str]]


def _advice(store: Store, is_outside: np.ndarray) -> str | None:
    """The keys that would bring these chains' points within the model."""
    chains = [store.parameters(tuple(chain)) for chain in np.argwhere(is_outside)[:1000]]
    of_populations = [chain for chain in chains if not chain.coherent]
    if not of_populations:
        if chains:
            return "R0 is above a tenth of the Doppler width there, which only a smaller tau_f mends."
        return None
    keys = ['model.response = "density-matrix"']
    if any(chain.transfer == "published" for chain in of_populations):
        keys.append('model.transfer = "ordered"')
    if any(chain.regime.aligned and not chain.non_triplet_key for chain in of_populations):
        keys.append("pump_alignment in place of alpha and eta")
    advice = f"{' and '.join(keys)} would mend that."
    if not all(chain.regime.calibrated for chain in of_populations):
        return f"Populations are never marked valid in a changing cloud or with unequal pumps; {advice}"
    return advice


def summarize(store: Store) -> Summary:
    """Counts of points by state, in all and by chain; the failures; and what made the store."""
    layout = store.layout
    reasons = store.read_reasons()
    status, peak_i, rate = (store.read_table(name) for name in ("status", "peak_i", "peak_rate"))
    regimes = np.array([store.parameters(chain).regime for chain in store.chains()], float)
    regime = Regime(*regimes.T.reshape(-1, *layout.shape[:-2], 1, 1))
    masks = [status == state for state in Status]
    # Some angles at a time, which keeps a large sweep's intermediate arrays small.
    outside = np.empty((2, *layout.shape), bool)
    step = max(1, _POINTS_AT_ONCE * layout.shape[-2] // status.size)
    for start in range(0, layout.shape[-2], step):
        part = np.s_[..., start : start + step, :]
        theta = layout.axes["theta"][start : start + step, None]
        tau_f = layout.axes["tau_f"]
        outside[part] = ~(np.array(excesses(regime, theta, tau_f, peak_i[part], rate[part])) < 1)
    masks += list(outside & masks[Status.DONE])
    counts = np.stack([mask.sum(axis=(-2, -1)) for mask in masks], axis=-1)
    totals = dict(zip(COUNTS, counts.reshape(-1, len(COUNTS)).sum(axis=0).tolist(), strict=True))
    return {
        "store": store.name,
        "format_version": store.attributes["format_version"],
        "versions": json.loads(store.attributes.get("versions", "{}")),
        "total": int(np.prod(layout.shape)),
        "pending": totals["pending"],
        "done": totals["done"],
        "failed": totals["failed"],
        "skipped": totals["skipped"],
        "outside_validity": totals["outside_validity"],
        "outside_circular_validity": totals["outside_circular_validity"],
        "validity_advice": _advice(store, counts[..., -1] > 0),
        "chains": [
            layout.place(chain) | dict(zip(COUNTS, counts[chain].tolist(), strict=True)) for chain in store.chains()
        ],
        "failures": [
            layout.place(point) | {"reason": reasons.get(layout.label(point), "no reason was recorded")}
            for point in map(tuple, np.argwhere(masks[Status.FAILED]))
        ],
    }


def validity_lines(summary: Summary) -> list[str]:
    """How many of a store's points lie outside the model, if any do."""
    linear = summary["outside_validity"]
    circular = summary["outside_circular_validity"]
    if not circular:
        return []
    return [
        f"Outside the model's validity: {counted(linear, 'point')}, and {circular:,} for circular polarization; "
        "see ds.maser.valid and valid_circular.",
        summary["validity_advice"] or "",
    ]
