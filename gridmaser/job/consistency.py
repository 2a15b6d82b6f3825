"""Rules that tie one key of a job to another."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from gridmaser.errors import BadInput
from gridmaser.job.parameters import Parameters
from gridmaser.job.sections import BRIGHTEST_SEED, FAINTEST_SEED, Grid
from gridmaser.physics.levels import is_allowed
from gridmaser.physics.shift import is_whole


def check_faraday(n_e: Sequence[float], conventions: Sequence[str], coefficients: Sequence[float]) -> None:
    if coefficients and (len(n_e) > 1 or (conventions and max(n_e) > 0)):
        raise BadInput(
            "faraday_coefficient sets the rotation itself, so n_e and model.faraday would have no effect. "
            "Keep either the coefficient or n_e with model.faraday."
        )
    if max(n_e) > 0 and not conventions and not coefficients:
        raise BadInput(
            "n_e > 0 needs model.faraday (or model.faraday_coefficient); the choices differ 5000-fold:\n"
            '  faraday = "published"  the paper\'s values, which put B in gauss into an SI formula\n'
            '  faraday = "si"         the textbook rotation of the EVPA, 2e-4 times as fast'
        )


def check_method(method: str, transfers: Sequence[str]) -> None:
    if method == "newton-krylov" and "ordered" in transfers:
        raise BadInput('solver.method = "newton-krylov" needs model.transfer = "published".')


def _check_pumps(chain: Parameters) -> None:
    count = len(chain.components)
    if chain.preferred is None and chain.preferred_pump not in (None, 1):
        raise BadInput("line.preferred_pump needs line.preferred, the number of the component that is pumped harder.")
    if chain.preferred is not None and (chain.preferred > count or count == 1):
        raise BadInput(
            f"line.preferred = {chain.preferred} needs a line of several components with one of that number, and "
            f"this one has {count}. gridmaser lines NAME lists a preset's."
        )
    if chain.preferred is not None and chain.preferred_pump is None:
        raise BadInput("line.preferred needs line.preferred_pump: how many times harder that component is pumped.")
    if not any(part.pump for part in chain.components):
        raise BadInput("Every line.component has pump = 0, so nothing would be amplified.")


def _check_reference(chain: Parameters) -> None:
    others = {
        "rays = 2": chain.rays == 2,
        'model.transfer = "published"': chain.transfer == "published",
        "model.alpha or model.eta": {chain.alpha_plus, chain.alpha_minus, chain.eta_plus, chain.eta_minus} != {1},
    }
    for key in filter(others.get, others):
        raise BadInput(f'solver.method = "reference" solves one ray of any line in ordered transfer, and not {key}.')


def check_model(chain: Parameters, method: str) -> None:
    """The rules for whatever goes beyond the paper's own problem."""
    if method == "reference":
        _check_reference(chain)
    for part in chain.components:
        if not is_allowed(part.upper, part.lower):
            raise BadInput(
                f"line.upper = {part.upper:g} and line.lower = {part.lower:g} are forbidden: "
                "they should be equal or one apart, and not both 0."
            )
    _check_pumps(chain)
    if not FAINTEST_SEED <= chain.counter_seed[0] <= BRIGHTEST_SEED:
        raise BadInput(
            f"model.counter_seed_ratio = {chain.counter_seed_ratio:g} gives ray 2 a seed of {chain.counter_seed[0]:g}, "
            f"which should be from {FAINTEST_SEED:g} to {BRIGHTEST_SEED:g}."
        )
    non_triplet_key = chain.non_triplet_key
    if chain.transfer == "published":
        others = {
            'model.counter_doppler = "opposite"': chain.counter_doppler == "opposite",
            "model.pump_theta": chain.pump_theta is not None,
            "model.pump_phi": chain.pump_phi,
        }
        other = next((key for key, is_set in others.items() if is_set), None)
        key = chain.changing_key or chain.pump_key or non_triplet_key or other
        if key:
            raise BadInput(
                f'This job\'s {key} needs model.transfer = "ordered" and the march: published transfer and '
                "newton-krylov solve only the paper's own problem (SiO J=1-0, and no other line.name). "
                "Change one, or [[skip]] that combination."
            )
    ratios = {"alpha": (chain.alpha_plus, chain.alpha_minus), "eta": (chain.eta_plus, chain.eta_minus)}
    for name, pair in ratios.items():
        if non_triplet_key and pair != (1, 1):
            advice = ""
            if name == "alpha":
                advice = " Use model.pump_alignment instead."
            raise BadInput(
                f"model.{name} belongs to the paper's model, which this job's {non_triplet_key} leaves.{advice}"
            )


def check_published_grid(shifts: np.ndarray, grid: Grid) -> None:
    """Published transfer shifts by whole bins, and pumps none of the outer 2k."""
    for shift in shifts:
        k = shift / grid.varpi_step
        if not is_whole(k):
            step = _dividing_step(shifts[shifts > 0], grid.varpi_step)
            raise BadInput(
                f"published transfer needs a whole number of bins k in the Zeeman shift, but {shift:g} s⁻¹ is "
                f'{k:.10g} bins. Use grid.varpi_step = {step:.12g}, or model.transfer = "ordered".'
            )
        if 4 * round(k) >= grid.varpi_bins:
            raise BadInput(
                f"published transfer leaves the outer 2k = {2 * round(k)} bins at each end empty, which is the "
                f"whole band. Raise grid.varpi_bins above {4 * round(k)}, or widen grid.varpi_step."
            )


def _dividing_step(shifts: np.ndarray, near: float) -> float:
    """A step near the given one that divides every shift."""
    ratios = [Fraction(shift / shifts[0]).limit_denominator(10**6) for shift in shifts[:100]]
    common = shifts[0] / min(math.lcm(*(ratio.denominator for ratio in ratios)), 10**12)
    return common / max(1, round(common / near))


def coarse_steps_warning(tau_f: float, tau_points: int) -> str | None:
    """Published transfer is exact for its grid, but the grid must follow a gain of 4 per unit depth."""
    step = tau_f / (tau_points - 1)
    if step <= 1.5:
        return None
    return (
        f"Published transfer takes steps of {step:g} in τ at tau_f = {tau_f:g}; above 1.5 the trapezoid rule "
        f'overshoots, by orders of magnitude at worst. Use grid.tau_points = {math.ceil(tau_f) + 1} or "ordered".'
    )
