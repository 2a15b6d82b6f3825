"""How kernels are compiled and cached, and the two primitives that keep their loops vectorized."""

import contextlib
import functools
import hashlib
import math
import os
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import locket
import numba
from numba.extending import intrinsic

# Fused multiply-adds only: NaN and infinity must survive to be reported.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


@functools.cache
def _cache_folder() -> Path | None:
    """A folder for this host and this source, or None if there is nowhere to write.

    numba misses changes to the files a kernel calls into, hence the digest. Hosts that write one
    cache over NFS corrupt it, hence the host name.
    """
    package = Path(__file__).parent.parent
    sources = sorted([*package.glob("physics/*.py"), *package.glob("solver/**/*.py")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = Path(os.path.expanduser(base), "gridmaser", f"{digest}-{socket.gethostname()}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a scalar function for use inside a vector loop."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call. It cannot allocate, and counts no references."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)(function)


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile a single-threaded kernel that Python calls, and keep it on disk."""
    folder = _cache_folder()
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        compiled = numba.njit(cache=folder is not None, nogil=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if folder is not None and not compiled.signatures:
            # One process compiles while its neighbours wait for the cache. A cache that cannot be
            # locked or saved costs only time.
            with contextlib.suppress(OSError), locket.lock_file(str(folder / f"{function.__name__}.lock")):
                compiled.compile(tuple(numba.typeof(argument) for argument in arguments))
        return compiled(*arguments)

    return call


def _reinterpret(source: Any, target: Any) -> Any:
    def typer(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typer)


float_bits = _reinterpret(numba.float64, numba.int64)
from_bits = _reinterpret(numba.int64, numba.float64)


@inlined
def running_max(largest_bits: int, value: float) -> int:
    """max(|value|, largest) on bit patterns, which vectorizes and lets NaN win. Undo with `from_bits`."""
    bits = float_bits(value) & 0x7FFFFFFFFFFFFFFF
    return bits if bits > largest_bits else largest_bits


INVERSE_FACTORIALS = tuple(1 / math.factorial(n) for n in range(20))
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52


@inlined
def vector_exp(x: float) -> float:
    """eˣ to rounding, without the libm call that would stop vectorization; infinite past 709."""
    bounded = -700.0 if x < -700.0 else x
    rounded = bounded * (1 / math.log(2)) + _ROUNDER
    twos = rounded - _ROUNDER
    rest = bounded - twos * _LN2_HIGH - twos * _LN2_LOW
    series = INVERSE_FACTORIALS[12]
    for n in range(11, -1, -1):
        series = series * rest + INVERSE_FACTORIALS[n]
    return math.inf if x > 709.0 else series * from_bits((float_bits(rounded) + 1023) << 52)
