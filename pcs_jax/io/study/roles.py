"""Which columns of the paired inputs are responses, covariates, groups and variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.core.source import Source
from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.cells import Words, parse_cells, word_list
from pcs_jax.io.pairing.pair import how_paired, is_part_of_x, pair, parts_of_x
from pcs_jax.io.pairing.parts import without_repeated_records
from pcs_jax.io.pairing.samples import Input
from pcs_jax.io.paths import is_same
from pcs_jax.io.study.relatedness import (
    Relatedness,
    as_groups,
    is_column_name,
    is_estimate,
    kinship_among,
)
from pcs_jax.io.study.values import Traits, as_traits, with_positive
from pcs_jax.io.study.where import has_value
from pcs_jax.io.table import Table, distinct_names
from pcs_jax.io.views import side_by_side, with_missing, with_plink_missing
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.settings import ESTIMATE, Settings, as_conditions, as_names

# Where a name is looked for: first in the table of its own role.
_ORDER = {
    "Y": ("Y", "covariates", "X"),
    "covariates": ("covariates", "Y", "X"),
    "groups": ("Y", "covariates", "X"),
    "where": ("Y", "covariates", "X"),
}


class NamedColumn(NamedTuple):
    """A column that the user named."""

    name: str
    use: str  # the role that it is to play
    origin: str  # the role of the input that has it
    column: int | None  # the column's index there, unless it is a label or in the sample sheet
    table: Table  # a table of that one column
    positive: str | None = None  # the class that was named with it


@dataclass(frozen=True, eq=False)
class Roles:
    """The paired inputs, and what each part of a study takes from them."""

    settings: Settings
    inputs: dict[str, Input]
    picks: list[NamedColumn]
    notes: Notes
    pairing: str  # in words
    choice: str  # which samples `where` kept, in words
    paired: int  # the samples before that choice

    @classmethod
    def of(cls, settings: Settings, notes: Notes, variables: Sequence[str] = ()) -> Self:
        """Pair the inputs and give them roles. The names `variables` settle X's orientation."""
        conditions = as_conditions(settings.where)
        wanted = [(name, "Y") for name in as_names(settings.response)]
        wanted += [(name, "covariates") for name in as_names(settings.covariate)]
        wanted += [(settings.groups, "groups")] if is_column_name(settings.groups) else []
        names = [name for name, _ in [*wanted, *conditions]]
        names += [name.partition("=")[0] for name, use in wanted if use == "Y" and "=" in name]
        inputs = pair(_given(settings), settings, notes, names, variables)
        pairing, paired = how_paired(inputs), len(inputs["X"].rows)
        inputs, choice = _chosen(inputs, conditions)
        picks = [_pick(name, use, inputs) for name, use in wanted]
        # A column that chose samples is no variable, and no trait if one value is left of it.
        choosers = (_pick(name, "where", inputs) for name, _ in conditions)
        picks += [c for c in choosers if c.origin == "X" or c.table.text(0).nunique() == 1]
        covariates = {(pick.name, pick.origin) for pick in picks if pick.use == "covariates"}
        for pick in picks:
            if pick.use == "Y" and (pick.name, pick.origin) in covariates:
                raise InputError(f"{pick.name!r} cannot be both a response and a covariate.")
        return cls(settings, inputs, picks, notes, pairing, choice, paired)

    @property
    def x(self) -> Table:
        """X with the study's samples, and all of its own columns."""
        return self.inputs["X"].table

    def variables(self) -> Table:
        """The variables: the columns of all of X's files that have no other role."""
        parts = [self._remainder(role, self.picks) for role in self.inputs if is_part_of_x(role)]
        return side_by_side(without_repeated_records(parts, self.notes))

    def traits(self, role: str) -> Traits:
        """The columns that were picked for a role, or else the unpicked ones of its own table."""
        parts = []
        for pick in self._picked(role):
            trait = self._as_traits(pick.table, pick.origin, role, pick.positive is not None)
            parts.append(trait if pick.positive is None else with_positive(trait, pick.positive))
        if not parts and role in self.inputs:
            parts = [self._as_traits(self._remainder(role, self.picks), role, role)]
        return Traits.join(parts, self.x.shape[0])

    def unused(self, role: str) -> Table | None:
        """A role's own table, if all the columns picked for that role came from elsewhere."""
        is_passed_over = self._picked(role) and all(pick.origin != role for pick in self.picks)
        return self.inputs[role].table if is_passed_over and role in self.inputs else None

    def sheets(self) -> list[Table]:
        """The tables, of those in memory, whose columns could describe the samples."""
        tables = (self.inputs[role].table for role in _ORDER["groups"] if role in self.inputs)
        parts = (part for table in tables for part in (table, table.sheet) if part is not None)
        return [part for part in parts if part.columns is not None and part.source.in_memory]

    def response_loci(self) -> pd.DataFrame | None:
        """The responses' loci by name, if Y gives them."""
        table = self.inputs["Y"].table if "Y" in self.inputs else None
        if table is None or table.loci is None or "position" not in table.loci:
            return None
        return table.loci.set_axis(distinct_names(table.column_names))

    def groups(self) -> Traits:
        tables = [pick.table for pick in self._picked("groups")]
        tables += [self._remainder("groups", [])] if "groups" in self.inputs else []
        codes = as_names(self.settings.missing_code)
        return as_groups(tables[0], codes) if tables else Traits.join([], self.x.shape[0])

    def relatedness(self, groups: Traits, kept: np.ndarray) -> Relatedness:
        """The groups and kinship of the `kept` samples, which all have a group if any has."""
        if groups.width:
            subjects = self.inputs["X"].rows[kept]
            if pd.Series(groups.values[kept, 0]).groupby(subjects).nunique().max() > 1:
                raise InputError(
                    "X has one row for all of a subject's visits, but some subject's are in "
                    "different groups. Give the subjects as groups."
                )
            return Relatedness(groups=groups.values[:, 0]).take(kept)
        if kinship := self.inputs.get("kinship"):
            table, rows = kinship.reading.table, kinship.rows[kept]
            return Relatedness(kinship=kinship_among(table, rows, self.x.row_names[kept]))
        return Relatedness(kinship=ESTIMATE if is_estimate(self.settings.kinship) else None)

    def _picked(self, role: str) -> list[NamedColumn]:
        return [pick for pick in self.picks if pick.use == role]

    def _remainder(self, role: str, picks: list[NamedColumn]) -> Table:
        """An input without its ids and its picked columns.

        A name that was picked from another sheet goes too, since one sheet may serve twice. X keeps
        a variable of that name.
        """
        paired, table = self.inputs[role], self.inputs[role].table
        gone = {pick.column for pick in picks if pick.origin == role and pick.column is not None}
        if role != "X" and table.columns is not None:
            gone.update(j for pick in picks for j in headers.find(table.columns, pick.name))
        picked = {pick.name.lower() for pick in picks}
        spare = [title for title in paired.spare_ids if title.lower() not in picked]
        if spare and not paired.is_plink:
            self.notes.facts.append(f"Left out {examples(spare)} of {table.name}, as ids.")
        return table.without(paired.id_columns | gone)

    def _as_traits(self, table: Table, origin: str, role: str, are_classes: bool = False) -> Traits:
        if self.inputs[origin].is_plink:
            is_status = role == "Y" and self.settings.event is None  # an event's 0 is censoring
            table, coded = with_plink_missing(table, phenotypes=is_status)
            if coded:
                self.notes.facts.append(
                    f"Read {count(coded, 'value')} in {table.name} as missing, as PLINK does: -9, "
                    "NONE, and a status of 0 beside 1 and 2."
                )
        table = with_missing(table, as_names(self.settings.missing_code))
        declared = table.column_names.astype(str) if are_classes else self.settings.categorical
        return as_traits(table, as_names(declared))


