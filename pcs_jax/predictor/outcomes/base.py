"""What a kind of outcome must say, and what most kinds share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pcs_jax.analysis.cox import Baseline
from pcs_jax.errors import InputError
from pcs_jax.io.study.load import Study
from pcs_jax.io.study.values import Traits
from pcs_jax.lazy import pd
from pcs_jax.phrases import examples
from pcs_jax.predictor.linear import Linear
from pcs_jax.predictor.metrics import Metric
from pcs_jax.predictor.refit import Refit, between_groups
from pcs_jax.settings import RIDGE, Settings

_SAMPLES_FOR_A_COEFFICIENT = 3  # with fewer, the fit's own error is over half of the noise


class HeldOut(NamedTuple):
    """The predictions of a cross-validation, each made without the sample's own fold."""

    observed: np.ndarray  # (n, q)
    predicted: np.ndarray  # (repeats, 1 + max_k, n, outputs): from k = 0, the covariates alone
    folds: np.ndarray  # (repeats, n)
    units: np.ndarray  # (n,): the independent unit of each sample, its group or itself


class Judged(NamedTuple):
    """A cohort's observed outcome, against which a model's predictions are judged."""

    observed: np.ndarray  # (n, q), as in `HeldOut`
    classes: pd.Index | None = None  # the columns' classes. Of two, the positive one is last.


