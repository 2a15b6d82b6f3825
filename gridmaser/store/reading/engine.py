"""`xarray.open_dataset(path, engine="gridmaser")`. xarray finds this class through the package's entry point."""

import os
from collections.abc import Iterable

import xarray as xr
from xarray.backends import BackendEntrypoint

from gridmaser.errors import BadInput


class GridmaserEngine(BackendEntrypoint):
    description = "Open a gridmaser sweep from a folder, a zip file or a URL"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(self, filename_or_obj: object, *, drop_variables: str | Iterable[str] | None = None) -> xr.Dataset:
        from gridmaser.store.store import Store

        if not isinstance(filename_or_obj, str | os.PathLike):
            raise BadInput(f"The gridmaser engine opens a path or a URL, not a {type(filename_or_obj).__name__}.")
        return Store(filename_or_obj).dataset(uses_dask=False).drop_vars(drop_variables or (), errors="ignore")
