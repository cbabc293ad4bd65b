"""The samples that a model is fitted on, a stage at a time."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pcs_jax.io.study.values import Traits
from pcs_jax.predictor.covariates import appended, as_trained, indicator_columns
from pcs_jax.predictor.linear import filled
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.predictor.slope import are_backwards
from pcs_jax.predictor.units import GIVE_UNITS, NEW, REVERSED, SAME, in_later_units, scale_warnings
from pcs_jax.settings import RIDGE


@dataclass(frozen=True, eq=False)
class Cohort:
    """Some samples' values of the panel, with their covariates and outcomes."""

    x: np.ndarray  # with NaN where missing
    y: np.ndarray
    covariates: Traits
    chose_panel: np.ndarray  # (n,): whether each sample took part in choosing the panel
    groups: np.ndarray  # (n,): numbered from 0. A sample that is in none has one of its own.

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        covariates: Traits,
        chose_panel: np.ndarray | bool,
        groups: np.ndarray | None = None,
    ) -> Self:
        groups = np.arange(len(x)) if groups is None else groups
        return cls(x, y, covariates, np.full(len(x), chose_panel), groups)

    @property
    def has_groups(self) -> bool:
        return len(np.unique(self.groups)) < len(self.groups)

    def filled(self) -> np.ndarray:
        """The panel's values, with the missing ones filled in."""
        covariates = indicator_columns(self.covariates)
        return filled(self.x, covariates, self.x, covariates)

    def followed_by(self, later: "Cohort", samples: pd.Index) -> "Cohort":
        """Append a later cohort, whose rows `samples` names. A covariate may gain levels."""
        covariates = as_trained(later.covariates, self.covariates, samples, add_levels=True)
        return Cohort(
            x=np.vstack([self.x, later.x]),
            y=np.concatenate([self.y, later.y]),
            covariates=appended(self.covariates, covariates),
            chose_panel=np.r_[self.chose_panel, later.chose_panel],
            groups=np.r_[self.groups, later.groups + self.groups.max() + 1],
        )

    def in_units_of_later(
        self, first: int, units: str, outcome: Outcome, labels: list[str]
    ) -> tuple[Self, list[str]]:
        """Convert the `first` samples to the `units` of the rest. Warn if the two then disagree."""
        if units == SAME:
            return self, []
        earlier, later = np.split(self.x, [first])
        mixes = outcome.mixes(self.y[:first], self.y[first:])
        earlier = in_later_units(-earlier if units == REVERSED else earlier, later, mixes, labels)
        converted = replace(self, x=np.vstack([earlier, later]))
        if not converted._stages_disagree(first, outcome):
            return converted, []
        other = NEW if units == REVERSED else REVERSED
        return converted, [
            f"With units={units!r}, the panel goes with the outcome one way in the earlier samples "
            f"and the opposite way in the later ones. Check whether units={other!r} "
            f"(--units {other}) is meant."
        ]

    def _stages_disagree(self, first: int, outcome: Outcome) -> bool:
        """Whether a model of the `first` samples predicts the rest clearly the wrong way round."""
        x, observed = self.filled(), outcome.as_observed(self.y)
        estimator, y = RIDGE if outcome.takes_ridge else None, outcome.to_fit(observed[:first])
        fitted = outcome.fit(estimator, x[:first], x[:first, :0], y)
        predicted = outcome.forecast(fitted, x[first:], range(observed.shape[1]))
        return are_backwards(outcome, observed[first:], predicted)

    def scale_warnings(
        self, rows: slice, labels: list[str], responses: list[str] | None, of: str
    ) -> list[str]:
        """Warn of whatever is on another scale in some `rows` than in those before them."""
        covariates, names = numeric_covariates(self.covariates)
        parts = [(covariates, names)]
        if self.y.dtype.kind == "f":
            y = self.y.reshape(len(self.y), -1)
            numbered = ["y"] if y.shape[1] == 1 else [f"y{j}" for j in range(y.shape[1])]
            parts.append((y, responses or numbered))
        warnings = scale_warnings(self.x[: rows.start], self.x[rows], labels, of, GIVE_UNITS)
        for values, names in parts:
            warnings += scale_warnings(values[: rows.start], values[rows], names, of)
        return warnings


def numeric_covariates(covariates: Traits) -> tuple[np.ndarray, list[str]]:
    """The values and the names of the covariates that are not classes."""
    numeric = [j for j in range(covariates.width) if j not in covariates.labels]
    return covariates.values[:, numeric], list(map(str, covariates.names[numeric]))
