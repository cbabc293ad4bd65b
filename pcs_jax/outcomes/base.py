"""What a kind of outcome must say, and what most kinds share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io.study.load import Study
from pcs_jax.io.study.values import Traits, encoded
from pcs_jax.lazy import pd
from pcs_jax.notes import examples
from pcs_jax.settings import RIDGE, Settings
from pcs_jax.stats.linear import Linear
from pcs_jax.stats.metrics import Metric
from pcs_jax.stats.refit import Refit
from pcs_jax.stats.responses import Responses
from pcs_jax.stats.slopes import Slopes, slopes

_SAMPLES_FOR_A_COEFFICIENT = 3  # with fewer, the fit's own error is over half of the noise


class Screened(NamedTuple):
    """The numbers that a screen takes for the responses."""

    values: np.ndarray  # (n, q)
    names: pd.Index | None
    traits: np.ndarray  # (q,): the column of the study's Y that each comes from
    is_numeric: np.ndarray  # (q,): it is that column, and not an indicator or a residual


class HeldOut(NamedTuple):
    """What a cross-validation predicted, without each sample's own fold."""

    observed: np.ndarray  # (n, q)
    predicted: np.ndarray  # (repeats, 1 + max_k, n, outputs): from k = 0, the covariates alone
    folds: np.ndarray  # (repeats, n)
    units: np.ndarray  # (n,): the independent unit of each sample, its group or itself


class Judged(NamedTuple):
    """What a model's predictions are judged by."""

    observed: np.ndarray  # (n, q), as in `HeldOut`
    classes: pd.Index | None = None  # of those columns. Of two, the positive one is last.


