"""The first stage, as a scikit-learn feature selector."""

from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from pcs_jax import api
from pcs_jax.advice.remarks import idle_options
from pcs_jax.errors import check_integer
from pcs_jax.estimators.base import ScreeningEstimator, Training
from pcs_jax.estimators.frames import REORDERED, as_pandas, blanked, with_ids_in_index
from pcs_jax.io.study.survival import is_structured, outcome_array
from pcs_jax.io.table import is_default_index
from pcs_jax.notes import Notes
from pcs_jax.predictor.evaluate import cross_validate, draw_samples
from pcs_jax.predictor.outcomes import CLASSES, NUMBERS, SURVIVAL
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.predictor.outcomes.classes import are_class_numbers
from pcs_jax.predictor.panel import named_columns
from pcs_jax.screening.find import find_variables
from pcs_jax.settings import Settings

DEFAULT_K = 10
_NO_SKILL = (
    "k='auto' found no skill: no panel predicts clearly better than none. The {k} kept may be "
    "noise, so do not rely on them. evaluation_ has the figures."
)


@dataclass(eq=False, repr=False)
class PCSSelector(SelectorMixin, ScreeningEstimator):
    """Keep the `k` variables that Predictive Correlation Screening ranks best.

    Args:
        k: How many variables to keep, or "auto" for what `evaluate` suggests.
        n_screen: Screen on only this many rows, drawn at random, stratified by class and in
            whole groups.
        target: "numbers", "classes", or "auto", which takes text, categoricals and integers
            with at most 10 values for classes.
        seed: For the draw of rows.
        delta, shrinkage, rank_by, use_scales, statistic, transform, min_count, equal_var, missing,
        device: As in `screen`.

    Attributes:
        result_: The `ScreenResult`.
        screened_rows_: The rows that it used.
        evaluation_: With k="auto", the `Evaluation`.
    """

    k: int | str = DEFAULT_K
    _: KW_ONLY
    n_screen: int | None = None
    target: str = Settings.target

    _headers = None  # those of the frame that it was fitted on, if they were not text

    def fit(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
        groups: Any = None,
        kinship: Any = None,
        sample_map: Any = None,
    ) -> Self:
        """Screen X against y. The other arguments are as in `screen`."""
        X, y = as_pandas(X), with_ids_in_index(y)
        values, targets = self._validated(X, outcome_array(y) if is_structured(y) else y, groups)
        outcome = self._outcome(y, targets)
        # scikit-learn keeps a frame's names only if they are text.
        is_numbered = isinstance(X, pd.DataFrame) and not hasattr(self, "feature_names_in_")
        self._headers = X.columns if is_numbered and not is_default_index(X.columns) else None
        return self._screen(
            self._load(X, values, y, targets, outcome, covariates, groups, kinship, sample_map)
        )

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Screen X against y, and return the chosen columns of X."""
        transformed = super().fit_transform(X, y, **fit_params)
        if self._moved_rows_in_silence:
            Notes(warnings=[REORDERED]).emit()
        return transformed

    def transform(self, X: Any) -> Any:  # type: ignore[misc, override]
        """Return the chosen columns of X. Columns of ids and of groups need not be in X."""
        check_is_fitted(self)
        X = as_pandas(X)
        if self._headers is not None and isinstance(X, pd.DataFrame):
            X = self._in_trained_order(X, self._headers)
        if self._label_columns:
            X = self._with_label_columns(X)
        return SelectorMixin.transform(self, X)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the chosen columns."""
        check_is_fitted(self)
        if input_features is None and self._headers is not None:
            return self._headers.astype(str).to_numpy(object)[self.get_support()]
        return super().get_feature_names_out(input_features)

    @staticmethod
    def _in_trained_order(X: pd.DataFrame, trained: pd.Index) -> pd.DataFrame:
        if X.columns.equals(trained) or (
            is_default_index(X.columns) and not trained.isin(X.columns).all()
        ):
            return X
        at = named_columns(X.columns, list(trained.astype(str)))
        return X.iloc[:, at].set_axis(trained, axis=1)

    def _with_label_columns(self, X: Any) -> Any:
        names = pd.Index(getattr(self, "feature_names_in_", ()))
        variables = names.drop(self._label_columns, errors="ignore")
        if not isinstance(X, pd.DataFrame) and np.shape(X)[1:] == variables.shape:
            X = pd.DataFrame(X, columns=variables)
        if isinstance(X, pd.DataFrame) and X.columns.equals(variables):
            X = X.reindex(columns=names)
        return blanked(X, self._label_columns)

    def _outcome(self, y: Any, targets: np.ndarray) -> Outcome:
        if is_structured(y):
            return SURVIVAL
        is_categorical = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
        looks_like_classes = is_categorical or are_class_numbers(targets)
        are_classes = looks_like_classes if self.target == "auto" else self.target == "classes"
        return CLASSES if are_classes else NUMBERS

    def _screen(self, training: Training) -> Self:
        (study, hardware, settings, notes), k = training, self.k
        cautions = idle_options(settings)
        if isinstance(k, str) and k == "auto":
            as_read = vars(settings) | {"target": "classes" if study.y.labels else "numbers"}
            protocol = Settings.of(api.evaluate, as_read)
            self.evaluation_ = cross_validate(study, hardware, protocol, deepcopy(notes))
            k, cautions = self.evaluation_.k, list(self.evaluation_.warnings)
            if not self.evaluation_.has_skill:
                cautions.append(_NO_SKILL.format(k=k))
        settings = replace(settings, top_k=check_integer("k", k, 1))
        screened = draw_samples(study, settings.n_screen, settings.seed)
        _, self.result_ = find_variables(screened, hardware, settings, notes)
        self.screened_rows_ = screened.rows["X"]
        are_moved = not np.array_equal(study.rows["X"], study.rows["Y"])
        self._moved_rows_in_silence = are_moved and REORDERED not in notes.warnings
        Notes(warnings=list(dict.fromkeys([*cautions, *notes.warnings]))).emit()
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        chosen = self.result_.selected
        if len(self.result_.variables) < self.n_features_in_:  # a counter's totals were left out
            chosen = pd.Index(self.feature_names_in_).get_indexer(self.result_.variables[chosen])
        return np.isin(np.arange(self.n_features_in_), chosen)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
