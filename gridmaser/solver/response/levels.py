"""Any line, with populations or the density matrix, on an even band."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gridmaser.physics.levels import reach as line_reach
from gridmaser.physics.line import pump_profile
from gridmaser.physics.resolution import edge_steepness
from gridmaser.physics.shift import lagrange_weights
from gridmaser.solver import scalar_model
from gridmaser.solver.lanes import LANES, TAPS
from gridmaser.solver.problem import Levels
from gridmaser.solver.response.band import Band, Probe
from gridmaser.solver.response.hilbert import hilbert_weights
from gridmaser.solver.response.level_equations import group_mixing
from gridmaser.solver.response.level_kernels import LevelMedium, Shifts, levels_at_depths
from gridmaser.solver.response.rates import StimulatedRates
from gridmaser.solver.response.tables import aligned_zeros
from gridmaser.solver.response.tiers import FIRST_EMISSION, FIRST_TIER, LineEquations, line_equations

STENCIL = TAPS // 2
_MARGIN = 2 * TAPS + 3 * LANES
_ON_A_BIN = 1e-11
# Of the tolerance.
_NODE_SHARE = 0.4
# Of one step's error.
_DARK_SHARE = 1.0
_LIGHT_SIGNS = np.array([1, 1, 1, -1])[:, None]


def _stencils(places: np.ndarray) -> Shifts:
    """What interpolates to these places, in bins; a single tap on a bin."""
    nearest = np.round(places).astype(int)
    exact = abs(places - nearest) <= _ON_A_BIN * np.maximum(abs(places), 1)
    weights = np.where(exact[:, None], np.eye(TAPS)[0], lagrange_weights(places - nearest, STENCIL))
    return Shifts(np.where(exact, nearest, nearest - STENCIL), np.where(exact, 1, TAPS), weights)


def _interpolation(places: np.ndarray, reach: int) -> sparse.csr_array:
    """From the bins ±`reach` to places among them; beyond them the outermost bin holds."""
    starts, _, weights = _stencils(places.clip(-reach, reach))
    columns = (starts[:, None] + np.arange(TAPS)).clip(-reach, reach) + reach
    matrix = sparse.csr_array(
        (weights.ravel(), columns.ravel(), TAPS * np.arange(places.size + 1)), (places.size, 2 * reach + 1)
    )
    matrix.eliminate_zeros()
    return matrix


def _resampled(matrix: sparse.csr_array, table: np.ndarray) -> np.ndarray:
    """(depths, rows, bins) as (rows, depths, places)."""
    flat = table.transpose(2, 1, 0).reshape(table.shape[2], -1)
    return np.ascontiguousarray((matrix @ flat).T).reshape(table.shape[1], table.shape[0], -1)


def _smoothed(light: np.ndarray) -> np.ndarray:
    """(ln i, p/i, w/i, v/i), which interpolate well across the line's steep edge."""
    smooth = light / light[..., :1, :]
    smooth[..., 0, :] = np.log(light[..., 0, :])
    return smooth


