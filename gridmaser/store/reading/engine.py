"""`xarray.open_dataset(path, engine="gridmaser")`. xarray finds this class through the package's entry point."""

from collections.abc import Iterable
from typing import cast

import xarray as xr
from xarray.backends import BackendEntrypoint

from gridmaser.errors import BadInput
from gridmaser.files import PathLike

_WITHOUT_EFFECT = ("mask_and_scale", "decode_times", "decode_timedelta", "use_cftime", "concat_characters")


class GridmaserEngine(BackendEntrypoint):
    description = "Open a gridmaser sweep from a folder, a zip file or a URL"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(
        self, filename_or_obj: object, *, drop_variables: str | Iterable[str] | None = None, **decoding: object
    ) -> xr.Dataset:
        """A sweep has no times, masks or scales, so xarray's options for `decoding` those make no difference."""
        from gridmaser.store.store import Store

        for name in decoding.keys() - _WITHOUT_EFFECT:
            raise BadInput(f"The gridmaser engine has no option {name}.")
        return (
            Store(cast(PathLike, filename_or_obj))
            .dataset(uses_dask=False)
            .drop_vars(drop_variables or (), errors="ignore")
        )
