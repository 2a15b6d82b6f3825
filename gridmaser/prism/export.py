"""A store as the FITS files that PRISM writes."""

import math
import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from gridmaser.errors import BadInput, Damaged
from gridmaser.files import written_whole
from gridmaser.prism.headers import header_cards
from gridmaser.store.format.schema import INVERSIONS, Status
from gridmaser.store.selection import Wanted, selected_indices
from gridmaser.store.store import Store


def _terms_needed(keys: Mapping[str, Any], delta: np.ndarray) -> int:
    """Enough terms for PRISM's readers, which sum the series again from the inversions."""
    gain = 4 * max(1, keys["eta_plus"], keys["eta_minus"]) * abs(delta).max(axis=0).mean(axis=0).max()
    return 30 + math.ceil(math.e * (gain + abs(keys["faraday_coefficient"])) * keys["tau_f"])


def _folder(theta: float) -> str:
    return f"theta{theta:.12g}"


def _parameter_file(keys: Mapping[str, Any], exported: Mapping[float, set[float]]) -> str:
    """PRISM's reader of many angles finds their folders only through `outpaths`."""
    edge = keys["varpi_bins"] // 2 * keys["varpi_step"]
    counter_seed = None
    if keys["rays"] == 2:
        counter_seed = list(keys["counter_seed"])
    model = {
        "omegabar": None,
        "omegabar_min": -edge,
        "omegabar_max": edge,
        "d_omegabar": keys["varpi_step"],
        "fracLOS": None,
        "taures": keys["tau_points"],
        "theta": None,
        "iquv0": list(keys["seed"]),
        "W": keys["doppler_width"],
        "k": keys["k"],
        "phi": math.radians(keys["phi"]),
        "n": keys["terms"],
        "outpath": "",
        "far_coeff": float(keys["faraday_coefficient"]),
        "etapm": [keys["eta_plus"], keys["eta_minus"]],
        "alphapm": [keys["alpha_plus"], keys["alpha_minus"]],
        "cloud": keys["rays"],
        "iquvF": counter_seed,
        "taufs": sorted(set().union(*exported.values())),
        "resume": False,
        "verbose": False,
        "ftol": keys["tolerance"],
        "filename": "FaradayOut",
        "endfill": "zero",
        "trend": False,
    }
    angles = {
        "thetas": list(exported),
        "theta_precision": next(n for n in range(1, 400) if all(round(theta, n) == theta for theta in exported)),
        "units": "degrees",
        "outpaths": f"[{', '.join(f'{_folder(theta)}/' for theta in exported)}]",
    }
    lines = ["# Written by gridmaser. The outpaths are relative to this file's folder."]
    for section, entries in (("MASER CLASS", model), ("MASER_V_THETA CLASS", angles)):
        lines += [f"[{section}]", *(f"{key} : {value}" for key, value in entries.items()), ""]
    return "\n".join(lines)


def export_prism(store: Store, folder: Path, selection: Mapping[str, Wanted]) -> int:
    """Write folder/[chain/]theta30/FaradayOut_tauf6.0.fits and so on, with a .par file, and return how many."""
    store.require_solutions()
    job = store.job
    layout = store.layout
    chosen = {name: np.arange(axis.size) for name, axis in layout.axes.items()}
    chosen |= selected_indices(layout.axes, selection, layout.cases)
    chains = [
        chain for chain in store.chains() if all(n in chosen[name] for name, n in zip(layout.axes, chain, strict=False))
    ]
    for model in map(store.parameters, chains):
        key = model.changing_key or model.pump_key
        if key:
            raise BadInput(f"PRISM's files have no place for {key}; export a published sweep without it.")
    if (layout.varpi.size, layout.tau.size, layout.dtype) != (job.grid.varpi_bins, job.grid.tau_points, "float64"):
        raise BadInput(
            "PRISM's files hold every bin and depth in float64; run the job with [output] left at its defaults."
        )
    if any(store.parameters(chain).transfer != "published" for chain in chains):
        raise BadInput(
            "PRISM's readers would compute wrong Stokes parameters from ordered transfer; export a published sweep."
        )
    written = 0
    for chain in chains:
        model = store.parameters(chain)
        keys = asdict(model) | job.grid.model_dump() | {"tolerance": job.tolerance("published")}
        keys |= {"zeeman_shift": model.zeeman_shift, "k": round(model.zeeman_shift / job.grid.varpi_step)}
        if len(chains) > 1:
            place = folder / re.sub(r"[^\w.+-]", "_", layout.label(chain).replace("=", ""))
        else:
            place = folder
        exported: dict[float, set[float]] = {}
        terms = 0
        for theta, depth in np.argwhere(store.read("status", chain) == Status.DONE):
            if theta not in chosen["theta"] or depth not in chosen["tau_f"]:
                continue
            delta = np.array([store.read(name, (*chain, theta, depth)).T for name in INVERSIONS])
            if not np.isfinite(delta).all():
                raise Damaged(
                    f"{store.name} lacks data at {layout.label((*chain, theta, depth))}; run gridmaser verify."
                )
            keys |= {"theta": float(layout.axes["theta"][theta]), "tau_f": float(layout.axes["tau_f"][depth])}
            keys["terms"] = job.solver.terms or _terms_needed(keys, delta)
            images = fits.HDUList([fits.PrimaryHDU(header=fits.Header(header_cards(keys))), *map(fits.ImageHDU, delta)])
            images[0].header.set("EXTEND", True, after="NAXIS")
            with written_whole(place / _folder(keys["theta"]) / f"FaradayOut_tauf{keys['tau_f']}.fits") as scratch:
                images.writeto(scratch)
            written += 1
            exported.setdefault(keys["theta"], set()).add(keys["tau_f"])
            terms = max(terms, int(keys["terms"]))
        if exported:
            with written_whole(place / "sweep.par") as scratch:
                scratch.write_text(_parameter_file(keys | {"terms": terms}, exported))
    if not written:
        raise BadInput("No point of this selection is solved.")
    return written
