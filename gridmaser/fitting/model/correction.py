"""What the solver has shown the emulator to lack, carried to the places nearby by a Gaussian process."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from gridmaser.fitting.model.emulator import Numbers
from gridmaser.fitting.model.families import Family
from gridmaser.fitting.model.ranges import FittedRange

# An emulator's error changes over about this many cells of the store.
_CELLS = 2.0
# And half of it over this many times as far.
_FAR = 5.0
# The solver's own error, as a share of the emulator's, squared.
_SOLVER_VARIANCE = 1e-9


def _length(axis: FittedRange) -> float:
    """Over which errors are alike, in the axis's smooth coordinate."""
    if axis.is_swept:
        return _CELLS * float(np.median(np.diff(axis.smooth(axis.nodes))))
    low, high = axis.smooth(np.array([axis.low, axis.high]))
    return float(high - low)


def _matern(distance: np.ndarray) -> np.ndarray:
    """(1 + r + r²/3) exp(−r) with r = √5 `distance`: the correlation of a function with two derivatives."""
    r = np.sqrt(5) * distance
    return np.asarray((1 + r + r**2 / 3) * np.exp(-r))


def _correlation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    distance = cdist(one, other)
    return (_matern(distance) + _matern(distance / _FAR)) / 2


class Correction:
    """It is the solver's numbers less the emulator's at each place that was solved, and fades far from them all."""

    def __init__(self, family: Family) -> None:
        self._free = [(number, axis, _length(axis)) for number, axis in enumerate(family.ranges) if axis.is_free]
        self._known = np.empty((0, len(self._free)))
        self._errors: Numbers = {}
        self._weights: Numbers = {}
        self._inverse_root = np.empty((0, 0))

    def _coordinates(self, places: np.ndarray) -> np.ndarray:
        coordinates = np.empty((len(places), len(self._free)))
        for column, (number, axis, length) in enumerate(self._free):
            coordinates[:, column] = axis.smooth(places[:, number]) / length
        return coordinates

    @staticmethod
    def _inverse_root_of(known: np.ndarray) -> np.ndarray:
        """L⁻¹, where L Lᵀ is the covariance of the errors at these coordinates."""
        identity = np.eye(len(known))
        root = cholesky(_correlation(known, known) + _SOLVER_VARIANCE * identity, lower=True)
        return np.asarray(solve_triangular(root, identity, lower=True))

    def learn(self, places: np.ndarray, errors: Numbers) -> None:
        self._known = np.vstack([self._known, self._coordinates(places)])
        self._inverse_root = self._inverse_root_of(self._known)
        for name, values in errors.items():
            self._errors[name] = np.vstack([self._errors.get(name, values[:0]), values])
            self._weights[name] = self._inverse_root @ self._errors[name]

    def applied(self, numbers: Numbers, places: np.ndarray) -> Numbers:
        """The emulator's `numbers` at these places, corrected."""
        if not len(self._known):
            return numbers
        nearness = _correlation(self._coordinates(places), self._known) @ self._inverse_root.T
        return {name: values + nearness @ self._weights[name] for name, values in numbers.items()}

    def ignorance(self, places: np.ndarray, planned: np.ndarray | None = None) -> np.ndarray:
        """The share of the emulator's error that is left at each place, once the `planned` places are solved too."""
        known = self._known
        inverse_root = self._inverse_root
        if planned is not None and len(planned):
            known = np.vstack([known, self._coordinates(planned)])
            inverse_root = self._inverse_root_of(known)
        nearness = _correlation(self._coordinates(places), known) @ inverse_root.T
        return np.asarray(np.sqrt(np.maximum(1 - (nearness**2).sum(axis=1), 0)))
