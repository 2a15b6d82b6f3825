"""The light that leaves a cloud, whether it was stored or has just been solved."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridmaser.analysis.context import require_data
from gridmaser.analysis.coverage import warn_if_cut_off
from gridmaser.fitting.model.families import FIELD, Family
from gridmaser.job.band import PEAK_OF_I, clear_of_the_ends
from gridmaser.job.parameters import Parameters
from gridmaser.job.sections import Grid
from gridmaser.physics.polarization import to_field_frame
from gridmaser.store.format.schema import STOKES


@dataclass(frozen=True)
class Light:
    """Of some solutions of one `chain`, a row each.

    `stokes` is (i, p, w, v) in I_sat and in the field's frame, with the shape (4, row, bin), at the offsets `varpi`
    in s⁻¹. `peak_i` and `peak_rate` are the store's records of the same names.
    """

    chain: Parameters
    places: np.ndarray
    varpi: np.ndarray
    stokes: np.ndarray
    peak_i: np.ndarray
    peak_rate: np.ndarray


def in_field_frame(stokes: np.ndarray, chain: Parameters) -> np.ndarray:
    """(i, p, w, v) from (i, q, u, v)."""
    i, q, u, v = stokes
    return np.array([i, *to_field_frame(q, u, chain.phi), v], dtype=float)


def sound_bins(varpi: np.ndarray, chain: Parameters, grid: Grid) -> np.ndarray:
    """Those that the empty ends of published transfer leave alone; or all, if there is none."""
    is_clear = abs(varpi) < clear_of_the_ends(chain, grid)
    if is_clear.any():
        return is_clear
    return np.ones(varpi.size, bool)


def stored_light(family: Family) -> Iterator[tuple[tuple[int, ...], Light]]:
    """Each chain's index among the nodes, and the light of its solved points. Only one chain is in memory."""
    face = family.data.maser.exit()
    if "varpi" not in face.dims:
        face = face.expand_dims("varpi")
    warn_if_cut_off(face, PEAK_OF_I)
    varpi = face["varpi"].values
    stokes = face[list(STOKES)].reset_coords(drop=True)
    peak_i = family.table("peak_i")
    peak_rate = family.table("peak_rate")
    for index in np.ndindex(family.done.shape[FIELD:]):
        own = (slice(None), slice(None), *index)
        done = family.done[own]
        if not done.any():
            continue
        position = {name: n for name, n in zip(family.names[FIELD:], index, strict=True) if name in stokes.dims}
        loaded = stokes.isel(position).compute().transpose("theta", "tau_f", "varpi")
        values = np.array([loaded[name].values[done] for name in STOKES])
        places = family.node_places[own][done]
        chain = family.chain_at(places[0])
        # A join with a wider band leaves empty bins.
        has_light = np.isfinite(values[0]).any(axis=0)
        is_checked = has_light | ~has_light.any()
        require_data(values[..., is_checked].sum(axis=(0, -1)), done[done])
        bins = has_light & sound_bins(varpi, chain, family.job.grid)
        values = in_field_frame(values[..., bins], chain)
        yield index, Light(chain, places, varpi[bins], values, peak_i[own][done], peak_rate[own][done])
