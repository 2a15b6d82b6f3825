"""A measured number with its errors, and the feature that it belongs to."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel


class Measurement(NamedTuple):
    """With a positive 1σ `error`. `side` is +1 for an upper limit, −1 for a lower one, and 0 for a detection.

    Where the errors differ, the 1σ interval runs from `value - error_below` to `value + error_above`, and `error`
    is their mean. `is_logarithmic` says that they were given in dex, so that 2σ is the same ratio twice.
    """

    value: float
    error: float
    side: int = 0
    error_above: float | None = None
    error_below: float | None = None
    is_logarithmic: bool = False

    @classmethod
    def between(cls, value: float, above: float, below: float, side: int = 0) -> "Measurement":
        if above == below:
            return cls(value, above, side)
        return cls(value, (above + below) / 2, side, above, below)

    @classmethod
    def from_ratios(cls, value: float, above: float, below: float, side: int = 0) -> "Measurement":
        """For errors of the value's natural logarithm."""
        linear = cls.between(value, value * math.expm1(above), -value * math.expm1(-below), side)
        return linear._replace(is_logarithmic=True)

    @property
    def errors(self) -> tuple[float, float]:
        """(above, below), also where they are equal."""
        return self.error_above or self.error, self.error_below or self.error

    def negated(self) -> "Measurement":
        """Of minus the quantity, so that above and below change places."""
        return Measurement(-self.value, self.error, -self.side, self.error_below, self.error_above, self.is_logarithmic)

    def _log_errors(self) -> tuple[float, float]:
        """The change in ln |value| for 1σ, (above, below)."""
        above, below = self.errors
        return abs(math.log1p(above / self.value)), abs(math.log1p(-below / self.value))

    def error_toward(self, model: ArrayLike) -> np.ndarray:
        """What to divide (model − value) by, to count it in σ."""
        model = np.asarray(model, dtype=float)
        if not self.is_logarithmic:
            return np.where(model > self.value, *self.errors)
        # A model of the other sign is as far away as a number can be.
        log_ratio = np.log(np.maximum(model / self.value, np.finfo(float).tiny))
        log_error = np.where(model > self.value, *self._log_errors())
        return np.asarray(abs(self.value) * exprel(log_ratio) * log_error)

    def sigmas(self, model: ArrayLike) -> np.ndarray:
        """By how many σ a model misses: positive if it is too high, and 0 if it obeys a limit."""
        difference = np.asarray(model, dtype=float) - self.value
        if self.error_above is None and not self.is_logarithmic and not self.side:
            # The usual case, which a fit meets thousands of times for each feature.
            return np.asarray(difference / self.error)
        miss = difference / self.error_toward(model)
        return np.where(self.side * miss < 0, 0.0, miss)

    def interval(self, sigmas: float) -> tuple[float, float]:
        """The lowest and the highest model that miss by no more than `sigmas`."""
        above, below = self.errors
        low = self.value - sigmas * below
        high = self.value + sigmas * above
        if self.is_logarithmic:
            low = self.value * (1 - below / self.value) ** sigmas
            high = self.value * (1 + above / self.value) ** sigmas
        if self.side > 0:
            low = -math.inf
        if self.side < 0:
            high = math.inf
        return low, high


@dataclass(frozen=True)
class Feature:
    """`measured` is in the units of QUANTITIES, and `carried` holds the row's other cells by their headings.

    `frequencies` are those in Hz at which the table says that the feature's line lies.
    """

    name: str
    line: int
    measured: dict[str, Measurement]
    carried: dict[str, str] = field(default_factory=dict)
    frequencies: tuple[float, ...] = ()
