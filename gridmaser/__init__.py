"""Parameter sweeps of polarized maser emission with Faraday rotation (Tobin, Gray & Kemball 2023)."""

import importlib
from typing import TYPE_CHECKING, Any

from gridmaser.errors import BadInput, GridmaserError, GridmaserWarning
from gridmaser.registration import register_accessor
from gridmaser.version import VERSION as __version__

if TYPE_CHECKING:
    from gridmaser.api import (
        cancel,
        compare,
        fit,
        fit_spectrum,
        merge,
        open_sweep,
        pack,
        plan,
        plot,
        refine,
        run,
        solve,
        status,
        submit,
        verify,
    )
    from gridmaser.job.job import Job

__all__ = [
    "BadInput",
    "GridmaserError",
    "GridmaserWarning",
    "Job",
    "__version__",
    "cancel",
    "compare",
    "fit",
    "fit_spectrum",
    "merge",
    "open_sweep",
    "pack",
    "plan",
    "plot",
    "refine",
    "run",
    "solve",
    "status",
    "submit",
    "verify",
]

register_accessor()


def __getattr__(name: str) -> Any:
    # On first use, so that a command or a worker imports only what it needs.
    if name not in __all__:
        raise AttributeError(f"module 'gridmaser' has no attribute {name!r}")
    if name == "Job":
        return importlib.import_module("gridmaser.job.job").Job
    return getattr(importlib.import_module("gridmaser.api"), name)


def __dir__() -> list[str]:
    return __all__
