"""Anderson's acceleration, for unknowns so many that SciPy's version would take longer than the marches."""

import numpy as np


class Anderson:
    """Mixes the last `history` iterates so that their residuals cancel best. `damping` holds back the coefficients."""

    def __init__(self, size: int, history: int, mixing: float, damping: float) -> None:
        self.mixing = mixing
        self.damping = damping
        self.count = 0
        # Changes from one iterate to the next, in turn. They only steer, so single precision serves.
        self.misses, self.plains = np.zeros((2, history, size), np.float32)
        self.products = np.zeros((history, history))
        self.previous: tuple[np.ndarray, np.ndarray] | None = None

    def step(self, x: np.ndarray, miss: np.ndarray) -> np.ndarray:
        """The next iterate, from this one and its residual."""
        plain = (x + self.mixing * miss).ravel()
        miss = miss.ravel()
        previous = self.previous
        self.previous = miss, plain
        if previous is None:
            return plain.reshape(x.shape)
        slot = self.count % len(self.misses)
        self.count = self.count + 1
        misses = self.misses[: self.count]
        known = min(self.count, len(self.misses))
        np.subtract(miss, previous[0], out=misses[slot], casting="same_kind")
        np.subtract(plain, previous[1], out=self.plains[slot], casting="same_kind")
        self.products[slot, :known] = self.products[:known, slot] = misses @ misses[slot]
        system = self.products[:known, :known] * (1 + self.damping**2 * np.eye(known)) + 1e-300 * np.eye(known)
        weights = np.linalg.solve(system, misses @ miss.astype(np.float32))
        return (plain - weights.astype(np.float32) @ self.plains[:known]).reshape(x.shape)
