"""The field's angle θ as a user means it, from 0° to 180°, and how that is folded onto a store's own angles.

Most clouds give the same light at 180° − θ as at θ, with w, v and any turn of the field reversed. So a store of 0° to
90° serves both directions of the field. All angles here are in degrees.
"""

from dataclasses import dataclass

import numpy as np

# The lowest and the highest angle of a range.
Span = tuple[float, float]
ALL_ANGLES = (0.0, 180.0)
_ROUNDING = 1e-7


def mirrored(span: Span) -> Span:
    return 180 - span[1], 180 - span[0]


def _overlap(one: Span, other: Span) -> list[Span]:
    """The part that two ranges share, as a list of one or of none."""
    low, high = max(one[0], other[0]), min(one[1], other[1])
    return [(low, max(low, high))] if low <= high + _ROUNDING else []


def stored_span(wanted: Span, solved: Span) -> Span | None:
    """The `solved` angles that serve the `wanted` ones with the help of their mirror images; None if none helps."""
    images = _overlap(mirrored(wanted), solved)
    if not images or solved[0] <= wanted[0] <= wanted[1] <= solved[1]:
        return None
    lows, highs = zip(*images, *_overlap(wanted, solved), strict=True)
    return min(lows), max(highs)


def folded_onto(stored: Span, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `stored` angle that serves each θ, and whether that is 180° − θ."""
    is_reversed = (theta < stored[0] - _ROUNDING) | (theta > stored[1] + _ROUNDING)
    return np.where(is_reversed, 180 - theta, theta).clip(*stored), is_reversed


@dataclass(frozen=True)
class Angles:
    """The angles that a fit searches: one range, or two with a gap about 90°."""

    spans: tuple[Span, ...]

    @classmethod
    def within(cls, wanted: Span, *available: Span) -> "Angles":
        """The `wanted` angles that lie in any `available` range."""
        spans = sorted(part for span in available for part in _overlap(wanted, span))
        # A range that only touches another's end holds none of the prior.
        spans = [(low, high) for low, high in spans if low < high] or spans
        if len(spans) == 2 and spans[1][0] <= spans[0][1] + _ROUNDING:
            spans = [(spans[0][0], max(spans[0][1], spans[1][1]))]
        return cls(tuple(spans))

    @property
    def length(self) -> float:
        return sum(high - low for low, high in self.spans)

    @property
    def is_free(self) -> bool:
        return self.spans[0][0] < self.spans[-1][1]

    @property
    def has_both_directions(self) -> bool:
        return self.spans[0][0] < 90 < self.spans[-1][1]

    @property
    def is_own_mirror_image(self) -> bool:
        return bool(np.allclose(self.spans, [mirrored(span) for span in self.spans[::-1]], rtol=0, atol=_ROUNDING))

    def at_share(self, share: np.ndarray) -> np.ndarray:
        """The angles at these shares of the way through the ranges. Two single angles take a half each."""
        (low, first_high), (last_low, high) = self.spans[0], self.spans[-1]
        first_share = (first_high - low) / self.length if self.length else 0.5
        in_first = np.minimum(low + share * self.length, first_high)
        in_last = np.maximum(high - (1 - share) * self.length, last_low)
        return np.where(share <= first_share, in_first, in_last)

    def ends_around(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper end of the range in which each angle lies."""
        first, last = self.spans[0], self.spans[-1]
        is_in_first = theta <= first[1]
        return np.where(is_in_first, first[0], last[0]), np.where(is_in_first, first[1], last[1])
