"""A fitted second stage with its panel and its training samples. It needs no scikit-learn."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcs_jax.errors import InputError
from pcs_jax.io.study.values import Traits
from pcs_jax.notes import Notes, examples
from pcs_jax.outcomes import Outcome
from pcs_jax.predictor.covariates import appended, as_trained, indicator_columns, with_seen_levels
from pcs_jax.predictor.panel import Panel
from pcs_jax.stats.linear import Linear, column_means, filled


class Cohort(NamedTuple):
    """Samples that have the panel."""

    x: np.ndarray  # with NaN where missing
    y: np.ndarray
    covariates: Traits

    def followed_by(
        self, later: "Cohort", samples: pd.Index, panel: Panel, responses: list[str] | None, of: str
    ) -> "Cohort":
        """`samples` names the later ones, which may bring new levels of a covariate."""
        covariates = as_trained(later.covariates, self.covariates, samples, add_levels=True)
        later = later._replace(covariates=covariates)
        warnings = self.scale_warnings(later, panel.labels, of)
        if later.y.dtype.kind == self.y.dtype.kind == "f":
            trained, new = (own.y.reshape(len(own.y), -1) for own in (self, later))
            numbered = ["y"] if new.shape[1] == 1 else [f"y{j}" for j in range(new.shape[1])]
            warnings += scale_warnings(trained, new, responses or numbered, of)
        Notes(warnings=warnings).emit()
        x, y = np.vstack([self.x, later.x]), np.concatenate([self.y, later.y])
        return Cohort(x, y, appended(self.covariates, covariates))

    def scale_warnings(self, later: "Cohort", labels: list[str], of: str) -> list[str]:
        """Of the panel and the numeric covariates."""
        numeric = [j for j in range(self.covariates.width) if j not in self.covariates.labels]
        names = [*labels, *map(str, self.covariates.names[numeric])]
        trained, new = (
            np.hstack([own.x, own.covariates.values[:, numeric]]) for own in (self, later)
        )
        return scale_warnings(trained, new, names, of)


@dataclass(frozen=True, eq=False)
class Model:
    outcome: Outcome
    panel: Panel
    responses: list[str] | None
    training: Cohort
    fill: np.ndarray  # for missing values in the panel
    second_stage: Any  # on the panel's columns, and then the covariates'

    @classmethod
    def fit(
        cls,
        outcome: Outcome,
        estimator: object,
        panel: Panel,
        responses: list[str] | None,
        on: Cohort,
    ) -> Self:
        on, fill = on._replace(covariates=with_seen_levels(on.covariates)), column_means(on.x)
        covariates = indicator_columns(on.covariates)
        fitted = outcome.fit(estimator, filled(on.x, fill), covariates, on.y)
        return cls(outcome, panel, responses, on, fill, fitted)

    def survival(self, risk: np.ndarray, times: ArrayLike | None) -> pd.DataFrame:
        """For each `risk`, the chance of no event up to `times`: by default, training's events'."""
        x, y, covariates = self.training
        if not isinstance(self.second_stage, Linear):
            raise InputError("Only the built-in Cox models give survival curves.")
        columns = np.hstack([filled(x, self.fill), indicator_columns(covariates)])
        return self.outcome.survival(y, self.second_stage.predict(columns), risk, times)

    def columns(self, x: np.ndarray, covariates: Traits, samples: pd.Index) -> np.ndarray:
        """What the second stage takes for new `samples`."""
        covariates = as_trained(covariates, self.training.covariates, samples, add_levels=False)
        new = Cohort(x, np.empty(0), covariates)
        Notes(
            warnings=self.training.scale_warnings(new, self.panel.labels, "the new samples")
        ).emit()
        return np.hstack([filled(x, self.fill), indicator_columns(covariates)])


_FEWEST = 10  # training values, for their range to say anything
_LEVEL = 1e-3  # for all the columns together
_APART = 0.7  # Kuiper's statistic: a shift of 2 standard deviations, or 6 times the spread
_FAR = 10  # times the training range, beyond it; or times nearer to zero than its least value
_FAR_FRACTION = 0.1


def scale_warnings(trained: np.ndarray, new: np.ndarray, names: list[str], of: str) -> list[str]:
    """For (samples, columns) values with NaN where missing. `of` says whose the `new` ones are."""
    pairs = {
        name: (np.sort(a[np.isfinite(a)]), np.sort(b[np.isfinite(b)]))
        for name, a, b in zip(names, trained.T, new.T, strict=True)
    }
    pairs = {name: (a, b) for name, (a, b) in pairs.items() if len(a) >= _FEWEST and len(b)}
    far = [name for name, pair in pairs.items() if _is_far(*pair)]
    if len(new) < _FEWEST and len(far) < len(pairs) / 2:  # one variable may just have a long tail
        far = []
    odd = [name for name, pair in pairs.items() if name in far or _is_apart(*pair, len(pairs))]
    if not odd:
        return []
    a, b = pairs[odd[0]]
    return [
        f"The values of {examples(odd)} in {of} seem to be on another scale than in training: "
        f"{odd[0]!r} runs from {b[0]:.3g} to {b[-1]:.3g}, where its training range is "
        f"{a[0]:.3g} to {a[-1]:.3g}. Bring the cohorts to the same units and normalisation, or the "
        "model will be wrong."
    ]


def _is_far(trained: np.ndarray, new: np.ndarray) -> bool:
    low, high = trained[[0, -1]]
    reach = _FAR * (high - low or np.inf)
    is_far = (new < low - reach) | (new > high + reach)
    if low > high / _FAR:
        is_far |= (new > 0) & (new < low / _FAR)
    return bool(is_far.sum() >= max(min(len(new), 2), _FAR_FRACTION * len(new)))


def _is_apart(trained: np.ndarray, new: np.ndarray, columns: int) -> bool:
    """By Kuiper's test, which sees a change of spread as well as one of level."""
    n, m = len(trained), len(new)
    if new[0] > trained[-1] or new[-1] < trained[0]:  # where its exact law is known
        return math.comb(n + m, m) > 2 * columns / _LEVEL
    both = np.r_[trained, new]
    statistic = np.ptp(
        trained.searchsorted(both, "right") / n - new.searchsorted(both, "right") / m
    )
    square = statistic**2 * n * m / (n + m)
    pvalue = 2 * max(4 * square - 1, 1) * np.exp(-2 * square)
    return bool(statistic >= _APART and pvalue < _LEVEL / columns)
