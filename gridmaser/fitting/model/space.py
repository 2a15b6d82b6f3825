"""A family's free axes as the unit cube, in which a fit searches."""

from typing import NamedTuple

import numpy as np

from gridmaser.fitting.model.families import FIELD, THETA, Family


class Folded(NamedTuple):
    """Places within the family's ranges. Where `sign` is −1, the true θ is 180° less, and w and v are reversed."""

    places: np.ndarray
    sign: np.ndarray


class Space:
    """A *point* is a row whose first `size` numbers run from 0 to 1, one for each free axis.

    If the data can tell the field's direction and the model mirrors itself, θ covers both directions: the lower half
    of its coordinate has the angles below 90°, and the upper half their mirror images.
    """

    def __init__(self, family: Family, data_have_a_sign: bool) -> None:
        self.family = family
        self.has_both_directions = data_have_a_sign and family.can_reverse
        self.free = [number for number, axis in enumerate(family.ranges) if axis.is_free]
        if self.has_both_directions and THETA not in self.free:
            self.free.insert(0, THETA)
        self.size = len(self.free)
        self._lowest = np.array([[axis.low for axis in family.ranges]], dtype=float)

    def _both_directions(self, share: np.ndarray) -> np.ndarray:
        angles = self.family.ranges[THETA]
        least = min(angles.low, 180 - angles.high)
        most = min(angles.high, 180 - angles.low, 90)
        acute = least + (most - least) * 2 * np.minimum(share, 1 - share)
        return np.where(share <= 0.5, acute, 180 - acute)

    def places(self, points: np.ndarray) -> np.ndarray:
        """(point, axis), in the axes' own units."""
        places = self._lowest.repeat(len(points), axis=0)
        for column, number in enumerate(self.free):
            if number == THETA and self.has_both_directions:
                places[:, number] = self._both_directions(points[:, column])
            else:
                places[:, number] = self.family.ranges[number].at_share(points[:, column])
        if self.family.is_reversed:
            places[:, THETA] = 180 - places[:, THETA]
        return places

    def folded(self, points: np.ndarray) -> Folded:
        places = self.places(points)
        angles = self.family.ranges[THETA]
        theta = places[:, THETA]
        is_reversed = (theta < angles.low - 1e-9) | (theta > angles.high + 1e-9)
        is_reversed |= self.family.is_reversed
        places[:, THETA] = np.where(is_reversed, 180 - theta, theta).clip(angles.low, angles.high)
        if "field_angle_change" in self.family.names:
            places[is_reversed, self.family.names.index("field_angle_change")] *= -1
        return Folded(places, np.where(is_reversed, -1.0, 1.0))

    def prior(self, points: np.ndarray) -> np.ndarray:
        """Its density in the cube, but for a constant: sin θ, for a field that may point anywhere."""
        if not self.family.ranges[THETA].is_free:
            return np.ones(len(points))
        return np.asarray(np.sin(np.radians(self.places(points)[:, THETA])))

    def line_of_sight_field(self, points: np.ndarray) -> np.ndarray:
        """−B cos θ in G. The ray runs toward the observer, so this is positive for a field that points away."""
        places = self.places(points)
        return np.asarray(-places[:, FIELD] * np.cos(np.radians(places[:, THETA])))
