"""Splitting a scan into separate solutions, and describing each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, optimize, spatial, special

from gridmaser.analysis.fitting.scan import Measured, Scan, linearized

# Two minima are separate if χ² between them rises this far above the best, and each lies this far below that.
_SADDLE, _PROMINENCE = 5.5, 2.5
_DRAWS = 2000
_SCORES = np.array(
    [np.random.default_rng(axis).permutation(special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)) for axis in range(32)]
)


def acceptable_chi2(measurements: int) -> float:
    """The χ² that the true parameters exceed in 0.27% of observations (3σ)."""
    return float(special.chdtri(measurements, 0.0027)) if measurements else 0.0


def _connected(scan: Scan, members: np.ndarray) -> list[np.ndarray]:
    """The groups of touching nodes among these members of a scan."""
    if not members.size:
        return []
    places = np.array(np.unravel_index(scan.nodes[members], scan.lattice.shape))
    places -= places.min(axis=1, keepdims=True)
    mask = np.zeros(places.max(axis=1) + 1, bool)
    mask[tuple(places)] = True
    labels, count = ndimage.label(mask, np.ones((3,) * mask.ndim))
    found = labels[tuple(places)]
    return [members[found == label] for label in range(1, count + 1)]


def separate_modes(scan: Scan, limit: float, by_side: bool) -> list[np.ndarray]:
    """Each solution's members of the scan. `by_side` keeps the two sides of the van Vleck flip apart."""
    if not scan.nodes.size:
        return []
    members = np.flatnonzero(scan.misfit <= min(max(limit + 1, scan.misfit.min() + 10), 2 * limit + 10))
    sides = scan.lattice.sides
    halves = (
        [members[sides[scan.nodes[members]] == side] for side in (False, True)]
        if by_side and sides is not None
        else [members]
    )
    modes = []
    for region in (region for half in halves for region in _connected(scan, half)):
        level = scan.misfit[region].min() + _SADDLE
        cores = [
            core
            for core in _connected(scan, region[scan.misfit[region] <= level])
            if scan.misfit[core].min() <= level - _PROMINENCE
        ]
        if len(cores) < 2:
            modes.append(region)
            continue
        samples = [core[:: 1 + core.size // 200] for core in cores]
        owners = np.repeat(np.arange(len(cores)), [sample.size for sample in samples])
        _, nearest = spatial.KDTree(scan.mean[:, np.concatenate(samples)].T).query(scan.mean[:, region].T)
        modes += [region[owners[nearest] == number] for number in np.unique(owners[nearest])]
    return modes


@dataclass(frozen=True)
class Mode:
    """A solution: its `best` place, and `draws` (axis, draw) from its posterior, in cells."""

    scan: Scan
    members: np.ndarray
    node: int
    best: np.ndarray
    chi2: float
    draws: np.ndarray

    @property
    def weight(self) -> float:
        return float(self.scan.weight[self.members].sum())

    def field(self, name: str, places: np.ndarray) -> np.ndarray:
        """A field at (axis, …) places, continued linearly from the nearest solved node of this solution."""
        lattice = self.scan.lattice
        nearest = np.ravel_multi_index(tuple(places.round().astype(int)), lattice.shape)
        nearest = np.where(lattice.solved.ravel()[nearest], nearest, self.node)
        offsets = (places - np.array(np.unravel_index(nearest, lattice.shape))).clip(-1, 1)
        return np.asarray(
            lattice.fields[name].ravel()[nearest] + (lattice.slopes(name)[:, nearest] * offsets).sum(axis=0)
        )

    def value(self, axis: int, place: Any) -> Any:
        values = self.scan.lattice.axes[axis]
        return np.interp(place, np.arange(values.size), values)


def describe(scan: Scan, members: np.ndarray, measured: Measured) -> Mode:
    lattice = scan.lattice
    last = np.array(lattice.shape)[:, None] - 1.0
    cumulative = np.cumsum(scan.weight[members])
    picked = members[cumulative.searchsorted((np.arange(_DRAWS) + 0.5) / _DRAWS * cumulative[-1])]
    draws = abs(scan.mean[:, picked] + np.sqrt(scan.variance[:, picked]) * _SCORES[: len(last)])
    draws = (last - abs(last - draws)).clip(0, last)
    # Along a ridge of equal χ², report the place nearest the middle of the posterior.
    distance = (
        ((scan.mean[:, members] - np.median(draws, axis=1, keepdims=True)) / (draws.std(axis=1, keepdims=True) + 0.5))
        ** 2
    ).sum(axis=0)
    node = int(scan.nodes[members[(scan.misfit[members] + 0.1 * distance).argmin()]])
    origin = np.array(np.unravel_index(node, lattice.shape))
    shift, chi2 = _polished(scan, node, origin, measured)
    return Mode(scan, members, node, origin + shift, chi2, draws)


def _polished(scan: Scan, node: int, origin: np.ndarray, measured: Measured) -> tuple[np.ndarray, float]:
    """The least χ² within a cell of a node, never past the solved grid, and the shift to it."""
    lattice, axes = scan.lattice, len(origin)
    rows = [linearized(lattice, name, seen, np.array([node])) for name, seen in measured.items()]
    residuals, slopes = np.array([row[0][0] for row in rows]), np.array([row[1][:, 0] for row in rows])
    sides = np.array([seen.side for seen in measured.values()])
    low, high = (
        [side * lattice.has_neighbour(origin, axis, side) + side * 1e-12 for axis in range(axes)] for side in (-1, 1)
    )
    shift, acting = np.zeros(axes), sides == 0
    # Once more for any limit that the first shift breaks.
    for _ in range(1 + sides.any()):
        acting |= sides * (residuals + slopes @ shift) > 0
        # A faint pull toward the node keeps the directions that nothing measures in place.
        system = np.vstack([slopes[acting], 0.05 * np.eye(axes)]), np.concatenate([-residuals[acting], np.zeros(axes)])
        shift = optimize.lsq_linear(*system, bounds=(low, high), method="bvls").x
    left = residuals + slopes @ shift
    return shift.round(10), float((left[sides * left >= 0] ** 2).sum())