class Outcome(ABC):
    name: ClassVar[str]  # in the model file, and in its estimator's name
    ranking: ClassVar[str] = Settings.rank_by  # the default of this outcome's estimator
    takes_ridge: ClassVar[bool] = True
    estimate: ClassVar[str]  # what a coefficient is, in words
    samples_in_a_loss: ClassVar[int] = 1

    # The second stage, on the panel's columns and then the covariates', which have no penalty.

    def check_estimator(self, estimator: object) -> None:
        """Refuse an estimator that does not suit this kind of outcome."""
        return

    def targets(self, y: Traits) -> np.ndarray:
        return y.values[:, 0] if y.width == 1 else y.values

    def as_given(self, targets: np.ndarray) -> tuple[Any, dict[str, str]]:
        """Convert the outcome back to a Y, with any options that it must be read with."""
        return targets, {}

    def fit(self, estimator: Any, x: np.ndarray, covariates: np.ndarray, y: np.ndarray) -> Any:
        """Fit the built-in model, or a clone of a scikit-learn `estimator`."""
        self.check_estimator(estimator)
        if estimator is None or isinstance(estimator, str):
            return self.regress(x, covariates, y, has_ridge=estimator == RIDGE)
        from sklearn.base import clone

        return clone(estimator).fit(np.hstack([x, covariates]), self.for_scikit_learn(y))

    @abstractmethod
    def regress(
        self, x: np.ndarray, covariates: np.ndarray, y: np.ndarray, *, has_ridge: bool
    ) -> Linear:
        """Fit the built-in model on standardised variables."""

    @abstractmethod
    def method(self, *, has_ridge: bool) -> str:
        """The name of the built-in model, for a summary."""

    def is_penalised(self, *, has_ridge: bool) -> bool:
        """Whether the built-in model penalises the panel's coefficients."""
        return has_ridge

    @abstractmethod
    def refit(self, z: np.ndarray, observed: np.ndarray) -> Refit:
        """Fit the model without a penalty."""

    def jackknifed(
        self, fit: Refit, z: np.ndarray, observed: np.ndarray, groups: np.ndarray, seed: int
    ) -> Refit:
        """Replace the standard errors of `fit` by the jackknife's, which leaves out whole groups.

        Those hold even if the model is wrong, or the samples of a group depend on one another.
        """

        def without_some(kept: np.ndarray) -> Refit:
            return self.refit(z[kept] - z[kept].mean(0), observed[kept])

        return between_groups(fit, without_some, groups, np.random.default_rng(seed))

    def events(self, observed: np.ndarray) -> int:
        """How many samples tell outcomes apart: all, the events, or those of the rarer classes."""
        return self.information(observed)[0]

    def wald_samples(self, observed: np.ndarray) -> tuple[np.ndarray, str] | None:
        """The count that limits each output's Wald tests, and its name; None for exact tests."""
        return None

    def lacks(self, y: np.ndarray, among: np.ndarray) -> str:
        """Say what some samples lack for their coefficient to be finite, if anything."""
        return ""

    def for_scikit_learn(self, y: np.ndarray) -> np.ndarray:
        return y

    def information(self, y: np.ndarray) -> tuple[int, str]:
        """How many samples or events there are to fit coefficients to, and the word for them."""
        return len(y), "sample"

    def largest_panel(self, y: np.ndarray) -> int:
        """The largest panel that the plain fit can take."""
        return max(1, self.information(y)[0] // _SAMPLES_FOR_A_COEFFICIENT)

    def against_overfitting(self, size: int, k: int) -> str:
        """A remedy for overfitting, besides a smaller panel."""
        return "Add --ridge. "

    @abstractmethod
    def coefficients(
        self, fitted: Linear, terms: list[str], responses: list[str] | None
    ) -> pd.DataFrame:
        """A table of the coefficients, with a row for any intercept and for each of the `terms`."""

    @abstractmethod
    def predictions(self, fitted: Any, x: np.ndarray, responses: list[str] | None) -> pd.DataFrame:
        """A table of the predictions, with a row for each sample."""

    def baseline(self, fitted: Linear, x: np.ndarray, y: np.ndarray) -> Baseline | None:
        """The baseline hazard of a model's training samples, if this outcome has one."""
        return None

    def mixes(self, earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two cohorts' outcomes, as the numbers at which `in_later_units` compares them."""
        return self.as_observed(earlier), self.as_observed(later)

    # Calibration, which works on the scale where the built-in model is linear.

    def linear_scale(self, predicted: np.ndarray) -> np.ndarray:
        return predicted

    @abstractmethod
    def deviances(self, observed: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """-2 log likelihood, up to a constant, of each (n, outputs) matrix of predictions."""

    def regressions_on_predictions(
        self, observed: np.ndarray, predicted: np.ndarray
    ) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        """For each response, the outcomes and predictions whose mean slope is its calibration."""
        return [[(observed, predicted[:, 0])]]

    # Validation.

    def judged(self, y: Traits, fitted: Any) -> Judged:
        """A new cohort's outcome, in the terms of a `fitted` second stage."""
        if y.labels:
            raise InputError(
                f"The model predicts numbers, and {examples(y.names[list(y.labels)])} holds "
                "classes. Pick the response with response (--response)."
            )
        return Judged(y.values)

    @abstractmethod
    def measures(
        self, judged: Judged, predicted: np.ndarray, threshold: float
    ) -> list[list[Metric]]:
        """The metrics of each response, with the main metric first."""

    def predictive_values(
        self, judged: Judged, predicted: np.ndarray, threshold: float
    ) -> list[Metric]:
        """The predictive values of a positive and of a negative call, if there are such calls."""
        return []

    # Cross-validation.

    def labels(self, y: Traits) -> pd.Index | None:
        """The labels of the classes that at least one sample has."""
        return None

    def observed(self, y: Traits) -> np.ndarray:
        """The (n, q) values against which the held-out predictions are judged."""
        return y.values

    def strata(self, observed: np.ndarray) -> np.ndarray:
        """Each sample's stratum, numbered from 0. Every fold gets its share of each stratum."""
        return np.zeros(len(observed), int)

    def forecasts(
        self,
        estimator: Any,
        x: np.ndarray,
        covariates: np.ndarray,
        observed: np.ndarray,
        test: np.ndarray,
    ) -> Iterator[np.ndarray]:
        """Predict the `test` rows from the others, using the first k columns of `x` for each k."""
        y = self.to_fit(observed[~test])
        for k, fitted in enumerate(self.nested_fits(estimator, x[~test], covariates[~test], y)):
            columns = np.hstack([x[test, :k], covariates[test]])
            yield self.forecast(fitted, columns, range(observed.shape[1]))

    def as_observed(self, targets: np.ndarray) -> np.ndarray:
        """Convert a model's `targets` to the (n, q) values that `observed` gives."""
        return targets.reshape(len(targets), -1)

    def to_fit(self, observed: np.ndarray) -> np.ndarray:
        return observed[:, 0] if observed.shape[1] == 1 else observed

    def forecast(self, fitted: Any, x: np.ndarray, classes: Sequence[object]) -> np.ndarray:
        """Predict (n, outputs) values. Any `classes` label the columns, as in `fitted`."""
        return fitted.predict(x).reshape(len(x), -1)

    def nested_fits(
        self, estimator: Any, x: np.ndarray, covariates: np.ndarray, y: np.ndarray
    ) -> Iterator[Any]:
        for k in range(x.shape[1] + 1):  # few estimators could fit on no columns at all
            yield self.fit(estimator if k or covariates.size else None, x[:, :k], covariates, y)

    @abstractmethod
    def losses(self, held: HeldOut) -> np.ndarray:
        """The (2 + max_k, units) losses: of guessing, and then of each panel size k."""

    def metrics(self, held: HeldOut, error: np.ndarray) -> dict[str, np.ndarray]:
        """For each panel size k, any metrics besides the `error`."""
        return {}

    def quality(self, metrics: pd.Series) -> str:
        """A sentence about the metrics."""
        return ""

    def held_out_warnings(self, study: Study, held: HeldOut) -> list[str]:
        return []

    @abstractmethod
    def held_out_tables(
        self, observed: np.ndarray, predicted: np.ndarray, responses: pd.Index, labels: Any
    ) -> list[pd.DataFrame]:
        """The tables of held-out predictions, each with a row for each sample."""


def squared_errors(held: HeldOut) -> np.ndarray:
    """The (2 + max_k, n, q) squared errors: of the training mean, and then of each panel size."""
    guessed = np.empty((len(held.folds), 1, *held.observed.shape))
    for guess, folds in zip(guessed, held.folds, strict=True):
        for test in (folds == fold for fold in np.unique(folds)):
            guess[0, test] = held.observed[~test].mean(0)
    return np.square(np.concatenate([guessed, held.predicted], axis=1) - held.observed).mean(0)


def by_unit(losses: np.ndarray, units: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(units, row) for row in losses])
