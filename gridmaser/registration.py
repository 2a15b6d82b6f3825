"""Give xarray the `.maser` accessor whenever it is imported, without importing it here."""

import importlib
import importlib.machinery
import importlib.util
import sys
from types import ModuleType
from typing import Any


def _register(xarray: Any) -> None:
    @xarray.register_dataset_accessor("maser")
    def maser(dataset: Any) -> Any:
        return importlib.import_module("gridmaser.analysis.accessor").MaserAccessor(dataset)


class _OnImport:
    """An import finder that leaves xarray to the others, and registers the accessor once it has loaded."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if name != "xarray" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def load_and_register(module: ModuleType) -> None:
                load(module)
                _register(module)

            spec.loader.exec_module = load_and_register  # type: ignore[method-assign]
        return spec


def register_accessor_with_xarray() -> None:
    if "xarray" in sys.modules:
        _register(sys.modules["xarray"])
    else:
        sys.meta_path.insert(0, _OnImport())
