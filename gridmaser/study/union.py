"""The one job whose dataset holds the points of several stores."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import reduce
from typing import Any

import numpy as np

from gridmaser.errors import BadInput
from gridmaser.job.about import about_of, inherited
from gridmaser.job.axes import AxisValue
from gridmaser.job.comparison import differences
from gridmaser.job.document import Document, overlapping_keys, with_keys
from gridmaser.job.job import Chain, Job
from gridmaser.job.parameters import Parameters, value_of
from gridmaser.job.recorded import on_band
from gridmaser.job.sections import CASE, CHAIN_KEYS
from gridmaser.job.written_out import likely_statement
from gridmaser.store.format.recognition import StoreKind
from gridmaser.store.format.schema import Layout, Status
from gridmaser.store.store import Store
from gridmaser.sweep.reuse import problem_of

# A chain's value of each key that any of the stores sweeps; None where it has none.
Place = dict[str, AxisValue | None]


def union_job(stores: Sequence[Store]) -> Job:
    """Over the union of their axes and cases, keeping the bins, depths and digits that all of them have.

    Raises BadInput unless every chain of every store is one of this job's.
    """
    for store in stores:
        _require_exact(store)
    keys = [key for key in CHAIN_KEYS if any(key in store.job.swept for store in stores)]
    places = [{chain: _place(store, chain, keys) for chain in store.chains()} for store in stores]
    swept = _swept_keys(stores, places, keys)
    _require_one_step(stores)
    refusals = []
    # A key may matter to only one of them, as `faraday` does, so each in turn gives those that are not swept.
    for base in stores:
        for document in (likely_statement(base.job), base.job.resolved()):
            try:
                job = _job_over(stores, base, with_keys(document, swept))
                chains = [_matched_chains(job, store, own) for store, own in zip(stores, places, strict=True)]
            except BadInput as error:
                refusals.append(error)
            else:
                return _with_skips(job, stores, chains)
    raise _refusal(stores, keys) or BadInput(f"One store cannot hold all of these. {refusals[0]}")


def _require_exact(store: Store) -> None:
    if store.kind is StoreKind.COPY:
        raise BadInput(
            f"{store.name} is {store.kind.value} ({store.sign_of_a_copy}), whose values need not be solutions. Give "
            "the original, or a pack of it."
        )
    if store.layout.dtype != store.job.output.dtype:
        raise BadInput(f"{store.name} was packed with --float32, so it is not exact. Give a pack without that.")
    if not np.isin((0, 1), store.layout.tau).all() or 0 not in store.layout.varpi:
        raise BadInput(f"{store.name} lacks line centre or a face of the cloud, which every store has.")


def _require_one_step(stores: Sequence[Store]) -> None:
    first, *others = stores
    for other in others:
        steps = first.job.grid.varpi_step, other.job.grid.varpi_step
        if not math.isclose(*steps, rel_tol=1e-11):
            raise _refusal([first, other], first.job.swept + other.job.swept) or BadInput(
                f"{first.name} has bins of {steps[0]:.12g} s⁻¹ and {other.name} of {steps[1]:.12g}, so they share no "
                "band. Solve one of them again with the other's grid.varpi_step."
            )


def _place(store: Store, chain: Chain, keys: Sequence[str]) -> Place:
    own = store.job.fixed | store.layout.place(chain)
    return {key: value_of(key, own) for key in keys}


def _swept_keys(stores: Sequence[Store], places: list[dict[Chain, Place]], keys: list[str]) -> dict[str, Any]:
    """The axes and the cases of the union, as bare keys."""
    of_cases = [key for key in keys if any(key in store.layout.cases for store in stores)]
    swept: dict[str, Any] = {"cases": _cases(stores, places, of_cases) or None}
    for key in keys:
        if key not in of_cases:
            swept[key] = list({place[key] for own in places for place in own.values()} - {None})
    for key in ("theta", "tau_f"):
        swept[key] = reduce(np.union1d, (store.layout.axes[key] for store in stores))
    rules = (rule for store in stores for rule in store.job.stated["skip"] if CASE not in rule)
    return swept | {"skip": list({repr(rule): rule for rule in rules}.values())}


def _cases(stores: Sequence[Store], places: list[dict[Chain, Place]], keys: list[str]) -> list[Document]:
    """The first store's cases, and then those that each other adds. They keep their labels unless two would clash."""
    rows: list[tuple[object, tuple[AxisValue | None, ...]]] = []
    for store, own in zip(stores, places, strict=True) if keys else ():
        known = {values for _, values in rows}
        found = ((store.layout.place(chain).get(CASE), tuple(own[chain][key] for key in keys)) for chain in own)
        rows += [row for row in dict.fromkeys(found) if row[1] not in known]
    labels = [label for label, _ in rows]
    keeps_labels = None not in labels and len({str(label).lower() for label in labels}) == len(labels)
    if not keeps_labels and any(isinstance(label, str) for label in labels):
        # A name says too much to be dropped, so only those that clash or are missing are changed.
        taken: set[str] = set()
        for number, label in enumerate(labels):
            labels[number] = f"{label or CASE}-{number}" if label is None or str(label).lower() in taken else label
            taken.add(str(labels[number]).lower())
    elif not keeps_labels:
        labels = list(range(len(rows)))
    return [{CASE: label, **dict(zip(keys, row[1], strict=True))} for label, row in zip(labels, rows, strict=True)]


