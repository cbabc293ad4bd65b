"""Screen on the samples that have every variable, then fit on all that have the panel."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.errors import InputError, bad_value
from pcs_jax.predictor.frames import as_pandas, in_row_order
from pcs_jax.predictor.linear import check_estimator, column_means, fit_second_stage
from pcs_jax.predictor.panel import Panel
from pcs_jax.predictor.related import Related, split_off_groups
from pcs_jax.predictor.selector import PCSSelector, Training, screening_tags, validated
from pcs_jax.study.traits import spelled_alike


class TwoStage(BaseEstimator):
    """What the regressor and the classifier share."""

    def __init__(
        self,
        k: int | str = 10,
        n_screen: int | None = None,
        *,
        estimator: Any = None,
        delta: int = 1,
        shrinkage: float = 0.0,
        rank_by: str = "rho",
        use_scales: bool = True,
        statistic: str = "degree",
        missing: str = "impute",
        seed: int = 0,
        device: str | None = None,
    ) -> None:
        self.k = k
        self.n_screen = n_screen
        self.estimator = estimator
        self.delta = delta
        self.shrinkage = shrinkage
        self.rank_by = rank_by
        self.use_scales = use_scales
        self.statistic = statistic
        self.missing = missing
        self.seed = seed
        self.device = device

    def fit(self, X: Any, y: Any, *, groups: Any = None, kinship: Any = None) -> Self:
        """Choose the panel, on `n_screen` rows if that is set, and fit on every row.

        `groups` and `kinship` are those of `screen`, and bear on the choice alone.
        """
        (X, groups), y = split_off_groups(as_pandas(X), groups), as_pandas(y)
        given = X
        names, responses = getattr(X, "columns", None), _response_names(y)
        X, y = validated(self, X, in_row_order(y, X))
        y = self._targets(y)
        related = Related.of(given, len(y), groups, kinship)
        options = self.get_params(deep=False)
        del options["estimator"]
        target = "classes" if is_classifier(self) else "numbers"
        check_estimator(self.estimator, classes=is_classifier(self))
        self.selector_ = PCSSelector(target=target, **options)
        for name in "n_features_in_", "feature_names_in_":
            if hasattr(self, name):
                setattr(self.selector_, name, getattr(self, name))
        self.selector_._screen(Training(X, y, is_classifier(self), related), self.estimator)
        panel = Panel.of(self.selector_.get_support(indices=True), X.shape[1], names)
        return self._start(panel, responses)._fit_second_stage(self._panel_values(X), y)

    def extend(self, X: Any, y: Any) -> Self:
        """Add samples that have the panel's variables, or all of them, and refit on both stages."""
        check_is_fitted(self)
        x, y = self._panel_values(X), self._as_trained(y, X)
        y = self._targets(check_array(y, dtype=None, ensure_2d=False, input_name="y"))
        if y.size != len(x) * self._y[0:1].size or len(y) != len(x):
            shape = (len(x), *self._y.shape[1:])
            raise InputError(f"y has shape {y.shape}, but these samples need {shape}.")
        if (y.dtype.kind in "OU") != (self._y.dtype.kind in "OU"):
            raise InputError(
                f"The new labels ({examples(y)}) are not of the same type as the first stage's "
                f"({examples(self._y)}). Code them the same way."
            )
        y = np.concatenate([self._y, y.reshape(len(x), *self._y.shape[1:])])
        return self._fit_second_stage(np.vstack([self._x, x]), y)

    def predict(self, X: Any) -> np.ndarray:
        """From the panel's variables or all of them, matched by name when there are names."""
        x = self._complete(X)
        return self.estimator_.predict(x)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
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

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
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

    def _start(self, panel: Panel, responses: list[str] | None) -> Self:
        self._panel, self._responses, self.n_features_in_ = panel, responses, panel.p
        return self

    def _as_trained(self, y: Any, X: Any) -> Any:
        """y in the order of X's rows, with its columns and its labels as they were in training."""
        y = in_row_order(y, X)
        if isinstance(y, pd.DataFrame) and len(self._responses or ()) > 1:
            y = y.rename(columns=str)
            if absent := [name for name in self._responses or () if name not in y]:
                raise InputError(f"y lacks the response {examples(absent)}. Add it.")
            return y[self._responses]
        return spelled_alike(np.asarray(y), self._y) if is_classifier(self) else y

    def _targets(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _fit_second_stage(self, x: np.ndarray, y: np.ndarray) -> Self:
        fill = column_means(x)
        filled = np.where(np.isnan(x), fill, x)
        fitted = fit_second_stage(self.estimator, filled, y, classes=is_classifier(self))
        return self._keep(fitted, x, y, fill)

    def _keep(self, fitted: Any, x: np.ndarray, y: np.ndarray, fill: np.ndarray) -> Self:
        self.estimator_, self._x, self._y, self._fill, self.n_samples_ = fitted, x, y, fill, len(x)
        return self

    def _panel_values(self, X: Any) -> np.ndarray:
        x = self._panel.values(X, type(self).__name__)
        gaps = np.isnan(x)
        if (bad := np.isinf(x) | (gaps & (self.missing == "error"))).any():
            row, column = np.argwhere(bad)[0]
            fault = "missing" if gaps[row, column] else "infinite"
            sample = X.index[row] if isinstance(X, pd.DataFrame) else row
            raise bad_value(fault, "variable", self._panel.labels[column], sample)
        if gaps.any():
            filled = count(int(gaps.sum()), "missing value")
            Notes(doubts=[f"Filled {filled} in the panel with the training mean."]).emit()
        return x

    def _complete(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        x = self._panel_values(X)
        return np.where(np.isnan(x), self._fill, x)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_")

    def __sklearn_tags__(self) -> Any:
        return screening_tags(super().__sklearn_tags__(), self.missing)


class TwoStageRegressor(RegressorMixin, TwoStage):
    """A panel of `k` variables, then least squares for one or more responses.

    `estimator` replaces it with "ridge", or with any scikit-learn regressor. The other options are
    those of `PCSSelector`.
    """

    score = TwoStage.score  # and not the mixin's

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")

    def __sklearn_tags__(self) -> Any:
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


def _response_names(y: Any) -> list[str] | None:
    if isinstance(y, pd.Series) and y.name is not None:
        return [str(y.name)]
    return [str(name) for name in y.columns] if isinstance(y, pd.DataFrame) else None
