"""Which columns of the paired inputs are ids, responses, covariates and variables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcs_jax.data import headers
from pcs_jax.data.cells import Words, parse_cells, word_list
from pcs_jax.data.notes import Notes, examples
from pcs_jax.data.source import Source
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError
from pcs_jax.lazy import pd
from pcs_jax.study.pairing.families import PAIR_KEY
from pcs_jax.study.pairing.pair import POSITION, Place

_PLINK_KEYS = ("iid", PAIR_KEY)
# Where a name is looked for: first in the table of its own role.
_ORDER = {
    "Y": ("Y", "covariates", "X"),
    "covariates": ("covariates", "Y", "X"),
    "groups": ("Y", "covariates", "X"),
}


@dataclass(frozen=True, eq=False)
class Holder:
    """An input with the study's samples, in the study's order."""

    table: Table
    id_columns: frozenset[int]
    spare_ids: list[str]  # the titles of id columns that the samples were not paired by
    index: pd.Index | None  # its own row labels, which can be picked by their header
    is_plink: bool

    @classmethod
    def of(cls, place: Place, samples: np.ndarray) -> "Holder":
        """`samples` are those of X that are kept."""
        table, labels, rows = place.reading.table, place.labels, place.rows[samples]
        every = place.reading.every_label
        used = set(labels.columns if labels else ())
        spare = {j for own in every if not own.may_be_data for j in own.columns} - used
        titles = [str(table.column_names[j]) or "row numbers" for j in sorted(spare)]
        index = None if table.rows is None else table.rows[rows]
        id_columns = used | spare
        if _is_unnumbered(place):
            gone = max(used)
            table = replace(table.without([gone]), columns=None)
            id_columns = {j - 1 if j > gone else j for j in id_columns - {gone}}
        if labels is not None:
            table = replace(table, rows=labels.ids)
        is_plink = any(own.key in _PLINK_KEYS for own in every) and table.orientation != "fixed"
        return cls(table.take(rows), frozenset(id_columns), titles, index, is_plink)

    @property
    def width(self) -> int:
        return self.table.shape[1] - len(self.id_columns)


class Wanted(NamedTuple):
    """A column that the user named."""

    name: str
    use: str  # the role that it is to play


class Pick(NamedTuple):
    table: Table  # of one column
    origin: str  # the role of the input that has it
    column: int | None  # its place there, unless it is a label or in the sample sheet


def _is_unnumbered(place: Place) -> bool:
    """Without a header, ids in the first field or in words take no number, as row labels do not."""
    table, labels = place.reading.table, place.labels
    if table.columns is not None or table.rows is not None or not (labels and labels.columns):
        return False
    last = max(labels.columns)
    if table.word_counts()[last] > 0:
        return True
    return place.basis != POSITION and table.text(last).equals(table.text(0))


def pick(wanted: Wanted, holders: dict[str, Holder]) -> Pick:
    name, order = wanted.name, _ORDER[wanted.use]
    roles = [role for role in order if role in holders]
    for role in roles:
        holder = holders[role]
        if found := _pick_from(holder, name, role):
            return found
        if role == order[0] and holder.table.is_headerless_text and name.isdigit():
            break  # the number means a column of this file, and not of the next
    searched = [holders[role].table for role in roles]
    tables = [own for table in searched for own in (table.sheet, table) if own is not None]
    have = "; ".join(f"{table.name} has {examples(table.column_names, 12)}" for table in tables)
    raise InputError(f"There is no column named {name!r}: {have}.")


def _pick_from(holder: Holder, name: str, role: str) -> Pick | None:
    table = holder.table
    if (j := _only_column(table, name)) is not None:
        if table.columns is None and j in holder.id_columns:
            others = table.without(holder.id_columns).column_names
            raise InputError(f"Column {j} of {table.name} holds ids. Pick from {examples(others)}.")
        return Pick(_column(table, j), role, j)
    if table.sheet is not None and (j := _only_column(table.sheet, name)) is not None:
        return Pick(_column(table.sheet, j), role, None)
    index = holder.index
    if index is not None and index.name and headers.is_named(index, name):
        values, at, text = parse_cells(index.astype(str))
        words = word_list([Words(at, 0, text)])
        column = Table(table.name, Source(values[:, None]), table.rows, pd.Index([index.name]))
        return Pick(replace(column, words=words, texts={0: index.astype(str)}), role, None)
    return None


def _only_column(table: Table, name: str) -> int | None:
    at = headers.find(table.column_names, name)
    if len(at) > 1:
        raise InputError(f"{table.name} has {len(at)} columns named {name!r}. Rename them.")
    return int(at[0]) if len(at) else None


def _column(table: Table, j: int) -> Table:
    return replace(table.take(columns=np.array([j])), columns=table.column_names[[j]])


def remainder(role: str, holder: Holder, picks: dict[Wanted, Pick], notes: Notes) -> Table:
    """The input without its ids and what was picked. A name that was picked from another sheet
    goes too, since the same sheet may serve twice; but X can have a variable of that name."""
    table = holder.table
    own = [found.column for found in picks.values() if found.origin == role]
    gone = {column for column in own if column is not None}
    if role != "X" and table.columns is not None:
        gone.update(j for wanted in picks for j in headers.find(table.columns, wanted.name))
    picked = {wanted.name.lower() for wanted in picks}
    spare = [title for title in holder.spare_ids if title.lower() not in picked]
    if spare and not holder.is_plink:
        notes.facts.append(f"Left out {examples(spare)} of {table.name}, as ids.")
    return table.without(holder.id_columns.union(gone))
