"""One observation against one family, as least squares in the unit cube."""

from abc import ABC, abstractmethod

import numpy as np

from gridmaser.fitting.model.correction import Correction
from gridmaser.fitting.model.emulator import Describe, Emulator, Numbers
from gridmaser.fitting.model.gain import Gain
from gridmaser.fitting.model.light import Light
from gridmaser.fitting.model.peak import Peak, peak_of
from gridmaser.fitting.model.solving import Trial
from gridmaser.fitting.model.space import Folded, Space

# The chance of a miss by more than 3σ.
THREE_SIGMA = 0.0027
# As a share of the emulator's error, and in σ.
_CLOSE_BY = 0.2
_NEGLIGIBLE_ERROR = 0.03
# The share that is left on a solved place itself is below this.
_SAME_PLACE = 2e-4


class Problem(ABC):
    """Its points have `size` coordinates: those of the `space`, and then any that belong to the observation."""

    # Points are taken in batches of this many, so that their arrays stay in the processor's cache.
    batch = 4096
    # Whether the two sides of the van Vleck angle, where the EVPA flips, are separate solutions.
    has_linear_polarization: bool
    # Whether each posterior is probed with the solver even where the emulator seems good enough.
    is_always_probed: bool
    # In a Doppler width, of the solver's light.
    bins_per_width: int
    # About what χ² a perfect model would have, and above what none is of any interest.
    expected_chi2: float
    worst_chi2: float

    def __init__(self, space: Space, emulator: Emulator, describe: Describe, gain: Gain, size: int) -> None:
        self.space = space
        self.family = space.family
        self.emulator = emulator
        self.describe = describe
        self.gain = gain
        self.size = size
        self.correction = Correction(self.family)

    @abstractmethod
    def starts(self) -> np.ndarray:
        """Points from which to descend, with at least one near every solution."""

    @abstractmethod
    def hiding_places(self, best: np.ndarray, ceiling: float) -> np.ndarray:
        """Points that are no minima of the emulator, but at which the solver's χ² may be below the `ceiling`."""

    @abstractmethod
    def residuals_of(self, points: np.ndarray, folded: Folded, numbers: Numbers) -> np.ndarray:
        """(point, datum): model less data, in σ."""

    @abstractmethod
    def is_acceptable(self, point: np.ndarray) -> bool:
        """Whether the model there fits the data at 3σ."""

    def numbers(self, places: np.ndarray) -> Numbers:
        """The best that are known without solving."""
        return self.correction.applied(self.emulator.numbers(places), places)

    def residuals(self, points: np.ndarray) -> np.ndarray:
        """NaN in a gap of the store."""
        if len(points) > self.batch:
            batches = range(0, len(points), self.batch)
            return np.concatenate([self.residuals(points[first : first + self.batch]) for first in batches])
        folded = self.space.folded(points)
        residuals = self.residuals_of(points, folded, self.numbers(folded.places))
        if self.emulator.has_gaps:
            residuals[~self.emulator.covers(folded.places)] = np.nan
        return residuals

    def chi2(self, points: np.ndarray) -> np.ndarray:
        batches = range(0, max(len(points), 1), self.batch)
        return np.concatenate([sum_of_squares(self.residuals(points[first : first + self.batch])) for first in batches])

    def peak(self, points: np.ndarray) -> Peak:
        places, sign = self.space.folded(points)
        numbers = self.emulator.numbers(places, only=("gain", "p", "w", "records"))
        return peak_of(self.correction.applied(numbers, places), self.gain, places, sign)

    def likely_misses(self, points: np.ndarray) -> np.ndarray:
        """(2, point, datum): two guesses at how far the residuals are from the solver's, in σ.

        One is what rougher splines would change, and the other what the solver has changed nearby. Both fade toward
        the places that have been solved.
        """
        folded = self.space.folded(points)
        places = folded.places
        plain = self.emulator.numbers(places)
        rougher = self.emulator.numbers(places, rougher=True)
        best = self.residuals_of(points, folded, self.correction.applied(plain, places))
        with_rougher_splines = self.residuals_of(points, folded, self.correction.applied(rougher, places))
        without_the_solver = self.residuals_of(points, folded, plain)
        changes = np.array([with_rougher_splines - best, without_the_solver - best])
        return np.asarray(changes * self.correction.ignorance(places)[:, None])

    def emulator_error(self, points: np.ndarray) -> np.ndarray:
        """The size of those, all data together."""
        return np.asarray(np.sqrt(sum_of_squares(self.likely_misses(points)).sum(axis=0)))

    def trial_at(self, point: np.ndarray) -> Trial:
        return Trial(self.family, self.space.folded(point[None]).places[0], self.bins_per_width)

    def worth_solving(self, points: np.ndarray, is_wary: bool = False) -> list[bool]:
        """False where the solver has run, or will for an earlier point, so close by that it could add nothing.

        That is so for the two directions of the field, which share their solutions. If it `is_wary` of the emulator's
        estimates of its own error, only the very same place is close enough.
        """
        places = self.space.folded(points).places
        errors = self.emulator_error(points) / (self.correction.ignorance(places) + 1e-12)
        worth: list[bool] = []
        for number, place in enumerate(places):
            share = self.correction.ignorance(place[None], planned=places[:number][worth])[0]
            if is_wary:
                worth.append(bool(share > _SAME_PLACE))
            else:
                worth.append(bool(share > _CLOSE_BY or share * errors[number] > _NEGLIGIBLE_ERROR))
        return worth

    def learn(self, light: Light) -> None:
        """From now on, the numbers at the light's place are the solver's."""
        solved = self.describe(light)
        emulated = self.emulator.numbers(light.places)
        self.correction.learn(light.places, {name: solved[name] - emulated[name] for name in solved})


def sum_of_squares(residuals: np.ndarray) -> np.ndarray:
    """Of each row; infinite for a row with NaN."""
    sums = np.einsum("...d,...d->...", residuals, residuals)
    return np.where(np.isnan(sums), np.inf, sums)
