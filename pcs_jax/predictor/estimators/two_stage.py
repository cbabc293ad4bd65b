"""Screen on the samples that have every variable, then fit on all that have the panel."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from pcs_jax.data.notes import examples
from pcs_jax.errors import InputError
from pcs_jax.predictor.estimators.base import ScreeningEstimator
from pcs_jax.predictor.estimators.frames import (
    as_pandas,
    in_row_order,
    relatedness,
    split_off_groups,
)
from pcs_jax.predictor.estimators.selector import DEFAULT_K, PCSSelector, Training
from pcs_jax.predictor.panel import Panel
from pcs_jax.predictor.second_stage import check_estimator, column_means, filled, fit_second_stage
from pcs_jax.study.traits import spelled_alike


@dataclass(eq=False, repr=False)
class TwoStage(ScreeningEstimator):
    """What the regressor and the classifier share."""

    k: int | str = DEFAULT_K
    n_screen: int | None = None
    _: KW_ONLY
    estimator: object = None

    def fit(self, X: Any, y: Any, *, groups: Any = None, kinship: Any = None) -> Self:
        """Choose the panel, on `n_screen` rows if that is set, and fit on every row.

        `groups` and `kinship` are those of `screen`, and bear on the choice alone.
        """
        X, groups = split_off_groups(as_pandas(X), groups)
        y = as_pandas(y)
        values, targets = self._validated(X, in_row_order(y, X))
        targets, classes = self._targets(targets), is_classifier(self)
        training = Training(values, targets, classes, relatedness(X, len(targets), groups, kinship))
        check_estimator(self.estimator, classes=classes)
        self.selector_ = self._selector()._screen(training, self.estimator)
        chosen = self.selector_.get_support(indices=True)
        panel = Panel.of(chosen, values.shape[1], getattr(X, "columns", None))
        self._start(panel, _response_names(y))
        return self._fit_second_stage(self._panel_values(values), targets)

    def extend(self, X: Any, y: Any) -> Self:
        """Add samples that have the panel's variables, or all of them, and refit on both stages."""
        check_is_fitted(self)
        x, y = self._panel_values(X), self._as_trained(y, X)
        y = self._targets(check_array(y, dtype=None, ensure_2d=False, input_name="y"))
        shape = (len(x), *self._y.shape[1:])
        if len(y) != len(x) or y.size != math.prod(shape):
            raise InputError(f"y has shape {y.shape}, but these samples need {shape}.")
        if (y.dtype.kind in "OU") != (self._y.dtype.kind in "OU"):
            raise InputError(
                f"The new labels ({examples(y)}) are not of the same type as the first stage's "
                f"({examples(self._y)}). Code them the same way."
            )
        y = np.concatenate([self._y, y.reshape(shape)])
        return self._fit_second_stage(np.vstack([self._x, x]), y)

    def predict(self, X: Any) -> np.ndarray:
        """From the panel's variables or all of them, matched by name when there are names."""
        x = self._complete(X)
        return self.estimator_.predict(x)

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """R squared, or accuracy for classes. Rows are paired as in `fit`."""
        check_is_fitted(self)
        weights = in_row_order(sample_weight, X)
        measure = accuracy_score if is_classifier(self) else r2_score
        return measure(self._as_trained(y, X), self.predict(X), sample_weight=weights)

    def get_support(self, indices: bool = False) -> np.ndarray:
        """A mask over the variables, or the panel's columns in rising order."""
        check_is_fitted(self)
        columns = np.array(self._panel.columns)
        return columns if indices else np.isin(np.arange(self._panel.p), columns)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """The panel's names, in the order of `get_support`."""
        columns = self.get_support(indices=True)
        if input_features is not None:
            return np.asarray(input_features, object)[columns]
        return np.array(self._panel.names or [f"x{i}" for i in columns], object)

    @property
    def coef_(self) -> np.ndarray:
        """The second stage's coefficients, one for each panel variable."""
        return self.estimator_.coef_

    @property
    def intercept_(self) -> np.ndarray:
        return self.estimator_.intercept_

    def _selector(self) -> PCSSelector:
        """One that knows what validation found out about X."""
        target = "classes" if is_classifier(self) else "numbers"
        options = self._screening_options()
        selector = PCSSelector(self.k, n_screen=self.n_screen, target=target, **options)
        for name in "n_features_in_", "feature_names_in_":
            if hasattr(self, name):
                setattr(selector, name, getattr(self, name))
        return selector

    def _start(self, panel: Panel, responses: list[str] | None) -> None:
        self._panel = panel
        self._responses = responses
        self.n_features_in_ = panel.p

    def _as_trained(self, y: Any, X: object) -> Any:
        """y in the order of X's rows, with its columns and its labels as they were in training."""
        y = in_row_order(y, X)
        responses = self._responses or []
        if isinstance(y, pd.DataFrame) and len(responses) > 1:
            y = y.rename(columns=str)
            if absent := [name for name in responses if name not in y]:
                raise InputError(f"y lacks the response {examples(absent)}. Add it.")
            return y[responses]
        return spelled_alike(np.asarray(y), self._y) if is_classifier(self) else y

    def _targets(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _fit_second_stage(self, x: np.ndarray, y: np.ndarray) -> Self:
        fill = column_means(x)
        fitted = fit_second_stage(self.estimator, filled(x, fill), y, classes=is_classifier(self))
        return self._keep(fitted, x, y, fill)

    def _keep(self, fitted: Any, x: np.ndarray, y: np.ndarray, fill: np.ndarray) -> Self:
        self.estimator_ = fitted
        self.n_samples_ = len(x)
        self._x, self._y = x, y  # for `extend`
        self._fill = fill
        return self

    def _panel_values(self, X: object) -> np.ndarray:
        x = self._panel.values(X, type(self).__name__)
        samples = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(x))
        self._panel.check(x, samples, self.missing)
        return x

    def _complete(self, X: object) -> np.ndarray:
        check_is_fitted(self)
        return filled(self._panel_values(X), self._fill)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_")


class TwoStageRegressor(RegressorMixin, TwoStage):
    """A panel of `k` variables, then least squares for one or more responses.

    `estimator` replaces it with "ridge", or with any scikit-learn regressor. The other options are
    those of `PCSSelector`.
    """

    score = TwoStage.score  # and not the mixin's

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class TwoStageClassifier(ClassifierMixin, TwoStage):
    """A panel of `k` variables, then multinomial logistic regression (or `estimator`).

    `n_screen` screens on only that many rows. The other options are those of `PCSSelector`.
    """

    score = TwoStage.score  # and not the mixin's

    @property
    def classes_(self) -> np.ndarray:
        return self.estimator_.classes_

    @available_if(lambda self: self.estimator is None or hasattr(self.estimator, "predict_proba"))
    def predict_proba(self, X: Any) -> np.ndarray:
        x = self._complete(X)
        return self.estimator_.predict_proba(x)

    @available_if(lambda self: hasattr(self.estimator, "decision_function"))
    def decision_function(self, X: Any) -> np.ndarray:
        x = self._complete(X)
        return self.estimator_.decision_function(x)

    def _targets(self, y: np.ndarray) -> np.ndarray:
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        return spelled_alike(y)


def _response_names(y: object) -> list[str] | None:
    if isinstance(y, pd.Series) and y.name is not None:
        return [str(y.name)]
    return [str(name) for name in y.columns] if isinstance(y, pd.DataFrame) else None
