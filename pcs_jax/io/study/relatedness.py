"""The inputs that say which samples are not independent: groups, and a kinship matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcs_jax.core.source import Source
from pcs_jax.errors import InputError
from pcs_jax.io.cells import MISSING
from pcs_jax.io.paths import file_and_member
from pcs_jax.io.study.values import Traits, refuse_words, spelled_alike
from pcs_jax.io.table import Table, is_default_index
from pcs_jax.lazy import pd
from pcs_jax.phrases import count, examples
from pcs_jax.settings import ESTIMATE

_ASYMMETRY = 1e-4  # the fraction of the largest entry that rounding to text can explain


@dataclass(frozen=True, eq=False)
class Relatedness:
    groups: np.ndarray | None = None  # numbered from 0
    kinship: np.ndarray | str | None = None  # a matrix, or ESTIMATE

    @property
    def is_given(self) -> bool:
        return self.groups is not None or self.kinship is not None

    def take(self, rows: np.ndarray) -> "Relatedness":
        groups, kinship = self.groups, self.kinship
        if groups is not None:
            groups, _ = pd.factorize(groups[rows])
        if isinstance(kinship, np.ndarray):
            kinship = kinship[np.ix_(rows, rows)]
        return Relatedness(groups, kinship)


def is_column_name(groups: object) -> bool:
    """Whether `groups` names a column, and is neither the labels nor a file of them."""
    if not isinstance(groups, str):
        return False
    path, _ = file_and_member(groups)
    return not (path.suffix and path.is_file())


def is_estimate(kinship: object) -> bool:
    return isinstance(kinship, str) and kinship == ESTIMATE


def as_group_table(table: Table) -> Table:
    """Make a table of the groups. A lone column holds the labels, even if it is headed like ids."""
    return replace(table, columns=pd.Index(["groups"])) if table.shape[1] == 1 else table


def as_groups(table: Table, codes: list[str]) -> Traits:
    if table.shape[1] != 1:
        raise InputError(
            f"groups needs one label for each sample, and {table.name} has "
            f"{count(table.shape[1], 'column')} besides any ids. Give one, or a column's name."
        )
    text = table.text(0)
    is_missing = text.str.strip().str.lower().isin(MISSING) | text.isin(codes)
    numbers, labels = pd.factorize(spelled_alike(text.where(~is_missing).to_numpy(object)))
    return Traits(np.where(is_missing, np.nan, numbers)[:, None], table.column_names, {0: labels})


def as_square(table: Table) -> Table:
    """A kinship matrix with its columns in the order of its rows, and any ids as row labels."""
    n, p = table.shape
    has_row_ids = table.rows is not None and not is_default_index(table.rows)
    if p == n + 1 and not has_row_ids and table.columns is not None:  # the first column has them
        table = replace(table.without([0]), rows=table.text(0))
        has_row_ids = True
    if n < p and table.rows is not None and table.columns is not None:
        # Cross-validation slices the rows alone.
        matching = np.flatnonzero(table.columns.astype(str).isin(table.rows.astype(str)))
        table = table.take(columns=matching) if len(matching) == n else table
    if table.shape != (n, n):
        raise InputError(
            f"The kinship in {table.name} has {n:,} rows and {p:,} columns. It must be square: "
            "write it with plink2 --make-rel square, or gemma -gk. For cross-validation, which "
            "slices only its rows, give a data frame with the ids on both axes."
        )
    if table.words is not None:
        refuse_words(table, table.words, "is not a number. Correct it.")
    values, rows, columns = table.source.read_floats(), table.rows, table.column_names
    has_column_ids = not is_default_index(columns)
    if has_column_ids and not has_row_ids:
        rows = columns
    elif has_column_ids and columns.is_unique:
        order = columns.astype(str).get_indexer(table.row_names.astype(str))
        if (order >= 0).all():
            values = values[:, order]
    return Table(table.name, Source(values), rows, orientation="fixed", sheet=table.sheet)


def kinship_among(table: Table, rows: np.ndarray, samples: pd.Index) -> np.ndarray:
    """Select the kinship matrix of the study's `samples`, which are at these `rows` of it."""
    if (rows < 0).any():
        raise InputError(
            f"The kinship in {table.name} lacks {count(int((rows < 0).sum()), 'sample')} "
            f"({examples(samples[rows < 0])}). Compute it for all, or leave those out of Y."
        )
    matrix = table.source.read()[np.ix_(rows, rows)]
    if not np.isfinite(matrix).all():
        a, b = samples[np.argwhere(~np.isfinite(matrix))[0]]
        raise InputError(f"The kinship in {table.name} has no value for {a} and {b}. Fill it in.")
    difference = np.abs(matrix - matrix.T)
    if difference.max() > _ASYMMETRY * np.abs(matrix).max():
        a, b = samples[list(np.unravel_index(difference.argmax(), matrix.shape))]
        raise InputError(
            f"The kinship in {table.name} is not symmetric: its two values for {a} and {b} differ. "
            "Check that its rows and columns list the samples in the same order."
        )
    return (matrix + matrix.T) / 2
