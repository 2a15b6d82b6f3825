"""One feature's measurements against one family."""

import functools
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from gridmaser.analysis.components import may_be_resolved
from gridmaser.analysis.observed.measurement import Feature, Measurement
from gridmaser.fitting.features.measures import measure
from gridmaser.fitting.model.angles import Angles
from gridmaser.fitting.model.emulator import Emulator, Numbers
from gridmaser.fitting.model.families import Family
from gridmaser.fitting.model.gain import Gain
from gridmaser.fitting.model.space import Folded, Space
from gridmaser.fitting.search.hiding import within_the_doubt
from gridmaser.fitting.search.problem import THREE_SIGMA, Problem, sum_of_squares
from gridmaser.fitting.search.starts import best_of_each_region, regions_of, spread_points

_FRACTIONS = ("p_c", "signed_p_c", "m_c_ipeak", "m_c_vpeak")
CIRCULAR = (*_FRACTIONS, "splitting")
# Two lobes of v, or its rise and its fall, are alike if they differ by less than this share. No sign tells them apart.
ALIKE = 0.1
# From this difference on, the wrong sign counts in full.
_UNLIKE = 0.4
# A π component has less circular polarization than this.
_SIGMA_LIKE = 0.3
_POOL_POWER = 15
_STARTS = 48
# A minimum may yet fit, once it is refined, if its χ² is this little above the limit.
_SLACK = 3.0


class StartingPoints(NamedTuple):
    """Points all over the cube and what the emulator gives there, which the features of a table share."""

    points: np.ndarray
    regions: np.ndarray
    folded: Folded
    numbers: Numbers


def constraints(feature: Feature) -> dict[str, Measurement]:
    """The EVPA constrains nothing but the field's position angle, which is free. p_c has no sign."""
    measured = {name: seen for name, seen in feature.measured.items() if name != "evpa"}
    if "p_c" in measured and measured["p_c"].value < 0:
        measured["p_c"] = measured["p_c"].negated()
    return measured


def is_sigma_component(feature: Feature, doppler_width_kms: float) -> bool:
    """Whether, if the pattern is resolved, the row cannot be that of a π component.

    A splitting below the Doppler width is no resolved pair's, and is measured on the whole line.
    """
    if "splitting" in feature.measured and abs(feature.measured["splitting"].value) > doppler_width_kms:
        return True
    detected = [seen for name, seen in feature.measured.items() if name in _FRACTIONS and not seen.side]
    return any(abs(seen.value) > _SIGMA_LIKE for seen in detected)


class FeatureModel:
    """A family's emulator for the `quantities` of a table."""

    def __init__(self, family: Family, quantities: Collection[str], leak: bool, sigma_only: bool) -> None:
        self.family = family
        self.gain = Gain(family)
        self.describe = functools.partial(
            measure, gain=self.gain, quantities=quantities, leak=leak, sigma_only=sigma_only
        )
        self.emulator = Emulator(family, self.describe)
        self.may_be_resolved = any(map(may_be_resolved, family.corners))
        self._pools: dict[Angles, StartingPoints] = {}

    def pool(self, space: Space) -> StartingPoints:
        if space.angles not in self._pools:
            points = spread_points(space.size, _POOL_POWER)
            points = points[self.emulator.covers(space.folded(points).places)]
            folded = space.folded(points)
            numbers = self.emulator.numbers(folded.places)
            numbers["i"] = self.gain.intensity(numbers["gain"], folded.places)
            regions = regions_of(space, points, numbers["p"][:, 0])
            self._pools[space.angles] = StartingPoints(points, regions, folded, numbers)
        return self._pools[space.angles]


def has_a_sign(family: Family, measured: Collection[str]) -> bool:
    """Of a symmetric line, each component has a twin with the opposite m_c."""
    if "signed_p_c" in measured or "splitting" in measured:
        return True
    return not family.is_symmetric and ("m_c_ipeak" in measured or "m_c_vpeak" in measured)


