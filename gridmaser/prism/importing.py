"""Gathering PRISM's FITS files into a store."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from gridmaser.errors import BadInput, counted, warn
from gridmaser.job.document import from_bare_keys
from gridmaser.job.job import Job
from gridmaser.job.parameters import parameters_of
from gridmaser.job.sections import EXTRA_AXES
from gridmaser.prism.headers import header_keys
from gridmaser.solver.published.solving import from_inversions
from gridmaser.store.creation import ensure_store
from gridmaser.store.format.schema import Status
from gridmaser.store.ledger import Ledger
from gridmaser.store.ownership import owners_folder, owning
from gridmaser.store.store import Store
from gridmaser.store.writing import writing_shard
from gridmaser.sweep.clouds import clouds_of, numerics_of, store_solution
from gridmaser.sweep.planning.checks import check_run

Headers = dict[Path, dict[str, Any]]
# PRISM stops at 6e-10, with a series that it cuts at up to 1e-5 of i.
_LARGE_RESIDUAL = 1e-5


def _fits_files(paths: Sequence[Path]) -> Iterator[Path]:
    for path in paths:
        found = sorted(
            file for file in path.rglob("[!.]*") if file.name.lower().endswith((".fits", ".fits.gz", ".fit"))
        )
        if not found and not path.is_file():
            raise BadInput(f"There is no FITS file at or under {path}.")
        yield from found or [path]


def _holds_stokes(path: Path) -> bool:
    """Whether this is one of the files of exit spectra that PRISM saves beside its inversions."""
    with (
        contextlib.suppress(OSError, ValueError, IndexError),
        warnings.catch_warnings(action="ignore"),
        fits.open(path) as images,
    ):
        return "taufN" in images[0].header or images[1].name.lower() == "stokesi"
    return False


def _inversion_files(paths: Sequence[Path]) -> list[Path]:
    files = list(_fits_files(paths))
    kept = [path for path in files if not _holds_stokes(path)]
    if not kept:
        raise BadInput("These files hold only exit Stokes spectra; import PRISM's files of inversions instead.")
    if len(kept) < len(files):
        note = (
            f"Passed over {counted(len(files) - len(kept), 'file')} of exit Stokes spectra, which the inversions give."
        )
        warn(note)
    return kept


def _read(path: Path) -> tuple[dict[str, Any], np.ndarray]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*truncated")
            with fits.open(path, memmap=False) as images:
                keys = header_keys(images[0].header)
                delta = np.array([images[n].data for n in (1, 2, 3)], dtype=float)
        if delta.shape != (3, keys["tau_points"], keys["varpi_bins"]) or not np.isfinite(delta).all():
            raise BadInput("extensions 1 to 3 should be finite inversions of TAUBINS × AFBINS")
    except (OSError, ValueError, IndexError, TypeError, Warning) as error:
        raise BadInput(f"{path} is no PRISM output that can be imported: {error}.") from error
    return keys, delta


def _settle_faraday(headers: Headers) -> None:
    """Describe the rotation by n_e where that gives the recorded coefficients, and otherwise by those."""
    for convention in ("published", "si"):
        defaults = Job({"sweep": {"theta": 0, "tau_f": 0}}).fixed | {"n_e": 0.0, "faraday": convention}
        plasmas = [defaults | keys for keys in headers.values()]
        pairs = [
            (float(plasma.pop("faraday_coefficient")), parameters_of(plasma).faraday_coefficient) for plasma in plasmas
        ]
        # Physical constants have changed in their eighth digit since PRISM's runs.
        if all(math.isclose(*pair, rel_tol=1e-7) for pair in pairs):
            for keys in headers.values():
                del keys["faraday_coefficient"]
                keys.setdefault("n_e", 0.0)
                if any(recorded for recorded, _ in pairs):
                    keys["faraday"] = convention
            return
    if len({keys.get("n_e", 0.0) for keys in headers.values()}) > 1:
        warn("The headers' ne does not give their FARCOEFF, so the store is indexed by the latter.")
        for keys in headers.values():
            keys.pop("n_e", None)


def _job(headers: Headers) -> Job:
    """The smallest grid that holds every file."""
    values: dict[str, dict[Any, Path]] = {}
    for path, keys in headers.items():
        for key, value in keys.items():
            values.setdefault(key, {}).setdefault(value, path)
    merged = {"transfer": "published", "tolerance": min(values.pop("tolerance"))}
    if "terms" in values:
        merged["terms"] = max(values.pop("terms"))
    for key, found in values.items():
        if len(found) > 1 and key not in (*EXTRA_AXES, "B", "n_e", "rays", "theta", "tau_f"):
            (one, first), (other, second) = list(found.items())[:2]
            raise BadInput(f"{first} has {key} = {one} and {second} has {other}; import them into separate stores.")
        if len(found) > 1:
            merged[key] = list(found)
        else:
            merged[key] = next(iter(found))
    return Job(from_bare_keys(merged))


def _places(job: Job, headers: Headers) -> dict[tuple[int, ...], Path]:
    places: dict[tuple[int, ...], Path] = {}
    for path, keys in headers.items():
        lacking = [axis for axis, values in job.axes.items() if len(values) > 1 and axis not in keys]
        if lacking:
            raise BadInput(f"{path} does not record {lacking[0]}, in which other files differ; import it separately.")
        place = tuple(values.index(keys.get(axis, values[0])) for axis, values in job.axes.items())
        if place in places and not np.allclose(_read(path)[1], _read(places[place])[1], rtol=0, atol=1e-8):
            raise BadInput(f"{places[place]} and {path} are the same point with different inversions; leave one out.")
        places.setdefault(place, path)
    return places


def _write(store: Store, places: dict[tuple[int, ...], Path], through: Path) -> dict[Path, float]:
    """Write the points that the store lacks, a shard at a time, and return their residuals."""
    job = store.job
    layout = store.layout
    ledger = Ledger(store)
    done = store.read_table("status") == Status.DONE
    lacking = np.zeros_like(done)
    lacking[tuple(np.transpose(list(places)))] = True
    lacking &= ~done
    residuals = {}
    for shard in (shard for chain in store.chains() for shard in layout.shards(chain)):
        chain = shard.chain
        if not lacking[chain][shard.points].any():
            continue
        with writing_shard(store, shard, through) as writer:
            for theta in shard.angles:
                block = layout.empty_block(chain, len(shard.depths))
                if done[chain][theta, shard.points[1]].any():
                    block = store.read_block(chain, theta, shard.points[1])
                for slot in np.flatnonzero(lacking[chain][theta, shard.points[1]]):
                    depth = shard.depths[slot]
                    path = places[(*chain, theta, depth)]
                    (cloud,) = clouds_of(job, chain, theta, [depth])
                    solution = from_inversions(cloud, numerics_of(job, chain), _read(path)[1])
                    outcome = store_solution(solution, job.parameters(chain).loss_rate, block[:, :, slot])
                    ledger.record(chain, theta, depth, outcome)
                    residuals[path] = solution.residual
                writer.add(theta, block)
        ledger.flush()
    return residuals


def import_files(paths: Sequence[Path], target: Path) -> tuple[int, int]:
    """Returns how many solutions were imported, and how many points of their grid are still pending."""
    headers = {path: _read(path)[0] for path in _inversion_files(paths)}
    _settle_faraday(headers)
    job = _job(headers)
    places = _places(job, headers)
    check_run(job, target, ())
    store = ensure_store(target, job)
    with owning(store.path) as token:
        residuals = _write(store, places, owners_folder(store.path, token))
    large = {path: residual for path, residual in residuals.items() if not residual <= _LARGE_RESIDUAL}
    if large:
        worst = max(large, key=large.__getitem__)
        warn(
            f"The residual is large in {counted(len(large), 'file')}, up to {large[worst]:.1e} in {worst}: "
            "the inversions do not solve the model that the header describes, so their light is unreliable. "
            "PRISM writes η⁺ into etam too; if η⁻ differed, correct that card and import again."
        )
    return len(residuals), int((store.read_table("status") != Status.DONE).sum())
