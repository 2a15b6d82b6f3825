"""What a search ends with, and how far the solver has confirmed it."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from gridmaser.fitting.search.problem import Problem
from gridmaser.fitting.search.solutions import FitSolution


class Standing(Enum):
    """How far the solver has confirmed a result. Each value is the row's note."""

    CONFIRMED = ""
    BEST_ONLY = "intervals not confirmed by the solver (the sweep is too coarse here; add nodes nearby)"
    NOT_ASKED = "not confirmed by the solver (--no-confirm)"
    TOO_COSTLY = "not confirmed by the solver (this model is too costly)"
    FAILED = "not confirmed by the solver (it finds no steady state here)"


class Found(NamedTuple):
    solution: FitSolution
    standing: Standing


@dataclass(frozen=True)
class Outcome:
    """The acceptable solutions, the most probable first. If there is none, the `closest` model shows why.

    It `is_incomplete` if the solver had to stop while there were still places at which a solution may hide.
    """

    found: list[Found]
    closest: tuple[Problem, np.ndarray]
    standing: Standing
    is_incomplete: bool
