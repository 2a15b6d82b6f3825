"""What a run needs to know about compiling. It imports no numba, which a driver does not need."""

import contextlib
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from gridmaser.errors import BadInput

_listener: ContextVar[Callable[[bool], None]] = ContextVar("listener", default=lambda is_compiling: None)


@contextlib.contextmanager
def telling_of_compiling(listener: Callable[[bool], None]) -> Iterator[None]:
    """Within this block, the listener hears True when a kernel is not yet on disk, and False once it is ready."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def announced(is_needed: bool) -> Iterator[None]:
    if is_needed:
        _listener.get()(True)
    yield
    if is_needed:
        _listener.get()(False)


def check_numba_settings() -> None:
    if "NUMBA_DISABLE_JIT" not in os.environ and not os.path.exists(".numba_config.yaml"):
        return
    import numba

    if numba.config.DISABLE_JIT:
        raise BadInput(
            "NUMBA_DISABLE_JIT is set (or disable_jit in .numba_config.yaml), and the solver runs only compiled; "
            "unset it."
        )
