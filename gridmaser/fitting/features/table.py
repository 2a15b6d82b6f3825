"""Fitting every feature of a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridmaser.analysis.components import may_be_resolved
from gridmaser.analysis.observed.measurement import Feature
from gridmaser.analysis.observed.quantities import QUANTITIES
from gridmaser.fitting.features.problem import FeatureModel, FeatureProblem, constraints, is_sigma_component
from gridmaser.fitting.features.rows import feature_rows, unfitted_row
from gridmaser.fitting.lines import families_of_line
from gridmaser.fitting.model.families import Family
from gridmaser.fitting.reporting import Row, result_table
from gridmaser.fitting.search.confirming import Solve, find_solutions
from gridmaser.fitting.search.outcome import Outcome


class TableModels:
    """The emulators that a table's features need: of each family of their lines, and of its σ components alone."""

    def __init__(self, families: Sequence[Family], features: Sequence[Feature], leak: bool) -> None:
        quantities = {name for feature in features for name in feature.measured}
        self._families: dict[tuple[float, ...], list[Family]] = {}
        for feature in features:
            if feature.frequencies not in self._families:
                source = f"the feature {feature.name} (line {feature.line} of its table)"
                self._families[feature.frequencies] = families_of_line(families, feature.frequencies, source)
        # A dataset has no equality, so a family goes by its number.
        numbers = {id(family): number for number, family in enumerate(families)}
        self._numbers = {line: [numbers[id(family)] for family in own] for line, own in self._families.items()}
        self._models = {
            (number, sigma_only): FeatureModel(families[number], quantities, leak, sigma_only)
            for number, sigma_only in sorted({key for feature in features for key in self._model_keys(feature)})
        }
        self.families = [families[number] for number in dict.fromkeys(number for number, _ in self._models)]

    def _model_keys(self, feature: Feature) -> list[tuple[int, bool]]:
        """The number of each family of the feature's line, and whether the feature must be a σ component."""
        chains = [chain for family in self._families[feature.frequencies] for chain in family.corners]
        narrowest_kms = min(chain.doppler_width_kms for chain in chains)
        sigma_only = any(map(may_be_resolved, chains)) and is_sigma_component(feature, narrowest_kms)
        return [(number, sigma_only) for number in self._numbers[feature.frequencies]]

    def fit(self, feature: Feature, solve: Solve | None) -> tuple[list[FeatureProblem], Outcome]:
        models = [self._models[key] for key in self._model_keys(feature)]
        problems = [FeatureProblem(model, constraints(feature), "evpa" in feature.measured) for model in models]
        return problems, find_solutions(problems, solve)

    def rows(self, feature: Feature, solve: Solve | None) -> list[Row]:
        """They depend on no other feature."""
        line: Row = {"line_name": self._families[feature.frequencies][0].chain.line_name}
        if not constraints(feature):
            return [line | unfitted_row(feature)]
        with np.errstate(all="ignore"):
            return [line | row for row in feature_rows(feature, *self.fit(feature, solve))]


def features_table(families: Sequence[Family], features: Sequence[Feature], rows: Sequence[list[Row]]) -> pd.DataFrame:
    """From each feature's rows. The table's other columns come last, as text."""
    every_row = [row for own in rows for row in own]
    present = {name for row in every_row for name in row}
    ends = ("", "_err", "_err_above", "_err_below", "_limit")
    observed = [f"observed_{name}{end}" for name in QUANTITIES for end in ends]
    table = result_table(families, every_row, [name for name in observed if name in present], last=())
    cells = [feature.carried for feature, own in zip(features, rows, strict=True) for _ in own]
    carried = pd.DataFrame(cells, index=table.index).fillna("")
    new_names = {name: f"table_{name}" for name in carried if name in table}
    return table.join(carried.rename(columns=new_names))


def with_numbers(table: pd.DataFrame, features: Sequence[Feature]) -> pd.DataFrame:
    """With those carried columns that hold nothing else as numbers."""
    carried = len({name for feature in features for name in feature.carried})
    table = table.copy()
    for name in table.columns[len(table.columns) - carried :]:
        numbers = pd.to_numeric(table[name], errors="coerce")
        if (numbers.notna() | (table[name] == "")).all():
            table[name] = numbers
    return table
