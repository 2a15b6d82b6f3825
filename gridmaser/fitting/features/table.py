"""Fitting every feature of a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridmaser.analysis.components import may_be_resolved
from gridmaser.analysis.observed.measurement import Feature
from gridmaser.analysis.observed.quantities import QUANTITIES
from gridmaser.fitting.features.problem import FeatureModel, FeatureProblem, constraints, is_sigma_component
from gridmaser.fitting.features.rows import feature_rows, unfitted_row
from gridmaser.fitting.model.families import Family
from gridmaser.fitting.reporting import Row, result_table
from gridmaser.fitting.search.confirming import Solve, find_solutions
from gridmaser.fitting.search.outcome import Outcome


class TableModels:
    """The emulators that a table's features need: of each family, and of its σ components alone."""

    def __init__(self, families: Sequence[Family], features: Sequence[Feature], leak: bool) -> None:
        quantities = {name for feature in features for name in feature.measured}
        chains = [chain for family in families for chain in family.corners]
        self._may_be_resolved = any(map(may_be_resolved, chains))
        self._narrowest_kms = min(chain.doppler_width_kms for chain in chains)
        self._models = {
            sigma_only: [FeatureModel(family, quantities, leak, sigma_only) for family in families]
            for sigma_only in set(map(self._takes_sigma_only, features))
        }

    def _takes_sigma_only(self, feature: Feature) -> bool:
        return self._may_be_resolved and is_sigma_component(feature, self._narrowest_kms)

    def fit(self, feature: Feature, solve: Solve | None) -> tuple[list[FeatureProblem], Outcome]:
        models = self._models[self._takes_sigma_only(feature)]
        problems = [FeatureProblem(model, constraints(feature), "evpa" in feature.measured) for model in models]
        return problems, find_solutions(problems, solve)

    def rows(self, feature: Feature, solve: Solve | None) -> list[Row]:
        """They depend on no other feature."""
        if not constraints(feature):
            return [unfitted_row(feature)]
        with np.errstate(all="ignore"):
            return feature_rows(feature, *self.fit(feature, solve))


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
