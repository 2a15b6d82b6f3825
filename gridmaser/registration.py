"""Giving every xarray dataset its `.maser`, without importing xarray.

That import takes a second, which a command or a worker may never need. So if it has not happened yet, the accessor is
registered at the end of it.
"""

import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

    from gridmaser.analysis.accessor import MaserAccessor


def maser(dataset: "xr.Dataset") -> "MaserAccessor":
    """What an observer would measure of a sweep; ``help(dataset.maser)`` lists the quantities."""
    from gridmaser.analysis.accessor import MaserAccessor

    return MaserAccessor(dataset)


def _register(xarray: ModuleType) -> None:
    if not hasattr(xarray.Dataset, "maser"):
        xarray.register_dataset_accessor("maser")(maser)


class _AfterXarray:
    """A finder on `sys.meta_path`. It leaves the finding to the others, and only adds a last step to the loading."""

    is_asking = False

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "xarray" or self.is_asking:
            return None
        self.is_asking = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.is_asking = False
        if spec and spec.loader:
            load = spec.loader.exec_module

            def load_and_register(module: ModuleType) -> None:
                load(module)
                if module.__name__ == "xarray":
                    _register(module)

            spec.loader.exec_module = load_and_register  # type: ignore[method-assign]
        return spec


def register_accessor() -> None:
    if "xarray" in sys.modules:
        # This waits for another thread that is still importing it.
        _register(importlib.import_module("xarray"))
    else:
        sys.meta_path.insert(0, _AfterXarray())
