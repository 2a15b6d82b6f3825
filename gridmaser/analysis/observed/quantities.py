"""The quantities that a table of features may hold."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    """How to read one quantity.

    Attributes
    ----------
    unit
        The fit's unit, in which a column without one is read.
    other_headings
        Besides its own name.
    largest
        The most that a share of I can be; infinite for the rest.
    is_size
        It is positive and spans decades, so a percentage as its error is relative.
    is_signed
        Negative values are as good as positive ones, so it has no logarithm.
    is_optional
        A table may have it for other purposes, so it is fitted only if it has errors and a fitting unit.
    """

    unit: str = ""
    other_headings: tuple[str, ...] = ()
    largest: float = math.inf
    is_size: bool = False
    is_signed: bool = False
    is_optional: bool = False

    @property
    def is_fraction(self) -> bool:
        return self.largest < math.inf


QUANTITIES = {
    "m_l": Quantity(largest=1),
    "p_c": Quantity(largest=2),
    "i": Quantity(is_size=True),
    "evpa": Quantity("deg", is_signed=True),
    "signed_p_c": Quantity(largest=2, is_signed=True, is_optional=True),
    "m_c_ipeak": Quantity(other_headings=("m_c",), largest=1, is_signed=True, is_optional=True),
    "m_c_vpeak": Quantity(largest=1, is_signed=True, is_optional=True),
    "tb_omega": Quantity("K sr", ("TbdOmega", "TbΔΩ"), is_size=True, is_optional=True),
    "fwhm": Quantity("km/s", is_size=True, is_optional=True),
    # The velocity of right-hand light less that of left-hand light.
    "splitting": Quantity("km/s", ("splitting_kms",), is_signed=True, is_optional=True),
}