class Outcome(ABC):
    name: ClassVar[str]  # in the model file, and in its estimator's name
    ranking: ClassVar[str] = Settings.rank_by  # its estimator's default
    effect: ClassVar[tuple[str, ...]] = ()  # what a summary says of the effects
    has_slopes: ClassVar[bool] = True  # they are those of least squares
    takes_ridge: ClassVar[bool] = True
    estimate: ClassVar[str]  # what a coefficient is, in words
    samples_in_a_loss: ClassVar[int] = 1

    # The screen.

    def check(self, study: Study, settings: Settings) -> None:
        """Refuse what it cannot be combined with, before any work."""
        return

    def screened(self, study: Study, covariates: np.ndarray) -> Screened:
        """The `covariates` are orthonormal, here and below."""
        for j, labels in study.y.labels.items():
            present = study.y.classes(j)
            if len(present) > 2 and study.y.class_sizes(j).max() == 1:
                raise InputError(
                    f"Response {str(study.y.names[j])!r} has a different label for every sample, "
                    f"like an id ({examples(labels[present])}). Pick the response columns by name."
                )
        values, names, traits = encoded(study.y)
        return Screened(values, names, traits, ~np.isin(traits, list(study.y.labels)))

    def effects(
        self,
        y: Traits,
        covariates: np.ndarray | None,
        responses: Responses,
        values: np.ndarray,
        at: np.ndarray,
        chosen: np.ndarray,
    ) -> Slopes:
        """Of the variables `at` some columns of `values`, each alone on its `chosen` response."""
        return slopes(responses, values, at, chosen)

    # The second stage, on the panel's columns and then the covariates', which have no penalty.

    def check_estimator(self, estimator: object) -> None:
        """Refuse one that does not suit it."""
        return

    def targets(self, y: Traits) -> np.ndarray:
        return y.values[:, 0] if y.width == 1 else y.values

    def as_given(self, targets: np.ndarray) -> tuple[Any, dict[str, str]]:
        """The way back: a Y, and any options that it is to be read with."""
        return targets, {}

    def fit(self, estimator: Any, x: np.ndarray, covariates: np.ndarray, y: np.ndarray) -> Any:
        """The built-in model, or a clone of a scikit-learn `estimator`."""
        self.check_estimator(estimator)
        if estimator is None or isinstance(estimator, str):
            return self.regress(x, covariates, y, has_ridge=estimator == RIDGE)
        from sklearn.base import clone

        return clone(estimator).fit(np.hstack([x, covariates]), self.for_scikit_learn(y))

    @abstractmethod
    def regress(
        self, x: np.ndarray, covariates: np.ndarray, y: np.ndarray, *, has_ridge: bool
    ) -> Linear:
        """On standardised variables."""

    @abstractmethod
    def method(self, *, has_ridge: bool) -> str:
        """That, in words."""

    def is_penalised(self, *, has_ridge: bool) -> bool:
        """Whether the panel's coefficients are."""
        return has_ridge

    @abstractmethod
    def refit(self, z: np.ndarray, observed: np.ndarray) -> Refit:
        """Without a penalty."""

    def lacks(self, y: np.ndarray, among: np.ndarray) -> str:
        """What some samples lack that a finite estimate for them would need, if anything."""
        return ""

    def for_scikit_learn(self, y: np.ndarray) -> np.ndarray:
        return y

    def information(self, y: np.ndarray) -> tuple[int, str]:
        """How much there is to fit coefficients to, and what it is counted in."""
        return len(y), "sample"

    def largest_panel(self, y: np.ndarray) -> int:
        """That the plain fit can take."""
        return max(1, self.information(y)[0] // _SAMPLES_FOR_A_COEFFICIENT)

    def against_overfitting(self, size: int, k: int) -> str:
        """A remedy besides a smaller panel."""
        return "Add --ridge. "

    @abstractmethod
    def coefficients(
        self, fitted: Linear, terms: list[str], responses: list[str] | None
    ) -> pd.DataFrame:
        """A row for any intercept and each of the `terms`."""

    @abstractmethod
    def predictions(self, fitted: Any, x: np.ndarray, responses: list[str] | None) -> pd.DataFrame:
        """A row for each sample."""

    def survival(
        self, y: np.ndarray, trained: np.ndarray, risk: np.ndarray, times: Any
    ) -> pd.DataFrame:
        """For each `risk`, the chance of no event up to `times`, given those of training."""
        raise InputError("Only the built-in Cox models give survival curves.")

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
        """For each response, with the main one first."""

    # Cross-validation.

    def labels(self, y: Traits) -> pd.Index | None:
        """The classes that some sample has."""
        return None

    def observed(self, y: Traits) -> np.ndarray:
        """(n, q): what the held-out predictions are judged by."""
        return y.values

    def strata(self, observed: np.ndarray) -> np.ndarray:
        """Numbers from 0, of which each fold gets its share."""
        return np.zeros(len(observed), int)

    def forecasts(
        self,
        estimator: Any,
        x: np.ndarray,
        covariates: np.ndarray,
        observed: np.ndarray,
        test: np.ndarray,
    ) -> Iterator[np.ndarray]:
        """The `test` rows from the others, by none of the columns of `x`, its first, and so on."""
        y = self.to_fit(observed[~test])
        for k, fitted in enumerate(self.nested_fits(estimator, x[~test], covariates[~test], y)):
            columns = np.hstack([x[test, :k], covariates[test]])
            yield self.forecast(fitted, columns, range(observed.shape[1]))

    def to_fit(self, observed: np.ndarray) -> np.ndarray:
        return observed[:, 0] if observed.shape[1] == 1 else observed

    def forecast(self, fitted: Any, x: np.ndarray, classes: Sequence[object]) -> np.ndarray:
        """(n, outputs). Any `classes` are those of the columns, as `fitted` knows them."""
        return fitted.predict(x).reshape(len(x), -1)

    def nested_fits(
        self, estimator: Any, x: np.ndarray, covariates: np.ndarray, y: np.ndarray
    ) -> Iterator[Any]:
        for k in range(x.shape[1] + 1):  # few estimators could fit on no columns at all
            yield self.fit(estimator if k or covariates.size else None, x[:, :k], covariates, y)

    @abstractmethod
    def losses(self, held: HeldOut) -> np.ndarray:
        """(2 + max_k, units): those of guessing, and then for each k."""

    def metrics(self, held: HeldOut, error: np.ndarray) -> dict[str, np.ndarray]:
        """For each k, any besides the `error`."""
        return {}

    def quality(self, metrics: pd.Series) -> str:
        """A sentence about them."""
        return ""

    def held_out_warnings(self, study: Study, held: HeldOut) -> list[str]:
        return []

    @abstractmethod
    def held_out_tables(
        self, observed: np.ndarray, predicted: np.ndarray, responses: pd.Index, labels: Any
    ) -> list[pd.DataFrame]:
        """Each has a row for each sample."""


def squared_errors(held: HeldOut) -> np.ndarray:
    """(2 + max_k, n, q): of the training samples' mean, and then for each k."""
    guessed = np.empty((len(held.folds), 1, *held.observed.shape))
    for guess, folds in zip(guessed, held.folds, strict=True):
        for test in (folds == fold for fold in np.unique(folds)):
            guess[0, test] = held.observed[~test].mean(0)
    return np.square(np.concatenate([guessed, held.predicted], axis=1) - held.observed).mean(0)


def by_unit(losses: np.ndarray, units: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(units, row) for row in losses])
