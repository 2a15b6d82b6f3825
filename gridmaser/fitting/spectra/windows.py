"""Windows that follow a line's resonances, so that its shape in each changes slowly with B and the Doppler width.

A blended line has one window. A Zeeman pattern that the fields can resolve has one for each component, and hyperfine
components have their own. Where windows overlap, each takes the share of the light that lies nearest to its centre.
"""

import math

import numpy as np

from gridmaser.fitting.model.families import FIELD, Family
from gridmaser.fitting.model.solving import WIDTHS
from gridmaser.job.parameters import Parameters
from gridmaser.physics.angular import couplings
from gridmaser.physics.levels import gain_weights
from gridmaser.physics.line import angular_width

BINS_PER_WIDTH = 32
# Resonances that stay within this many Doppler widths of each other share a window.
_TOGETHER = 1.0
# The gain per unit τ at the centre of an unsaturated, blended line.
_PEAK_GAIN = 4.0


def _resonances(chain: Parameters) -> np.ndarray:
    """A row for each transition, the strongest first: its strength, its offset (s⁻¹) and its shift (s⁻¹ G⁻¹)."""
    rows = []
    for part, weight in zip(chain.components, gain_weights(chain.components), strict=True):
        strengths = weight * (couplings(part.upper, part.lower) ** 2).sum(axis=0)
        is_allowed = strengths > 1e-20
        for strength, resonance in zip(strengths[is_allowed], part.resonances()[is_allowed], strict=True):
            rows.append((strength, part.offset, resonance - part.offset))
    return np.array(sorted(rows, reverse=True))


class Windows:
    """Frequencies are offsets ϖ in s⁻¹. Each window is sampled at the same `steps`, in Doppler widths."""

    def __init__(self, family: Family) -> None:
        self.family = family
        narrowest = min(chain.doppler_width for chain in family.corners)
        self.widest = max(chain.doppler_width for chain in family.corners)
        strengths, offsets, shifts = _resonances(family.chain).T
        # Each resonance's place in the least field and in the greatest.
        places = offsets[:, None] + np.outer(shifts, [family.corners[0].B, family.chain.B])
        leaders: list[int] = []
        owners = np.empty(len(places), int)
        for number, place in enumerate(places):
            near = [leader for leader in leaders if abs(places[leader] - place).max() < _TOGETHER * narrowest]
            if near:
                owners[number] = leaders.index(near[0])
            else:
                owners[number] = len(leaders)
                leaders.append(number)
        totals = np.bincount(owners, strengths)
        self._shares = totals / totals.sum()
        self._offsets = np.bincount(owners, strengths * offsets) / totals
        self.shifts = np.bincount(owners, strengths * shifts) / totals
        # Whether the field can move one window clear of another.
        self.is_split = bool(np.ptp(self.shifts) * family.chain.B > _TOGETHER * narrowest / 2)

        centres = self._offsets[:, None] + np.outer(self.shifts, [family.corners[0].B, family.chain.B])
        spread = abs(places - centres[owners]).max() + max(abs(chain.doppler_change) for chain in family.corners) / 2
        half = math.ceil((WIDTHS + spread / narrowest) * BINS_PER_WIDTH)
        self.steps = np.arange(-half, half + 1) / BINS_PER_WIDTH
        # How far from ϖ = 0 there can be light.
        self.reach = float(abs(centres).max() + spread + WIDTHS * self.widest)

    def widths(self, places: np.ndarray) -> np.ndarray:
        """W at each place."""
        chain = self.family.chain
        if "doppler_width_kms" in self.family.names:
            return self.family.column(places, "doppler_width_kms", np.nan) * angular_width(1.0, chain.frequency)
        return self.family.column(places, "doppler_width", chain.doppler_width)

    def fields(self, places: np.ndarray) -> np.ndarray:
        """B in G, scaled by any fitted Zeeman rate."""
        rate = self.family.chain.components[0].zeeman_upper
        if "zeeman_per_gauss" in self.family.names and rate:
            return np.asarray(places[:, FIELD] * self.family.column(places, "zeeman_per_gauss", rate) / rate)
        return places[:, FIELD]

    def centres(self, fields: np.ndarray) -> np.ndarray:
        """(place, window)."""
        return np.asarray(self._offsets + np.outer(fields, self.shifts))

    def samples(self, places: np.ndarray) -> np.ndarray:
        """(place, window, step): ϖ."""
        return np.asarray(
            self.centres(self.fields(places))[..., None] + self.widths(places)[:, None, None] * self.steps
        )

    def _squared_distances(self, places: np.ndarray) -> np.ndarray:
        """(place, window, other window, step): from each sample to each centre, in Doppler widths."""
        centres = self.centres(self.fields(places)) / self.widths(places)[:, None]
        apart = centres[:, :, None] - centres[:, None]
        return np.asarray((apart[..., None] + self.steps) ** 2)

    def plain_gain_and_shares(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(place, window, step): the unsaturated gain of unpolarized light, and the window's share of the light."""
        if self.shifts.size == 1:
            return _PEAK_GAIN * np.exp(-(self.steps**2))[None, None], np.ones((1, 1, 1))
        profiles = np.exp(-self._squared_distances(places))
        gain = _PEAK_GAIN * np.einsum("pwos,o->pws", profiles, self._shares)
        return gain, np.exp(-(self.steps**2)) / (profiles.sum(axis=2) + 1e-300)
