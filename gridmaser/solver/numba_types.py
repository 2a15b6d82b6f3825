"""Names for numba's own types, which the solver's extensions to it take and give."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature

__all__ = ["BaseContext", "DataModelManager", "Dispatcher", "Intrinsic", "Signature", "Typed", "TypingContext"]

# It takes and gives values that exist only in compiled code.
Intrinsic = Callable[..., Any]
# What an intrinsic gives numba: its signature, and the function that writes its LLVM code.
Typed = tuple[Signature, Callable[..., ir.Value]]
