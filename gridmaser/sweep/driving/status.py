"""How far a sweep has come, and what its driver is doing."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from gridmaser.errors import counted
from gridmaser.reports import Report, cell, duration, listed, place_text
from gridmaser.store.store import Store
from gridmaser.store.summary import STATES, Summary, summarize, validity_lines
from gridmaser.sweep.driving.oversight import DriverStatus, driver_status

_MOST_CASES_SHOWN = 40


@dataclass(frozen=True, repr=False)
class SweepStatus(Report):
    """The numbers of points that are `done`, `pending`, `failed` and `skipped`, and the `driver` if there is one."""

    done: int
    pending: int
    failed: int
    skipped: int
    driver: DriverStatus | None
    _summary: Summary
    _can_run: bool

    @classmethod
    def of(cls, store: Store) -> "SweepStatus":
        found = summarize(store)
        counts = found["done"], found["pending"], found["failed"], found["skipped"]
        return cls(*counts, driver_status(store.path), found, store.path.is_dir() and store.is_whole)

    def to_dict(self) -> dict[str, Any]:
        """What `gridmaser status --json` prints: also the counts of each chain, and why each point failed."""
        return {**self._summary, "driver": self.driver and asdict(self.driver)}

    def lines(self) -> Iterator[str]:
        summary = self._summary
        store = summary["store"]
        yield f"{store}: format {summary['format_version']}, made by gridmaser {summary['versions'].get('gridmaser')}"
        yield from _table(summary["chains"])
        yield (
            ", ".join(f"{summary.get(name):,} {name}" for name in STATES) + f" of {counted(summary['total'], 'point')}."
        )
        yield from validity_lines(summary)
        if self.driver:
            yield from _driver_lines(self.driver)
        elif self.pending and self._can_run:
            yield f"No driver is running or queued; gridmaser run {store} solves the rest."
        if summary["failures"]:
            lines = [
                f"{place_text({key: value for key, value in failure.items() if key != 'reason'})}: {failure['reason']}"
                for failure in summary["failures"]
            ]
            yield f"Failed:\n{listed(lines, '; --json lists all')}"


def _table(chains: list[dict[str, float | str]]) -> Iterator[str]:
    """Of many cases, only the first that are unfinished."""
    shown = chains
    if "case" in chains[0] and len(chains) > _MOST_CASES_SHOWN:
        shown = sorted(chains, key=lambda chain: not (chain["pending"] or chain["failed"]))[: _MOST_CASES_SHOWN // 2]
    rows = [list(chains[0]), *([*map(cell, chain.values())] for chain in shown)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield from ("  ".join(map(str.rjust, row, widths)) for row in rows)
    if len(shown) < len(chains):
        yield f"… and {len(chains) - len(shown):,} more chains; --json lists all"


def _driver_lines(driver: DriverStatus) -> Iterator[str]:
    names = [driver.job and f"job {driver.job}", driver.host and f"process {driver.pid} on {driver.host}"]
    who = ", ".join(filter(None, names))
    yield f"The driver{f' ({who})' if who else ''} is {driver.state}: {driver.why}"
    if driver.seconds_left is not None:
        yield f"The sweep has about {duration(driver.seconds_left)} left."
    if driver.job_seconds_left is not None:
        yield f"The driver has {duration(driver.job_seconds_left)} left before its time limit."
    if driver.log:
        yield f"Its log is {driver.log}"
