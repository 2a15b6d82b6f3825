"""Compiled code on disk, which many hosts may share and a crash may corrupt.

It lies under `~/.cache/gridmaser` (or `NUMBA_CACHE_DIR`), by source digest and processor, with checksums. The folder is
safe to delete, and a part that lies unused for 60 days is removed.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from pickle import UnpicklingError

import locket
import numba
from llvmlite import binding
from numba.core.codegen import get_host_cpu_features

from gridmaser.solver.compiling import announced
from gridmaser.solver.numba_types import Dispatcher

_SETTINGS_WITHOUT_EFFECT = ("NUMBA_NUM_THREADS", "NUMBA_CACHE_DIR", "NUMBA_THREADING_LAYER")
_UNUSED_SECONDS = 60 * 24 * 3600


@functools.cache
def _cache_folder() -> Path | None:
    """A folder for this source, compiler and processor, or None if there is nowhere to write.

    numba misses changes to the files that a kernel calls into, and to its own settings.
    """
    package = Path(__file__).parent.parent
    sources = sorted([*package.glob("physics/*.py"), *package.glob("solver/**/*.py")])
    settings = sorted(
        item for item in os.environ.items() if item[0].startswith("NUMBA_") and item[0] not in _SETTINGS_WITHOUT_EFFECT
    )
    target = numba.__version__, binding.get_host_cpu_name(), get_host_cpu_features(), settings
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources) + repr(target).encode()).hexdigest()
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = Path(os.path.expanduser(base), "gridmaser", digest[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    if not os.access(folder, os.W_OK):
        return None
    remove_unused_neighbours(folder)
    return folder


def remove_unused_neighbours(folder: Path) -> None:
    """Mark this folder as used now, and delete those of other releases or hosts that lay unused for 60 days."""
    with contextlib.suppress(OSError):
        os.utime(folder)
        # The earlier of two clocks, since the file server's may not match this host's.
        now = min(folder.stat().st_mtime, time.time())
        for other in folder.parent.iterdir():
            is_a_cache = re.fullmatch("[0-9a-f]{16}", other.name)
            if is_a_cache and now - other.stat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(other, ignore_errors=True)


def _checksum(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.nb[ic]")))).digest()


def _dispatcher(function: Callable[..., object], options: dict[str, object], folder: Path) -> Dispatcher:
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        return numba.njit(cache=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = previous


def compile_cached(
    function: Callable[..., object], arguments: tuple[object, ...], options: dict[str, object]
) -> Dispatcher:
    """The function compiled for these arguments. A cache that cannot be locked, read or saved costs only time.

    Each signature has its own folder, so hosts that fail to lock each other out write the same files.
    """
    signature = tuple(numba.typeof(argument) for argument in arguments)
    root = _cache_folder()
    if root:
        name = f"{function.__name__}-{hashlib.sha256(repr((function.__module__, signature)).encode()).hexdigest()[:8]}"
        folder = root / name
        receipt = root / f"{name}.sha256"
        # One process compiles while its neighbours wait.
        with (
            contextlib.suppress(OSError, EOFError, UnpicklingError),
            announced(not receipt.exists()),
            locket.lock_file(str(root / f"{name}.lock")),
        ):
            # numba would run damaged machine code.
            if not receipt.exists() or receipt.read_bytes() != _checksum(folder):
                shutil.rmtree(folder, ignore_errors=True)
            compiled = _dispatcher(function, options, folder)
            compiled.compile(signature)
            if not compiled.stats.cache_hits:
                receipt.write_bytes(_checksum(folder))
            return compiled
    return numba.njit(**options)(function)
