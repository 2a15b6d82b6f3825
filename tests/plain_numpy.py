"""The equations of docs/model.md for one ray, in plain NumPy and SciPy, on the sky's own axes.

It shares no code with gridmaser: its dipoles come from ladder operators, its density matrices are complex
and dense, and its shifts and Hilbert transforms are matrices of the sinc interpolant.
"""

import numpy as np
from scipy import integrate, linalg


def spin(j):
    """(J_x, J_y, J_z), with m rising."""
    m = np.arange(-j, j + 1)
    up = np.diag(np.sqrt(j * (j + 1) - m[:-1] * (m[:-1] + 1)), -1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


def dipole(upper, lower):
    """The one vector operator between two levels, up to a phase: [J_a, d_b] = i ε_abc d_c, with Σ d d† = 1."""
    above, below = spin(upper), spin(lower)
    rows, columns = len(above[0]), len(below[0])
    epsilon = np.cross(np.eye(3)[:, None], np.eye(3))
    commutators = [np.kron(above[a], np.eye(columns)) - np.kron(np.eye(rows), below[a].T) for a in range(3)]
    conditions = [
        np.kron(np.eye(3), commutators[a]) - 1j * np.kron(epsilon[a], np.eye(rows * columns)) for a in range(3)
    ]
    return linalg.null_space(np.vstack(conditions))[:, 0].reshape(3, rows, columns) * np.sqrt(rows)


def direction(polar, position_angle):
    polar, position_angle = np.radians([polar, position_angle])
    return np.array([np.sin(polar) * np.cos(position_angle), np.sin(polar) * np.sin(position_angle), np.cos(polar)])


class Gas:
    """`part` is (J_u, J_l, ζ_u B, ζ_l B, offset, s), with rates in s⁻¹."""

    def __init__(self, part, varpi, field, pump_axis, alignments, width, loss_rate, coherent):
        upper, lower, rate_upper, rate_lower, offset, self.strength = part
        second = np.cross(field, [0.3, 0.5, 0.1])
        second /= np.linalg.norm(second)
        frame = np.array([np.cross(second, field), second, field])
        self.dipoles = np.einsum("cm,cab->mab", frame[:, :2], dipole(upper, lower))
        energies = np.arange(-upper, upper + 1) * rate_upper, np.arange(-lower, lower + 1) * rate_lower
        resonances = offset + np.subtract.outer(*energies)
        distinct, self.which = np.unique(resonances.round(6), return_inverse=True)
        self.which = self.which.reshape(resonances.shape)
        # [resonance, velocity, bin]: the light at ω + V, plus i times its transform.
        x = (varpi - varpi[:, None] - distinct[:, None, None]) / (varpi[1] - varpi[0])
        self.reading = np.sinc(x) + coherent * 0.5j * np.pi * x * np.sinc(x / 2) ** 2
        self.sizes = [len(levels) for levels in energies]
        blocks = [np.ones((size, size)) if coherent else np.eye(size) for size in self.sizes]
        self.unknown = linalg.block_diag(*blocks).astype(bool)
        basis = np.eye(self.unknown.size)[self.unknown.ravel()].reshape(-1, *self.unknown.shape)
        split = self.sizes[0]
        self.induced = basis[:, None, :split, :split] @ self.dipoles - self.dipoles @ basis[:, None, split:, split:]
        levels = np.concatenate(energies)
        self.free = np.diag(1 + 1j * np.subtract.outer(levels, levels)[self.unknown] / loss_rate)
        pumps = []
        for j, alignment, base in zip((upper, lower), alignments, (1, 0), strict=True):
            along, one = np.einsum("c,cab->ab", frame @ pump_axis, spin(j)), np.eye(round(2 * j + 1))
            pumps.append(
                base * one + (alignment * (3 * along @ along - j * (j + 1) * one) / (j * (2 * j - 1)) if j >= 1 else 0)
            )
        self.varpi, self.width, self.pump = varpi, width, linalg.block_diag(*pumps)[self.unknown]
        self.transpose = np.searchsorted(
            np.flatnonzero(self.unknown), np.arange(self.unknown.size).reshape(self.unknown.shape).T[self.unknown]
        )

    def gain(self, light, centre):
        """Σ D* (X − i H X), as (bin, ν, μ), under `light` (bin, μ, ν), for gas with the Doppler shift `centre`."""
        pump = np.outer(np.exp(-(((self.varpi - centre) / self.width) ** 2)), self.pump)
        flat = (light[0] + light[-1]) / 2
        felt = (self.reading @ (light - flat).reshape(-1, 4)).reshape(len(self.reading), -1, 2, 2)[self.which] + flat
        # The share of Y D† and D† Y in each unknown's equation; the Hermitian conjugate's follows from it.
        terms = np.einsum("abvmn,rnab,jmab->vrj", felt, self.induced.conj(), self.induced, optimize=True)
        terms = terms + terms[:, self.transpose][:, :, self.transpose].conj()
        rho = np.linalg.solve(self.free + 2 * self.strength * terms, pump[..., None])[..., 0]
        emitted = np.einsum("nab,vj,jmab->abvnm", self.dipoles.conj(), rho, self.induced, optimize=True)
        by_resonance = np.zeros((len(self.reading), len(light), 4), complex)
        np.add.at(by_resonance, self.which.ravel(), emitted.reshape(-1, len(light), 4))
        return (self.reading.transpose(0, 2, 1) @ by_resonance).sum(axis=0).reshape(-1, 2, 2)


def exit_stokes(
    parts,
    varpi,
    depths,
    theta,
    width,
    loss_rate,
    coherent,
    seed=(6.309573444801943e-9, 0, 0, 0),
    field_angle=90,
    faraday=0,
    alignments=(0, 0),
    pump=None,
    tolerance=1e-6,
    pumps=None,
    doppler_change=0,
    field_angle_change=0,
):
    """(4, depths, bins) on the even band `varpi`. `pump` is (pump_theta, pump_phi). Changes need a single depth."""
    field = direction(theta, field_angle)
    axis = field if pump is None else direction(pump[0], field_angle + pump[1])
    gases = [Gas(part, varpi, field, axis, alignments, width, loss_rate, coherent) for part in parts]
    pumps = pumps or [1] * len(parts)
    for gas, factor in zip(gases, pumps, strict=True):
        gas.pump = gas.pump * factor
    weight = 3 / sum(factor * part[5] * (2 * part[0] + 1) for part, factor in zip(parts, pumps, strict=True))
    pauli = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])

    def slope(tau, state):
        # ln i and the three fractions, so that one tolerance suits bright and faint bins.
        logarithm, *fractions = state.reshape(4, -1)
        shape = np.einsum("kv,kmn->vmn", np.array([np.ones_like(logarithm), *fractions]), pauli) / 2
        light = shape * np.exp(logarithm.clip(max=50))[:, None, None]
        x = tau / max(depths) - 0.5
        # The gas of this layer is that of the middle, turned about the ray from north toward east.
        angle = np.radians(x * field_angle_change)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        light = turn.T @ light @ turn
        gain = turn @ sum(4 * weight * gas.strength * gas.gain(light, x * doppler_change) for gas in gases) @ turn.T
        gain = gain + faraday * field[2] * np.array([[0, -1], [1, 0]])
        change = np.einsum("vmn,knm->kv", gain @ shape, pauli).real
        return np.concatenate([change[0], *(change[1:] - change[0] * fractions)])

    start = np.repeat([np.log(seed[0]), *(np.array(seed[1:]) / seed[0])], varpi.size)
    found = integrate.solve_ivp(slope, (0, max(depths)), start, "DOP853", depths, rtol=1e-12, atol=tolerance)
    logarithm, *fractions = found.y.reshape(4, varpi.size, -1).transpose(0, 2, 1)
    return np.exp(logarithm) * np.array([np.ones_like(logarithm), *fractions])
