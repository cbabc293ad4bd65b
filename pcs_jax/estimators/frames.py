"""The estimators' inputs as pandas objects, with y, groups and kinship in the order of X."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.memory import from_object
from pcs_jax.io.source import is_sparse
from pcs_jax.io.study.load import load_relatedness
from pcs_jax.io.study.relatedness import Relatedness, as_square
from pcs_jax.io.study.values import Traits, as_traits
from pcs_jax.io.table import is_default_index
from pcs_jax.notes import Notes, count
from pcs_jax.predictor.covariates import no_covariates
from pcs_jax.predictor.panel import Panel


def as_pandas(value: Any) -> Any:
    """Polars and Arrow objects become pandas ones, so that their names count alike. A mask,
    which scikit-learn would drop, becomes NaN."""
    if np.ma.is_masked(value):
        return value.astype(np.result_type(value.dtype, np.float32)).filled(np.nan)
    return value.to_pandas() if hasattr(value, "to_pandas") else value


def in_row_order(values: Any, X: object) -> Any:
    """`values` by X's ids, if both have the same ones. A default index in X holds no ids."""
    values = as_pandas(values)
    if not (isinstance(values, pd.Series | pd.DataFrame) and isinstance(X, pd.DataFrame)):
        return values
    ids, theirs = X.index, values.index
    if ids.equals(theirs) or len(ids) != len(theirs):
        return values
    comparable = ids.is_unique and theirs.is_unique and ids.nlevels == theirs.nlevels
    at = theirs.get_indexer(ids) if comparable else np.full(len(ids), -1)
    if (at >= 0).all() and not is_default_index(ids):
        return values.iloc[at]
    if ids.dtype.kind == theirs.dtype.kind == "O":
        raise InputError("X and y have different sample ids. Give both the same samples.")
    displaced = (at >= 0) & (at != np.arange(len(at)))
    is_mostly_displaced = displaced.mean() > 0.5 and not is_default_index(theirs)
    if is_mostly_displaced or (at >= 0).all():
        warning = (
            "The rows of X and y were paired by position, although the index of y suggests "
            "another order. To pair by index, pass y.loc[X.index]; if not, pass y.to_numpy()."
        )
        Notes(warnings=[warning]).emit()
    return values


def sample_names(X: object, n: int) -> pd.Index:
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n)


def panel_columns(panel: Panel, X: Any, owner: str) -> np.ndarray:
    """Those of X, as float64."""
    if isinstance(X, pd.DataFrame):
        X = X.iloc[:, panel.locate(X.columns, X.shape[1], owner)]
    else:
        X = check_array(X, accept_sparse=["csc", "csr"], ensure_all_finite=False)
        X = X[:, panel.locate(None, X.shape[1], owner)]
    X = X.toarray() if is_sparse(X) else X
    return check_array(X, dtype=np.float64, ensure_all_finite=False)


def covariates_of(X: object, n: int, covariates: Any, categorical: Sequence[str] = ()) -> Traits:
    """Of the `n` rows of X, with which they are paired as y is."""
    if covariates is None:
        return no_covariates(n)
    table = from_object(in_row_order(_own_rows(as_pandas(covariates), X), X), "covariates")
    if table.shape[0] != n:
        raise InputError(
            f"X has {count(n, 'sample')} and covariates has {table.shape[0]:,}. Give each sample a "
            "row, under its id."
        )
    return Traits.join([as_traits(table, categorical)], n)


def _own_rows(sheet: Any, X: object) -> Any:
    """Those of X's samples, from a `sheet` that lists others too."""
    if not (isinstance(sheet, pd.Series | pd.DataFrame) and isinstance(X, pd.DataFrame)):
        return sheet
    have_ids = not (is_default_index(X.index) or is_default_index(sheet.index))
    if have_ids and sheet.index.is_unique and sheet.index.nlevels == X.index.nlevels:
        return sheet.loc[X.index] if X.index.isin(sheet.index).all() else sheet
    return sheet


def as_frame(covariates: Traits) -> pd.DataFrame | None:
    """The way back, for `screen`."""
    if not covariates.width:
        return None
    frame = pd.DataFrame(covariates.values)
    for j, levels in covariates.labels.items():
        frame[j] = pd.Categorical.from_codes(frame[j].fillna(-1).astype(int), levels)
    return frame.set_axis(covariates.names, axis=1)


def named_groups(X: Any, groups: object) -> object:
    """The labels, where `groups` names a column or an index level of X."""
    if isinstance(groups, str) and isinstance(X, pd.DataFrame):
        if groups in X.columns:
            return X[groups].to_numpy()
        if groups in X.index.names:
            return X.index.get_level_values(groups).to_numpy()
    return groups


def label_columns(X: Any, groups: object) -> list[Any]:
    """Those of X that are not variables: the groups, and whole numbers or words headed as ids."""
    if not isinstance(X, pd.DataFrame):
        return []
    headed = (X.iloc[:, j] for j in headers.id_columns(X.columns))
    names = [own.name for own in headed if own.dtype.kind != "f" and _holds_ids(own)]
    return [*names, groups] if isinstance(groups, str) and groups in X.columns else names


def _holds_ids(column: pd.Series) -> bool:
    return headers.key(column.name) in headers.SAMPLE or column.nunique() > len(column) / 2


def blanked(X: Any, names: list[Any]) -> Any:
    """With constants in these columns. A screen sets those aside, and no position shifts."""
    if not names or not isinstance(X, pd.DataFrame):
        return X
    X = X.copy(deep=False)
    for name in X.columns.intersection(names):
        X[name] = np.int8(0)
    return X


def relatedness(X: object, n: int, groups: object, kinship: object) -> Relatedness:
    """Of the `n` rows of X. Groups are paired with them as y is."""
    labels = in_row_order(named_groups(X, groups), X)
    if isinstance(labels, pd.Series | pd.DataFrame):
        labels = labels.to_numpy()
    if isinstance(kinship, pd.DataFrame) and not isinstance(X, pd.DataFrame):
        # An array's row numbers are not ids, least of all in a fold.
        kinship = as_square(from_object(kinship, "kinship")).source.read()
    return load_relatedness(sample_names(X, n), labels, kinship)
