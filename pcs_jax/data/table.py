"""One input, with whatever labels came with it."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pcs_jax.data.cells import MISSING_AMONG_NUMBERS
from pcs_jax.data.source import Source


@dataclass(frozen=True, eq=False)
class Table:
    """What an input says. Once oriented, rows are samples and columns are variables."""

    name: str
    source: Source
    rows: pd.Index | None = None  # a frame's index, or a file's first column, named by its header
    columns: pd.Index | None = None
    # Whether samples are in rows: the format says so, it is the convention, or nobody knows.
    orientation: Literal["fixed", "usual", "unknown"] = "usual"
    words: pd.DataFrame | None = None  # row, column, text: cells that are NaN because they are text
    # Columns that could hold ids, as they were written: 007 is not 7.
    texts: dict[int, pd.Index] = field(default_factory=dict)
    sheet: "Table | None" = None  # what the file says about its samples
    # For each column, those known of: chromosome, position, the counted allele, the other one.
    loci: pd.DataFrame | None = None
    numbers: pd.Index | None = None  # by which an older saved panel may know the columns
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
            self.name,
            self.source.T,
            rows=self.columns,
            columns=None if self.rows is None else self.rows.rename(None),
            orientation=self.orientation,
            words=words,
            flipped=not self.flipped,
        )

    def take(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> "Table":
        """A subset. What had no names is named by its old position."""
        table = self
        if rows is not None and (source := table.source.take(rows)).rows is not table.source.rows:
            table = replace(
                table,
                source=source,
                rows=table.row_names[rows],
                words=_renumber(table.words, "row", rows),
                texts={j: text[rows] for j, text in table.texts.items()},
                sheet=table.sheet and table.sheet.take(rows),
            )
        if columns is None:
            return table
        if (source := table.source.take(columns=columns)).columns is table.source.columns:
            return table
        kept = [j for j in table.texts if j in columns]
        return replace(
            table,
            source=source,
            columns=table.column_names[columns],
            words=_renumber(table.words, "column", columns),
            texts={int(np.searchsorted(columns, j)): table.texts[j] for j in kept},
            loci=None if table.loci is None else table.loci.iloc[columns],
            numbers=None if table.numbers is None else table.numbers[columns],
        )

    def without(self, columns: Any) -> "Table":
        if not len(columns):
            return self
        return self.take(columns=np.delete(np.arange(self.shape[1]), list(columns)))

    def values(self, column: int) -> np.ndarray:
        return self.source.take(columns=np.array([column])).read_floats()[:, 0]

    def text(self, column: int) -> pd.Index:
        """A column's cells as text, with an empty one for each gap."""
        if column in self.texts:
            return self.texts[column]
        values = self.values(column)
        cells = np.full(len(values), "", object)
        numbers = ~np.isnan(values)
        cells[numbers] = [f"{value:.16g}" for value in values[numbers].tolist()]
        if self.words is not None:
            words = self.words[self.words["column"] == column]
            cells[words["row"]] = words["text"]
        return pd.Index(cells, object)

    def word_counts(self) -> np.ndarray:
        """For each column, how many of its cells are words that do not spell a gap."""
        if self.words is None:
            return np.zeros(self.shape[1], int)
        real = ~self.words["text"].str.lower().isin(MISSING_AMONG_NUMBERS)
        return np.bincount(self.words["column"][real], minlength=self.shape[1])

    def cell(self, row: int, column: int) -> str:
        """Where a cell is, in the file's own terms."""
        places = [
            f"{index + 1}" if names is None else repr(str(names[index]))
            for index, names in ((row, self.rows), (column, self.columns))
        ]
        down, across = reversed(places) if self.flipped else places
        return f"row {down}, column {across} of {self.name}"


def _renumber(words: pd.DataFrame | None, axis: str, kept: np.ndarray) -> pd.DataFrame | None:
    if words is None:
        return None
    positions = pd.Index(kept).get_indexer(words[axis])
    return words.assign(**{axis: positions})[positions >= 0] if (positions >= 0).any() else None


def is_default_index(index: pd.Index) -> bool:
    """Whether it is the 0, 1, 2, ... that pandas gives when it is given nothing."""
    if index.dtype.kind not in "iu" or index.name is not None:
        return False
    return index.equals(pd.RangeIndex(len(index)))


def distinct_names(names: pd.Index) -> pd.Index:
    """Mark the second and later uses of a name as `name#2`, `name#3` and so on."""
    if names.is_unique:
        return names
    text = pd.Series(names.map(str))
    while (use := text.groupby(text).cumcount()).any():
        text = text.where(use == 0, text + "#" + (use + 1).astype(str))
    return pd.Index(text)
