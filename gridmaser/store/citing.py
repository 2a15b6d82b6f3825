"""What a pack tells its reader: how to open it, and how to cite it."""

import datetime
import json
import textwrap
from collections.abc import Mapping
from typing import Any

from gridmaser.job.about import about_of

README = "README.txt"


def opening_line(name: str) -> str:
    """Python that opens a pack without gridmaser."""
    # ZipStore locks its file. fsspec's "zip::" does not, which early releases of Python 3.12 need.
    store = f'zarr.storage.ZipStore({json.dumps(name, ensure_ascii=False)}, mode="r")'
    return f"import xarray, zarr; ds = xarray.open_zarr({store})"


def with_citation(attributes: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The attributes of a pack of this `name`, issued today."""
    today = datetime.date.today()
    about = about_of(attributes)
    release = json.loads(attributes.get("versions", "{}")).get("gridmaser", "")
    parts = [
        f"{'; '.join(about['authors'])} ({today.year})" if "authors" in about else "",
        f"{about['title']} [dataset]" if "title" in about else "",
        f"https://doi.org/{about['doi']}" if "doi" in about else "",
        f"Computed with {f'gridmaser {release}'.strip()}, from the model of Tobin, Gray & Kemball 2023, ApJ 943, 123",
    ]
    citation = ". ".join(filter(None, parts)) + "."
    return {**attributes, "date_issued": today.isoformat(), "citation": citation, "how_to_open": opening_line(name)}


def readme(attributes: Mapping[str, Any]) -> bytes:
    about = about_of(attributes)
    paragraphs = [
        about.get("title", "Polarized maser emission, computed with gridmaser"),
        about.get("description"),
        f"Licence: {about['license']}" if "license" in about else None,
        f"It differs from the whole sweep: {attributes['packed_as']}." if "packed_as" in attributes else None,
        "The archive is a Zarr store. It needs no unpacking, and opens in Python with xarray and zarr:",
        f"    {attributes['how_to_open']}",
        "Each variable has its meaning and its units as attributes, and points whose status is not 1 hold NaN. The "
        "attribute `job` has every parameter of the model, as JSON.",
        f"Signs: {attributes.get('sign_conventions')}",
        f"Please cite it as: {attributes['citation']}",
    ]
    wrapped = (
        text if text.startswith(" ") else textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)
        for text in filter(None, paragraphs)
    )
    return ("\n\n".join(wrapped) + "\n").encode()