@dataclass(frozen=True)
class LevelBand(Band):
    """Molecules are followed to ±`velocities` bins. `refinement` counts the bands before this one."""

    levels: Levels
    velocities: int
    refinement: int
    may_truncate: bool

    @property
    def step(self) -> float:
        return float(self.upper[1])

    @property
    def coupled_bins(self) -> float:
        return line_reach(self.levels.line) / self.step

    @property
    def step_share(self) -> float:
        # Tighter from band to band, so that their difference shows errors in τ too.
        return 0.05 / 5**self.refinement

    @property
    def is_only_a_check(self) -> bool:
        return not self.refinement

    @property
    def leaves_out_ranks(self) -> bool:
        return bool((np.diff(self.medium.tiers.components[:, FIRST_TIER]) > 1).any())

    @property
    def absorbed_rows(self) -> list[int]:
        if self.levels.coherent:
            return [0, 1, 2, 3]
        return [0, 1, 3]

    @cached_property
    def folded(self) -> bool:
        return self.cloud.is_symmetric

    @property
    def _allowance(self) -> float:
        """The error that leaving out high ranks may make. Like `step_share`, it falls from band to band."""
        return self.numerics.tolerance / 5**self.refinement

    @property
    def _darkest(self) -> float:
        """A moving pump lights only some velocities at a time. The rest have too little gain to disturb a step."""
        if not self.cloud.doppler_change:
            return 0.0
        return _DARK_SHARE * self.step_share * self.numerics.tolerance / (1 + self.cloud.tau_f)

    @property
    def _equations(self) -> LineEquations:
        steepness = edge_steepness(self.cloud.tau_f, self.seeds[:, 0].sum()) / self.cloud.doppler_width
        return line_equations(
            self.levels, self.cloud.theta, steepness, _NODE_SHARE * self.numerics.tolerance, self.may_truncate
        )

    @cached_property
    def medium(self) -> LevelMedium:
        equations = self._equations
        reach = self.upper.size - 1
        if self.folded:
            lowest = 0
        else:
            lowest = -self.velocities
        speeds = lowest + np.arange(LANES * math.ceil((self.velocities + 1 - lowest) / LANES))
        pump = pump_profile(speeds * self.step, self.cloud.doppler_width)
        if self.folded:
            pump[0] /= 2
        field_rows, absorbed = np.array(equations.fields).T / [[1], [self.step]]
        emission_rows, emitted = np.array(equations.emissions).T / [[1], [self.step]]
        absorbed_reach, emitted_reach = (
            math.ceil(abs(at).max()) + int(speeds[-1]) + TAPS for at in (absorbed, emitted)
        )
        middle = max(reach, absorbed_reach, emitted_reach) + _MARGIN
        wide = 2 * middle + 1
        padded = speeds.size + 2 * _MARGIN

        def reading(places: np.ndarray, origins: np.ndarray) -> Shifts:
            shifts = _stencils(places)
            return shifts._replace(starts=shifts.starts + origins.astype(int))

        lowest_tiers = equations.tiers.components[:-1, FIRST_TIER]
        first = np.floor(emitted).astype(int) + lowest - STENCIL
        return LevelMedium(
            coherent=self.levels.coherent,
            folded=self.folded,
            opposite=bool(self.cloud.opposite),
            rotation=self.cloud.rotation(0),
            drift=self.cloud.drift(0),
            darkest=self._darkest,
            total_gain=4 * self.cloud.tau_f + 1e-100,
            allowance=self._allowance,
            light_reach=reach,
            absorbed_reach=absorbed_reach,
            emitted_reach=emitted_reach,
            lowest=lowest,
            speeds=speeds * self.step / self.cloud.doppler_width,
            pump=pump,
            mixing=np.ascontiguousarray(group_mixing(self.cloud.theta)),
            tiers=equations.tiers,
            chosen=np.tile(lowest_tiers, (2, speeds.size // LANES, 1)),
            absorbed=reading(absorbed, field_rows * wide + middle + lowest),
            absorbed_opposite=reading(-absorbed, (8 + field_rows) * wide + middle + lowest),
            emitted=reading(-emitted, equations.emission_rows * padded + _MARGIN - lowest),
            emitted_rows=emission_rows.astype(int),
            emitted_spans=np.column_stack([first, first + speeds.size + TAPS]),
            hilbert=hilbert_weights(middle),
            tail=self._tail(np.arange(-middle, middle + 1), absorbed_reach),
            light=aligned_zeros(4, wide),
            sources=aligned_zeros(2, 8, wide),
            fields=aligned_zeros(equations.most_fields + 1, LANES),
            unknowns=aligned_zeros(equations.most_unknowns, LANES),
            factors=aligned_zeros(equations.most_entries, LANES),
            emissions=aligned_zeros(equations.tiers.components[-1, FIRST_EMISSION], padded),
            totals=aligned_zeros(8, wide),
            transformed=aligned_zeros(8, wide),
            gain=aligned_zeros(8, self.varpi.size),
            spare=aligned_zeros(2, 4, wide),
        )

    def _tail(self, bins: np.ndarray, absorbed_reach: int) -> np.ndarray:
        """H of L/x for |x| > L, which dispersion leaves on a polarized seed: (L / π x) ln |(L + x) / (L − x)|."""
        edge = self.upper.size - 0.5
        x = np.where(bins == 0, 1e-3, bins)
        return np.where(abs(bins) <= absorbed_reach, edge / (np.pi * x) * np.log(abs((edge + x) / (edge - x))), 0.0)

    def inversions(self, light: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        light = np.ascontiguousarray(light)
        delta = np.empty((light.shape[1], 3, self.velocities + 1 - self.medium.lowest))
        if len(light) == 2:
            other = light[1]
        else:
            other = np.zeros_like(light[0])
        levels_at_depths(self.medium, self.cloud.pump_centres(fractions), light[0], other, delta)
        if not self.folded:
            return delta
        delta[..., 0] *= 2
        return np.concatenate([delta[:, ::-1, :0:-1], delta], axis=-1)

    @cached_property
    def unsaturated_gain(self) -> np.ndarray:
        self.inversions(np.zeros((1, 1, 4, self.varpi.size)), np.array([0.5]))
        gain = self.medium.gain[[0, 1, 3]] * [[1], [-1], [-1]]
        # Interpolation rings where there is no gain, and guesses need none that is negative.
        return np.where(gain[0] > 1e-30, gain.clip(-gain[0], gain[0]), 0.0)

    @property
    def peak_gain(self) -> float:
        return float(scalar_model.fastest_gain(self.unsaturated_gain).max())

    def _unfolded(self, light: np.ndarray) -> np.ndarray:
        if self.folded:
            return np.concatenate([_LIGHT_SIGNS * light[..., :0:-1], light], axis=-1)
        return light

    @cached_property
    def _wanted(self) -> np.ndarray:
        """The user's bins, in this band's."""
        return self.numerics.kept_bins * self.numerics.varpi_step / self.step

    @cached_property
    def _to_wanted(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """From the light's bins, and from the velocities."""
        return _interpolation(self._wanted, self.upper.size - 1), _interpolation(self._wanted, self.velocities)

    def _kept_light(self, ray: np.ndarray) -> np.ndarray:
        stokes = _resampled(self._to_wanted[0], _smoothed(self._unfolded(ray)))
        stokes[0] = np.exp(stokes[0])
        stokes[1:] *= stokes[0]
        return stokes

    def _kept_inversions(self, delta: np.ndarray) -> np.ndarray:
        return _resampled(self._to_wanted[1], delta) * (abs(self._wanted) <= self.velocities)

    @cached_property
    def _rates(self) -> StimulatedRates:
        return StimulatedRates(self.cloud, self.levels.line, self.step, self.upper.size - 1)

    def _peak_rate(self, light: np.ndarray) -> float:
        return self._rates.largest(self._unfolded(light))

    def resolution_error(self, light: np.ndarray, fractions: np.ndarray, coarser: Probe | None) -> float:
        """From the change since the coarser band, where both have a bin, and from interpolating to the user's."""
        if coarser is None:
            return math.inf
        band, earlier = coarser
        places = band.varpi / self.step
        edge = self._wanted[-1]
        if (self._wanted % 1 > _ON_A_BIN).any():
            edge += STENCIL
        edge = min(edge, self.upper.size - 1)
        shared = (abs(places - places.round()) < 1e-6) & (abs(places) <= edge + 1e-6)
        own = light[..., places[shared].round().astype(int) + self.centre]
        change = (abs(own - earlier[..., shared]) / own[..., :1, :]).max()
        return float(change / _convergence(band.upper[1] / self.step) + self._interpolation_error(light))

    def _interpolation_error(self, light: np.ndarray) -> float:
        """The last term of the interpolating polynomial, at the user's bins."""
        between = self._wanted[abs(self._wanted) < self.upper.size - 1]
        between = between[abs(between - between.round()) > 1e-6]
        if not between.size:
            return 0.0
        differences = abs(np.diff(_smoothed(self._unfolded(light)), TAPS)).sum(axis=-2).max(axis=(0, 1))
        nearest = (between.round().astype(int) + self.upper.size - 1 - STENCIL).clip(1, differences.size - 1)
        nodes = np.subtract.outer(between - between.round(), np.arange(-STENCIL, STENCIL + 1))
        scale = abs(nodes.prod(axis=1)) / math.factorial(TAPS)
        return float((3 * scale * np.maximum(differences[nearest], differences[nearest - 1])).max())


def _convergence(ratio: float) -> float:
    """The least by which the change between two bands exceeds the finer one's error."""
    return ratio**4 - 1
