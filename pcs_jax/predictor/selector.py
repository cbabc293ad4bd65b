"""The first stage, as a scikit-learn feature selector."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from pcs_jax.errors import check_choice, check_integer
from pcs_jax.predictor.evaluate import evaluate
from pcs_jax.predictor.frames import as_pandas, in_row_order
from pcs_jax.predictor.related import Related, draw_rows, split_off_groups
from pcs_jax.predictor.targets import TARGETS, are_class_numbers
from pcs_jax.screening.run import screen
from pcs_jax.study.traits import spelled_alike


@dataclass(frozen=True, eq=False)
class Training:
    """What `fit` was given, checked and in one order."""

    X: Any
    y: np.ndarray
    classes: bool
    related: Related
    covariates: pd.DataFrame | None = None

    def arguments(self, rows: np.ndarray, names: np.ndarray | None) -> dict[str, Any]:
        """Some of the rows, as arguments of `screen`."""
        X, y = (self.X, self.y) if len(rows) == len(self.y) else (self.X[rows], self.y[rows])
        if names is not None and isinstance(X, np.ndarray):
            X = pd.DataFrame(X, columns=names, copy=False)
        covariates = self.covariates
        return {
            "X": X,
            "Y": pd.Categorical(spelled_alike(y)) if self.classes else y,
            "covariates": None
            if covariates is None
            else covariates.iloc[rows].reset_index(drop=True),
            **self.related.among(rows),
        }


class PCSSelector(SelectorMixin, BaseEstimator):
    """Keep the `k` variables that Predictive Correlation Screening ranks best.

    Args:
        k: How many variables to keep, or "auto" for what `evaluate` suggests.
        n_screen: Screen on only this many rows, drawn at random, stratified by class and in
            whole groups.
        target: "numbers", "classes", or "auto", which takes text, categoricals and integers
            with at most 10 values for classes.
        seed: For the draw of rows.
        delta, shrinkage, rank_by, use_scales, statistic, missing, device: As in `screen`.

    Attributes:
        result_: The `ScreenResult`.
        screened_rows_: The rows that it used.
        evaluation_: With k="auto", the `Evaluation`.
    """

    def __init__(
        self,
        k: int | str = 10,
        *,
        n_screen: int | None = None,
        target: str = "auto",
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
        self.target = target
        self.delta = delta
        self.shrinkage = shrinkage
        self.rank_by = rank_by
        self.use_scales = use_scales
        self.statistic = statistic
        self.missing = missing
        self.seed = seed
        self.device = device

    def fit(
        self, X: Any, y: Any, covariates: Any = None, *, groups: Any = None, kinship: Any = None
    ) -> Self:
        """`covariates`, `groups` and `kinship` are those of `screen`."""
        (X, groups), y = split_off_groups(as_pandas(X), groups), as_pandas(y)
        is_categorical = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
        if covariates is not None:
            covariates = pd.DataFrame(in_row_order(covariates, X)).reset_index(drop=True)
        values, y = validated(self, X, in_row_order(y, X))
        check_choice("target", self.target, TARGETS)
        classes = self.target == "classes"
        if self.target == "auto":
            classes = is_categorical or are_class_numbers(y)
        related = Related.of(X, len(y), groups, kinship)
        return self._screen(Training(values, y, classes, related, covariates))

    def _screen(self, data: Training, estimator: Any = None) -> Self:
        """`estimator` is the second stage for which k="auto" chooses."""
        options = self.get_params()
        k, n_screen, _ = (options.pop(name) for name in ("k", "n_screen", "target"))
        check_integer("seed", self.seed, 0)
        names = getattr(self, "feature_names_in_", None)
        if isinstance(k, str) and k == "auto":
            self.evaluation_ = evaluate(
                **data.arguments(np.arange(len(data.y)), names),
                **options,
                n_screen=n_screen,
                estimator=estimator,
                target="classes" if data.classes else "numbers",
            )
            k = self.evaluation_.k
        check_integer("k", k, 1)
        self.screened_rows_ = draw_rows(data.y, n_screen, self.seed, data.related.groups)
        self.result_ = screen(**data.arguments(self.screened_rows_, names), top_k=k, **options)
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
        estimator,
        X,
        y,
        accept_sparse=["csc", "csr"],
        ensure_all_finite=False,
        ensure_min_samples=3,
        multi_output=True,
    )