def _given(settings: Settings) -> dict[str, object]:
    """The inputs that are to be opened, by role."""

    def is_picked_from_x(value: object, names: list[str]) -> bool:
        return bool(names) and is_same(value, settings.X)

    given = {}
    if not is_picked_from_x(settings.Y, as_names(settings.response)):
        given["Y"] = settings.Y
    if not is_picked_from_x(settings.covariates, as_names(settings.covariate)):
        given["covariates"] = settings.covariates
    if not is_column_name(settings.groups):
        given["groups"] = settings.groups
    if not is_estimate(settings.kinship):
        given["kinship"] = settings.kinship
    given = {role: value for role, value in given.items() if value is not None}
    parts = parts_of_x(settings.X)
    for role, value in given.items():
        if len(parts) > 1 and any(is_same(value, part) for part in parts.values()):
            raise InputError(f"{value} is given as {role}, and is among X's files too. Part them.")
    return {"X": parts.pop("X")} | given | parts


def _chosen(
    inputs: dict[str, Input], conditions: list[tuple[str, list[str]]]
) -> tuple[dict[str, Input], str]:
    """Keep the samples that meet all the conditions, and say so."""
    if not conditions:
        return inputs, ""
    meets = [has_value(_pick(name, "where", inputs).table, values) for name, values in conditions]
    kept = np.flatnonzero(np.all(meets, axis=0))
    which = " and ".join(f"{name} is {' or '.join(values)}" for name, values in conditions)
    if not len(kept):
        raise InputError(f"There is no sample where {which}. To allow several values, use commas.")
    choice = f"Kept the {len(kept):,} of {count(len(meets[0]), 'sample')} where {which}."
    return {role: paired.take(kept) for role, paired in inputs.items()}, choice