class FeatureProblem(Problem):
    expected_chi2 = 0.0
    # Enough for the narrowest line's width to 0.3%.
    bins_per_width = 20

    def __init__(self, model: FeatureModel, measured: Mapping[str, Measurement], has_evpa: bool = False) -> None:
        space = Space(model.family, has_a_sign(model.family, measured))
        super().__init__(space, model.emulator, model.describe, model.gain, space.size)
        self.model = model
        self.measured = measured
        self.is_always_probed = any(axis.is_free and axis.nodes.size < 3 for axis in model.family.ranges)
        self.has_linear_polarization = has_evpa or "m_l" in measured
        self._acceptable_chi2 = float(special.chdtri(len(measured), THREE_SIGMA))
        self.worst_chi2 = self._acceptable_chi2 + _SLACK

    def predicted(self, name: str, folded: Folded, numbers: Numbers) -> np.ndarray:
        """A quantity at each place. Where an observer could have found either sign, it has the measured one."""
        places, sign = folded
        if name in self.measured and self.measured[name].value < 0:
            either_sign = -1.0
        else:
            either_sign = 1.0
        if name == "m_l":
            return np.asarray(np.hypot(numbers["p"], numbers["w"])[:, 0])
        if name == "i" and "i" in numbers:
            return np.asarray(numbers["i"][:, 0])
        if name == "i":
            return np.asarray(self.gain.intensity(numbers["gain"], places)[:, 0])
        if name == "tb_omega":
            return np.asarray(self.predicted("i", folded, numbers) * np.exp(numbers["log_tb_unit"][:, 0]))
        if name == "fwhm":
            return np.asarray(np.exp(numbers["log_fwhm"][:, 0]))
        if name in ("p_c", "signed_p_c"):
            rise, fall = numbers["rise_and_fall"].T
            size = np.maximum(rise, fall)
            if name == "p_c":
                return np.asarray(size)
            return np.asarray(
                size * np.where(abs(rise - fall) < ALIKE * size, either_sign, sign * np.sign(rise - fall))
            )
        value = numbers[name][:, 0]
        if name != "splitting" and self.family.is_symmetric:
            return np.asarray(either_sign * abs(value))
        if name == "m_c_vpeak":
            lobe = numbers["lobe"][:, 0]
            return np.asarray(value * np.where(abs(lobe) < ALIKE, either_sign, sign * np.sign(lobe)))
        return np.asarray(sign * value)

    def _lobe_contrast(self, name: str, folded: Folded, numbers: Numbers) -> np.ndarray | None:
        """For a quantity whose sign is that of v's larger lobe: by what share the positive one is the larger."""
        if name == "signed_p_c":
            rise, fall = numbers["rise_and_fall"].T
            return np.asarray(folded.sign * (rise - fall) / (np.maximum(rise, fall) + 1e-300))
        if name == "m_c_vpeak" and not self.family.is_symmetric:
            return np.asarray(folded.sign * numbers["lobe"][:, 0])
        return None

    def _sigmas(self, folded: Folded, numbers: Numbers) -> np.ndarray:
        columns = []
        for name, seen in self.measured.items():
            value = self.predicted(name, folded, numbers)
            contrast = self._lobe_contrast(name, folded, numbers)
            if contrast is None or seen.side:
                columns.append(seen.sigmas(value))
                continue
            # Such a value jumps where v reverses, and a search would lose a solution on that cliff. So its size has
            # one residual, and its sign another, which rises steadily.
            seen_sign = np.copysign(1.0, seen.value)
            with_that_sign = seen.sigmas(seen_sign * abs(value))
            with_the_other = seen.sigmas(-seen_sign * abs(value))
            wrongness = ((-seen_sign * contrast - ALIKE) / (_UNLIKE - ALIKE)).clip(0, 1)
            columns.append(with_that_sign)
            columns.append(wrongness * np.sqrt(np.maximum(with_the_other**2 - with_that_sign**2, 0)))
        return np.column_stack(columns)

    def residuals_of(self, points: np.ndarray, folded: Folded, numbers: Numbers) -> np.ndarray:
        return self._sigmas(folded, numbers)

    def starts(self) -> np.ndarray:
        pool = self.model.pool(self.space)
        if not len(pool.points):
            return pool.points
        chi2 = sum_of_squares(self._sigmas(pool.folded, pool.numbers))
        return np.asarray(pool.points[best_of_each_region(chi2, pool.regions, _STARTS)])

    def hiding_places(self, best: np.ndarray, ceiling: float) -> np.ndarray:
        return within_the_doubt(self, min(ceiling, self._acceptable_chi2))

    def is_acceptable(self, point: np.ndarray) -> bool:
        return bool(self.chi2(point[None])[0] <= self._acceptable_chi2)
