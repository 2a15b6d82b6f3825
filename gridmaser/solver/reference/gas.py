"""One component of a line: its density matrix under the light, and the gain that this gives.

In the names of axes, μ and ν are the sky's axes, a is an upper sublevel, b is a lower one, and j is an unknown.
"""

import numpy as np
from scipy import fft

from gridmaser.physics.levels import GROUPS, Component
from gridmaser.solver.problem import Levels

# The velocities are solved in batches, whose largest array has about this many numbers.
_BATCH_NUMBERS = 2_000_000


def _spin(j: float) -> np.ndarray:
    """(J_x, J_y, J_z) of a level, with m rising."""
    m = np.arange(-j, j + 1)
    raising = np.diag(np.sqrt(j * (j + 1) - m[:-1] * (m[:-1] + 1)), -1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


def _dipole(upper: float, lower: float) -> np.ndarray:
    """The one vector operator between two levels, as (x y z, a, b): [J_x, d_y] = i d_z and so on, with Σ d d† = 1."""
    above, below = _spin(upper), _spin(lower)
    rows, columns = len(above[0]), len(below[0])
    levi_civita = np.cross(np.eye(3)[:, None], np.eye(3))
    conditions = []
    for axis in range(3):
        commutator = np.kron(above[axis], np.eye(columns)) - np.kron(np.eye(rows), below[axis].T)
        conditions.append(np.kron(np.eye(3), commutator) - 1j * np.kron(levi_civita[axis], np.eye(rows * columns)))
    null_vector = np.linalg.svd(np.vstack(conditions), full_matrices=False)[2][-1].conj()
    return np.asarray(null_vector.reshape(3, rows, columns) * np.sqrt(rows))


def _alignment(j: float, axis: np.ndarray) -> np.ndarray:
    """T = (3 (J·n)² − J (J + 1)) / (J (2J − 1)) about the unit vector n, and 0 for a level that cannot be aligned."""
    along = np.tensordot(axis, _spin(j), 1)
    if j < 1:
        return np.zeros_like(along)
    return np.asarray((3 * along @ along - j * (j + 1) * np.eye(len(along))) / (j * (2 * j - 1)))


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


class Gas:
    """The molecules of one component `part`, with one velocity for each bin of the even band `varpi` (s⁻¹).

    `field` and `pump_axis` are unit vectors on the sky's axes. The unknowns at each velocity are real: Re ρ + Im ρ of
    each element of ρ_u and ρ_l, which fixes a Hermitian matrix. Populations have only the diagonals.
    """

    def __init__(
        self, part: Component, levels: Levels, varpi: np.ndarray, field: np.ndarray, pump_axis: np.ndarray
    ) -> None:
        self.strength = part.strength
        # Sublevels are counted along the field, which is the third axis of this frame.
        across = np.cross(field, np.eye(3)[abs(field).argmin()])
        across /= np.linalg.norm(across)
        frame = np.array([np.cross(across, field), across, field])
        dipole = _dipole(part.upper, part.lower)
        self.dipoles = np.einsum("cm,cab->mab", frame[:, :2], dipole)
        m_upper, m_lower = (np.arange(-j, j + 1) for j in (part.upper, part.lower))
        steps_in_m = np.subtract.outer(m_upper, m_lower)
        self.line_strengths = np.array([(abs(dipole) ** 2).sum(axis=0) * (steps_in_m == group) for group in GROUPS])
        energies = m_upper * part.zeeman_upper, m_lower * part.zeeman_lower
        self._prepare_shifts(part.offset + np.subtract.outer(*energies), varpi, levels.coherent)

        self.is_unknown = [
            np.ones((m.size, m.size), bool) if levels.coherent else np.eye(m.size, dtype=bool)
            for m in (m_upper, m_lower)
        ]
        self.upper, self.lower = self._matrices(np.eye(sum(mask.sum() for mask in self.is_unknown)))
        # X_μ = ρ_u D_μ − D_μ ρ_l of equation 4, as (j, μ, a, b).
        self.induced = self.upper[:, None] @ self.dipoles - self.dipoles @ self.lower[:, None]
        # ρ + i [E, ρ] / Γ of equation 5: the loss of molecules, and their precession about the field.
        turning = [1 + 1j * np.subtract.outer(energy, energy) / levels.loss_rate for energy in energies]
        self.in_the_dark = self._unknowns(turning[0] * self.upper, turning[1] * self.lower).T
        into_upper = np.eye(m_upper.size) + levels.pump.upper * _alignment(part.upper, frame @ pump_axis)
        into_lower = levels.pump.lower * _alignment(part.lower, frame @ pump_axis)
        self.pump = part.pump * self._unknowns(into_upper, into_lower)

    def _unknowns(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """From two Hermitian matrices to (…, j)."""
        parts = [(rho.real + rho.imag)[..., mask] for rho, mask in zip((upper, lower), self.is_unknown, strict=True)]
        return np.concatenate(parts, axis=-1)

    def _matrices(self, unknowns: np.ndarray) -> list[np.ndarray]:
        """From (…, j) to ρ_u and ρ_l."""
        found = []
        for mask, own in zip(self.is_unknown, np.split(unknowns, [self.is_unknown[0].sum()], axis=-1), strict=True):
            summed = np.zeros((*unknowns.shape[:-1], *mask.shape))
            summed[..., mask] = own
            found.append(((1 + 1j) * summed + (1 - 1j) * summed.swapaxes(-1, -2)) / 2)
        return found

    def _prepare_shifts(self, resonances: np.ndarray, varpi: np.ndarray, has_dispersion: bool) -> None:
        """The weights with which a molecule reads J + i H J at each resonance ω_ab + V, from the bins around it."""
        distinct, which = np.unique(resonances.round(6), return_inverse=True)
        self.resonance_of = which.reshape(resonances.shape)
        self.bins = varpi.size
        size = fft.next_fast_len(2 * self.bins)
        # From a velocity to a bin, in the order of a Fourier transform.
        x = fft.fftfreq(size, 1 / size) - distinct[:, None] / (varpi[1] - varpi[0])
        # H sinc(x) = (π x / 2) sinc²(x / 2).
        weights = np.sinc(x) + has_dispersion * 0.5j * np.pi * x * np.sinc(x / 2) ** 2
        self.emitting = fft.fft(weights)[:, :, None, None]
        self.absorbing = fft.fft(weights.conj()).conj()[:, :, None, None]

    def _convolved(self, spectra: np.ndarray, kernels: np.ndarray) -> np.ndarray:
        """Along the axis of bins or velocities, which is the third from the end."""
        transformed = fft.fft(spectra, kernels.shape[-3], axis=-3)
        return np.asarray(fft.ifft(kernels * transformed, axis=-3)[..., : self.bins, :, :])

    def density(self, light: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """Equation 5: the unknowns as (velocity, j), under `light` J (bin, μ, ν) and with the pump's `profile`."""
        # The seed is flat, and goes on beyond the band. It has no Hilbert transform.
        flat = (light[0] + light[-1]) / 2
        felt = (self._convolved(light - flat, self.absorbing) + flat)[self.resonance_of]
        found = []
        for batch in np.array_split(np.arange(self.bins), 1 + self.bins * self.induced.size // _BATCH_NUMBERS):
            # Y_ν of equation 4, for each unknown, as (velocity, j, ν, a, b).
            stimulated = (
                2 * self.strength * np.einsum("jmab,abvmn->vjnab", self.induced, felt[:, :, batch], optimize=True)
            )
            upper = np.einsum("vjnab,ncb->vjac", stimulated, self.dipoles.conj(), optimize=True)
            lower = -np.einsum("nab,vjnac->vjbc", self.dipoles.conj(), stimulated, optimize=True)
            by_the_light = self._unknowns(upper + _adjoint(upper), lower + _adjoint(lower)).swapaxes(1, 2)
            pumped = np.outer(profile[batch], self.pump)
            found.append(np.linalg.solve(self.in_the_dark + by_the_light, pumped[..., None])[..., 0])
        return np.concatenate(found)

    def gain(self, density: np.ndarray) -> np.ndarray:
        """Σ D_ν* (X_μ − i H X_μ)(ϖ − ω_ab) of equation 7, as (bin, ν, μ)."""
        induced = np.tensordot(density, self.induced, 1)
        emitted = np.einsum("nab,vmab->abvnm", self.dipoles.conj(), induced)
        by_resonance = np.zeros((len(self.emitting), *emitted.shape[2:]), complex)
        np.add.at(by_resonance, self.resonance_of, emitted)
        return np.asarray(self._convolved(by_resonance, self.emitting).sum(axis=0))

    def inversions(self, density: np.ndarray) -> np.ndarray:
        """ρ_u[a, a] − ρ_l[b, b] summed over the σ⁻, π and σ⁺ lines with their strengths, as (3, velocity)."""
        upper, lower = (np.diagonal(rho, axis1=1, axis2=2).real for rho in self._matrices(density))
        return np.asarray(np.einsum("gab,vab->gv", self.line_strengths, upper[:, :, None] - lower[:, None]))
