"""What the two-ray iteration needs from either kind of transfer."""

from abc import ABC, abstractmethod

import numpy as np

from gridmaser.solver.response.band import Band


class Transfer(ABC):
    """Marches on an even mesh of `nodes` depths.

    `light` is (marched rays, nodes, 4, bins), each ray in its own order of depths. Rays with mirrored
    seeds are one ray run both ways, so only one is marched. A *state* is all that a march carries
    from one depth to the next, (components, bins), in variables that are nearly linear in the gain.
    """

    def __init__(self, band: Band, nodes: int) -> None:
        self.band = band
        self.nodes = nodes
        self.mirrored = band.is_mirrored
        marched_rays = 2
        if self.mirrored:
            marched_rays = 1
        self.light = np.zeros((marched_rays, nodes, 4, band.varpi.size))
        # Whether `light` is nearly the solution already.
        self.is_primed = False

    @abstractmethod
    def march(self, ray: int, first: int, last: int, state: np.ndarray | None, accuracy: float) -> np.ndarray:
        """March a ray through the frozen other from node `first` (its seed if no state) to `last`.

        Fills in `light` and returns the last state, good to about `accuracy` relative to i.
        """

    def state_at(self, node: int) -> np.ndarray:
        """The state of ray 1 in the `light` that it was primed with."""
        raise NotImplementedError

    @abstractmethod
    def state_after(self, total_gain: np.ndarray) -> np.ndarray:
        """The state of ray 1 after the integrated gain (G_i, G_p, G_v)."""
