"""The exponential function, for all lanes at once."""

import math

from gridmaser.solver.compiled import inlined
from gridmaser.solver.lanes import Lanes, if_negative, power_of_two, spread

INVERSE_FACTORIALS = tuple(1 / math.factorial(n) for n in range(20))
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52


@inlined
def lanes_exp(x: Lanes) -> Lanes:
    """eˣ to rounding; infinite past 709."""
    bounded = if_negative(x + 700.0, -700.0, x)
    rounded = bounded * (1 / math.log(2)) + _ROUNDER
    twos = rounded - _ROUNDER
    rest = bounded - twos * _LN2_HIGH - twos * _LN2_LOW
    # Two chains, which a processor runs side by side.
    square = rest * rest
    even = spread(INVERSE_FACTORIALS[12])
    odd = spread(INVERSE_FACTORIALS[13])
    for n in range(10, 0, -2):
        even = even * square + INVERSE_FACTORIALS[n]
        odd = odd * square + INVERSE_FACTORIALS[n + 1]
    return if_negative(709.0 - x, math.inf, (1 + (rest + square * (even + odd * rest))) * power_of_two(rounded))
