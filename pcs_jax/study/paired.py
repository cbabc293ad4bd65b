"""The inputs once their samples are paired, and what each part of a study takes from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pcs_jax.data.codes import with_missing, with_plink_missing
from pcs_jax.data.notes import Notes, count
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError
from pcs_jax.study.inputs import Inputs, as_names, is_same
from pcs_jax.study.opening import hold_inputs, open_inputs
from pcs_jax.study.pairing.pair import Pairing, pair
from pcs_jax.study.relatedness import (
    ESTIMATE,
    Relatedness,
    as_groups,
    is_column_name,
    is_estimate,
    kinship_among,
)
from pcs_jax.study.roles import Holder, Pick, Wanted, pick, remainder
from pcs_jax.study.traits import Traits, as_traits


@dataclass(frozen=True, eq=False)
class Paired:
    inputs: Inputs
    pairing: Pairing
    holders: dict[str, Holder]  # by role
    picks: dict[Wanted, Pick]
    notes: Notes

    @classmethod
    def of(cls, inputs: Inputs, notes: Notes, variables: Sequence[str] = ()) -> Self:
        """`variables` names some of those in X, which can settle its orientation."""
        wanted = _wanted(inputs)
        names = [column.name for column in wanted]
        pairing = pair(open_inputs(_given(inputs), inputs, names, variables, notes), notes)
        holders = hold_inputs(pairing, notes)
        picks = {column: pick(column, holders) for column in wanted}
        _check_apart(picks)
        return cls(inputs, pairing, holders, picks, notes)

    @property
    def samples(self) -> pd.Index:
        return self.holders["X"].table.row_names

    def remainder(self, role: str) -> Table:
        return remainder(role, self.holders[role], self.picks, self.notes)

    def traits(self, role: str) -> Traits:
        """The columns that were picked for the role, or else what is left of its own table."""
        picked = [found for wanted, found in self.picks.items() if wanted.use == role]
        parts = [self._as_traits(found.table, found.origin, role) for found in picked]
        if not picked and role in self.holders:
            parts = [self._as_traits(self.remainder(role), role, role)]
        return Traits.join(parts, len(self.samples))

    def groups(self) -> Traits:
        codes = as_names(self.inputs.missing_code)
        if "groups" in self.holders:
            return as_groups(remainder("groups", self.holders["groups"], {}, self.notes), codes)
        if is_column_name(self.inputs.groups):
            return as_groups(self.picks[Wanted(self.inputs.groups, "groups")].table, codes)
        return Traits.join([], len(self.samples))

    def relatedness(self, groups: Traits, kept: np.ndarray) -> Relatedness:
        """Of the `kept` samples, which all have a group if any has."""
        if len(groups.names):
            return Relatedness(groups=groups.values[:, 0]).take(kept)
        if place := self.pairing.places.get("kinship"):
            rows = place.rows[self.pairing.common[kept]]
            return Relatedness(kinship=kinship_among(place.reading.table, rows, self.samples[kept]))
        return Relatedness(kinship=ESTIMATE if is_estimate(self.inputs.kinship) else None)

    def _as_traits(self, table: Table, origin: str, role: str) -> Traits:
        if self.holders[origin].is_plink:
            table, coded = with_plink_missing(table, phenotypes=role == "Y")
            if coded:
                self.notes.facts.append(
                    f"Read {count(coded, 'value')} in {table.name} as missing, as PLINK does: -9, "
                    "NONE, and a status of 0 beside 1 and 2."
                )
        table = with_missing(table, as_names(self.inputs.missing_code))
        return as_traits(table, as_names(self.inputs.categorical))


def _wanted(inputs: Inputs) -> list[Wanted]:
    wanted = [Wanted(name, "Y") for name in as_names(inputs.response)]
    wanted += [Wanted(name, "covariates") for name in as_names(inputs.covariate)]
    if is_column_name(inputs.groups):
        wanted.append(Wanted(inputs.groups, "groups"))
    return wanted


def _given(inputs: Inputs) -> dict[str, object]:
    """The inputs that are to be opened, by role."""

    def is_picked_from_x(value: object, names: list[str]) -> bool:
        return bool(names) and is_same(value, inputs.X)

    given = {}
    if not is_picked_from_x(inputs.Y, as_names(inputs.response)):
        given["Y"] = inputs.Y
    if not is_picked_from_x(inputs.covariates, as_names(inputs.covariate)):
        given["covariates"] = inputs.covariates
    if not is_column_name(inputs.groups):
        given["groups"] = inputs.groups
    if not is_estimate(inputs.kinship):
        given["kinship"] = inputs.kinship
    return {"X": inputs.X} | {role: value for role, value in given.items() if value is not None}


def _check_apart(picks: dict[Wanted, Pick]) -> None:
    for wanted, found in picks.items():
        covariate = picks.get(Wanted(wanted.name, "covariates"))
        if wanted.use == "Y" and covariate is not None and covariate.origin == found.origin:
            raise InputError(f"{wanted.name!r} cannot be both a response and a covariate.")
