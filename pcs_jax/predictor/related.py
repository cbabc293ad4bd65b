"""The estimators' groups and kinship: brought into X's order, and kept whole in a draw of rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.data.notes import Notes
from pcs_jax.errors import InputError, check_integer
from pcs_jax.predictor.frames import in_row_order
from pcs_jax.study.inputs import Inputs
from pcs_jax.study.load import load_study


@dataclass(frozen=True, eq=False)
class Related:
    """As a `Study` has them."""

    groups: np.ndarray | None = None
    kinship: np.ndarray | str | None = None

    @classmethod
    def of(cls, X: Any, n: int, groups: Any, kinship: Any) -> "Related":
        if groups is None and kinship is None:
            return cls()
        groups = in_row_order(groups, X)
        groups = groups.to_numpy() if isinstance(groups, pd.Series | pd.DataFrame) else groups
        samples = pd.DataFrame(
            {"placeholder": np.full(n, 0.5)}, X.index if isinstance(X, pd.DataFrame) else None
        )
        inputs = Inputs(samples, np.arange(n), groups=groups, kinship=kinship, missing="error")
        study = load_study(inputs, Notes())
        if study.n < n:
            raise InputError(f"groups has labels for {study.n} of {n} samples. Give each one.")
        return cls(study.groups, study.kinship)

    def among(self, rows: np.ndarray) -> dict[str, Any]:
        """As arguments of `screen`."""
        kinship = self.kinship
        return {
            "groups": None if self.groups is None else self.groups[rows],
            "kinship": kinship[np.ix_(rows, rows)] if isinstance(kinship, np.ndarray) else kinship,
        }


def split_off_groups(X: Any, groups: Any) -> tuple[Any, Any]:
    """X and the labels, where `groups` names a column or an index level of X."""
    if not (isinstance(groups, str) and isinstance(X, pd.DataFrame)):
        return X, groups
    if groups in X.columns:
        return X.drop(columns=groups), X[groups].to_numpy()
    return X, X.index.get_level_values(groups).to_numpy() if groups in X.index.names else groups


def draw_rows(
    y: np.ndarray, n_screen: int | None, seed: int, groups: np.ndarray | None = None
) -> np.ndarray:
    """A random subset in which every class, if there are classes, keeps its share.

    With `groups` it is whole groups, as many as `n_screen` rows can hold.
    """
    if n_screen is None:
        return np.arange(len(y))
    check_integer("n_screen", n_screen, 3)
    if n_screen > len(y):
        raise InputError(f"n_screen = {n_screen}, but there are only {len(y)} samples. Lower it.")
    groups = np.arange(len(y)) if groups is None else groups
    _, firsts, groups, sizes = np.unique(groups, True, True, True)
    order = np.random.default_rng(seed).permutation(len(firsts))
    labels = pd.Series(y.reshape(len(y), -1)[firsts[order], 0])
    if labels.nunique() <= n_screen / sizes.mean() // 2:
        classes = labels.groupby(labels, dropna=False)
        order = order[np.argsort(classes.cumcount() / classes.transform("size"), kind="stable")]
    drawn, room = [], n_screen
    for group in order:
        if sizes[group] <= room:
            drawn.append(group)
            room -= sizes[group]
    if len(drawn) < min(3, len(order)):
        raise InputError(f"n_screen = {n_screen} holds only {len(drawn)} whole groups. Raise it.")
    return np.flatnonzero(np.isin(groups, drawn))
