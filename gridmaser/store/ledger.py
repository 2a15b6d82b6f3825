"""The records of a store, kept by its one owner. A point is marked done only after its data is written."""

from collections.abc import Mapping

import numpy as np

from gridmaser.job.job import Chain
from gridmaser.store.schema import RECORDS, Outcome, Status
from gridmaser.store.store import Store


class Ledger:
    """Collects outcomes, and writes each touched chain's tables on `flush`."""

    def __init__(self, store: Store) -> None:
        self.store, self.reasons = store, store.read_reasons()
        self.tables: dict[Chain, dict[str, np.ndarray]] = {}
        self.reasons_changed = False

    def record(self, chain: Chain, theta: int, tau_f: int, outcome: Outcome) -> None:
        if chain not in self.tables:
            self.tables[chain] = self.store.read_records(chain)
        label = self.store.layout.label((*chain, theta, tau_f))
        if isinstance(outcome, str):
            self.reasons[label], self.reasons_changed = outcome, True
            values: Mapping[str, float] = {"status": Status.FAILED}
        else:
            self.reasons_changed |= self.reasons.pop(label, None) is not None
            values = {**outcome, "status": Status.DONE}
        for name, (_, unsolved) in RECORDS.items():
            self.tables[chain][name][theta, tau_f] = values.get(name, unsolved)

    def flush(self) -> None:
        if self.reasons_changed:
            self.store.write_reasons(self.reasons)
            self.reasons_changed = False
        while self.tables:
            self.store.write_records(*self.tables.popitem())
