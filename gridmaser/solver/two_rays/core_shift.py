"""Newton's step for the slowest mode of two rays: the place of the faint core between their saturated ends.

In the scalar model, with a_k = (d ln i₁/dτ) S i_k / (1 + S (i₁ + i₂)), a miss f in ln i₂ calls for the further
change y = C − δ − ∫ a₂ f, where δ′ = (a₂ − a₁) δ − a₂ (C − ∫ a₂ f + f), δ(0) = 0, and C makes y(τ_f) = 0.
"""

import numpy as np

from gridmaser.physics.saturation import SATURATION
from gridmaser.solver.compiled import entry_point


@entry_point
def add_core_shift(light: np.ndarray, miss: np.ndarray, decay: float) -> None:
    """Add y to `miss[:, 0]`. Both it and `light`, (2, nodes, 4, bins), run in each ray's own order.

    The Zeeman shift ties neighbouring bins, whose cores cannot part. So y is smoothed, by `decay` a bin.
    """
    nodes = miss.shape[0]
    bins = miss.shape[2]
    # y = C · shape + offset.
    shape = np.ones((nodes, bins))
    offset = np.zeros((nodes, bins))
    taken = np.zeros(bins)
    for node in range(1, nodes):
        for n in range(bins):
            before = light[0, node - 1, 0, n]
            after = light[0, node, 0, n]
            first = np.sqrt(before * after)
            second = np.sqrt(light[1, -node, 0, n] * light[1, -node - 1, 0, n])
            gain = max(after - before, 0.0) / first * SATURATION / (1 + SATURATION * (first + second))
            own = min(gain * first, 1.0)
            other = min(gain * second, 1.0)
            pull = other * (miss[nodes - node, 0, n] + miss[nodes - node - 1, 0, n]) / 2
            # The trapezoid rule on y′ = (a₂ − a₁) y + a₁ (C − ∫ a₂ f).
            half = (other - own) / 2
            shape[node, n] = ((1 + half) * shape[node - 1, n] + own) / (1 - half)
            offset[node, n] = ((1 + half) * offset[node - 1, n] - own * (taken[n] + pull / 2)) / (1 - half)
            taken[n] += pull
    constant = -offset[-1] / shape[-1]
    row = np.empty(bins)
    for node in range(nodes):
        for n in range(bins):
            row[n] = min(max(constant[n] * shape[node, n] + offset[node, n], -1.0), 1.0)
        for n in range(1, bins):
            row[n] += decay * (row[n - 1] - row[n])
        for n in range(bins - 2, -1, -1):
            row[n] += decay * (row[n + 1] - row[n])
        for n in range(bins):
            miss[nodes - 1 - node, 0, n] += row[n]
