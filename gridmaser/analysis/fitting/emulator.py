"""A family's Stokes spectra at any values of its fitted axes, averaged over an observer's channels."""

import functools

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline, make_interp_spline

from gridmaser.analysis.fitting.families import Family, Range, width_in_kms
from gridmaser.analysis.fitting.interpolation import principal_profiles
from gridmaser.analysis.fitting.observables import Observables
from gridmaser.errors import BadInput

_MOST_PROFILES, _SAMPLES_PER_WIDTH, _MOST_SAMPLES = 20, 24, 1200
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


class Emulator:
    """Spectra less their seed, over the peak of i, as a few principal shapes in velocity over the Doppler width.

    Their weights are interpolated by local cubics, so a point next to an unsolved one gives NaN.
    """

    def __init__(self, family: Family) -> None:
        seen = Observables(family)
        if seen.varpi.size < 9:
            raise BadInput("A spectrum cannot be fitted with a store of so few bins.")
        self.family, self.coherent = family, bool(family.keys["coherent"].any())
        self.frequency = float(family.keys["frequency"].max())
        self.speeds, shapes = self._shapes(seen)
        parts = [principal_profiles(shape, _MOST_PROFILES) for shape in shapes]
        self.splits = np.cumsum([len(basis) for _, basis in parts])
        self.integrals = [CubicSpline(self.speeds, basis, axis=1).antiderivative()(self.speeds) for _, basis in parts]
        with np.errstate(invalid="ignore"):
            scalars = seen.logarithms() | {"p": seen.at_peak_of_i(1), "w": seen.at_peak_of_i(2)}
        scalars |= {name: scalars[name].clip(-3, 3) for name in ("excess", "circular_excess")}
        scalars["width"] = np.log(family.table(family.keys.each(width_in_kms)))
        self.names = list(scalars)
        table = np.concatenate([*(weights for weights, _ in parts), np.stack(list(scalars.values()), axis=-1)], axis=-1)
        self.table = table.reshape(-1, table.shape[-1])

    def _shapes(self, seen: Observables) -> tuple[np.ndarray, np.ndarray]:
        family = self.family
        i = seen.spectra[0]
        amplified = i - family.table(family.keys.each(lambda chain: chain.seed[0]))[..., None]
        shapes = seen.spectra * (amplified / i / abs(amplified).max(axis=-1, keepdims=True).clip(1e-300))
        if ((shapes[0][..., [0, -1]].max(axis=-1) > _BAND_END) & (family.table(family.data["tau_f"]) > 1)).any():
            raise BadInput("The store's band is narrower than the line, so it cannot fit a spectrum; run a wider band.")
        widths = seen.of_chain("doppler_width")
        lit = (abs(shapes[0]) > _DARK) * abs(seen.varpi)
        edge = np.nanmax(lit.max(axis=-1) / widths) + 2 / _SAMPLES_PER_WIDTH
        speeds = np.linspace(-edge, edge, min(2 * round(edge * _SAMPLES_PER_WIDTH) + 1, _MOST_SAMPLES))
        resampled = np.full((*shapes.shape[:-1], speeds.size), np.nan)
        for width in np.unique(widths[family.done]):
            # Radio velocity falls as ϖ rises.
            near = abs(seen.varpi) < 1.2 * edge * width + 4 * np.diff(seen.varpi).max()
            spline = make_interp_spline(seen.varpi[near], shapes[:, widths == width][..., near], axis=-1)
            resampled[:, widths == width] = np.nan_to_num(spline(-speeds * width, extrapolate=False))
        return speeds, resampled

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
        """`p` and `w` at the peak of i, or the logarithm of another of `names`."""
        return weights[:, self.splits[-1] + self.names.index(name)]

    def integrated(self, weights: np.ndarray, offsets: np.ndarray, rows: list[int]) -> np.ndarray:
        """(4, place, offset): those `rows` of (i, p, w, v), integrated in km/s up to `offsets` (place, offset)."""
        width, count = np.exp(self.scalar(weights, "width"))[:, None], self.speeds.size
        position = np.nan_to_num((offsets / width - self.speeds[0]) / (self.speeds[1] - self.speeds[0])).clip(
            0, count - 1
        )
        first = position.astype(int).clip(1, count - 3)
        x = position - first
        inner, outer = x * (x - 1) * (width / 6), (x + 1) * (x - 2) * (width / 2)
        shares = (2 - x) * inner, (x - 1) * outer, -x * outer, (x + 1) * inner
        first += count * np.arange(len(weights))[:, None] - 1
        found = np.zeros((4, *offsets.shape))
        for row in rows:
            table = (
                weights[:, self.splits[row] - len(self.integrals[row]) : self.splits[row]] @ self.integrals[row]
            ).ravel()
            for step, share in enumerate(shares):
                found[row] += share * table[step:].take(first)
        return found
