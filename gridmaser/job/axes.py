"""Sweep axes: numbers and ranges, expanded, rounded and sorted."""

import math
from decimal import Decimal
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

MOST_AXIS_VALUES = 100_000
MOST_POINTS = 10_000_000
AxisValue = float | str


def _plain_number(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        raise ValueError("should be a number")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("should be a finite number")
    if isinstance(value, str):
        return value.strip()
    return value


Number = Annotated[float, BeforeValidator(_plain_number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_plain_number)]


class Section(BaseModel):
    """A TOML table with fixed keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def rounded(value: float) -> float:
    """To twelve digits, which gives back the decimal that a person would type."""
    return float(f"{value:.12g}") + 0.0


class SteppedValues(Section):
    """start, start + step, … as far as stop, which is included."""

    start: Number
    stop: Number
    step: Number

    def values(self) -> list[float]:
        start, stop, step = (Decimal(repr(value)) for value in (self.start, self.stop, self.step))
        if step == 0 or (stop - start) / step < 0:
            raise ValueError(f"a step of {self.step:g} does not lead from {self.start:g} to {self.stop:g}")
        steps = (stop - start) / step + Decimal("1e-9")
        if steps >= MOST_AXIS_VALUES:
            raise ValueError(f"the range has {steps:.3g} values, above the limit of {MOST_AXIS_VALUES:,}")
        return [float(start + n * step) for n in range(int(steps) + 1)]


def _spacing(word: object) -> object:
    folded = str(word).strip().lower()
    return {"logarithmic": "log", "cosine": "cos"}.get(folded, folded)


class SpacedValues(Section):
    """`num` values from start to stop, even in the value itself, in its logarithm, or in the cosine of degrees."""

    start: Number
    stop: Number
    num: Whole = Field(ge=2, le=MOST_AXIS_VALUES)
    spacing: Annotated[Literal["linear", "log", "cos"], BeforeValidator(_spacing)] = "linear"

    def values(self) -> list[float]:
        ends = np.array([self.start, self.stop])
        if self.start == self.stop:
            raise ValueError(f"a range from {self.start:g} to {self.stop:g} cannot have {self.num} values")
        if self.spacing == "log":
            if not np.sign(ends).prod() > 0:
                raise ValueError("a logarithmic range can neither reach nor cross 0; list that value beside it")
            values = np.geomspace(self.start, self.stop, self.num)
        elif self.spacing == "cos":
            first, last = np.cos(np.radians(ends))
            values = np.degrees(np.arccos(np.linspace(first, last, self.num)))
        else:
            values = np.linspace(self.start, self.stop, self.num)
            # Twelve digits would keep the rounding error of a value that should be 0.
            values[abs(values) < 1e-14 * abs(ends).max()] = 0
        return [self.start, *values[1:-1].tolist(), self.stop]


def _range_values(table: dict[str, object], is_polar_angle: bool) -> list[float]:
    if not table.keys() & {"num", "spacing"}:
        return SteppedValues.model_validate(table).values()
    if "step" in table:
        raise ValueError("a range takes either step, or num with its spacing")
    spaced = SpacedValues.model_validate(table)
    if spaced.spacing == "cos" and not is_polar_angle:
        raise ValueError('spacing = "cos" is even in the cosine, so it is for theta and pump_theta')
    return spaced.values()


def listed(value: object) -> list[object]:
    """The items of a list, tuple, range or array; anything else as a list of one."""
    if isinstance(value, str | dict):
        return [value]
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, range) and len(value) > MOST_AXIS_VALUES:
        raise ValueError(f"has more than the limit of {MOST_AXIS_VALUES:,} values")
    if isinstance(value, list | tuple | range):
        return list(value)
    return [value]


def expanded(axis: object, is_polar_angle: bool) -> list[object]:
    """The values of a number, a range or a list of both, unvalidated."""
    values: list[object] = []
    for item in listed(axis):
        if isinstance(item, dict):
            values += _range_values(item, is_polar_angle)
        else:
            values.append(item)
        if len(values) > MOST_AXIS_VALUES:
            raise ValueError(f"has more than the limit of {MOST_AXIS_VALUES:,} values")
    if not values:
        raise ValueError("has no values")
    return values


class Bounds(Section):
    """Values strictly above and below the given ones."""

    above: Number | None = None
    below: Number | None = None

    def contains(self, values: np.ndarray) -> np.ndarray:
        is_inside = np.ones(values.shape, bool)
        if self.above is not None:
            is_inside &= values > rounded(self.above)
        if self.below is not None:
            is_inside &= values < rounded(self.below)
        return is_inside
