"""χ² of one family against an observed spectrum, for parameters in the unit cube.

The parameters are the free axes, each uniform in its prior; the centre velocity; and, with Q or U, the
observed EVPA at the peak. The flux scale and any leak of I into V are linear, and take their best values.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gridmaser.analysis.fitting.emulator import Emulator
from gridmaser.analysis.fitting.families import Family, Range
from gridmaser.analysis.observed.spectrum import Spectrum
from gridmaser.physics.polarization import FIELD_FROM_PHI

# Of the Gauss rule that averages a channel.
_NODES_A_WIDTH, _MOST_NODES = 10, 16


@dataclass(frozen=True)
class Trial:
    """By row of parameters. `places` is (row, axis), and `model` (4, row, channel), in the spectrum's unit.

    `scale` is how many of that unit make I_sat.
    """

    places: np.ndarray
    weights: np.ndarray
    velocity: np.ndarray
    from_field: np.ndarray
    field_angle: np.ndarray
    scale: np.ndarray
    leak: np.ndarray
    model: np.ndarray


def _value(axis: Range, share: np.ndarray) -> np.ndarray:
    if not axis.is_free:
        return np.full_like(share, axis.low)
    uniform = axis.uniform(axis.low) + share * (axis.uniform(axis.high) - axis.uniform(axis.low))
    values = np.degrees(np.arccos(-uniform)) if axis.name == "theta" else np.exp(uniform) if axis.is_scale else uniform
    return np.asarray(values.clip(axis.low, axis.high))


class SpectrumModel:
    """Only the `channels` that the line can reach are modelled; the rest add `distant_chi2`."""

    def __init__(self, family: Family, spectrum: Spectrum, leak: bool) -> None:
        self.family, self.spectrum, self.emulator = family, spectrum, Emulator(family)
        self.has = np.isfinite(spectrum.flux).any(axis=1)
        self.has_linear, self.fits_leak = bool(self.has[1:3].any()), leak and bool(self.has[3])
        self.ranges = list(family.ranges)
        angles = self.solved_angles = family.ranges[0]
        # With the field reversed, u and v are; only v can show that.
        if self.has[3] and family.can_reverse and angles.is_free:
            self.ranges[0] = replace(
                angles, low=min(angles.low, 180 - angles.high), high=max(angles.high, 180 - angles.low)
            )
        self.free = [number for number, axis in enumerate(self.ranges) if axis.is_free]
        self.periodic = np.array([False] * (len(self.free) + 1) + [True] * self.has_linear)
        self.velocities = spectrum.velocities(self.emulator.frequency)
        self._choose_channels()

    def _choose_channels(self) -> None:
        emulator, velocities, spectrum = self.emulator, self.velocities, self.spectrum
        gaps = abs(np.diff(velocities))
        # A missing channel leaves a gap, not a wider neighbour.
        widths = np.minimum(np.append(gaps, gaps[-1]), np.insert(gaps, 0, gaps[0]))
        reach = emulator.speeds[-1] * np.exp(np.nanmax(emulator.scalar(emulator.table, "width")))
        peak = velocities[np.convolve(np.nan_to_num(spectrum.flux[0]), [1, 2, 1], "same").argmax()]
        # The brightest channel may be one wing of a split line.
        self.centres = peak + np.array([-1, 1]) * (0.7 * reach + widths.max())
        self.channels = np.flatnonzero(abs(velocities - peak) < 2 * (reach + widths.max()))
        narrowest = np.exp(np.nanmin(emulator.scalar(emulator.table, "width")))
        across = widths[self.channels].max() / narrowest
        nodes, shares = np.polynomial.legendre.leggauss(min(math.ceil(_NODES_A_WIDTH * across + 0.9), _MOST_NODES))
        self.nodes = (velocities[self.channels] + np.outer(nodes, widths[self.channels] / 2)).ravel()
        self.shares = shares / 2
        self.data = np.nan_to_num(spectrum.flux[:, None, self.channels])
        self.inverse_noise = np.nan_to_num(1 / spectrum.noise[:, None, self.channels])
        self.distant_chi2 = float(np.nansum(np.delete(spectrum.flux / spectrum.noise, self.channels, axis=1) ** 2))

    @property
    def degrees_of_freedom(self) -> int:
        return int(np.isfinite(self.spectrum.flux).sum()) - self.periodic.size - 1 - self.fits_leak

    def trial(self, draws: np.ndarray, points: int = 4) -> Trial:
        shares = np.zeros((len(draws), len(self.ranges)))
        shares[:, self.free] = draws[:, : len(self.free)]
        places = np.column_stack([_value(axis, share) for axis, share in zip(self.ranges, shares.T, strict=True)])
        low, high = self.solved_angles.low, self.solved_angles.high
        side = np.where((places[:, 0] < low) | (places[:, 0] > high), -1.0, 1.0)
        solved = np.column_stack([90 + side * (places[:, 0] - 90), places[:, 1:]])
        weights = self.emulator.weights(solved, points)
        weights[(solved[:, 0] < low - 1e-9) | (solved[:, 0] > high + 1e-9)] = np.nan
        velocity = self.centres[0] + draws[:, len(self.free)] * np.ptp(self.centres)
        rows = [0, *[1, 2] * self.has_linear, *[3] * int(self.has[3])]
        at_nodes = self.emulator.spectra(weights, places[:, 1], self.nodes - velocity[:, None], rows)
        model = np.einsum("n,spnc->spc", self.shares, at_nodes.reshape(4, len(draws), self.shares.size, -1))
        model /= (unit := abs(model[0]).max(axis=-1) + 1e-300)[:, None]
        model[2:] *= side[:, None]
        own = np.arctan2(side * self.emulator.scalar(weights, "w"), self.emulator.scalar(weights, "p"))
        turn = (2 * np.pi * draws[:, -1] - own)[:, None] * self.has_linear
        model[1], model[2] = (
            np.cos(turn) * model[1] - np.sin(turn) * model[2],
            np.sin(turn) * model[1] + np.cos(turn) * model[2],
        )
        scale, leak = self._linear_parameters(model)
        model[3] += leak[:, None] * model[0]
        model *= scale[:, None]
        from_field, field_angle = np.degrees(own) / 2 - FIELD_FROM_PHI, np.degrees(turn[:, 0]) / 2 + FIELD_FROM_PHI
        return Trial(places, weights, velocity, from_field, field_angle % 180, scale / unit, leak, model)

    def peak_flux(self, trial: Trial) -> np.ndarray:
        """Of I, before any averaging."""
        return np.asarray(trial.scale * self.emulator.peak(trial.weights, trial.places[:, 1]))

    def _linear_parameters(self, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape, data = model * self.inverse_noise, self.data * self.inverse_noise
        own, matched = np.einsum("spc,spc->p", shape, shape), np.einsum("spc,sc->p", shape, data[:, 0])
        if not self.fits_leak:
            return (matched / (own + 1e-300)).clip(min=0), np.zeros_like(own)
        leaked = model[0] * self.inverse_noise[3]
        size, overlap, found = (leaked**2).sum(axis=1) + 1e-300, (leaked * shape[3]).sum(axis=1), leaked @ data[3, 0]
        scale = ((matched - overlap * found / size) / (own - overlap**2 / size + 1e-300)).clip(min=1e-300)
        return scale, (found / scale - overlap) / size

    def residuals(self, draws: np.ndarray, points: int = 4) -> np.ndarray:
        """(4, row, channel), over the noise."""
        with np.errstate(all="ignore"):
            return np.asarray((self.trial(draws, points).model - self.data) * self.inverse_noise)

    def chi2(self, draws: np.ndarray) -> np.ndarray:
        # In batches that stay in the processor's cache.
        batches = [
            self.residuals(part)
            for part in np.array_split(draws, 1 + len(draws) * self.nodes.size // 30_000)
            if len(part)
        ]
        sums = np.concatenate([np.einsum("spc,spc->p", batch, batch) for batch in batches] or [np.zeros(0)])
        return np.asarray(np.nan_to_num(sums, nan=np.inf, posinf=np.inf) + self.distant_chi2)
