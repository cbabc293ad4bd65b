"""Everything in an oriented table that could be its sample ids."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcs_jax.data import headers
from pcs_jax.data.table import Table, is_default_index
from pcs_jax.lazy import pd
from pcs_jax.study.inputs import BY_POSITION
from pcs_jax.study.pairing import families
from pcs_jax.study.pairing.id_columns import find_id_columns, may_have_id_columns
from pcs_jax.study.pairing.labels import Hints, Labels, Rank, headed_rank, joined

_INT64 = r"0|[1-9]\d{0,17}"


def find_labels(table: Table, hints: Hints) -> list[Labels]:
    found = find_id_columns(table, hints)
    if table.rows is not None:
        found.insert(0, _of_rows(table.rows, table.flipped, rivals=found))
    if table.sheet is not None:
        found += [replace(labels, columns=()) for labels in find_id_columns(table.sheet, hints)]
    if table.is_headerless_text:
        found = families.with_bare_ids(table, found, hints)
    return families.with_pairs(found)


def allowed(table: Table, labels: list[Labels], hints: Hints) -> list[Labels]:
    """Those that `sample_id` leaves to pair by."""
    if hints.sample_id == (BY_POSITION,):
        return []
    named = [own for name in hints.sample_id if (own := named_labels(table, name))]
    if not named:
        return labels
    return named if len(named) == 1 else [joined(named)]


def named_labels(table: Table, name: str) -> Labels | None:
    if table.rows is not None and headers.is_named(table.rows, name):
        return Labels(table.rows, Rank.CERTAIN, str(table.rows.name))
    for holder in table, table.sheet:
        if holder is None or not may_have_id_columns(holder):
            continue
        if len(at := headers.find(holder.column_names, name)):
            j = int(at[0])
            columns = (j,) if holder is table else ()
            return Labels(holder.text(j), Rank.CERTAIN, str(holder.column_names[j]), columns)
    return None


def is_row_numbers(index: pd.Index) -> bool:
    """Whether whole numbers without a name of their own could have come from counting rows."""
    if headers.key(index.name) not in headers.ROW_NUMBER:
        return False
    if index.dtype.kind not in "iu":
        # A look at the first spares most ids the pattern.
        if not str(index[0]).isdigit() or not index.astype(str).str.fullmatch(_INT64).all():
            return False
        index = index.astype(np.int64)
    return index.is_unique and index.min() <= len(index)


def _of_rows(rows: pd.Index, were_the_header: bool, rivals: list[Labels]) -> Labels:
    title = "" if headers.key(rows.name) in headers.ROW_NUMBER else str(rows.name)
    labels = Labels(rows, Rank.CERTAIN, title)
    if is_default_index(rows):
        return replace(labels, rank=Rank.DEFAULT_INDEX)
    if is_row_numbers(rows) and (not were_the_header or _is_made_up_header(labels, rivals)):
        return replace(labels, rank=Rank.ROW_NUMBERS)
    return replace(labels, rank=headed_rank(labels))


def _is_made_up_header(header: Labels, rivals: list[Labels]) -> bool:
    """A header of numbers names the samples, unless it is pandas's own, or ids stand below it."""
    if not header.is_a_count:
        return False
    has_rival = any(own.rank >= Rank.POSSIBLE or own.counts_from is not None for own in rivals)
    return header.counts_from == 0 or has_rival
