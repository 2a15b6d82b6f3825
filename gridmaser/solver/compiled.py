"""How kernels are compiled, and the primitives that keep their loops vectorized."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gridmaser.solver.cache import compile_cached
from gridmaser.solver.compiling import check_numba_settings
from gridmaser.solver.numba_types import (
    BaseContext,
    Dispatcher,
    Intrinsic,
    Signature,
    Typed,
    TypingContext,
)

Result = TypeVar("Result")
# Fused multiply-adds only: NaN and infinity must survive to be reported.
_OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}}


def inlined(function: Callable[..., object]) -> Dispatcher:
    """Compile a scalar function for use inside a vector loop."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def kernel(function: Callable[..., object]) -> Dispatcher:
    """Compile a function that only other kernels call. It cannot allocate, and counts no references."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)(function)


def entry_point(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a single-threaded kernel that Python calls, and keep it on disk."""
    by_medium: dict[type, Dispatcher] = {}

    @functools.wraps(function)
    def call(*arguments: object) -> Result:
        kind = type(arguments[0])
        if kind not in by_medium:
            check_numba_settings()
            by_medium[kind] = compile_cached(function, arguments, _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True})
        return by_medium[kind](*arguments)

    return call


@kernel
def copy_row(source: np.ndarray, target: np.ndarray) -> None:
    for n in range(target.size):
        target[n] = source[n]


def _reinterpret(source: types.Type, target: types.Type) -> Intrinsic:
    def typer(typing_context: TypingContext, value: types.Type) -> Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
        ) -> ir.Value:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typer)


float_bits = _reinterpret(numba.float64, numba.int64)
from_bits = _reinterpret(numba.int64, numba.float64)


@inlined
def running_max(largest_bits: int, value: float) -> int:
    """max(|value|, largest) on bit patterns, which vectorizes and lets NaN win. Undo with `from_bits`."""
    bits = float_bits(value) & 0x7FFFFFFFFFFFFFFF
    if bits > largest_bits:
        return bits
    return largest_bits
