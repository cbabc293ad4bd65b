"""Values that stand for a missing value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcs_jax.data.cells import parse_cells
from pcs_jax.data.source import Source
from pcs_jax.data.table import Table

PLINK_CODE = -9


@dataclass(frozen=True, eq=False)
class Recoded:
    """A store that reads a source as floats, with NaN for its own and for further missing codes."""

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
    """The table with a missing value wherever it has one of these numbers or words."""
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
    """The table without PLINK's codes, and how many it had.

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
