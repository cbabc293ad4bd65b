"""The ways round that a table can be read, each with its variable names and its possible ids."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcs_jax.io import headers
from pcs_jax.io.pairing.coordinates import coordinate_headers, starts_like_bed, with_loci
from pcs_jax.io.pairing.labels import Hints, Labels, allowed, find_labels, is_row_numbers
from pcs_jax.io.table import Table, is_default_index
from pcs_jax.lazy import pd

_FRONT, _BACK = 32, 8  # columns at each end that may describe the variables
_BED_NAMES = 3  # their column
_FEWEST_IN_ORDER = 9  # values, to be no accident
_NAMES_TRIED = 20  # the names of a long panel that are tried, to tell the orientation


@dataclass(frozen=True, eq=False)
class Reading:
    """A table with its samples in rows. Any columns of ids are still in it."""

    table: Table
    hints: Hints
    named_by: str | None = None  # the column that names the variables, unless it is the labels
    annotation: tuple[str, ...] = ()  # numeric columns that were taken to describe the variables

    @property
    def n(self) -> int:
        return self.table.shape[0]

    @cached_property
    def every_label(self) -> list[Labels]:
        return find_labels(self.table, self.hints)

    @cached_property
    def labels(self) -> list[Labels]:
        """The labels by which the samples can be paired."""
        return allowed(self.table, self.every_label, self.hints)

    @property
    def best_labels(self) -> Labels | None:
        """The labels that name the samples, where no other table decides it."""
        named = [labels for labels in self.labels if not labels.may_be_data]
        return max(named, key=lambda labels: (labels.ids.is_unique, labels.rank), default=None)


def find_readings(
    table: Table,
    hints: Hints,
    samples_in: str | None,
    variables: Sequence[str],
    others: Sequence[Table],
) -> list[Reading]:
    """List the orientations in which a table can be read.

    `variables` may name some of its variables, and `others` are the other inputs.
    """
    as_saved = Reading(table, hints)
    if table.orientation == "fixed":
        return [as_saved]
    if table.orientation == "usual":
        return [Reading(table.T, hints) if samples_in == "columns" else as_saved]
    if (located := coordinate_headers(table)) and not _is_sheet(table, variables, others):
        return [_transposed(table, hints, others, located)]
    if samples_in == "rows":
        return [as_saved]
    transposed = _transposed(table, hints, others)
    if samples_in == "columns":
        return [transposed]
    if named := [way for way in (as_saved, transposed) if way.n and has_any(way.table, variables)]:
        return named if transposed.n > 1 else named[:1]
    return [as_saved, transposed] if transposed.n > 1 else [as_saved]


def _is_sheet(table: Table, picked: Sequence[str], others: Sequence[Table]) -> bool:
    """Whether a table with genomic coordinates has a row for each sample all the same."""
    if table.rows is None:
        return has_any(table, picked) and any(map(_heads_samples, table.column_names))
    if has_any(table, picked) or _heads_samples(table.rows.name):
        return True
    names = [name for name in table.column_names if headers.key(name) not in headers.ANNOTATION]
    shares_rows = not is_row_numbers(table.rows) and _share(table.rows, others) > 0.5
    return shares_rows and not _share(pd.Index(names), others)


def _heads_samples(title: object) -> bool:
    return headers.key(title) in headers.SAMPLE - headers.VARIABLE


def _share(labels: pd.Index, others: Sequence[Table]) -> float:
    """The largest fraction of some labels that label the rows or the columns of another table."""
    theirs = (ids for other in others for ids in (other.rows, other.columns, *other.texts.values()))
    return max((labels.isin(ids).mean() for ids in theirs if ids is not None), default=0)


def has_any(table: Table, variables: Sequence[str]) -> bool:
    names = table.column_names
    return any(len(headers.find(names, name)) for name in variables[:_NAMES_TRIED])


def _keys(table: Table) -> dict[int, str]:
    """The keys of the headers at both ends, where annotation stands. A full scan would be slow."""
    if table.columns is None:
        return {}
    p = table.shape[1]
    ends = [*range(min(p, _FRONT)), *range(max(p - _BACK, 0), p)]
    return {j: headers.key(table.columns[j]) for j in ends}


def _transposed(
    table: Table, hints: Hints, others: Sequence[Table], located: dict[int, str] | None = None
) -> Reading:
    """Read a table with its variables in rows, leaving out the columns of annotation.

    A table that is `located` on the genome, by these headers, can be read in no other way.
    """
    keys = located or _keys(table)
    worded = table.worded_columns()
    if len(worded) > table.shape[1] / 2 and not located:
        worded = worded[:0]  # a sheet of classes
    annotation = [j for j in keys if _is_annotation(table, j, keys, others) and j not in worded]
    described = {*annotation, *worded}
    numbered = table.rows is None or is_row_numbers(table.rows)
    naming = _naming_column(table, keys, worded, others) if numbered else None
    samples = table.without(described if naming is None else described | {naming})
    if naming is not None:
        samples = replace(samples, rows=table.text(naming))
    elif table.rows is not None and is_default_index(table.rows):
        samples = replace(samples, rows=None)
    transposed = with_loci(samples.T, table, keys)
    if table.columns is None:
        transposed = replace(transposed, rows=None)
    if located:
        transposed = replace(transposed, orientation="fixed")
    if (
        numbered
        and transposed.columns is not None
        and (naming is not None or transposed.has_alleles)
    ):
        transposed = replace(transposed, numbers=table.row_names)
    named_by = None if naming is None else str(table.column_names[naming])
    left_out = (str(table.column_names[j]) for j in annotation if j != naming)
    return Reading(transposed, hints, named_by, tuple(left_out))


def _is_annotation(table: Table, j: int, keys: dict[int, str], others: Sequence[Table]) -> bool:
    """Whether a column is headed as a description of the variables, and is not a sample."""
    if keys[j] not in headers.ANNOTATION or _is_sample(table.column_names[j], others):
        return False
    needs_a_locus = keys[j] in headers.END | {"ref", "alt"}
    return not needs_a_locus or not (headers.CHROMOSOME | headers.POSITION).isdisjoint(
        keys.values()
    )


def _naming_column(
    table: Table, keys: dict[int, str], worded: np.ndarray, others: Sequence[Table]
) -> int | None:
    """Find the column that names the variables.

    It is a BED's fourth, or one headed as names, or one of distinct words, or a numeric axis.
    """
    keys = keys | {j: headers.key(table.column_names[j]) for j in worded[:_FRONT]}
    if starts_like_bed(keys) and _can_name(table, _BED_NAMES, keys, others):
        return _BED_NAMES
    for j, key in sorted(keys.items()):
        if headers.names_variables(key) and not _is_sample(table.column_names[j], others):
            return j
    for j in worded[:_FRONT]:
        is_coordinate = keys[j] in headers.COORDINATE | {"ref", "alt"}
        if not is_coordinate and table.text(j).nunique() > table.shape[0] / 2:
            return int(j)
    if table.columns is not None and _is_axis(table) and not _is_sample(table.columns[0], others):
        return 0
    return None


def _can_name(table: Table, j: int, keys: dict[int, str], others: Sequence[Table]) -> bool:
    """Whether a column holds words, or distinct whole numbers that are not a sample's counts."""
    if j not in keys or keys[j] in headers.COORDINATE | {"ref", "alt"}:
        return False
    if table.word_counts()[j]:
        return not _is_sample(table.column_names[j], others)
    values, is_like_the_next = table.values(j), _are_headed_alike(table, j)
    are_ids = (values % 1 == 0).all() and pd.Index(values).is_unique
    return are_ids and not is_like_the_next and not _is_sample(table.column_names[j], others)


def _are_headed_alike(table: Table, j: int) -> bool:
    """Whether a column is headed like the next, as `s1` is like `s2`, or has no next."""
    shapes = table.column_names[j : j + 2].astype(str).str.replace(r"\d+", "0", regex=True)
    return len(shapes) < 2 or shapes[0] == shapes[1]


def _is_sample(name: str, others: Sequence[Table]) -> bool:
    ids = (ids for table in others for ids in (table.rows, *table.texts.values()))
    return any(each is not None and name in each for each in ids)


def _is_axis(table: Table) -> bool:
    """Whether the first column holds wavelengths, say, or numbered genes, and not a sample."""
    first = headers.key(table.column_names[0])
    if _are_headed_alike(table, 0) or first in headers.COORDINATE:
        return False
    values, is_numbered = table.values(0), any(map(str.isdigit, first))
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    if (steps > 0).all() or (steps < 0).all():
        return len(values) >= _FEWEST_IN_ORDER or not is_numbered
    return not is_numbered and (values % 1 == 0).all() and pd.Index(values).is_unique