def _job_over(stores: Sequence[Store], base: Store, document: Document) -> Job:
    grid = base.job.grid
    bins, varpi_stride = _shared_bins(stores)
    tau = reduce(np.intersect1d, (store.layout.tau for store in stores))
    depths = Layout.of(Job.exactly(base.job.resolved() | {"output": {}})).tau
    tau_stride = next(n for n in itertools.count(base.job.output.tau_stride) if np.isin(depths[::n], tau).all())
    dtype = min(store.layout.dtype for store in stores)
    output = {"tau_stride": tau_stride, "varpi_stride": varpi_stride, "dtype": dtype}
    document["output"] |= {key: value for key, value in output.items() if value != getattr(base.job.output, key)}
    document["about"] = _about(stores)
    document["grid"] = {key: getattr(grid, key) for key in document["grid"]}
    job = Job.exactly(document | {"grid": grid.model_dump()}, document)
    loosest = max(store.job.tolerance(transfer) for store in stores for transfer in store.job.values("transfer"))
    if any(job.tolerance(one) < store.job.tolerance(one) for store in stores for one in store.job.values("transfer")):
        document["solver"]["tolerance"] = loosest
    job = Job.exactly(document | {"grid": grid.model_dump()}, document)
    return on_band(job, {"varpi_step": grid.varpi_step, "varpi_bins": bins})


def _shared_bins(stores: Sequence[Store]) -> tuple[int, int]:
    """The `varpi_bins` and the `varpi_stride` that keep as many bins as all the stores have."""
    step = stores[0].job.grid.varpi_step
    numbers = reduce(np.intersect1d, (np.round(store.layout.varpi / step).astype(int) for store in stores))
    on_both_sides = set(numbers.tolist()) & set((-numbers).tolist())
    least = min(store.job.grid.varpi_bins for store in stores)
    stride = min((number for number in on_both_sides if number > 0), default=least)
    beyond = next(number for number in itertools.count(0, stride) if number not in on_both_sides)
    return min(least, 2 * beyond - 1), stride


def _about(stores: Sequence[Store]) -> dict[str, Any]:
    """All their authors, and whatever else those that say it agree on."""
    abouts = [inherited(about_of(store.attributes)) for store in stores]
    authors = list(dict.fromkeys(name for about in abouts for name in about.pop("authors", ())))
    found = {key: {about[key] for about in abouts if key in about} for about in abouts for key in about}
    return {key: values.pop() for key, values in found.items() if len(values) == 1} | {"authors": authors or None}


def _physics(job: Job, chain: Parameters) -> dict[str, object]:
    """All that decides a chain's solutions, and the quantities that are derived from them."""
    found = asdict(chain) | {key: value for key, value in problem_of(job, chain).items() if "." in key}
    # The first four act only through other keys.
    unused = ["faraday", "counter_seed_ratio", "preferred", "preferred_pump"]
    unused += ["counter_doppler", "counter_seed"] * (chain.rays == 1)
    return {key: value for key, value in found.items() if key not in unused}


