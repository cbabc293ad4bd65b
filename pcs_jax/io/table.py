"""One input, with whatever labels came with it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from pcs_jax.core.source import Source
from pcs_jax.io.cells import MISSING_AMONG_NUMBERS
from pcs_jax.lazy import pd


@dataclass(frozen=True, eq=False)
class Table:
    """The contents of an input. Once it is oriented, rows are samples and columns are variables."""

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
    loci: pd.DataFrame | None = None  # a row for each column, as `io.loci` describes
    is_male: np.ndarray | None = None  # for each row of a genotype file
    sample_ploidy: np.ndarray | None = None  # for each row, if the samples differ in it
    numbers: pd.Index | None = None  # by which an older saved panel may know the columns
    repeated: frozenset[str] = frozenset()  # names that only a suffix has made distinct
    categorical: frozenset[str] = frozenset()  # the columns that the file declares to be classes
    flipped: bool = False  # rows and columns are the other way round in the file

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def row_names(self) -> pd.Index:
        return or_numbers(self.rows, self.shape[0])

    @property
    def column_names(self) -> pd.Index:
        return or_numbers(self.columns, self.shape[1])

    @property
    def has_alleles(self) -> bool:
        return self.loci is not None and "allele" in self.loci

    @property
    def is_genotypes(self) -> bool:
        """Whether the file's format says that the values count alleles."""
        return self.has_alleles or self.source.missing_code is not None

    @property
    def ploidy(self) -> np.ndarray:
        """For each column of genotypes, the most copies that a sample can have."""
        if self.loci is None or "ploidy" not in self.loci:
            return np.broadcast_to(np.int8(2), self.shape[1])
        return self.loci["ploidy"].to_numpy()

    @property
    def is_headerless_text(self) -> bool:
        return self.columns is None and self.orientation == "unknown"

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
        """Select some rows and columns. Those without names are named by their old positions."""
        table = self if rows is None else self._take_rows(rows)
        return table if columns is None else table._take_columns(columns)

    def _take_rows(self, rows: np.ndarray) -> "Table":
        source = self.source.take(rows)
        if source.rows is self.source.rows:  # all of them, in order
            return self
        return replace(
            self,
            source=source,
            rows=self.row_names[rows],
            words=_renumber(self.words, "row", rows),
            texts={j: text[rows] for j, text in self.texts.items()},
            sheet=None if self.sheet is None else self.sheet.take(rows),
            is_male=None if self.is_male is None else self.is_male[rows],
            sample_ploidy=None if self.sample_ploidy is None else self.sample_ploidy[rows],
        )

    def _take_columns(self, columns: np.ndarray) -> "Table":
        source = self.source.take(columns=columns)
        if source.columns is self.source.columns:
            return self
        kept = [j for j in self.texts if j in columns]
        return replace(
            self,
            source=source,
            columns=self.column_names.take(columns),  # indexing would spell a range out
            words=_renumber(self.words, "column", columns),
            texts={int(np.searchsorted(columns, j)): self.texts[j] for j in kept},
            loci=None if self.loci is None else self.loci.iloc[columns],
            numbers=None if self.numbers is None else self.numbers[columns],
        )

    def without(self, columns: Collection[int]) -> "Table":
        if not len(columns):
            return self
        return self.take(columns=np.delete(np.arange(self.shape[1]), list(columns)))

    def values(self, column: int) -> np.ndarray:
        return self.source.take(columns=np.array([column])).read_floats()[:, 0]

    def text(self, column: int) -> pd.Index:
        """A column's cells as text, with an empty one for each missing value."""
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
        """For each column, how many of its cells are words that do not spell a missing value."""
        if self.words is None:
            return np.zeros(self.shape[1], int)
        real = ~self.words["text"].str.lower().isin(MISSING_AMONG_NUMBERS)
        return np.bincount(self.words["column"][real], minlength=self.shape[1])

    def worded_columns(self) -> np.ndarray:
        """The columns in which most cells are words."""
        return np.flatnonzero(self.word_counts() > self.shape[0] / 2)

    def cell(self, row: int, column: int) -> str:
        """Describe where a cell is, in the file's own terms."""
        down, across = _place(self.rows, row), _place(self.columns, column)
        if self.flipped:
            down, across = across, down
        return f"row {down}, column {across} of {self.name}"


def or_numbers(names: pd.Index | None, size: int) -> pd.Index:
    """Return the names, or numbers if there are none. That imports pandas, so call it late."""
    return pd.RangeIndex(size) if names is None else names


def _place(names: pd.Index | None, index: int) -> str:
    return str(index + 1) if names is None else repr(str(names[index]))


def _renumber(words: pd.DataFrame | None, axis: str, kept: np.ndarray) -> pd.DataFrame | None:
    if words is None:
        return None
    moved = words.merge(pd.DataFrame({axis: kept, "place": np.arange(len(kept))}), on=axis)
    return moved.assign(**{axis: moved["place"]})[words.columns] if len(moved) else None


def is_default_index(index: pd.Index) -> bool:
    """Whether an index is the 0, 1, 2, ... that pandas gives by default."""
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


def repeated_names(names: pd.Index) -> frozenset[str]:
    return frozenset(map(str, names[names.duplicated()]))
