"""The job that a dataset's attributes record, in today's meaning whichever format wrote it."""

import contextlib
import functools
import json
from collections.abc import Mapping
from typing import Any

from gridmaser.errors import BadInput, warn
from gridmaser.job.comparison import job_differences
from gridmaser.job.document import Document, overlapping_keys
from gridmaser.job.job import Job
from gridmaser.job.lines import line_keys
from gridmaser.job.printing import KEYED_SECTIONS
from gridmaser.job.sections import CASE
from gridmaser.job.written_out import BAND_KEYS, likely_statement

# Of a dataset or a store, as JSON gave them.
Attributes = Mapping[Any, Any]
RATES_AT_REST = (
    "This sweep is older than release 0.4, so the peak_rate of its hyperfine line is that of the molecules at rest, "
    "which may be half the largest. Validity, the exported R0 and fits use it; ds.maser.R0 does not. To renew it "
    "without solving: gridmaser run OLD.zarr -o NEW.zarr --reuse OLD.zarr"
)


def _recorded_document(attributes: Attributes) -> Document:
    document = dict(json.loads(attributes["job"]))
    if predates_counter_doppler(attributes):
        document["model"]["counter_doppler"] = "same"
    return document


def predates_counter_doppler(attributes: Attributes) -> bool:
    """Whether a dataset has two rays in ordered transfer from before the key, when their shifts were the same."""
    if attributes.get("format_version", 1) != 1:
        return False
    document = json.loads(attributes["job"])
    transfers = document["sweep"].get("transfer") or [document["model"]["transfer"]]
    return 2 in document["sweep"]["rays"] and "ordered" in transfers


def predates_peak_rates(attributes: Attributes) -> bool:
    """Whether a dataset is from before 0.4, when `peak_rate` was not the largest rate for every line."""
    release = json.loads(attributes.get("versions", "{}")).get("gridmaser", "")
    return release.startswith(("0.1.", "0.2.", "0.3."))


def job_attributes(job: Job) -> dict[str, str]:
    """`job` has every key's value, and `job_stated` those outside [sweep] that its author gave.

    Where the line is an axis, its constants differ from point to point, and `lines` has those of each.
    """
    stated = {name: job.stated[name] for name in KEYED_SECTIONS}
    if job.cases.stated != job.cases.rows:
        stated[CASE] = job.cases.stated
    attributes = {"job": json.dumps(job.resolved()), "job_stated": json.dumps(stated)}
    if "name" in job.swept:
        swept = {key for axis in set(job.swept) - {"name"} for key in overlapping_keys(axis)}
        lines = {name: line_keys(job.stated["line"] | {"name": name}, swept) for name in job.values("name")}
        attributes["lines"] = json.dumps(lines)
    return attributes


def recorded_job(attributes: Attributes) -> Job:
    return _job_of(attributes["job"], attributes.get("job_stated"), attributes.get("format_version", 1))


@functools.lru_cache(maxsize=16)
def _job_of(resolved: str, stated: str | None, format_version: int) -> Job:
    job = Job.exactly(_recorded_document({"job": resolved, "format_version": format_version}))
    if stated is None:
        return Job.exactly(job.resolved())
    # A program may have put another `job` there, of which the statement says nothing.
    with contextlib.suppress(ValueError):
        with_statement = Job.exactly(job.resolved(), json.loads(stated))
        if not job_differences(on_band_of(Job.exactly(with_statement.stated), with_statement), job):
            return with_statement
    return Job.exactly(job.resolved())


def on_band_of(job: Job, old: Job) -> Job:
    """The job on the band of an older one, in those keys that neither states. Default bands change with releases."""
    stated = job.stated["grid"] | likely_statement(old)["grid"]
    band = {key: getattr(old.grid, key) for key in BAND_KEYS if key not in stated}
    try:
        return on_band(job, band)
    except BadInput:
        return job


def on_band(job: Job, band: Mapping[str, float]) -> Job:
    """The job with these keys of [grid]. Those that it did not state still count as derived."""
    if all(getattr(job.grid, key) == value for key, value in band.items()):
        return job
    stated = {key: band.get(key, value) for key, value in job.stated["grid"].items()}
    return Job.exactly(job.stated | {"grid": stated | dict(band)}, job.stated | {"grid": stated})


def as_resumed(job: Job, attributes: Attributes) -> Job:
    """What a job meant to the release that made a store with these attributes."""
    names_shifts = "counter_doppler" in [*job.stated["model"], *job.swept]
    if predates_counter_doppler(attributes) and not names_shifts:
        job = Job.exactly(job.stated | {"model": job.stated["model"] | {"counter_doppler": "same"}})
    return on_band_of(job, recorded_job(attributes))


def warn_of_same_bins(attributes: Attributes, store: str) -> None:
    if predates_counter_doppler(attributes):
        warn(
            f'{store} gives both rays the same Doppler shift (counter_doppler = "same"), which makes two-ray v up to '
            f"eight times too large. For the corrected values: gridmaser run {store} --set "
            f"model.counter_doppler=opposite -o corrected.zarr --reuse {store}",
            stacklevel=1,
        )