def _matched_chains(job: Job, store: Store, places: dict[Chain, Place]) -> list[tuple[Chain, Chain]]:
    """Each chain of a store, with each of the job's that is the same."""
    keys = [key for key in job.swept if key not in ("theta", "tau_f")]
    by_place: dict[tuple[AxisValue | None, ...], list[Chain]] = {}
    for chain in job.chains():
        by_place.setdefault(tuple(map(job.chain_values(chain).__getitem__, keys)), []).append(chain)
    pairs = []
    for source, place in places.items():
        choices = ([place[key]] if place[key] is not None else job.values(key) for key in keys)
        chains = [chain for values in itertools.product(*choices) for chain in by_place.get(values, ())]
        own = _physics(store.job, store.parameters(source))
        causes = [differences(own, _physics(job, job.parameters(chain))) for chain in chains]
        if all(causes):
            nearest = min(causes, key=len) if causes else ["keys that the others state in another way"]
            listed = "\n  ".join(nearest)
            raise BadInput(
                f"{store.name} has other physics than the rest, at {store.layout.label(source)}:\n  {listed}"
            )
        pairs += [(source, chain) for chain, cause in zip(chains, causes, strict=True) if not cause]
    return pairs


def _refusal(stores: Sequence[Store], swept: Sequence[str]) -> BadInput | None:
    """One that names the keys in which two of the jobs differ, if they do."""
    ignored = {key for axis in swept for key in overlapping_keys(axis)} | {"faraday"}
    if not all(2 in store.job.values("rays") for store in stores):
        ignored |= {"counter_doppler", "counter_seed", "counter_seed_ratio"}
    for first, other in itertools.combinations(stores, 2):
        shared = first.job.fixed.keys() & other.job.fixed.keys() if "name" in swept else None
        tables = [
            {key: value for key, value in store.job.fixed.items() if key not in ignored and key in (shared or [key])}
            for store in (other, first)
        ]
        causes = differences(*tables)
        if causes:
            listed = "\n  ".join(causes)
            return BadInput(
                f"{other.name} has other physics than {first.name}, so one store cannot hold both:\n  {listed}\n"
                "To have a key as an axis, run a job that sweeps it, and give it both stores with --reuse."
            )
    return None


def _with_skips(job: Job, stores: Sequence[Store], chains: list[list[tuple[Chain, Chain]]]) -> Job:
    """The job, skipping what a store skips unless another has it."""
    wanted, skipped = np.zeros(job.shape, bool), ~job.wanted()
    for store, pairs in zip(stores, chains, strict=True):
        points = np.ix_(*(np.searchsorted(job.axes[key], store.layout.axes[key]) for key in ("theta", "tau_f")))
        is_skipped = store.read_table("status") == Status.SKIPPED
        for source, chain in pairs:
            wanted[chain][points] |= ~is_skipped[source]
            skipped[chain][points] |= is_skipped[source]
    rules = [
        stated
        for stated, rule in zip(job.stated["skip"], job.skips, strict=True)
        if not any((job.matching(rule, chain) & wanted[chain]).any() for chain in job.chains())
    ]
    with contextlib.suppress(BadInput):
        skipped &= _skipping(job, rules).wanted()
    return _skipping(job, [*rules, *_rules_for(job, skipped & ~wanted)])


def _skipping(job: Job, rules: list[Document]) -> Job:
    return Job.exactly(job.resolved() | {"skip": rules}, job.stated)


def _rules_for(job: Job, points: np.ndarray) -> Iterator[Document]:
    """[[skip]] tables that match exactly these points."""
    theta, tau_f = (np.array(job.axes[key]) for key in ("theta", "tau_f"))
    for chain in map(tuple, np.argwhere(points.any(axis=(-2, -1))).tolist()):
        place = {key: [value] for key, value in job.chain_values(chain).items() if key in job.axes}
        for depths in np.unique(points[chain][points[chain].any(axis=1)], axis=0):
            angles = (points[chain] == depths).all(axis=1)
            yield place | {"theta": theta[angles].tolist(), "tau_f": tau_f[depths].tolist()}
