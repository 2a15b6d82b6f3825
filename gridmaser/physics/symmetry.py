"""When half of a line's band gives the other half."""

from collections.abc import Iterable

from gridmaser.physics.levels import Line


def is_symmetric(
    line: Line,
    alpha: tuple[float, float],
    eta: tuple[float, float],
    velocity_change: float,
    circular_seeds: Iterable[float],
) -> bool:
    """Whether equations 1 to 7 are unchanged by ϖ → −ϖ, v → −v and σ⁺ ↔ σ⁻, so that i is even and v odd.

    `alpha` and `eta` are each for σ⁺ and σ⁻, and `circular_seeds` has the v of each ray's seed.
    """
    if alpha[0] != alpha[1] or eta[0] != eta[1]:
        return False
    if any(part.offset for part in line):
        return False
    return not velocity_change and not any(circular_seeds)
