"""What scikit-learn passes, as tables for the pairing that `screen` has.

Its own convention is position, and its splits leave row numbers in an index. So all that is
decided here is whether an index holds ids at all.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array

from pcs_jax.core.source import is_sparse
from pcs_jax.io import headers
from pcs_jax.io.foreign import localised
from pcs_jax.io.memory import flat_index, from_object
from pcs_jax.io.pairing.labels import is_row_numbers
from pcs_jax.io.pairing.links import CONVINCING
from pcs_jax.io.pairing.pair import pair
from pcs_jax.io.pairing.spellings import Spellings, match
from pcs_jax.io.study.relatedness import as_square
from pcs_jax.io.table import Table, is_default_index
from pcs_jax.notes import Notes
from pcs_jax.predictor.panel import Panel
from pcs_jax.settings import Settings, is_path

REORDERED = (
    "y was put in the order of X by its ids, but scikit-learn goes by position. The next step of a "
    "Pipeline would learn from the wrong rows, and the shuffle of permutation_test_score would be "
    "undone. To pair by ids, pass y.loc[X.index]. To pair by position, pass y.to_numpy()."
)


def x_table(X: Any, values: Any, y: Any, *others: Any) -> Table:
    """Make a table of X's validated `values`, with X's index and any columns of ids.

    If X has no ids, those of `y` name its samples, so that the `others` can be paired with it.
    """
    x, theirs = replace(from_object(values, "X"), rows=_index(X)), _index(y)
    indexes = (index for index in map(_index, (y, *others)) if index is not None)
    if any(not index.equals(x.rows) for index in indexes) and (ids := _id_columns(X)):
        x = replace(x, sheet=from_object(X[ids], "X"))
    if _ids(x) or theirs is None or theirs.dtype.kind in "iu" or is_row_numbers(theirs):
        return x
    return replace(x, rows=theirs) if theirs.is_unique and len(theirs) == x.shape[0] else x


def table_beside(x: Table, given: Any, values: Any, name: str, notes: Notes) -> Table:
    """Make a table of validated `values`, with the index of the `given` object if it holds ids."""
    table, index = from_object(values, name), _index(given)
    index = table.rows if index is None else index
    holds_ids = index is not None and _holds_ids(index, x, name, notes)
    if holds_ids and name == "y" and _is_in_another_order(index, x.row_names):
        notes.warnings.append(REORDERED)
    return replace(table, rows=index if holds_ids else None, orientation="fixed")


def covariates_beside(x: Table, covariates: Any, notes: Notes) -> Table:
    """Make a table of the covariates for X's rows.

    The sheet may list other samples too, as it does in a fold, and one row may serve several of X.
    """
    table = table_beside(x, covariates, covariates, "covariates", notes)
    ids, theirs = x.row_names, table.row_names
    is_sheet = _ids(x) and table.rows is not None and (len(theirs) > len(ids) or not ids.is_unique)
    if is_sheet and theirs.is_unique and ids.isin(theirs).all():
        return replace(table.take(theirs.get_indexer(ids)), rows=None)
    return table


def groups_beside(x: Table, X: Any, groups: Any, notes: Notes) -> Any:
    """Make a table of the groups, which may be the name of a column or index level of X."""
    if isinstance(groups, str) and isinstance(X, pd.DataFrame):
        if groups in X.columns:
            groups = X[groups].to_numpy()
        elif groups in X.index.names:
            groups = X.index.get_level_values(groups).to_numpy()
    if is_path(groups):
        return groups
    values = np.asarray(groups) if _index(groups) is not None else groups
    return table_beside(x, groups, values, "groups", notes)


def kinship_beside(X: Any, x: Table, kinship: Any) -> Any:
    """Make a table of the kinship. An array's row numbers are not ids, least of all in a fold."""
    if not isinstance(kinship, pd.DataFrame) or isinstance(X, pd.DataFrame):
        return kinship
    has_ids = x.rows is not None and kinship.index.dtype.kind not in "iu"
    return kinship if has_ids else as_square(from_object(kinship, "kinship")).source.read()


def rows_in_common(
    x: Table, others: dict[str, Table], sample_map: Any, notes: Notes
) -> dict[str, np.ndarray]:
    """For each input's role, its rows for the samples that all the inputs have."""
    inputs = pair(
        {"X": replace(x, orientation="fixed"), **others}, Settings(sample_map=sample_map), notes
    )
    return {role: paired.rows for role, paired in inputs.items()}


def with_ids_in_index(value: Any, data: Collection[str] = ()) -> Any:
    """Move a column of ids into a default index, unless `data` names that column."""
    value = as_pandas(value)
    ids = [name for name in _id_columns(value) if str(name) not in data]
    if ids and value.shape[1] > 1 and is_default_index(value.index):
        return value.set_index(ids[0])
    return value


