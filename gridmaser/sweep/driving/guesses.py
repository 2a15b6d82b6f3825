"""Guesses on their way from one task to its followers. They only save time, so a lost file is no error."""

import contextlib
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gridmaser.solver.problem import Guess


def save_guesses(path: Path, guesses: Sequence[Guess]) -> None:
    arrays = {"kinds": np.array([guess.kind for guess in guesses]), "depths": np.array([g.tau_f for g in guesses])}
    for number, guess in enumerate(guesses):
        arrays |= {f"varpi{number}": guess.varpi, f"values{number}": guess.values}
    with contextlib.suppress(OSError):
        np.savez(path, **arrays)  # type: ignore[arg-type,unused-ignore]


def load_guesses(path: Path) -> dict[float, Guess]:
    """By τ_f."""
    with contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(path) as arrays:
        places = enumerate(zip(arrays["kinds"].tolist(), arrays["depths"].tolist(), strict=True))
        return {tau_f: Guess(kind, tau_f, arrays[f"varpi{n}"], arrays[f"values{n}"]) for n, (kind, tau_f) in places}
    return {}