def _pick(name: str, use: str, inputs: dict[str, Input]) -> NamedColumn:
    roles = [role for role in _ORDER[use] if role in inputs]
    for role in roles:
        if found := _find(inputs[role], name):
            return NamedColumn(name, use, role, *found)
        if role == _ORDER[use][0] and inputs[role].table.is_headerless_text and name.isdigit():
            break  # the number means a column of this file, and not of the next
    column, is_with_class, positive = name.partition("=")
    if use == "Y" and is_with_class:  # and no column has that whole name
        return _pick(column, use, inputs)._replace(positive=positive)
    searched = [inputs[role].table for role in roles]
    tables = [part for table in searched for part in (table.sheet, table) if part is not None]
    have = "; ".join(f"{table.name} has {examples(table.column_names, 12)}" for table in tables)
    raise InputError(f"There is no column named {name!r}: {have}.")


def _find(paired: Input, name: str) -> tuple[int | None, Table] | None:
    table = paired.table
    if (j := _only_column(table, name)) is not None:
        if table.columns is None and j in paired.id_columns:
            others = table.without(paired.id_columns).column_names
            raise InputError(f"Column {j} of {table.name} holds ids. Pick from {examples(others)}.")
        return j, _column(table, j)
    if table.sheet is not None and (j := _only_column(table.sheet, name)) is not None:
        return None, _column(table.sheet, j)
    index = paired.reading.table.rows
    if index is not None and index.name and headers.is_named(index, name):
        index = index[paired.rows]
        values, at, text = parse_cells(index.astype(str))
        words = word_list([Words(at, 0, text)])
        column = Table(table.name, Source(values[:, None]), table.rows, pd.Index([index.name]))
        return None, replace(column, words=words, texts={0: index.astype(str)})
    return None


def _only_column(table: Table, name: str) -> int | None:
    at = headers.find(table.column_names, name)
    if len(at) > 1:
        raise InputError(f"{table.name} has {len(at)} columns named {name!r}. Rename them.")
    return int(at[0]) if len(at) else None


def _column(table: Table, j: int) -> Table:
    return replace(table.take(columns=np.array([j])), columns=table.column_names[[j]])
