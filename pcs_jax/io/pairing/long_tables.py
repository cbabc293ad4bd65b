"""Recognising a table with a row for each sample and variable, which must not pass for wide."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.pairing.labels import is_row_numbers
from pcs_jax.io.paths import WORKBOOKS, ending, file_and_member
from pcs_jax.io.table import Table
from pcs_jax.lazy import pd
from pcs_jax.settings import is_path

_WIDEST = 40  # columns
_MOST_MEASUREMENTS, _MOST_IF_UNHEADED = 8, 2  # columns that differ from row to row
_FEWEST_IF_UNHEADED = 5  # variables
_FULL, _ONCE = 0.3, 0.9  # the least fractions of all pairs that occur, and of rows that are new
_VARIABLES = (headers.VARIABLE - {"id", "ids", "pid", "name"}) | headers.ANALYTE
_VALUES = ("npx", "value", "intensity", "abundance", "expression", "concentration", "count", "ct")


class Column(NamedTuple):
    name: str
    codes: np.ndarray  # one for each different cell
    is_text: bool

    @property
    def levels(self) -> int:
        return int(self.codes.max()) + 1

    def pairs_with(self, other: "Column") -> int:
        return len(pd.unique(self.codes * other.levels + other.codes))

    def follows(self, other: "Column") -> bool:
        return self.pairs_with(other) == other.levels


def refuse_long(table: Table, given: object, picked: Sequence[str], *, is_x: bool) -> None:
    """Refuse a table in long form.

    Only X can be judged by its shape alone, since the others may well list each subject's visits.
    """
    if table.columns is None or table.shape[1] > _WIDEST or table.orientation == "fixed":
        return
    has_labels = table.rows is not None and table.rows.is_unique
    if has_labels and not is_row_numbers(table.row_names):  # each row is a sample of its own
        return
    worded = set(table.worded_columns())
    columns = [
        _column(name, table.text(j) if j in worded else table.values(j), is_text=j in worded)
        for j, name in enumerate(table.columns)
    ]
    if table.rows is not None and table.rows.name and not table.rows.is_unique:
        columns.insert(0, _column(table.rows.name, table.rows, is_text=True))
    if any(
        headers.key(column.name) in headers.SAMPLE and column.levels == len(column.codes)
        for column in columns
    ):
        return
    recurring = [column for column in columns if 1 < column.levels <= table.shape[0] / 2]
    samples = [
        column
        for column in recurring
        if (is_x and column.is_text) or headers.names_ids(column.name)
    ]
    samples.sort(
        key=lambda column: (headers.key(column.name) not in headers.SAMPLE, _is_headed(column))
    )
    variables = [column for column in recurring if _is_headed(column) or (is_x and column.is_text)]
    variables = [column for column in variables if column.name not in picked]
    variables.sort(key=lambda column: (not _is_headed(column), -column.levels))
    for sample, variable in itertools.product(samples, variables):
        if sample is not variable and (value := _value(sample, variable, columns, picked)):
            kept = [
                column for column in columns if column.name in picked and column.follows(sample)
            ]
            raise _refusal(table, given, [sample, *kept], variable, value)


def _column(name: object, cells: pd.Index | np.ndarray, *, is_text: bool) -> Column:
    return Column(str(name), pd.factorize(cells, use_na_sentinel=False)[0], is_text)


def _is_headed(variable: Column) -> bool:
    return headers.key(variable.name) in _VARIABLES


def _value(
    sample: Column, variable: Column, columns: list[Column], picked: Sequence[str]
) -> Column | None:
    """The column of measurements, if two columns are crossed like a long table's keys."""
    pairs = sample.pairs_with(variable)
    if pairs < max(_FULL * sample.levels * variable.levels, _ONCE * len(sample.codes)):
        return None
    measured = [
        column
        for column in columns
        if not column.is_text and not column.follows(sample) and not column.follows(variable)
    ]
    if _is_headed(variable):
        is_long = len(measured) <= _MOST_MEASUREMENTS
    else:  # a response that is measured with the others shows that the rows are visits
        is_long = len(measured) <= _MOST_IF_UNHEADED and variable.levels >= _FEWEST_IF_UNHEADED
        is_long = is_long and not any(column.name in picked for column in measured)
    if not is_long or not measured:
        return None
    return max(measured, key=lambda column: (headers.key(column.name) in _VALUES, column.levels))


def _refusal(
    table: Table, given: object, index: list[Column], variable: Column, value: Column
) -> InputError:
    frame, saving = f"{table.name}.reset_index()", ""
    if is_path(given):
        path, sheet = file_and_member(given)
        frame, saving = _reading(path, sheet), ".to_csv('wide.csv')"
    names = list(dict.fromkeys(column.name for column in index))
    return InputError(
        f"{table.name} is a long table, with a row for each {index[0].name} and {variable.name}. "
        f"Make it wide with pandas: {frame}.pivot_table(index={names!r}, "
        f"columns={variable.name!r}, values={value.name!r}){saving}"
    )


def _reading(path: Path, sheet: str | None) -> str:
    if ending(path) in WORKBOOKS:
        return f"pd.read_excel({str(path)!r}, {sheet or 0!r})"
    if ending(path) in (".parquet", ".pq"):
        return f"pd.read_parquet({str(path)!r})"
    return f"pd.read_csv({str(path)!r}, sep=None, engine='python')"
