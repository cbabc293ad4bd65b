"""The first stage, as a scikit-learn feature selector."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from pcs_jax.errors import check_choice, check_integer
from pcs_jax.estimators.base import ScreeningEstimator
from pcs_jax.estimators.frames import as_frame, as_pandas, blanked, covariates_of, relatedness
from pcs_jax.inference.options import Options
from pcs_jax.io.source import Source
from pcs_jax.io.study.relatedness import Relatedness
from pcs_jax.io.study.survival import is_structured, outcome_array, structured
from pcs_jax.io.study.values import Traits, spelled_alike
from pcs_jax.io.table import Table, is_default_index
from pcs_jax.notes import Notes
from pcs_jax.predictor.evaluate import draw_rows, evaluate
from pcs_jax.predictor.protocol import TARGETS, Protocol
from pcs_jax.predictor.second_stage import CLASSIFIER, COX, REGRESSOR
from pcs_jax.predictor.targets import are_class_numbers
from pcs_jax.selection.screen import screen

DEFAULT_K = 10
_NO_SKILL = (
    "k='auto' found no skill: no panel predicts clearly better than none. The {k} kept may be "
    "noise, so do not rely on them. evaluation_ has the figures."
)

_NEXT_STEP = (
    "The index of y is in another order than that of X. The selector pairs them by index, but the "
    "next step of a Pipeline pairs them by position, and its model will be useless. Pass "
    "y.loc[X.index]."
)


@dataclass(frozen=True, eq=False)
class Training:
    """What `fit` was given, checked and in one order."""

    X: Any
    y: np.ndarray
    kind: str  # of the model
    related: Relatedness
    covariates: Traits

    def arguments(self, rows: np.ndarray, names: np.ndarray | None) -> dict[str, Any]:
        """Some of the rows, as arguments of `screen`."""
        X, y = self.X, self.y
        if len(rows) < len(y):
            X, y = X[rows], y[rows]
        if names is not None and isinstance(X, np.ndarray):
            X = Table("X", Source(X), columns=pd.Index(names), orientation="fixed")  # with no ids
        if self.kind == COX:
            y = structured(y)
        related = self.related.take(rows)
        return {
            "X": X,
            "Y": pd.Categorical(spelled_alike(y)) if self.kind == CLASSIFIER else y,
            "covariates": as_frame(self.covariates.take(rows)),
            "groups": related.groups,
            "kinship": related.kinship,
        }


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
    target: str = Protocol.target

    def fit(
        self, X: Any, y: Any, covariates: Any = None, *, groups: Any = None, kinship: Any = None
    ) -> Self:
        """`covariates`, `groups` and `kinship` are those of `screen`."""
        X, y = as_pandas(X), as_pandas(y)
        is_categorical = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
        is_survival = is_structured(y)
        values, y = self._validated(X, outcome_array(y) if is_survival else y, groups)
        check_choice("target", self.target, TARGETS)
        classes = self.target == "classes"
        if self.target == "auto":
            classes = is_categorical or are_class_numbers(y)
        related = relatedness(X, len(y), groups, kinship)
        kind = COX if is_survival else CLASSIFIER if classes else REGRESSOR
        return self._screen(
            Training(values, y, kind, related, covariates_of(X, len(y), covariates))
        )

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """`fit`, and then `transform`."""
        transformed = super().fit_transform(X, y, **fit_params)
        if isinstance(X, pd.DataFrame) and isinstance(y, pd.Series | pd.DataFrame):
            is_in_another_order = not X.index.equals(y.index) and X.index.isin(y.index).all()
            if is_in_another_order and not is_default_index(X.index):
                Notes(warnings=[_NEXT_STEP]).emit()
        return transformed

    def transform(self, X: Any) -> Any:  # type: ignore[misc, override]
        """The chosen columns. Those of ids and of groups need not be in X."""
        check_is_fitted(self)
        X = as_pandas(X) if np.ma.is_masked(X) else X
        if self._label_columns:
            X = self._with_label_columns(as_pandas(X))
        return SelectorMixin.transform(self, X)

    def _with_label_columns(self, X: Any) -> Any:
        names = pd.Index(getattr(self, "feature_names_in_", ()))
        variables = names.drop(self._label_columns, errors="ignore")
        if not isinstance(X, pd.DataFrame) and np.shape(X)[1:] == variables.shape:
            X = pd.DataFrame(X, columns=variables)
        if isinstance(X, pd.DataFrame) and X.columns.equals(variables):
            X = X.reindex(columns=names)
        return blanked(X, self._label_columns)

    def _screen(self, data: Training, estimator: object = None) -> Self:
        """`estimator` is the second stage for which k="auto" chooses."""
        options, k, n_screen = self._screening_options(), self.k, self.n_screen
        check_integer("seed", self.seed, 0)
        names = getattr(self, "feature_names_in_", None)
        if isinstance(k, str) and k == "auto":
            self.evaluation_ = evaluate(
                **data.arguments(np.arange(len(data.y)), names),
                **options,
                n_screen=n_screen,
                estimator=estimator,
                target="classes" if data.kind == CLASSIFIER else "numbers",
            )
            k = self.evaluation_.k
            if not self.evaluation_.has_skill:
                Notes(warnings=[_NO_SKILL.format(k=k)]).emit()
        else:
            ranking = Options(
                delta=self.delta,
                shrinkage=self.shrinkage,
                rank_by=self.rank_by,
                use_scales=self.use_scales,
                statistic=self.statistic,
            )
            Notes(warnings=ranking.idle_in_ranking()).emit()
        k = check_integer("k", k, 1)
        self.screened_rows_ = draw_rows(data.y, n_screen, self.seed, data.related.groups)
        self.result_ = screen(**data.arguments(self.screened_rows_, names), top_k=k, **options)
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
