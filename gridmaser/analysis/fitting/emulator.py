"""A family's Stokes spectra at any values of its fitted axes."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.special import wrightomega

from gridmaser.analysis.fitting.families import Family, Range, width_in_kms
from gridmaser.analysis.fitting.interpolation import principal_profiles
from gridmaser.analysis.fitting.observables import Observables
from gridmaser.errors import BadInput
from gridmaser.physics.levels import statistical_weight
from gridmaser.physics.line import radio_velocity

_SAMPLES_PER_WIDTH, _MOST_SAMPLES = 24, 1200
# For each of the four: the most principal shapes, and the least share that one must have.
_PROFILE_LIMITS = (32, 3e-6), (20, 1e-4), (20, 1e-4), (20, 1e-4)
# The share of its peak above which a line must have ended within the band.
_BAND_END = 0.02
# And the share below which it is not modelled.
_DARK = 1e-5


def _lagrange(nodes: np.ndarray, x: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices and weights, (x, points), of the polynomial through the nearest nodes."""
    points = min(points, nodes.size)
    first = (nodes.searchsorted(x) - points // 2).clip(0, nodes.size - points)
    indices = first[:, None] + np.arange(points)
    near, weights = nodes[indices], np.ones(indices.shape)
    for own in range(points):
        for other in range(points):
            if other != own:
                weights[:, own] *= (x - near[:, other]) / (near[:, own] - near[:, other])
    return indices, weights


def _lit_speeds(seen: Observables, seed: np.ndarray) -> np.ndarray:
    """Even velocities, in Doppler widths, as far as any point has light."""
    amplified = abs(seen.spectra[0] - seed[..., None])
    shapes = amplified / amplified.max(axis=-1, keepdims=True).clip(1e-300)
    if ((shapes[..., [0, -1]].max(axis=-1) > _BAND_END) & (seen.family.table(seen.face["tau_f"]) > 1)).any():
        raise BadInput("The store's band is narrower than the line, so it cannot fit a spectrum; run a wider band.")
    edge = np.nanmax(((shapes > _DARK) * abs(seen.varpi)).max(axis=-1) / seen.of_chain("doppler_width")) + 0.1
    return np.linspace(-edge, edge, min(2 * round(edge * _SAMPLES_PER_WIDTH) + 1, _MOST_SAMPLES))


def _hyperfine(family: Family) -> list[tuple[float, float]]:
    """The velocity (km/s) and the unsaturated gain of each component, if the line has several."""

    def component(number: int) -> tuple[float, float]:
        offset = family.keys.each(lambda chain: radio_velocity(chain.components[number].offset, chain.frequency))
        share = family.keys.each(
            lambda chain: (
                statistical_weight(chain.components[number : number + 1]) / statistical_weight(chain.components)
            )
        )
        return float(offset.mean()) / 1000, 4 * float(share.mean())

    count = int(family.keys.each(lambda chain: len(chain.components)).min())
    return [component(number) for number in range(count if count > 1 else 0)]


def _saturation(e_folds: np.ndarray, bright: np.ndarray) -> float:
    """The S with which `e_folds` + S `bright`, both over τ_f, changes least along τ_f (axis 1)."""
    lost, gained = -np.diff(e_folds, axis=1), np.diff(bright, axis=1)
    return float(np.clip(np.nansum(lost * gained) / (np.nansum(gained**2) + 1e-100), 1, 30))


class Emulator:
    """Spectra as a few principal shapes in velocity over the Doppler width.

    i itself changes too fast to interpolate. But in a scalar maser, (ln(i / seed) + S i) / τ_f is just the
    unsaturated gain. So the shapes are that sum, p/i, w/i, and v (1/i + S) / τ_f, which is the sum's slope.
    Their weights are interpolated by local cubics, so a point next to an unsolved one gives NaN.
    """

    def __init__(self, family: Family) -> None:
        seen = Observables(family)
        if seen.varpi.size < 9:
            raise BadInput("A spectrum cannot be fitted with a store of so few bins.")
        self.family, self.coherent = family, bool(family.keys["coherent"].any())
        self.frequency = float(family.keys["rest_frequency"].max())
        self.hyperfine = _hyperfine(family)
        seed, widths = (family.table(family.keys.each(key)) for key in (lambda chain: chain.seed[0], width_in_kms))
        self.speeds = _lit_speeds(seen, seed)
        self.saturation, shapes = self._shapes(seen, seed)
        slopes = self._take_out_hyperfine(shapes, widths)
        parts = [principal_profiles(shape, *limits) for shape, limits in zip(shapes, _PROFILE_LIMITS, strict=True)]
        self.splits, self.bases = np.cumsum([len(basis) for _, basis in parts]), [basis for _, basis in parts]
        with np.errstate(invalid="ignore"):
            scalars = seen.logarithms() | {"p": seen.at_peak_of_i(1), "w": seen.at_peak_of_i(2)}
        scalars |= {name: scalars[name].clip(-3, 3) for name in ("excess", "circular_excess")}
        scalars |= {"width": np.log(widths), "seed": np.log(seed)}
        scalars |= {f"slope {number}": slopes[..., number] for number in range(len(self.hyperfine))}
        self.names = list(scalars)
        table = np.concatenate([*(weights for weights, _ in parts), np.stack(list(scalars.values()), axis=-1)], axis=-1)
        self.table = table.reshape(-1, table.shape[-1])

    def _components(self, speeds: np.ndarray, width: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each hyperfine component's unsaturated gain, and the shape of its slope."""
        for offset, peak in self.hyperfine:
            gain = peak * np.exp(-((distance := speeds - offset / width) ** 2))
            yield gain, distance * gain

    def _take_out_hyperfine(self, shapes: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Components lie at fixed velocities, so they would cross the shapes as the width changes.

        Their gains leave the first shape. Their slopes leave the last, by the amounts that are returned.
        """
        amounts = np.full((*widths.shape, len(self.hyperfine)), np.nan)
        for width in np.unique(widths[self.family.done]) if self.hyperfine else ():
            gains, slopes = map(np.array, zip(*self._components(self.speeds, width), strict=True))
            own = widths == width
            amounts[own] = shapes[3, own] @ np.linalg.pinv(slopes, 1e-3)
            shapes[0, own] -= gains.sum(axis=0)
            shapes[3, own] -= amounts[own] @ slopes
        return amounts

    def _shapes(self, seen: Observables, seed: np.ndarray) -> tuple[float, np.ndarray]:
        """S, and the four shapes at `speeds`."""
        family, widths, varpi = self.family, seen.of_chain("doppler_width"), seen.varpi
        depth, deep = family.table(family.data["tau_f"]).clip(min=1e-100), family.ranges[1].nodes > 0
        saturation = _saturation(*((part / depth)[:, deep] for part in (np.log(seen.peak / seed), seen.peak - seed)))
        resampled = np.full((4, *widths.shape, self.speeds.size), np.nan)
        for width in np.unique(widths[family.done]):
            own, near = widths == width, abs(varpi) < self.speeds[-1] * width + 6 * np.diff(varpi).max()
            i, p, w, v = seen.spectra[..., near][:, own]
            start, length = seed[own, None], depth[own, None]
            gain = (np.log(i / start) + saturation * (i - start)) / length
            spline = make_interp_spline(varpi[near], [gain, p / i, w / i, v * (1 / i + saturation) / length], axis=-1)
            # Radio velocity falls as ϖ rises. Beyond the band, the gain fades as the pump does.
            inside = np.clip(-self.speeds * width, *varpi[near][[0, -1]])
            resampled[:, own] = spline(inside) * np.exp((inside / width) ** 2 - self.speeds**2)
        # A cloud of no depth has no shape of its own.
        resampled[:, :, 0] = resampled[:, :, deep.argmax()]
        return saturation, resampled

    def _smooth_in(self, axis: Range, values: np.ndarray) -> np.ndarray:
        # Populations give a v that is proportional to B.
        return np.log(values) if axis.is_scale and axis.nodes[0] > 0 and (axis.name != "B" or self.coherent) else values

    def weights(self, places: np.ndarray, points: int = 4) -> np.ndarray:
        """(place, shapes and then `names`), for `places` (place, axis)."""
        stencils = [
            _lagrange(self._smooth_in(axis, axis.nodes), self._smooth_in(axis, values), points)
            for axis, values in zip(self.family.ranges, places.T, strict=True)
        ]

        def join(left: tuple[np.ndarray, np.ndarray], number: int) -> tuple[np.ndarray, np.ndarray]:
            indices, weights = stencils[number]
            flat = left[0][:, :, None] * self.family.done.shape[number] + indices[:, None]
            return flat.reshape(len(places), -1), (left[1][:, :, None] * weights[:, None]).reshape(len(places), -1)

        flat, weights = functools.reduce(join, range(1, len(stencils)), stencils[0])
        rows = np.arange(len(places) + 1) * flat.shape[1]
        matrix = sparse.csr_array((weights.ravel(), flat.ravel(), rows), (len(places), len(self.table)))
        matrix.eliminate_zeros()
        return np.asarray(matrix @ self.table)

    def scalar(self, weights: np.ndarray, name: str) -> np.ndarray:
        """`p` and `w` at the peak of i, a `slope`, or the logarithm of another of `names`."""
        return weights[:, self.splits[-1] + self.names.index(name)]

    def spectra(self, weights: np.ndarray, tau_f: np.ndarray, offsets: np.ndarray, rows: list[int]) -> np.ndarray:
        """(4, place, offset): those `rows` of (i, p, w, v), less the seed, at `offsets` (place, offset) in km/s."""
        width, seed = (np.exp(self.scalar(weights, name))[:, None] for name in ("width", "seed"))
        speeds, count, depth = np.nan_to_num(offsets / width), self.speeds.size, tau_f[:, None]
        position = ((speeds - self.speeds[0]) / (self.speeds[1] - self.speeds[0])).clip(0, count - 1)
        first = position.astype(int).clip(1, count - 3)
        x = position - first
        inner, outer = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
        shares = (2 - x) * inner, (x - 1) * outer, -x * outer, (x + 1) * inner
        first += count * np.arange(len(weights))[:, None] - 1
        found = np.zeros((4, *offsets.shape))
        for row in rows:
            basis = self.bases[row]
            table = (weights[:, self.splits[row] - len(basis) : self.splits[row]] @ basis).ravel()
            for step, share in enumerate(shares):
                found[row] += share * table[step:].take(first)
        for number, (gain, slope) in enumerate(self._components(speeds, width)):
            found[0] += gain
            found[3] += self.scalar(weights, f"slope {number}")[:, None] * slope * (3 in rows)
        load = self.saturation * seed
        saturated = wrightomega(found[0] * depth + np.log(load) + load)
        found[0] = 1
        found[3] *= depth / (1 + saturated)
        found *= (saturated - load) / self.saturation * (abs(speeds) <= self.speeds[-1])
        return found

    def peak(self, weights: np.ndarray, tau_f: np.ndarray) -> np.ndarray:
        """The largest i of `spectra`."""
        fine = np.linspace(self.speeds[0], self.speeds[-1], 8 * self.speeds.size)
        offsets = np.outer(np.exp(self.scalar(weights, "width")), fine)
        return np.asarray(self.spectra(weights, tau_f, offsets, [0])[0].max(axis=-1))
