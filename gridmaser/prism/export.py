"""A store as the FITS files that PRISM writes."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gridmaser.errors import BadInput
from gridmaser.files import written_whole
from gridmaser.prism.headers import fits_module, header_cards
from gridmaser.store.schema import INVERSIONS, Status
from gridmaser.store.selection import selected_indices
from gridmaser.store.store import Damaged, Store


def _terms_needed(keys: Mapping[str, Any], delta: np.ndarray) -> int:
    """Enough terms for PRISM's readers, which sum the series again from the inversions."""
    gain = 4 * max(1, keys["eta_plus"], keys["eta_minus"]) * abs(delta).max(axis=0).mean(axis=0).max()
    return 30 + math.ceil(math.e * (gain + abs(keys["faraday_coefficient"])) * keys["tau_f"])


def export_prism(store: Store, folder: Path, selection: Mapping[str, Any]) -> int:
    """Write folder/[chain/]theta30/FaradayOut_tauf6.0.fits for each solved point, and return how many."""
    fits, job, layout = fits_module(), store.job, store.layout
    chosen = {name: np.arange(axis.size) for name, axis in layout.axes.items()} | selected_indices(
        layout.axes, selection
    )
    if (layout.varpi.size, layout.tau.size, layout.dtype) != (job.grid.varpi_bins, job.grid.tau_points, "float64"):
        raise BadInput(
            "PRISM's files hold every bin and depth in float64; run the job with [output] left at its defaults."
        )
    chains = [
        chain for chain in store.chains() if all(n in chosen[name] for name, n in zip(layout.axes, chain, strict=False))
    ]
    if any(store.parameters(chain)["transfer"] != "published" for chain in chains):
        raise BadInput(
            "PRISM's readers would compute wrong Stokes parameters from ordered transfer; export a published sweep."
        )
    written = 0
    for chain in chains:
        keys = store.parameters(chain) | job.grid.model_dump() | {"tolerance": job.tolerance("published")}
        keys["k"] = round(keys["zeeman_shift"] / job.grid.varpi_step)
        place = folder / layout.label(chain).replace("=", "").replace(" ", "_") if len(chains) > 1 else folder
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
            with written_whole(
                place / f"theta{keys['theta']:.12g}" / f"FaradayOut_tauf{keys['tau_f']}.fits"
            ) as scratch:
                images.writeto(scratch)
            written += 1
    if not written:
        raise BadInput("No point of this selection is solved.")
    return written