def _index(value: Any) -> pd.Index | None:
    return flat_index(value.index) if isinstance(value, pd.Series | pd.DataFrame) else None


def _id_columns(value: Any) -> list[Any]:
    return [name for name in label_columns(value, None) if value[name].is_unique]


def _ids(x: Table) -> list[pd.Index]:
    columns = [] if x.sheet is None else [x.sheet.text(j) for j in range(x.sheet.shape[1])]
    return columns if x.rows is None or is_default_index(x.rows) else [x.rows, *columns]


def _holds_ids(index: pd.Index, x: Table, name: str, notes: Notes) -> bool:
    mine, ids, is_as_long = x.row_names, _ids(x), len(index) == x.shape[0]
    if index.equals(mine):
        return False
    if is_default_index(index):
        return is_as_long and mine.is_unique and bool(mine.isin(index).all())
    may_be_row_numbers = _are_bare_numbers(mine) or _are_bare_numbers(index)
    if ids and not (is_as_long and may_be_row_numbers):
        return True
    if any(_mostly_match(each, index) for each in ids):
        return True
    if x.rows is not None and is_as_long and (not is_default_index(mine) or _is_shuffled(index)):
        notes.warnings.append(
            f"The rows of X and {name} were paired by position, although the index of {name} "
            f"suggests another order. To pair by index, pass {name}.loc[X.index]; if not, pass "
            f"{name}.to_numpy()."
        )
    return False


def _is_in_another_order(index: pd.Index, mine: pd.Index) -> bool:
    """Whether two indexes of one length share a label that stands in another row of each."""
    if len(index) != len(mine) or is_default_index(index) or is_default_index(mine):
        return False  # pairing warns of a default index by itself
    return bool((index.isin(mine) & (index.astype(str) != mine.astype(str))).any())


def _are_bare_numbers(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.name is None


def _mostly_match(ids: pd.Index, others: pd.Index) -> bool:
    """Whether two indexes share enough values to be ids.

    Row numbers from two splits of one table share most of their values by chance.
    """
    mine, theirs = (
        index.astype(str).str.replace(r"^0+(?=\d)", "", regex=True) for index in (ids, others)
    )
    needed = CONVINCING if is_row_numbers(ids) or is_row_numbers(others) else 0.5
    return bool((match(Spellings(mine), Spellings(theirs)).rows >= 0).mean() > needed)


def _is_shuffled(index: pd.Index) -> bool:
    """Whether pairing by this index would reorder a frame that has the default index."""
    numbers, places = pd.to_numeric(index.astype(str), errors="coerce"), np.arange(len(index))
    are_rows = numbers.isin(places)
    return bool(are_rows.all() or (are_rows & (numbers != places)).mean() > 0.5)


def as_pandas(value: Any) -> Any:
    """Convert other libraries' frames to pandas, so that their names are treated alike.

    A mask, which scikit-learn would drop, becomes NaN. Short floats, which it refuses, are widened.
    """
    value = localised(value)
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "V" and np.can_cast(dtype, np.float32):
        return np.asarray(value, np.float32)
    if np.ma.is_masked(value):
        return value.astype(np.result_type(value.dtype, np.float32)).filled(np.nan)
    return value.to_pandas() if hasattr(value, "to_pandas") else value


def sample_names(X: object, n: int) -> pd.Index:
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n)


def panel_columns(panel: Panel, X: Any, owner: str) -> np.ndarray:
    """The panel's columns of X, as float64."""
    if isinstance(X, pd.DataFrame):
        X = X.iloc[:, panel.locate(X.columns, X.shape[1], owner)]
    else:
        X = check_array(X, accept_sparse=["csc", "csr"], ensure_all_finite=False)
        X = X[:, panel.locate(None, X.shape[1], owner)]
    X = X.toarray() if is_sparse(X) else X
    return check_array(X, dtype=np.float64, ensure_all_finite=False)


def label_columns(X: Any, groups: object) -> list[Any]:
    """The columns of X that are not variables: the groups, and those that hold ids."""
    if not isinstance(X, pd.DataFrame):
        return []
    headed = (X.iloc[:, j] for j in headers.id_columns(X.columns))
    names = [column.name for column in headed if column.dtype.kind != "f" and _is_id_column(column)]
    return [*names, groups] if isinstance(groups, str) and groups in X.columns else names


def _is_id_column(column: pd.Series) -> bool:
    return headers.key(column.name) in headers.SAMPLE or column.nunique() > len(column) / 2


def blanked(X: Any, names: list[Any]) -> Any:
    """Fill some columns with a constant. A screen sets them aside, and no position shifts."""
    if not names or not isinstance(X, pd.DataFrame):
        return X
    X = X.copy(deep=False)
    for name in X.columns.intersection(names):
        X[name] = np.int8(0)
    return X
