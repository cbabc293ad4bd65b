"""Tables that are made from others, and still streamed: with missing values, or side by side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcs_jax.core.source import Source
from pcs_jax.io.cells import parse_cells
from pcs_jax.io.table import Table
from pcs_jax.lazy import pd

PLINK_CODE = -9


@dataclass(frozen=True, eq=False)
class Recoded:
    """A store that reads a source as floats, with NaN for each of its missing codes."""

    source: Source
    codes: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self.source.dtype, np.float32)

    @property
    def chunks(self) -> tuple[int, int] | None:
        return None if self.source.in_memory else (self.shape[0], self.source.grain)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        columns = range(self.shape[1])[index[1]]
        values = self.source.read(columns.start, columns.stop).astype(self.dtype)
        is_missing = np.isin(values, self.codes.astype(self.dtype))
        if self.source.missing_code is not None:
            is_missing |= values == self.source.missing_code
        values[is_missing] = np.nan
        return values


def with_missing(table: Table, codes: Sequence[str]) -> Table:
    """Treat these numbers or words in a table as missing values."""
    if not codes:
        return table
    numbers = parse_cells(list(codes)).values
    numbers = numbers[~np.isnan(numbers)]
    source = Source(Recoded(table.source, numbers)) if len(numbers) else table.source
    words = table.words
    if words is not None:  # a class label may spell a number
        spelled = parse_cells(list(words["text"])).values
        coded = words["text"].isin(codes) | np.isin(spelled, numbers)
        words = None if coded.all() else words[~coded]
    return replace(table, source=source, words=words)


def with_plink_missing(table: Table, *, phenotypes: bool) -> tuple[Table, int]:
    """Treat PLINK's codes in a table as missing values, and count them.

    They are -9 and NONE, and in a phenotype that is otherwise 1 and 2, also 0.
    """
    values = table.source.read_floats()
    coded = values == PLINK_CODE
    if phenotypes:
        has_only_statuses = (np.isin(values, [0, 1, 2]) | coded | np.isnan(values)).all(0)
        has_both = (values == 1).any(0) & (values == 2).any(0)
        coded |= (values == 0) & has_only_statuses & has_both
    values[coded] = np.nan
    found, words = int(coded.sum()), table.words
    if words is not None:
        none = words["text"] == "NONE"
        found += int(none.sum())
        words = None if none.all() else words[~none]
    return replace(table, source=Source(values), words=words), found


@dataclass(frozen=True, eq=False)
class Padded:
    """A store that adds `more` rows of missing values below a source."""

    source: Source
    more: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0] + self.more, self.source.shape[1]

    @property
    def dtype(self) -> np.dtype:
        has_code = self.source.missing_code is not None
        return self.source.dtype if has_code else np.promote_types(self.source.dtype, np.float32)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        columns, code = range(self.shape[1])[index[1]], self.source.missing_code
        values = np.full((self.shape[0], len(columns)), code or np.nan, self.dtype, order="F")
        values[: -self.more] = self.source.read(columns.start, columns.stop)
        return values


def with_samples_of(table: Table, other: Table) -> Table:
    """Append the `other` table's samples, with their sample sheet and with missing values."""
    n, more = table.shape[0], other.shape[0]
    source = Source(Padded(table.source, more), missing_code=table.source.missing_code)
    sheet, theirs = table.sheet, other.sheet
    if sheet is not None:
        sheet = with_samples_of(sheet, other)
        values, words = sheet.source.read_floats(), sheet.words
        if theirs is not None and theirs.column_names.equals(sheet.column_names):
            values[n:] = theirs.source.read_floats()
            if theirs.words is not None:
                below = theirs.words.assign(row=theirs.words["row"] + n)
                words = pd.concat([words, below], ignore_index=True)
        sheet = replace(sheet, source=Source(values), words=words)
    return replace(
        table,
        source=source,
        rows=table.row_names.append(other.row_names).rename(table.row_names.name),
        orientation="fixed",
        texts={j: text.append(pd.Index([""] * more)) for j, text in table.texts.items()},
        sheet=sheet,
        is_male=None if table.is_male is None else np.pad(table.is_male, (0, more)),
        sample_ploidy=None
        if table.sample_ploidy is None
        else np.pad(table.sample_ploidy, (0, more)),
    )


@dataclass(frozen=True, eq=False)
class Joined:
    """A store of sources that stand side by side."""

    parts: Sequence[Source]

    @cached_property
    def starts(self) -> list[int]:
        return np.cumsum([0, *(part.shape[1] for part in self.parts)]).tolist()

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], self.starts[-1]

    @cached_property
    def dtype(self) -> np.dtype:
        return np.result_type(*(part.dtype for part in self.parts))

    @property
    def chunks(self) -> tuple[int, int] | None:
        grains = [part.grain for part in self.parts if part.is_chunked]
        return (self.shape[0], max(grains)) if grains else None

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        wanted, pieces = range(self.shape[1])[index[1]], []
        for part, offset in zip(self.parts, self.starts, strict=False):
            start, stop = max(wanted.start - offset, 0), min(wanted.stop - offset, part.shape[1])
            if start < stop:
                pieces.append(part.read(start, stop).astype(self.dtype, copy=False))
        if not pieces:
            return np.empty((self.shape[0], 0), self.dtype)
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)


def side_by_side(tables: Sequence[Table]) -> Table:
    """Join tables whose rows are the same samples, in the same order."""
    first = tables[0]
    if len(tables) == 1:
        return first
    parts, code = [table.source for table in tables], first.source.missing_code
    if any(part.missing_code != code for part in parts):
        code = None
        parts = [Source(Recoded(part, np.empty(0))) for part in parts]
    store = Joined(parts)
    words = [
        table.words.assign(column=table.words["column"] + start)
        for table, start in zip(tables, store.starts, strict=False)
        if table.words is not None
    ]
    males = [table.is_male for table in tables if table.is_male is not None]
    ploidies = [table.sample_ploidy for table in tables if table.sample_ploidy is not None]
    return Table(
        name=f"{first.name} to {tables[-1].name}",
        source=Source(store, missing_code=code),
        rows=first.rows,
        columns=_names(tables),
        orientation="fixed",
        words=pd.concat(words, ignore_index=True) if words else None,
        loci=_loci(tables),
        is_male=np.any(males, axis=0) if males else None,
        sample_ploidy=np.max(ploidies, axis=0) if ploidies else None,
    )


def _names(tables: Sequence[Table]) -> pd.Index | None:
    """The variables' names in joined tables. If no table has names, they are numbered through."""
    if all(table.columns is None for table in tables):
        return None
    first, *rest = (
        f"{table.name}:" + table.column_names.astype(str)
        if table.columns is None
        else table.columns
        for table in tables
    )
    return first.append(rest)


def _loci(tables: Sequence[Table]) -> pd.DataFrame | None:
    """The fields of the loci that all the joined tables have."""
    parts = [table.loci for table in tables if table.loci is not None]
    return pd.concat(parts, join="inner", ignore_index=True) if len(parts) == len(tables) else None
