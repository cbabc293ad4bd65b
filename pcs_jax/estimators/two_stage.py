"""Screen on the samples that have every variable, then fit on all that have the panel."""

import math
import os
import sys
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from pcs_jax.errors import InputError
from pcs_jax.estimators.base import ScreeningEstimator
from pcs_jax.estimators.frames import (
    as_pandas,
    covariates_of,
    in_row_order,
    panel_columns,
    relatedness,
    sample_names,
)
from pcs_jax.estimators.selector import DEFAULT_K, PCSSelector, Training
from pcs_jax.io.study.survival import is_structured, outcome_array
from pcs_jax.io.study.values import Traits, spelled_alike
from pcs_jax.notes import examples
from pcs_jax.predictor.covariates import categorical_names, indicator_names
from pcs_jax.predictor.model import Cohort, Model
from pcs_jax.predictor.model_file import read_model, write_model
from pcs_jax.predictor.panel import Panel
from pcs_jax.predictor.protocol import PANEL_RANKING
from pcs_jax.predictor.second_stage import (
    CLASSIFIER,
    COX,
    REGRESSOR,
    check_estimator,
)
from pcs_jax.stats.cox import discordance


@dataclass(eq=False, repr=False)
class TwoStage(ScreeningEstimator):
    """What the regressor, the classifier and the Cox model share."""

    k: int | str = DEFAULT_K
    n_screen: int | None = None
    _: KW_ONLY
    estimator: object = None

    _kind: ClassVar[str]

    def fit(
        self, X: Any, y: Any, covariates: Any = None, *, groups: Any = None, kinship: Any = None
    ) -> Self:
        """Choose the panel, on `n_screen` rows if that is set, and fit on every row.

        `covariates`, numeric or categorical, are in the model, and the panel is chosen for what it
        adds to them. `groups` and `kinship` are those of `screen`, and bear on the choice alone.
        """
        X, y = as_pandas(X), as_pandas(y)
        if is_structured(y):
            raise InputError("y is structured, as a time to an event is. Fit it with TwoStageCox.")
        values, targets = self._validated(X, y, groups)
        targets, n = self._targets(targets), len(targets)
        known, related = covariates_of(X, n, covariates), relatedness(X, n, groups, kinship)
        check_estimator(self.estimator, self._kind)
        training = Training(values, targets, self._kind, related, known)
        self.selector_ = self._selector()._screen(training, self.estimator)
        chosen = self.selector_.get_support(indices=True)
        panel = Panel.of(chosen, values.shape[1], getattr(X, "columns", None))
        if isinstance(groups, str) and groups in self._label_columns:
            panel = replace(panel, groups_column=list(X.columns).index(groups))
        x = self._panel_values(panel, values)
        kept = np.flatnonzero(~np.isnan(known.values).any(1))  # the screen has warned of the rest
        cohort = Cohort(x[kept], targets[kept], known.take(kept))
        responses = self._response_names(y)
        return self._keep(Model.fit(self._kind, self.estimator, panel, responses, cohort))

    def extend(self, X: Any, y: Any, covariates: Any = None) -> Self:
        """Add samples that have the panel's variables, or all of them, and refit on both stages."""
        check_is_fitted(self)
        X, model = as_pandas(X), self._model
        x, y, earlier = self._panel_values(model.panel, X), self._as_trained(y, X), model.training.y
        y = self._targets(check_array(y, dtype=None, ensure_2d=False, input_name="y"))
        shape = (len(x), *earlier.shape[1:])
        if len(y) != len(x) or y.size != math.prod(shape):
            raise InputError(f"y has shape {y.shape}, but these samples need {shape}.")
        if (y.dtype.kind in "OU") != (earlier.dtype.kind in "OU"):
            raise InputError(
                f"The new labels ({examples(y)}) are not of the same type as the first stage's "
                f"({examples(earlier)}). Code them the same way."
            )
        later = Cohort(x, y.reshape(shape), self._covariates(X, len(x), covariates))
        both = model.training.followed_by(
            later, sample_names(X, len(x)), model.panel, model.responses, "the new samples"
        )
        return self._keep(Model.fit(self._kind, self.estimator, model.panel, model.responses, both))

    def predict(self, X: Any, covariates: Any = None) -> np.ndarray:
        """From the panel's variables or all of them, matched by name when there are names."""
        columns = self._columns(X, covariates)
        return self.estimator_.predict(columns)

    def score(
        self, X: Any, y: Any, sample_weight: ArrayLike | None = None, *, covariates: Any = None
    ) -> float:
        """R squared, or accuracy for classes. Rows are paired as in `fit`."""
        predicted, weights = self.predict(X, covariates), in_row_order(sample_weight, X)
        measure = accuracy_score if is_classifier(self) else r2_score
        return measure(self._as_trained(y, X), predicted, sample_weight=weights)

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
        """The second stage's coefficients, one for each panel variable.

        `RFE` and `SelectFromModel` take them for one for each column of X, so they get that.
        """
        coef = self.estimator_.coef_[..., : len(self._panel.columns)]
        if not _is_read_by_a_feature_selector():
            return coef
        every = np.zeros((*coef.shape[:-1], self._panel.p))
        every[..., self._panel.columns] = coef
        return every

    @property
    def covariate_coef_(self) -> pd.DataFrame:
        """A row for each numeric covariate, and for each level but the first of the others."""
        coef = np.atleast_2d(self.estimator_.coef_)[:, len(self._panel.columns) :]
        return pd.DataFrame(coef.T, indicator_names(self._model.training.covariates))

    @property
    def intercept_(self) -> np.ndarray:
        return self.estimator_.intercept_

    def _selector(self) -> PCSSelector:
        """One that knows what validation found out about X."""
        target = "classes" if is_classifier(self) else "numbers"
        options = self._screening_options()
        selector = PCSSelector(self.k, n_screen=self.n_screen, target=target, **options)
        for name in "n_features_in_", "feature_names_in_", "_label_columns":
            if hasattr(self, name):
                setattr(selector, name, getattr(self, name))
        return selector

    @property
    def _panel(self) -> Panel:
        return self._model.panel

    def _as_trained(self, y: Any, X: object) -> Any:
        """y in the order of X's rows, with its columns and its labels as they were in training."""
        y = in_row_order(y, X)
        responses = self._model.responses or []
        if isinstance(y, pd.DataFrame) and len(responses) > 1:
            y = y.rename(columns=str)
            if absent := [name for name in responses if name not in y]:
                raise InputError(f"y lacks the response {examples(absent)}. Add it.")
            return y[responses]
        return spelled_alike(np.asarray(y), self._model.training.y) if is_classifier(self) else y

    def _targets(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _response_names(self, y: object) -> list[str] | None:
        if isinstance(y, pd.Series) and y.name is not None:
            return [str(y.name)]
        return [str(name) for name in y.columns] if isinstance(y, pd.DataFrame) else None

    def _keep(self, model: Model) -> Self:
        self._model, self.estimator_ = model, model.second_stage
        self.n_features_in_, self.n_samples_ = model.panel.p, len(model.training.x)
        return self

    def _panel_values(self, panel: Panel, X: object) -> np.ndarray:
        x = panel_columns(panel, X, type(self).__name__)
        panel.check(x, sample_names(X, len(x)), self.missing)
        return x

    def _covariates(self, X: object, n: int, covariates: object) -> Traits:
        return covariates_of(X, n, covariates, categorical_names(self._model.training.covariates))

    def _columns(self, X: object, covariates: object) -> np.ndarray:
        check_is_fitted(self)
        X = as_pandas(X)
        x = self._panel_values(self._panel, X)
        known = self._covariates(X, len(x), covariates)
        return self._model.columns(x, known, sample_names(X, len(x)))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_")


class TwoStageRegressor(RegressorMixin, TwoStage):
    """A panel of `k` variables, then least squares for one or more responses.

    `estimator` replaces it with "ridge", or with any scikit-learn regressor. The other options are
    those of `PCSSelector`.
    """

    _kind = REGRESSOR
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

    _kind = CLASSIFIER
    score = TwoStage.score  # and not the mixin's

    @property
    def classes_(self) -> np.ndarray:
        return self.estimator_.classes_

    @available_if(lambda self: self.estimator is None or hasattr(self.estimator, "predict_proba"))
    def predict_proba(self, X: Any, covariates: Any = None) -> np.ndarray:
        columns = self._columns(X, covariates)
        return self.estimator_.predict_proba(columns)

    @available_if(lambda self: hasattr(self.estimator, "decision_function"))
    def decision_function(self, X: Any, covariates: Any = None) -> np.ndarray:
        columns = self._columns(X, covariates)
        return self.estimator_.decision_function(columns)

    def _targets(self, y: np.ndarray) -> np.ndarray:
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        return spelled_alike(y)


def _is_read_by_a_feature_selector() -> bool:
    """They read `coef_` itself or through a user's getter, and offer no other way to be told."""
    reader = sys._getframe(2)
    return any(
        frame is not None and frame.f_globals.get("__name__", "").startswith("sklearn.feature_sel")
        for frame in (reader, reader.f_back)
    )


@dataclass(eq=False, repr=False)
class TwoStageCox(TwoStage):
    """A panel of `k` variables, then Cox's model of proportional hazards, with Efron's ties.

    `y` is scikit-survival's structured array, a boolean event and then a time, or a data frame of
    those. `predict` gives a risk: the log of the hazard, over that of the training samples' mean.
    `estimator` may be "ridge", or one of scikit-survival's. The other options are those of
    `PCSSelector`, but the ranking is the predictive one by default.
    """

    _: KW_ONLY
    rank_by: str = PANEL_RANKING

    _kind = COX

    def fit(
        self, X: Any, y: Any, covariates: Any = None, *, groups: Any = None, kinship: Any = None
    ) -> Self:
        """Choose the panel for what it adds to the `covariates`, and fit on both."""
        return super().fit(X, _outcome(y, X), covariates, groups=groups, kinship=kinship)

    def predict_survival_function(
        self, X: Any, covariates: Any = None, *, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Each sample's chance of no event up to `times`: by default, the training events'."""
        risk = self.predict(X, covariates)
        return self._model.survival(risk, times).set_axis(sample_names(X, len(risk)))

    def score(  # type: ignore[override]
        self, X: Any, y: Any, *, covariates: Any = None
    ) -> float:
        """Harrell's concordance: the fraction of pairs whose order the risks have right."""
        risk, outcome = self.predict(X, covariates), _outcome(y, X)
        if len(risk) != len(outcome):
            raise InputError(f"X has {len(risk):,} samples and y has {len(outcome):,}.")
        pairs, wrong = discordance(outcome, risk)
        if not pairs.any():
            raise InputError("No event comes before another sample's time, so none can be ranked.")
        return float(1 - wrong.sum() / pairs.sum())

    def _as_trained(self, y: Any, X: object) -> np.ndarray:
        return _outcome(y, X)

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return y

    def _response_names(self, y: object) -> list[str]:
        return ["event", "time"]


def _outcome(y: Any, X: object) -> np.ndarray:
    return outcome_array(in_row_order(y, as_pandas(X)))


_ESTIMATORS = {own._kind: own for own in (TwoStageRegressor, TwoStageClassifier, TwoStageCox)}


def save_model(model: TwoStage, path: str | os.PathLike) -> None:
    """Write a fitted two-stage model, with the panel's training data so that it can be extended."""
    check_is_fitted(model)
    write_model(model._model, model.get_params(deep=False), path)


def load_model(path: str | os.PathLike) -> TwoStage:
    """Read what `save_model` or `pcs fit` wrote. No code in the file is run."""
    model, options = read_model(path)
    return _ESTIMATORS[model.kind](**options)._keep(model)
