"""A store's attributes and the metadata of its arrays, where their two copies may disagree.

xarray replaces a store's attributes whenever it saves anything into it, so the job has a second copy. And Zarr
keeps each array's metadata both beside the array and, consolidated, at the root.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import zarr
from zarr.abc.store import Store as Backend
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from gridmaser.errors import BadInput, Damaged, GridmaserError
from gridmaser.files import write_durably
from gridmaser.store.format.arrays import consolidate
from gridmaser.store.format.recognition import unsafe_codecs
from gridmaser.store.format.schema import ATTRIBUTES_KEY, FORMAT_VERSION

_DECIDING_ATTRIBUTES = ("job", "job_stated", "format_version", "packed_as")


@dataclass
class Metadata:
    """`attributes` hold the job, even where the root has lost it.

    `is_consolidated` is whether the root's copy of the arrays' metadata is there and current.
    """

    group: zarr.Group
    arrays: dict[str, zarr.Array]
    attributes: dict[str, Any]
    is_consolidated: bool
    has_second_copy: bool
    root_lost_the_job: bool
    unreadable_arrays: list[str] = field(default_factory=list)


def stored_bytes(backend: Backend, key: str) -> bytes | None:
    found = sync(backend.get(key, default_buffer_prototype()))
    if found is None:
        return None
    return found.to_bytes()


def _holds_a_job(attributes: object) -> bool:
    return (
        isinstance(attributes, dict)
        and isinstance(attributes.get("format_version"), int)
        and isinstance(attributes.get("job"), str)
    )


def second_copy(backend: Backend) -> dict[str, Any] | None:
    """The attributes with which the store was made, or None if it has no sound copy of them."""
    try:
        attributes = json.loads(stored_bytes(backend, ATTRIBUTES_KEY) or b"null")
    except ValueError:
        return None
    if _holds_a_job(attributes):
        return attributes
    return None


def encoded_attributes(attributes: dict[str, Any]) -> bytes:
    return json.dumps(attributes, indent=2).encode()


def write_second_copy(folder: Path, attributes: dict[str, Any]) -> None:
    write_durably([(folder / ATTRIBUTES_KEY, encoded_attributes(attributes))])


def restore_root(folder: Path, attributes: dict[str, Any]) -> None:
    """Write the root's metadata again, from these attributes and the arrays' own."""
    root = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}
    write_durably([(folder / "zarr.json", json.dumps(root).encode())])
    consolidate(folder, 3)


def _has_root(backend: Backend) -> bool:
    try:
        root = stored_bytes(backend, "zarr.json") or stored_bytes(backend, ".zgroup") or b""
        return "zarr_format" in json.loads(root)
    except (ValueError, TypeError):
        return False


def _mode(backend: Backend) -> Literal["r", "r+"]:
    if backend.read_only:
        return "r"
    return "r+"


def _opened_group(
    backend: Backend, name: str, use_consolidated: bool | None = None
) -> tuple[zarr.Group, dict[str, zarr.Array]]:
    try:
        group = zarr.open_group(backend, mode=_mode(backend), use_consolidated=use_consolidated)
        return group, dict(group.arrays())
    except GridmaserError:
        raise
    except Exception as error:
        if second_copy(backend) and not _has_root(backend):
            raise Damaged(
                f"The zarr.json of {name} is lost or corrupt; gridmaser verify --repair restores it."
            ) from error
        if isinstance(error, FileNotFoundError):
            cause = ""
        else:
            cause = f" ({error})"
        raise BadInput(f"{name} is no gridmaser store{cause}.") from error


def _check_format(attributes: dict[str, Any], name: str) -> None:
    version = attributes.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise BadInput(
            f"{name} has format_version {version}, and this gridmaser reads up to {FORMAT_VERSION}. "
            "Upgrade gridmaser to open it."
        )


def _compare_with_each_array(metadata: Metadata, backend: Backend, name: str) -> None:
    """A program that rewrites an array need not tell the root."""
    zarr_format = metadata.group.metadata.zarr_format
    for key, consolidated in metadata.arrays.items():
        try:
            own = zarr.open_array(backend, path=key, mode=_mode(backend), zarr_format=zarr_format)
        except GridmaserError:
            raise
        except Exception:
            metadata.unreadable_arrays.append(key)
            continue
        # As text, since a fill value of NaN equals nothing.
        if repr(own.metadata.to_dict()) != repr(consolidated.metadata.to_dict()):
            metadata.group, metadata.arrays = _opened_group(backend, name, use_consolidated=False)
            metadata.is_consolidated = False
            return


def read_metadata(backend: Backend, name: str, is_folder: bool, assumed: dict[str, Any] | None = None) -> Metadata:
    """`assumed` attributes stand in for lost ones."""
    group, arrays = _opened_group(backend, name)
    root = assumed or dict(group.attrs)
    saved = second_copy(backend)
    attributes = root
    lost = saved is not None and any(root.get(key) != saved.get(key) for key in _DECIDING_ATTRIBUTES)
    if saved is not None and lost:
        attributes = {key: value for key, value in root.items() if key not in _DECIDING_ATTRIBUTES} | saved
    for found in (root, attributes):
        _check_format(found, name)
    if not _holds_a_job(attributes):
        if "stokes_i" not in arrays:
            raise BadInput(f"{name} is a Zarr store, but no gridmaser store.")
        raise BadInput(
            f"{name} has lost its `job` attribute. If a run wrote it, gridmaser verify {name} --repair --job JOB.toml "
            "restores that from its job file; xarray.open_zarr opens it as it is."
        )
    is_consolidated = group.metadata.consolidated_metadata is not None
    metadata = Metadata(group, arrays, attributes, is_consolidated, saved is not None, lost)
    if is_folder and is_consolidated:
        _compare_with_each_array(metadata, backend, name)
    for key, array in metadata.arrays.items():
        unsafe = unsafe_codecs(array)
        if unsafe:
            raise BadInput(f"{name}: {key} uses the codec {unsafe.pop()}, which gridmaser never runs.")
    return metadata
