"""The values in a PRISM parameter file: numbers, arithmetic and lists, evaluated without running anything."""

import ast
import math
import operator
from collections.abc import Callable

from gridmaser.files import MOST_NESTING

_BINARY: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_NAMES = {"pi": math.pi, "np.pi": math.pi, "numpy.pi": math.pi, "math.pi": math.pi}
_WRAPPERS = ("np.array", "numpy.array")
_EXPONENTIALS = ("exp", "np.exp", "numpy.exp", "math.exp")


def evaluate(text: str) -> float | list[float]:
    """A float or a list of them. Floats throughout, so that no power can run away. Raises ValueError."""
    try:
        return _value(ast.parse(" ".join(text.split()), mode="eval").body, 0)
    except (SyntaxError, TypeError):
        raise ValueError("is not a number, arithmetic on numbers, or a list of them") from None
    except (OverflowError, ZeroDivisionError):
        raise ValueError("is too large, or divides by zero") from None
    except (RecursionError, MemoryError):
        raise ValueError(f"is nested deeper than the limit of {MOST_NESTING}") from None


def _value(node: ast.expr, depth: int) -> float | list[float]:
    if depth > MOST_NESTING:
        raise RecursionError
    match node:
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_number(item, depth + 1) for item in items]
        case ast.Call(func=name, args=[inner], keywords=[]) if ast.unparse(name) in _WRAPPERS:
            return _value(inner, depth + 1)
        case ast.Call(func=name, args=[inner], keywords=[]) if ast.unparse(name) in _EXPONENTIALS:
            return math.exp(_number(inner, depth + 1))
        case ast.Constant(value=str(quoted)):
            return _value(ast.parse(quoted.strip(), mode="eval").body, depth + 1)
        case ast.Constant(value=int(number) | float(number)) if not isinstance(number, bool):
            return float(number)
        case ast.Name() | ast.Attribute() if ast.unparse(node) in _NAMES:
            return _NAMES[ast.unparse(node)]
        case ast.UnaryOp(op=ast.UAdd(), operand=inner):
            return _number(inner, depth + 1)
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            return -_number(inner, depth + 1)
        case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _BINARY:
            return _BINARY[type(operation)](_number(left, depth + 1), _number(right, depth + 1))
    raise TypeError


def _number(node: ast.expr, depth: int) -> float:
    value = _value(node, depth)
    if not isinstance(value, float):
        raise TypeError
    if not math.isfinite(value):
        raise OverflowError
    return value
