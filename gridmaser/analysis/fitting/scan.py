"""The posterior of one feature on a lattice, for errors of any size.

The prior is written as a sum of Gaussians, one on each node and half a cell wide. The model is
linear across each, so the posterior is a sum of Gaussians too, known in closed form. A ridge far
thinner than a cell is neither missed nor broken up.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from gridmaser.analysis.fitting.lattice import LOGARITHMIC, Lattice
from gridmaser.analysis.observed.features import Measurement

Measured = Mapping[str, Measurement]
NODE_WIDTH = 0.5
_MOST_NODES = 30_000


@dataclass(frozen=True)
class Scan:
    """The `nodes` (flat indices) that come near the data. Places are in cells, as (axis, node).

    `misfit` is χ² at a component's `mean`, plus its distance from its node in widths, squared.
    """

    lattice: Lattice
    nodes: np.ndarray
    misfit: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def linearized(lattice: Lattice, name: str, seen: Measurement, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(model − data) / σ at the nodes, and its change per cell as (axis, node)."""
    model, slopes = lattice.fields[name].ravel()[nodes], lattice.slopes(name)[:, nodes]
    if name not in LOGARITHMIC:
        error = seen.error_toward(model)
        return (model - seen.value) / error, slopes / error
    # The secant to the observed value puts the residual's zero in the right place.
    rate = seen.value * exprel(model - np.log(seen.value)) if seen.value > 0 else np.exp(model)
    error = seen.error_toward(np.exp(model))
    return (np.exp(model) - seen.value) / error, slopes * rate / error


def nearby(lattice: Lattice, measured: Measured, sigmas: float) -> np.ndarray:
    """The nodes whose cell may come within `sigmas` of every measurement."""
    near = lattice.solved.ravel().copy()
    for name, seen in measured.items():
        low, high = seen.interval(sigmas)
        if name in LOGARITHMIC:
            low, high = (np.log(end) if end > 0 else -np.inf for end in (low, high))
        below, above = lattice.reach(name)
        near &= (above >= low) & (below <= high)
    return np.flatnonzero(near)


def scan(lattice: Lattice, measured: Measured, sigmas: float = 5.0) -> Scan:
    nodes, axes = nearby(lattice, measured, sigmas), len(lattice.shape)
    if nodes.size > _MOST_NODES * (axes - 2):
        # A posterior this broad needs no fine lattice.
        lattice = lattice.coarser
        nodes = nearby(lattice, measured, sigmas)
    shift, misfit, spread = np.zeros((axes, nodes.size)), np.zeros(nodes.size), np.ones(nodes.size)
    covariance = NODE_WIDTH**2 * np.eye(axes)[..., None]
    # One Kalman update for each measurement. A limit comes last, and acts only where it is broken.
    for name, seen in sorted(measured.items(), key=lambda item: abs(item[1].side)):
        residual, slopes = linearized(lattice, name, seen, nodes)
        surprise = residual + (slopes * shift).sum(axis=0)
        acts = seen.side * surprise >= 0
        surprise, slopes = surprise * acts, slopes * acts
        response = (covariance * slopes).sum(axis=1)
        variance = 1 + np.maximum((slopes * response).sum(axis=0), 0)
        shift -= response * (surprise / variance)
        covariance = covariance - response[:, None] * (response / variance)
        misfit += surprise**2 / variance
        # The share of a cell that obeys a limit falls with the misfit alone.
        spread *= 1 if seen.side else variance
    weight = lattice.prior[nodes] * np.exp(-misfit / 2) / np.sqrt(spread)
    variances = np.broadcast_to(np.diagonal(covariance).T, shift.shape).clip(min=0)
    return Scan(lattice, nodes, misfit, weight, np.array(np.unravel_index(nodes, lattice.shape)) + shift, variances)
