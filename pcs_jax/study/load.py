"""X, the responses and the covariates, brought to the same samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.data import headers
from pcs_jax.data.codes import with_gaps, with_plink_gaps
from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError, bad_value
from pcs_jax.study.doubts import trait_doubts
from pcs_jax.study.inputs import Inputs, as_names, is_path, is_same
from pcs_jax.study.opening import hold_inputs, open_inputs
from pcs_jax.study.pairing import pair
from pcs_jax.study.relatedness import (
    ESTIMATE,
    as_groups,
    is_column_name,
    is_estimate,
    kinship_among,
)
from pcs_jax.study.roles import Holder, Pick, pick, remainder
from pcs_jax.study.traits import Traits, as_traits
from pcs_jax.study.variables import as_variables

# Where a name is looked for: first in the table of its own role.
_ORDER = {
    "Y": ("Y", "covariates", "X"),
    "covariates": ("covariates", "Y", "X"),
    "groups": ("Y", "covariates", "X"),
}


@dataclass(frozen=True, eq=False)
class Study:
    x: Table
    y: Traits  # may still have scattered gaps
    covariates: Traits  # has no gaps, and perhaps no columns
    groups: np.ndarray | None  # numbered from 0
    kinship: np.ndarray | str | None  # a matrix, or ESTIMATE
    pairing: str  # how the samples were paired, in words; empty for a single table

    @property
    def n(self) -> int:
        return self.x.shape[0]

    def take(self, rows: np.ndarray) -> "Study":
        """Some of the samples."""
        kinship = self.kinship
        return replace(
            self,
            x=self.x.take(rows),
            y=self.y.take(rows),
            covariates=self.covariates.take(rows),
            groups=None if self.groups is None else pd.factorize(self.groups[rows])[0],
            kinship=kinship[np.ix_(rows, rows)] if isinstance(kinship, np.ndarray) else kinship,
        )


def load_study(inputs: Inputs, notes: Notes, variables: Sequence[str] = ()) -> Study:
    """`variables` names some of those in X, which can settle its orientation."""
    names = {
        "Y": as_names(inputs.response),
        "covariates": as_names(inputs.covariate),
        "groups": [inputs.groups] if is_column_name(inputs.groups) else [],
    }
    wanted = [(role, name) for role in names for name in names[role]]
    given = _given(inputs, names)
    pairing = pair(
        open_inputs(given, inputs, [name for _, name in wanted], variables, notes), notes
    )
    holders = hold_inputs(pairing, notes)
    picks = {(role, name): pick(name, holders, _ORDER[role]) for role, name in wanted}
    _check_apart(picks)
    y, covariates = (_traits(role, holders, picks, inputs, notes) for role in ("Y", "covariates"))
    groups = _groups(holders, picks, inputs, notes)
    for name in as_names(inputs.categorical):
        if not any(len(headers.find(traits.names, name)) for traits in (y, covariates)):
            raise InputError(f"categorical names {name!r}, which is not a response or covariate.")
    x = remainder("X", holders["X"], picks, notes)
    if not len(y.names) or not x.shape[1]:
        raise InputError(
            "Without the ids and the picked columns, no response or no variable is left. To use "
            "a column that is headed like ids, pick it by name."
        )

    traits = {"response": y, "covariate": covariates, "group": groups}
    kept = _complete(x, traits, inputs.missing, notes)
    x = with_gaps(x.take(kept), as_names(inputs.missing_code))
    x = as_variables(x, notes, is_file=is_path(inputs.X))
    y, covariates, groups = (own.take(kept) for own in traits.values())
    notes.doubts += [doubt for own in (y, covariates, groups) for doubt in trait_doubts(own)]
    kinship: np.ndarray | str | None = ESTIMATE if is_estimate(inputs.kinship) else None
    if place := pairing.places.get("kinship"):
        kinship = kinship_among(place.reading.table, place.rows[pairing.common[kept]], x.row_names)
    numbers = pd.factorize(groups.values[:, 0])[0] if len(groups.names) else None
    return Study(x, y, covariates, numbers, kinship, str(pairing))


def _given(inputs: Inputs, names: dict[str, list[str]]) -> dict[str, Any]:
    """The inputs that are to be opened, by role."""
    given = {"X": inputs.X}
    for role, value in ("Y", inputs.Y), ("covariates", inputs.covariates):
        if value is not None and not (names[role] and is_same(value, inputs.X)):
            given[role] = value
    if "Y" not in given and not names["Y"]:
        raise InputError("There is no response. Give Y, or pick a column by response (--response).")
    if inputs.groups is not None and not names["groups"]:
        given["groups"] = inputs.groups
    if inputs.kinship is not None and not is_estimate(inputs.kinship):
        given["kinship"] = inputs.kinship
    return given


def _check_apart(picks: dict[tuple[str, str], Pick]) -> None:
    for (role, name), found in picks.items():
        other = picks.get(("covariates", name))
        if role == "Y" and other is not None and other.role == found.role:
            raise InputError(f"{name!r} cannot be both a response and a covariate.")


def _traits(
    role: str,
    holders: dict[str, Holder],
    picks: dict[tuple[str, str], Pick],
    inputs: Inputs,
    notes: Notes,
) -> Traits:
    """The columns that were picked for the role, or else what is left of its own table."""
    tables = [(found.table, found.role) for (own, _), found in picks.items() if own == role]
    if not tables and role in holders:
        tables = [(remainder(role, holders[role], picks, notes), role)]
    parts = []
    for table, origin in tables:
        if holders[origin].is_plink:
            table, coded = with_plink_gaps(table, phenotypes=role == "Y")
            if coded:
                notes.facts.append(
                    f"Read {count(coded, 'value')} in {table.name} as missing, as PLINK does: -9, "
                    "NONE, and a status of 0 beside 1 and 2."
                )
        table = with_gaps(table, as_names(inputs.missing_code))
        parts.append(as_traits(table, as_names(inputs.categorical)))
    return Traits.join(parts, holders["X"].table.shape[0])


def _groups(
    holders: dict[str, Holder], picks: dict[tuple[str, str], Pick], inputs: Inputs, notes: Notes
) -> Traits:
    codes = as_names(inputs.missing_code)
    if "groups" in holders:
        return as_groups(remainder("groups", holders["groups"], {}, notes), codes)
    if is_column_name(inputs.groups):
        return as_groups(picks["groups", inputs.groups].table, codes)
    return Traits.join([], holders["X"].table.shape[0])


def _complete(x: Table, kinds: dict[str, Traits], missing: str, notes: Notes) -> np.ndarray:
    """The samples that have every covariate, their group, and at least one response."""
    kept = np.ones(x.shape[0], bool)
    for kind, traits in kinds.items():
        if not len(traits.names):
            continue
        gaps = np.isnan(traits.values)
        if len(gaps) and (empty := gaps.all(0)).any():
            raise InputError(
                f"The {kind} {examples(traits.names[empty])} is empty: no sample has a value. "
                "Fill it in, or leave it out."
            )
        _refuse(np.isinf(traits.values), "infinite", kind, traits.names, x)
        if missing == "error":
            _refuse(gaps, "missing", kind, traits.names, x)
        lost = kept & (gaps.all(1) if kind == "response" else gaps.any(1))
        if lost.any():
            blamed = examples(traits.names[gaps[lost].any(0)])
            why = "no response" if kind == "response" else f"a missing {kind} ({blamed})"
            notes.doubts.append(
                f"Dropped {count(int(lost.sum()), 'sample')} with {why}: "
                f"{examples(x.row_names[lost])}."
            )
        kept &= ~lost
    if kept.sum() < min(3, max(len(kept), 1)):
        raise InputError(f"Too few samples are left ({kept.sum()}). {' '.join(notes.doubts)}")
    return np.flatnonzero(kept)


def _refuse(bad: np.ndarray, fault: str, kind: str, names: pd.Index, x: Table) -> None:
    if bad.any():
        column, row = np.argwhere(bad.T)[0]
        raise bad_value(fault, kind, names[column], x.row_names[row])
