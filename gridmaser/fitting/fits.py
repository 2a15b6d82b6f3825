"""The two fits, for the commands and the functions alike."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr
from threadpoolctl import threadpool_limits

from gridmaser.analysis.observed.measurement import Feature
from gridmaser.analysis.observed.spectrum import Spectrum
from gridmaser.errors import BadInput
from gridmaser.fitting.features.problem import constraints
from gridmaser.fitting.features.table import TableModels, features_table
from gridmaser.fitting.lines import families_of_line
from gridmaser.fitting.model.families import Family, families
from gridmaser.fitting.model.ranges import Wanted
from gridmaser.fitting.reporting import probabilities
from gridmaser.fitting.search.confirming import find_solutions
from gridmaser.fitting.search.outcome import Outcome
from gridmaser.fitting.spectra.observation import VelocityRange, prepared
from gridmaser.fitting.spectra.problem import SpectrumProblem, reachable_channels
from gridmaser.fitting.spectra.rows import no_line_rows, spectrum_rows, spectrum_table
from gridmaser.fitting.spectra.shapes import Shapes
from gridmaser.fitting.workers import Tell, ThreadedSolver, rows_of_each, worker_count
from gridmaser.job.recorded import warn_of_same_bins

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A spectrum's solutions that are this much less probable than the first are left out.
_LEAST_PROBABILITY = 1e-3
_HEIGHTS = "heights"


@dataclass(frozen=True)
class FitRequest:
    """What the user asks of either fit. `sweep_name` stands for the sweep in a warning."""

    sweep: xr.Dataset
    sweep_name: str
    selection: Mapping[str, Wanted] = field(default_factory=dict)
    free: Collection[str] = ()
    leak: bool = False
    confirm: bool = True
    workers: int | None = None
    tell: Tell = lambda words: None

    @property
    def free_names(self) -> list[str]:
        if isinstance(self.free, str):
            return [self.free]
        return list(self.free)

    @property
    def frees_heights(self) -> bool:
        return _HEIGHTS in map(str.lower, self.free_names)

    def families(self) -> list[Family]:
        found = families(self.sweep, self.selection, [name for name in self.free_names if name.lower() != _HEIGHTS])
        if any(family.chain.rays == 2 for family in found):
            warn_of_same_bins(self.sweep.attrs, self.sweep_name)
        return found

    def solver(self) -> ThreadedSolver | None:
        workers = worker_count(self.workers)
        if self.confirm:
            return ThreadedSolver(workers, self.tell)
        return None


class FeaturesFit:
    """The `table` has a row for each solution of each feature."""

    def __init__(self, request: FitRequest, features: Sequence[Feature]) -> None:
        if request.frees_heights:
            raise BadInput("--free heights is for spectra; a table's row is one component of a pair.")
        workers = worker_count(request.workers)
        self._request = request
        swept = request.families()
        request.tell("reading the store")
        # The matrices are small, and more threads would only wait for each other.
        with threadpool_limits(1):
            self._models = TableModels(swept, features, request.leak)
            self.families = self._models.families
            rows = list(rows_of_each(self._models, features, request.confirm, workers, request.tell))
        self.table = features_table(self.families, features, rows)

    def figure(self, feature: Feature) -> "Figure":
        """One feature's likelihood."""
        from gridmaser.fitting.features.plot import draw_likelihood

        if not constraints(feature):
            raise BadInput(f"{feature.name} has no measurement to draw a likelihood of.")
        with threadpool_limits(1):
            return draw_likelihood(feature.name, *self._models.fit(feature, self._request.solver()))


class SpectrumFit:
    """The `table` has a row for each solution, or one that says why there is none."""

    def __init__(
        self,
        request: FitRequest,
        spectrum: Spectrum,
        velocity_range: VelocityRange = None,
        baseline: int | None = None,
        smoothing: str | None = None,
    ) -> None:
        solver = request.solver()
        self.families = request.families()
        # A band may hold more lines than the one that its file names, so with one line in the sweep a note is enough.
        if len({family.held.get("name") for family in self.families}) > 1:
            self.families = families_of_line(self.families, spectrum.stated_frequencies, spectrum.source)
        rest_frequency = self.families[0].chain.rest_frequency
        self._observation = prepared(spectrum, rest_frequency, velocity_range, baseline, smoothing)
        self._outcome = None
        rows = no_line_rows(self._observation)
        if self._observation.emission.has_emission.any():
            request.tell("reading the store")
            with threadpool_limits(1):
                problems = self._problems(request)
                request.tell("searching the store")
                self._outcome = _without_the_improbable(find_solutions(problems, solver))
                rows = spectrum_rows(problems, self._outcome)
        self.table = spectrum_table(self.families, Path(spectrum.source).stem, rows, request.frees_heights)

    def _problems(self, request: FitRequest) -> list[SpectrumProblem]:
        _, has_q, has_u, has_v = self._observation.has.tolist()
        models = [Shapes(family, has_q or has_u, has_v) for family in self.families]
        channels = reachable_channels(models, self._observation)
        return [
            SpectrumProblem(shapes, self._observation, channels, request.leak, request.frees_heights)
            for shapes in models
        ]

    def figure(self) -> "Figure":
        """The data, the models and the residuals."""
        from gridmaser.fitting.spectra.plot import draw_spectrum

        return draw_spectrum(self._observation, self._outcome, self.families)


def _without_the_improbable(outcome: Outcome) -> Outcome:
    if not outcome.found:
        return outcome
    shares = probabilities(outcome.found)
    is_probable = shares > _LEAST_PROBABILITY * shares[0]
    return replace(outcome, found=list(itertools.compress(outcome.found, is_probable)))
