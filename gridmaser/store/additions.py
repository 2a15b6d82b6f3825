"""What a user has added to a store, on its way into a pack."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from gridmaser.errors import warn
from gridmaser.store.citing import README
from gridmaser.store.format.digest import CHECK, DIGEST
from gridmaser.store.format.schema import RECORDS, Layout, field_names
from gridmaser.store.store import Store

if TYPE_CHECKING:
    import xarray as xr

_ROOT_FILES = ("zarr.json", ".zgroup", ".zattrs", ".zmetadata", README)


def _warn_of_the_rest(store: Store) -> None:
    """Name the groups and the files that are no variable of the dataset."""
    names = set(store.metadata.group.group_keys())
    if store.path.is_dir():
        names |= {path.name for path in store.path.iterdir() if not path.name.startswith(".")}
    left_out = sorted(names - {*store.arrays, *_ROOT_FILES})
    if left_out:
        warn(f"A pack holds only the dataset's variables, so it leaves out {', '.join(left_out)} of {store.name}.")


def added_names(store: Store) -> set[str]:
    """The variables and coordinates that gridmaser did not write itself."""
    return store.arrays.keys() - _own_names(store.layout)


def _own_names(layout: Layout) -> set[str]:
    return {*layout.coordinates, *layout.cases, "optical_depth", *field_names(2), *RECORDS, DIGEST, CHECK}


def added_files(
    store: Store, layout: Layout, zarr_format: Literal[2, 3], near: Path, derived: "xr.Dataset | None"
) -> Iterator[tuple[str, bytes]]:
    """The keys and the bytes of each added or `derived` variable, cut down to a pack's `layout`.

    They pass through a temporary folder in `near`, since a variable may be larger than the memory.
    """
    _warn_of_the_rest(store)
    own = _own_names(layout)
    if not added_names(store) and derived is None:
        return
    dataset = store.dataset()
    added = dataset.drop_vars(own - set(dataset.dims), errors="ignore")
    if derived is not None:
        derived = derived.drop_vars(own - set(derived.dims), errors="ignore")
        replaced = sorted(added_names(store) & set(map(str, derived.variables)))
        if replaced and "date_issued" not in store.attributes:
            warn(
                f"In this pack, the derived {', '.join(replaced)} replace what was saved in {store.name} by that name."
            )
        narrowed = {name: values.astype(layout.dtype) for name, values in derived.items() if values.dtype.kind == "f"}
        added = added.drop_vars(replaced).merge(derived.assign(narrowed), join="exact", compat="override")
    added = added.sel({dim: values for dim, values in layout.coordinates.items() if dim in added.dims})
    added = added.drop_vars(own, errors="ignore").drop_encoding()
    sizes = {dim: chunks[0] for variable in added.variables.values() for dim, chunks in variable.chunksizes.items()}
    with tempfile.TemporaryDirectory(dir=near) as folder:
        # Zarr warns of types that its format 3 does not specify yet, and the store had the same ones.
        with warnings.catch_warnings(action="ignore"):
            added = added.chunk(sizes)
            # One at a time, since dask would hold all that two of them are derived from.
            for part in (added.coords.to_dataset(), *(added[[name]] for name in added.data_vars)):
                part.to_zarr(folder, mode="a", zarr_format=zarr_format, consolidated=False)
        for path in sorted(Path(folder).glob("*/**/*")):
            if path.is_file():
                yield path.relative_to(folder).as_posix(), path.read_bytes()
