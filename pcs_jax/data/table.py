"""One input, with whatever labels came with it."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pcs_jax.data.source import Source


@dataclass(frozen=True, eq=False)
class Table:
    """Once oriented, rows are samples and columns are variables."""

    name: str
    source: Source
    rows: pd.Index | None = None
    columns: pd.Index | None = None
    # Whether samples are in rows: the format says so, it is the convention, or nobody knows.
    orientation: Literal["fixed", "usual", "unknown"] = "usual"
    words: pd.DataFrame | None = None  # row, column, text: cells that are NaN because they are text
    sheet: "Table | None" = None  # what the file says about its samples
    loci: pd.DataFrame | None = None  # each column's chromosome and position
    key: pd.Index | None = None  # the first column as text, if those integers might be ids
    flipped: bool = False  # rows and columns are the other way round in the file

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def row_names(self) -> pd.Index:
        return pd.RangeIndex(self.shape[0]) if self.rows is None else self.rows

    @property
    def column_names(self) -> pd.Index:
        return pd.RangeIndex(self.shape[1]) if self.columns is None else self.columns

    @property
    def T(self) -> "Table":
        words = self.words
        if words is not None:
            words = words.rename(columns={"row": "column", "column": "row"})
        return Table(
            self.name, self.source.T, self.columns, self.rows, self.orientation, words,
            flipped=not self.flipped,
        )  # fmt: skip

    def take(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> "Table":
        """A subset. What had no names is named by its old position."""
        source, changes = self.source.take(rows, columns), dict[str, Any]()
        words = self.words
        if rows is not None and source.rows is not self.source.rows:
            words = _renumber(words, "row", rows)
            sheet = self.sheet and self.sheet.take(rows)
            changes |= {"rows": self.row_names[rows], "sheet": sheet, "key": None}
        if columns is not None and source.columns is not self.source.columns:
            words = _renumber(words, "column", columns)
            loci = None if self.loci is None else self.loci.iloc[columns]
            changes |= {"columns": self.column_names[columns], "loci": loci}
        return replace(self, source=source, words=words, **changes)

    def without(self, columns: Any) -> "Table":
        if not len(columns):
            return self
        return self.take(columns=np.delete(np.arange(self.shape[1]), columns))

    def indexed_by(self, column: int, ids: pd.Index) -> "Table":
        """The table with `column`, whose text is `ids`, as its row labels."""
        table = replace(self.without([column]), rows=ids, key=None)
        return replace(table, columns=None) if self.columns is None else table

    def cell(self, row: int, column: int) -> str:
        """Where a cell is, in the file's own terms."""
        places = [
            f"{index + 1}" if names is None else repr(str(names[index]))
            for index, names in ((row, self.rows), (column, self.columns))
        ]
        return "row {}, column {} of {}".format(*places[:: -1 if self.flipped else 1], self.name)


def _renumber(words: pd.DataFrame | None, axis: str, kept: np.ndarray) -> pd.DataFrame | None:
    if words is None:
        return None
    positions = pd.Index(kept).get_indexer(words[axis])
    return words.assign(**{axis: positions})[positions >= 0] if (positions >= 0).any() else None


def distinct_names(names: pd.Index) -> pd.Index:
    """Mark the second and later uses of a name as `name#2`, `name#3` and so on."""
    if names.is_unique:
        return names
    text = pd.Series(names.map(str))
    while (use := text.groupby(text).cumcount()).any():
        text = text.where(use == 0, text + "#" + (use + 1).astype(str))
    return pd.Index(text)
