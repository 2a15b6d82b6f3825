"""A posterior with any number of peaks, by sequential Monte Carlo.

Draws from the prior are cooled to the posterior in steps that each keep half their effective number,
and moved between steps along the differences of other draws, which follow a ridge of any width.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

_MOVES, _LAST_MOVES, _MOST_STEPS = 5, 20, 60
_LEAST_SHARE, _GAP_SHARE = 0.004, 0.2


@dataclass(frozen=True)
class Sample:
    """`draws` (draw, parameter) lie in the unit cube. `evidence` is the log of the prior's mean exp(−χ²/2)."""

    draws: np.ndarray
    chi2: np.ndarray
    evidence: float


def _cooling(chi2: np.ndarray, most: float) -> float:
    """How far the inverse temperature may rise."""
    excess = (chi2[np.isfinite(chi2)] - chi2.min()) / 2

    def spare(log_step: float) -> float:
        weights = np.exp(-np.exp(log_step) * excess)
        return float(weights.sum() ** 2 / (weights**2).sum() - excess.size / 2)

    return most if spare(np.log(most)) >= 0 else float(np.exp(optimize.brentq(spare, -80, np.log(most), xtol=0.01)))


def sample(misfit: Callable[[np.ndarray], np.ndarray], periodic: np.ndarray, count: int) -> Sample | None:
    """`misfit` gives χ² for rows of parameters, or infinity. None if it is infinite everywhere."""
    rng, beta, evidence = np.random.default_rng(0), 0.0, 0.0
    draws = rng.random((count, periodic.size))
    if not np.isfinite(chi2 := misfit(draws)).any():
        return None
    for number in range(_MOST_STEPS):
        step = 1 - beta if number == _MOST_STEPS - 1 else _cooling(chi2, 1 - beta)
        beta, logs = beta + step, -step * chi2 / 2
        evidence += float(special.logsumexp(logs) - np.log(count))
        kept = (
            np.cumsum(special.softmax(logs)).searchsorted((np.arange(count) + rng.random()) / count).clip(max=count - 1)
        )
        draws, chi2 = draws[kept], chi2[kept]
        for _ in range(_LAST_MOVES if beta >= 1 - 1e-12 else _MOVES):
            leap = draws[rng.permutation(count)] - draws[rng.permutation(count)]
            leap[:, periodic] -= leap[:, periodic].round()
            # Some moves change only a few parameters, so that well-measured ones do not hold up the rest.
            leap *= (rng.random(leap.shape) < 0.5) | (rng.random((count, 1)) < 0.6)
            trial = draws + leap * np.exp(rng.uniform(np.log(0.05), 0, (count, 1))) + 1e-9 * rng.normal(size=leap.shape)
            trial[:, periodic] %= 1
            inside = ((trial >= 0) & (trial <= 1)).all(axis=1)
            tried = np.full(count, np.inf)
            tried[inside] = misfit(trial[inside])
            better = np.log(rng.random(count)) < beta * (chi2 - tried) / 2
            draws[better], chi2[better] = trial[better], tried[better]
        if beta >= 1 - 1e-12:
            break
    return Sample(draws, chi2, evidence)


def separate(coordinates: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """Groups of draws with a wide gap between them along some coordinate, (draw, coordinate)."""
    least = max(4, round(_LEAST_SHARE * len(coordinates)))
    for values in coordinates[members].T if members.size >= 2 * least else ():
        order = np.argsort(values)
        # A gap may hold a stray draw or two.
        gaps = values[order][least + 1 : members.size - least + 2] - values[order][least - 2 : members.size - least - 1]
        core = np.ptp(values[order][least - 1 : members.size - least + 1])
        if gaps.size and gaps.max() > max(_GAP_SHARE * core, 1e-9):
            start = least - 2 + int(gaps.argmax())
            cut = start + 1 + int(np.diff(values[order][start : start + 4]).argmax())
            return separate(coordinates, members[order[:cut]]) + separate(coordinates, members[order[cut:]])
    return [members]
