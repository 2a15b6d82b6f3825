"""Honesty and speed of the fits: `python benchmarks/fits.py FOLDER [spectra|tables|thousand] [SOURCE…] [COUNT]`.

Each source is fitted with the store of its line's own `gridmaser init` job, which is solved into FOLDER if it is not
there. The truths are drawn from the fit's priors, so they lie off the grid, and are solved and observed afresh.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measuring import gridmaser as command
from measuring import row

import gridmaser

BINS_A_CHANNEL = 7
# Of the notes, only these warn that a number may be wrong.
WARNINGS = "not confirmed|rough intervals|may be missing|angle is unsure"


@dataclass(frozen=True)
class Source:
    """`scales` are the ranges of the keys that are drawn. `noise` is that of I, Q, U and V, over the peak of I."""

    line: str
    scales: dict[str, tuple[float, float]]
    channel_kms: float
    noise: tuple[float, float, float, float]
    quantities: tuple[str, ...]
    fixed: dict[str, float] = field(default_factory=dict)


_BLENDED = ("tb_omega", "m_l", "evpa", "signed_p_c")
_EVEN_NOISE = (3e-3, 3e-3, 3e-3, 3e-3)
SOURCES = {
    "sio": Source("sio-1-0", {"tau_f": (5, 40), "B": (0.3, 10)}, 0.1, _EVEN_NOISE, _BLENDED),
    "oh-blended": Source("oh-1665", {"tau_f": (5, 25), "B": (1e-4, 3e-4)}, 0.04, _EVEN_NOISE, _BLENDED),
    "oh-resolved": Source(
        "oh-1665", {"tau_f": (7, 25), "B": (1.5e-3, 2e-2)}, 0.05, _EVEN_NOISE, ("tb_omega", "m_l", "evpa", "splitting")
    ),
    "water": Source(
        "h2o-22",
        {"tau_f": (6, 20), "B": (0.02, 0.5), "doppler_width_kms": (0.3, 1.2)},
        0.05,
        (3e-3, 3e-4, 3e-4, 1e-4),
        (*_BLENDED, "fwhm"),
        {"loss_rate": 1.0},
    ),
    "methanol": Source("ch3oh-6.7", {"tau_f": (5, 20), "B": (0.005, 0.08)}, 0.04, (3e-3, 3e-4, 3e-4, 1e-4), _BLENDED),
}


def store_of(source: Source, folder: Path) -> Path:
    job, store = folder / f"{source.line}.toml", folder / f"{source.line}.zarr"
    if not store.exists():
        command("init", job, "--line", source.line)
        row(f"The store of {source.line}", f"{command('run', job, '-o', store).seconds:.0f} s")
    return store


def random_truth(source: Source, random: np.random.Generator) -> dict[str, float]:
    truth = {name: float(np.exp(random.uniform(*np.log(ends)))) for name, ends in source.scales.items()}
    return truth | {"theta": np.degrees(np.arccos(random.uniform(-1, 1))), "field_angle": random.uniform(0, 180)}


def solved(source: Source, truth: dict[str, float]) -> xr.Dataset:
    """The light that leaves, on bins of a fraction of a channel."""
    frequency = gridmaser.Job({"sweep": {"theta": 0, "tau_f": 0}, "line": {"name": source.line}}).fixed["frequency"]
    step = 2 * np.pi * frequency * source.channel_kms / BINS_A_CHANNEL / 299_792.458
    keys = {"name": source.line, "response": "density-matrix", "tolerance": 1e-4, "tau_points": 2, "varpi_step": step}
    return gridmaser.solve(**keys, **source.fixed, **truth).maser.exit().squeeze()


def as_spectrum(source: Source, light: xr.Dataset, random: np.random.Generator) -> pd.DataFrame:
    fine = {name: light[f"stokes_{name.lower()}"].values / float(light.stokes_i.max()) for name in "IQUV"}
    fine["velocity"] = light.maser.velocity.values + random.uniform(-20, 20)
    first = random.integers(BINS_A_CHANNEL)
    last = first + (light.varpi.size - first) // BINS_A_CHANNEL * BINS_A_CHANNEL
    table = pd.DataFrame({name: row[first:last].reshape(-1, BINS_A_CHANNEL).mean(axis=1) for name, row in fine.items()})
    table[list("IQUV")] += random.normal(0, source.noise, (len(table), 4))
    return table


def _centre_of(hand: xr.DataArray, velocity: xr.DataArray) -> float:
    weights = (hand - hand.max() / 2).clip(min=0)
    return float((weights * velocity).sum() / weights.sum())


def _exact_values(source: Source, light: xr.Dataset) -> dict[str, float]:
    velocity = light.maser.velocity
    values = {}
    if "splitting" in source.quantities:
        # The observer takes the σ component that has more right-hand light, and its twin, from the dip beside π on.
        between = light.stokes_i.sel(varpi=slice(0, float(light.maser.g_omega.squeeze()) / 2))
        distance = abs(light.varpi) - float(between.idxmin())
        side = np.sign(float((light.stokes_v * velocity).sum()))
        own = (distance > 0) & (side * velocity > 0)
        values["splitting"] = 2 * _centre_of((light.stokes_i + light.stokes_v).where(own, 0), velocity)
        light = light.isel(varpi=own.values)
    else:
        values["signed_p_c"] = float(light.maser.signed_p_c)
        values["fwhm"] = float(light.maser.fwhm * abs(velocity / light.varpi).max())
    peak = light.isel(varpi=int(light.stokes_i.argmax("varpi"))).maser
    return values | {"tb_omega": float(peak.tb_omega), "m_l": float(peak.m_l), "evpa": float(peak.evpa)}


def as_feature(source: Source, light: xr.Dataset, random: np.random.Generator) -> dict[str, float]:
    exact = _exact_values(source, light)
    feature = {}
    for name in source.quantities:
        errors = {"m_l": 2 * source.noise[1], "evpa": 2, "signed_p_c": source.noise[3] / 2, "splitting": 0.02}
        error = errors.get(name, {"tb_omega": 0.1, "fwhm": 0.02}.get(name, 0) * exact[name])
        value = random.normal(exact[name], error)
        feature |= {name: abs(value) if name == "m_l" else value, f"{name}_err": error}
    return feature


def misses(found: pd.Series, truth: dict[str, float]) -> dict[str, float]:
    """How far the truth lies from the middle of each interval, in half-widths: within ±1, the interval holds it."""
    wanted = truth | {"B_los": -truth["B"] * np.cos(np.radians(truth["theta"]))}
    angle = wanted.pop("field_angle")
    distances = {}
    for name, value in wanted.items():
        low, high = found[f"{name}_low"], found[f"{name}_high"]
        distances[name] = (value - (low + high) / 2) / ((high - low) / 2)
    return distances | {"field_angle": ((angle - found.field_angle + 90) % 180 - 90) / found.field_angle_err}


def report(title: str, fits: list[tuple[pd.DataFrame, dict[str, float]]], seconds: str) -> None:
    """Each fit is judged by its solution that lies nearest the truth."""
    held, unfitted, unconfirmed, silent = [], 0, 0, 0
    for found, truth in fits:
        if not found.solution.any():
            unfitted += 1
            print("   nothing fits:", truth, found.notes.iloc[0], file=sys.stderr)
            continue
        each = pd.DataFrame([misses(solution, truth) for _, solution in found.iterrows()], index=found.index).abs()
        nearest = each.max(axis=1).idxmin()
        held.append(each.loc[nearest] <= 1)
        unconfirmed += not found.confirmed[nearest]
        if each.loc[nearest].max() > 5:
            silent += not found.notes.str.contains(WARNINGS)[nearest]
            print("   far off:", truth, each.loc[nearest].round(1).to_dict(), found.notes[nearest], file=sys.stderr)
    shares = ", ".join(f"{name} {share:.0%}" for name, share in pd.DataFrame(held).mean().items())
    row(
        title,
        len(fits),
        shares,
        f"{unfitted} unfitted",
        f"{unconfirmed} unconfirmed",
        f"{silent} silently off",
        seconds,
    )


def cases(source: Source, count: int) -> Iterator[tuple[dict[str, float], xr.Dataset, np.random.Generator]]:
    for number in range(count):
        random = np.random.default_rng(number)
        truth = random_truth(source, random)
        yield truth, solved(source, truth), random


def selection_of(source: Source) -> dict[str, slice | float]:
    return {name: slice(*ends) for name, ends in source.scales.items()} | source.fixed


def spectra(name: str, store: Path, count: int) -> None:
    source, fits, seconds = SOURCES[name], [], []
    noise = dict(zip("IQUV", source.noise, strict=True))
    for truth, light, random in cases(source, count):
        spectrum = as_spectrum(source, light, random)
        start = time.perf_counter()
        fits.append((gridmaser.fit_spectrum(store, spectrum, noise=noise, **selection_of(source)), truth))
        seconds.append(time.perf_counter() - start)
    report(f"{name}, spectra", fits, f"median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s")


def _table(source: Source, count: int) -> tuple[pd.DataFrame, list[dict[str, float]]]:
    features, truths = [], []
    for truth, light, random in cases(source, count):
        features.append(as_feature(source, light, random) | {"name": f"F{len(features)}"})
        truths.append(truth)
    return pd.DataFrame(features), truths


def tables(name: str, store: Path, count: int) -> None:
    table, truths = _table(SOURCES[name], count)
    start = time.perf_counter()
    found = gridmaser.fit(store, table, **selection_of(SOURCES[name]))
    seconds = f"{(time.perf_counter() - start) / count:.2f} s each"
    fits = [(found[found.name == feature], truth) for feature, truth in zip(table.name, truths, strict=True)]
    report(f"{name}, table", fits, seconds)


def thousand(name: str, store: Path, count: int) -> None:
    """The command, from start to exit, with the store's whole ranges."""
    features, result = store.parent / f"{name}-{count}.csv", store.parent / "result.csv"
    if not features.exists():
        _table(SOURCES[name], count)[0].to_csv(features, index=False)
    used = command("fit", store, features, "-o", result, "--workers", 2)
    row(f"{count:,} features of {name}", f"{used.seconds:.0f} s", f"{used.total:.0f} MB in all processes")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gridmaser.GridmaserWarning)
    folder, words = Path(sys.argv[1]), sys.argv[2:]
    parts = [part for part in (spectra, tables, thousand) if part.__name__ in words] or [spectra, tables]
    count = next((int(word) for word in words if word.isdigit()), 30)
    for name in [word for word in words if word in SOURCES] or SOURCES:
        for part in parts:
            part(name, store_of(SOURCES[name], folder), count)
