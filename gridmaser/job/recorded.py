"""The job that a dataset's attributes record, in today's meaning whichever format wrote it."""

import json
import warnings
from collections.abc import Mapping
from typing import Any

from gridmaser.errors import GridmaserWarning
from gridmaser.job.document import Document
from gridmaser.job.job import Job


def recorded_document(attributes: Mapping[Any, Any]) -> Document:
    document = dict(json.loads(attributes["job"]))
    if predates_counter_doppler(attributes):
        document["model"]["counter_doppler"] = "same"
    return document


def predates_counter_doppler(attributes: Mapping[Any, Any]) -> bool:
    """Whether a dataset has two rays in ordered transfer from before the key, when their shifts were the same."""
    if attributes.get("format_version", 1) != 1:
        return False
    document = json.loads(attributes["job"])
    transfers = document["sweep"].get("transfer") or [document["model"]["transfer"]]
    return 2 in document["sweep"]["rays"] and "ordered" in transfers


def as_first_written(job: Job) -> Job:
    """What a job's file meant before counter_doppler, unless it names that key."""
    if job.names_counter_doppler:
        return job
    document = job.to_dict()
    document["model"]["counter_doppler"] = "same"
    return Job(document)


def warn_of_same_bins(attributes: Mapping[Any, Any], store: str) -> None:
    if predates_counter_doppler(attributes):
        warnings.warn(
            f'{store} gives both rays the same Doppler shift (counter_doppler = "same"), which makes two-ray v up to '
            f"eight times too large. For the corrected values: gridmaser run {store} --set "
            f"model.counter_doppler=opposite -o corrected.zarr --reuse {store}",
            GridmaserWarning,
            stacklevel=1,
        )
