"""From what the user gave to tables with the same samples, and the account of how."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.cells import Words, parse_cells, word_list
from pcs_jax.io.formats.opening import open_table
from pcs_jax.io.pairing.labels import PAIR_KEY, Hints, find_labels, named_labels
from pcs_jax.io.pairing.long_tables import refuse_long
from pcs_jax.io.pairing.pair import POSITION, Pairing, Place
from pcs_jax.io.pairing.readings import Reading, find_readings, has_any
from pcs_jax.io.paths import as_files
from pcs_jax.io.source import Source
from pcs_jax.io.study.inputs import BY_POSITION, Inputs, as_names
from pcs_jax.io.study.relatedness import as_group_table, as_square
from pcs_jax.io.table import Table
from pcs_jax.io.views import with_missing
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes, count, examples


def parts_of_x(x: object) -> dict[str, object]:
    """By role. Each file after the first is paired with it as any other input is."""
    files = as_files(x)
    later = {f"X, part {number}": file for number, file in enumerate(files[1:], 2)}
    return {"X": files[0] if files else x, **later}


def is_part_of_x(role: str) -> bool:
    return role.startswith("X")


def open_inputs(
    given: dict[str, object],
    inputs: Inputs,
    picked: Sequence[str],
    variables: Sequence[str],
    notes: Notes,
) -> dict[str, list[Reading]]:
    """For each role, the ways that its input can be read."""
    files = sum(map(is_part_of_x, given))
    limits = replace(inputs.limits, memory=inputs.limits.budget // files)
    tables = {role: open_table(value, role, notes, limits) for role, value in given.items()}
    for role, table in tables.items():
        if role == "Y" or is_part_of_x(role):
            refuse_long(table, given[role], picked, is_x=role != "Y")
    if "groups" in tables:
        tables["groups"] = as_group_table(tables["groups"])
    if "kinship" in tables:
        tables["kinship"] = as_square(tables["kinship"])
    hints = Hints(
        picked=tuple(name.lower() for name in [*picked, "groups"]),
        sample_id=tuple(as_names(inputs.sample_id)),
    )
    if tables["X"].orientation == "fixed" and len(tables) > 1:
        hints = replace(hints, plink=tuple(find_labels(tables["X"], hints)))
    readings = {}
    for role, table in tables.items():
        others = [other for other in tables.values() if other is not table]
        samples_in = inputs.samples_in if is_part_of_x(role) else None
        readings[role] = find_readings(table, hints, samples_in, [*picked, *variables], others)
    _check_sample_id(readings, hints.sample_id)
    xs = readings["X"]
    if len(tables) == 1 and len(xs) > 1 and has_any(xs[0].table, picked):
        raise InputError(
            f"{examples(picked)} names both a row and a column of {tables['X'].name}. Say where "
            "the samples are with samples_in (--samples-in)."
        )
    return readings


def hold_inputs(pairing: Pairing, notes: Notes) -> dict[str, Holder]:
    """Each table of samples by variables, with the common samples. It notes how they were read."""
    common, holders = pairing.common, {}
    for role, place in pairing.places.items():
        if role != "kinship":
            holders[role] = Holder.of(place, common)
            notes.facts.append(_account(place, holders[role]))
    if pairing.visit_names is not None:
        x = holders["X"]
        holders["X"] = replace(x, table=replace(x.table, rows=pairing.visit_names[common]))
    if sentence := str(pairing):
        notes.facts.append(sentence)
    return holders


def open_variables(inputs: Inputs, variables: Sequence[str], width: int, notes: Notes) -> Table:
    """X alone. It holds some `variables`, either by themselves or among `width` in all."""
    readings = open_inputs(parts_of_x(inputs.X), inputs, [], variables, notes)["X"]
    table, widths = readings[0].table, (width, len(variables))
    is_one_sample = table.shape[1] == 1 and table.columns is None and 1 not in widths
    if is_one_sample and table.shape[0] in widths and inputs.samples_in is None:
        readings = [Reading(table.T, readings[0].hints)]
    places = [Place(reading, reading.best_labels, np.arange(reading.n)) for reading in readings]
    holders = {place: Holder.of(place, place.rows) for place in places}
    fitting = [place for place in places if holders[place].width in widths]
    if len(fitting) > 1:
        name = readings[0].table.name
        raise InputError(
            f"The samples could be the rows or the columns of {name}. Use --samples-in."
        )
    place = (fitting or places)[0]
    holder = holders[place]
    notes.facts.append(_account(place, holder))
    return with_missing(holder.table.without(holder.id_columns), as_names(inputs.missing_code))


def _check_sample_id(readings: dict[str, list[Reading]], names: tuple[str, ...]) -> None:
    if names == (BY_POSITION,):
        return
    tables = [reading.table for ways in readings.values() for reading in ways]
    for name in names:
        if not any(named_labels(table, name) for table in tables):
            have = [ways[0].table for ways in readings.values()]
            listed = "; ".join(f"{t.name} has {examples(t.column_names, 8)}" for t in have)
            raise InputError(f"sample_id names {name!r}, but no input has that column: {listed}.")


def _account(place: Place, holder: Holder) -> str:
    table = place.reading.table
    text = (
        f"Read {table.name}: {count(table.shape[0], 'sample')} x {count(holder.width, 'variable')}"
    )
    if table.orientation == "unknown" or (table.flipped and table.orientation == "usual"):
        text += f", samples in {'columns' if table.flipped else 'rows'}"
    if place.reading.named_by is not None:
        text += f", variables named by {place.reading.named_by!r}"
    return text + "."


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
