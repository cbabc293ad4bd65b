"""The first stage, as a scikit-learn feature selector."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from pcs_jax.errors import check_choice, check_integer
from pcs_jax.predictor.frames import as_pandas, in_row_order
from pcs_jax.predictor.related import Related, draw_rows, split_off_groups
from pcs_jax.screening.run import screen
from pcs_jax.study.traits import spelled_alike

_MOST_INTEGER_CLASSES = 10


class PCSSelector(SelectorMixin, BaseEstimator):
    """Keep the `k` variables that Predictive Correlation Screening ranks best.

    Args:
        k: How many variables to keep.
        n_screen: Screen on only this many rows, drawn at random, stratified by class and in
            whole groups.
        target: "numbers", "classes", or "auto", which takes text, categoricals and integers
            with at most 10 values for classes.
        seed: For the draw of rows.
        delta, shrinkage, rank_by, statistic, missing, device: As in `screen`.

    Attributes:
        result_: The `ScreenResult`.
        screened_rows_: The rows that it used.
    """

    def __init__(
        self,
        k: int = 10,
        *,
        n_screen: int | None = None,
        target: str = "auto",
        delta: int = 1,
        shrinkage: float = 0.0,
        rank_by: str = "rho",
        statistic: str = "degree",
        missing: str = "impute",
        seed: int = 0,
        device: str | None = None,
    ) -> None:
        self.k = k
        self.n_screen = n_screen
        self.target = target
        self.delta = delta
        self.shrinkage = shrinkage
        self.rank_by = rank_by
        self.statistic = statistic
        self.missing = missing
        self.seed = seed
        self.device = device

    def fit(
        self, X: Any, y: Any, covariates: Any = None, *, groups: Any = None, kinship: Any = None
    ) -> Self:
        """`covariates`, `groups` and `kinship` are those of `screen`."""
        options = self.get_params()
        check_integer("k", k := options.pop("k"), 1)
        check_integer("seed", self.seed, 0)
        check_choice("target", target := options.pop("target"), ("auto", "numbers", "classes"))
        n_screen = options.pop("n_screen")
        (X, groups), y = split_off_groups(as_pandas(X), groups), as_pandas(y)
        given = X
        labelled = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
        covariates = None if covariates is None else pd.DataFrame(in_row_order(covariates, X))
        X, y = validated(self, X, in_row_order(y, X))
        related = Related.of(given, len(y), groups, kinship)
        if target == "auto":
            few = y.ndim == 1 and y.dtype.kind in "iu" and len(set(y)) <= _MOST_INTEGER_CLASSES
            labelled |= few and 2 * len(set(y)) <= len(y)
        rows = self.screened_rows_ = draw_rows(y, n_screen, self.seed, related.groups)
        if len(rows) < len(y):
            X, y = X[rows], y[rows]
        if target == "classes" or (target == "auto" and labelled):
            y = pd.Categorical(spelled_alike(y))
        if hasattr(self, "feature_names_in_") and isinstance(X, np.ndarray):
            X = pd.DataFrame(X, columns=self.feature_names_in_, copy=False)
        if covariates is not None:
            covariates = covariates.iloc[rows].reset_index(drop=True)
        self.result_ = screen(
            X, y, top_k=k, covariates=covariates, **related.among(rows), **options
        )
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        chosen = self.result_.selected
        if len(self.result_.variables) < self.n_features_in_:  # columns of ids were left out
            chosen = pd.Index(self.feature_names_in_).get_indexer(self.result_.variables[chosen])
        return np.isin(np.arange(self.n_features_in_), chosen)

    def __sklearn_tags__(self) -> Any:
        tags = screening_tags(super().__sklearn_tags__(), self.missing)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def screening_tags(tags: Any, missing: str) -> Any:
    tags.target_tags.required = tags.input_tags.sparse = True
    tags.input_tags.allow_nan = missing == "impute"
    return tags


def validated(estimator: Any, X: Any, y: Any) -> tuple[Any, np.ndarray]:
    """scikit-learn's checks, less its scan of X: `screen` finds bad values, and names them."""
    return validate_data(
        estimator, X, y, accept_sparse=["csc", "csr"], ensure_all_finite=False,
        ensure_min_samples=3, multi_output=True,
    )  # fmt: skip
