"""A family's free axes as the unit cube, in which a fit searches."""

from typing import NamedTuple

import numpy as np

from gridmaser.fitting.model.angles import Angles, folded_onto, mirrored
from gridmaser.fitting.model.families import FIELD, THETA, TURN, Family
from gridmaser.fitting.model.ranges import FittedRange


class Folded(NamedTuple):
    """Places within the family's ranges. Where `sign` is −1, the true θ is 180° less, and w and v are reversed."""

    places: np.ndarray
    sign: np.ndarray


class Space:
    """A *point* is a row whose first `size` numbers run from 0 to 1, one for each free axis.

    θ covers the `angles`: those that the user allows, and that the store has or can mirror. Data without a sign fit a
    mirror image just as well, so the images are left out if each would only repeat a solution. The space
    `omits_mirror_images` then, and also where the model cannot give them.
    """

    def __init__(self, family: Family, data_have_a_sign: bool) -> None:
        self.family = family
        self._stored = family.ranges[THETA].span
        wanted = family.wanted[THETA].span
        with_images = Angles.within(wanted, self._stored, mirrored(self._stored))
        turns = [axis.span for axis in family.wanted if axis.name == TURN]
        images_only_repeat = with_images.is_own_mirror_image and all(low == -high for low, high in turns)
        self.angles = with_images
        if not family.mirrors_itself or (images_only_repeat and not data_have_a_sign):
            self.angles = Angles.within(wanted, self._stored)
        self.omits_mirror_images = self.angles != with_images
        self._axes: list[Angles | FittedRange] = [self.angles, *family.wanted[1:]]
        self.free = [number for number, axis in enumerate(self._axes) if axis.is_free]
        self.size = len(self.free)
        self._lowest = np.array([[self.angles.spans[0][0], *(axis.low for axis in family.wanted[1:])]])

    def places(self, points: np.ndarray) -> np.ndarray:
        """(point, axis), in the axes' own units."""
        places = self._lowest.repeat(len(points), axis=0)
        for column, number in enumerate(self.free):
            places[:, number] = self._axes[number].at_share(points[:, column])
        return places

    def ends_around(self, places: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper end of one axis's range, for each place."""
        if number == THETA:
            return self.angles.ends_around(places[:, THETA])
        low, high = self.family.wanted[number].span
        return np.full(len(places), low), np.full(len(places), high)

    def onto_the_store(self, places: np.ndarray) -> Folded:
        places = places.copy()
        places[:, THETA], is_reversed = folded_onto(self._stored, places[:, THETA])
        if TURN in self.family.names:
            places[is_reversed, self.family.names.index(TURN)] *= -1
        return Folded(places, np.where(is_reversed, -1.0, 1.0))

    def folded(self, points: np.ndarray) -> Folded:
        return self.onto_the_store(self.places(points))

    def prior(self, points: np.ndarray) -> np.ndarray:
        """Its density in the cube, but for a constant: sin θ, for a field that may point anywhere."""
        if not self.angles.length:
            return np.ones(len(points))
        return np.asarray(np.sin(np.radians(self.places(points)[:, THETA])))

    def line_of_sight_field(self, points: np.ndarray) -> np.ndarray:
        """−B cos θ in G. The ray runs toward the observer, so this is positive for a field that points away."""
        places = self.places(points)
        return np.asarray(-places[:, FIELD] * np.cos(np.radians(places[:, THETA])))
