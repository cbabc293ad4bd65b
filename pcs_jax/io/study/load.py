"""X, the responses and the covariates, brought to the same samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.errors import MIN_SAMPLES, InputError, bad_value
from pcs_jax.io import headers
from pcs_jax.io.memory import samples_only
from pcs_jax.io.pairing.inputs import (
    Holder,
    Pick,
    Wanted,
    hold_inputs,
    is_part_of_x,
    open_inputs,
    open_variables,
    parts_of_x,
    pick,
    remainder,
)
from pcs_jax.io.pairing.pair import Pairing, find_visits, pair
from pcs_jax.io.paths import as_files
from pcs_jax.io.study.checks import trait_warnings
from pcs_jax.io.study.inputs import Inputs, as_names, is_same
from pcs_jax.io.study.relatedness import (
    ESTIMATE,
    Relatedness,
    as_groups,
    is_column_name,
    is_estimate,
    kinship_among,
)
from pcs_jax.io.study.survival import as_columns, as_outcome
from pcs_jax.io.study.values import Traits, as_traits, as_variables
from pcs_jax.io.table import Table, distinct_names
from pcs_jax.io.views import side_by_side, with_missing, with_plink_missing
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes, count, examples


@dataclass(frozen=True, eq=False)
class Study:
    x: Table
    y: Traits  # may still have scattered missing values
    covariates: Traits  # has no missing values, and perhaps no columns
    related: Relatedness
    fill: bool  # a missing value in X takes its variable's mean, and is not an error
    pairing: str  # how the samples were paired, in words; empty for a single table
    response_loci: pd.DataFrame | None = None  # by name, if Y gives them
    events: str = ""  # for a survival outcome, whose y is the event and the time: how it was read

    @property
    def is_survival(self) -> bool:
        return bool(self.events)

    @property
    def n(self) -> int:
        return self.x.shape[0]

    def take(self, rows: np.ndarray) -> "Study":
        """Some of the samples."""
        return replace(
            self,
            x=self.x.take(rows),
            y=self.y.take(rows),
            covariates=self.covariates.take(rows),
            related=self.related.take(rows),
        )

    def with_every_response(self, needed_by: str, notes: Notes) -> "Study":
        """Without the samples that have a missing value in Y."""
        lost = np.isnan(self.y.values).any(1)
        if not lost.any():
            return self
        notes.warnings.append(
            f"Dropped {count(int(lost.sum()), 'sample')} with a missing value in Y, since "
            f"{needed_by} needs every response: {examples(self.x.row_names[lost])}."
        )
        return self.take(np.flatnonzero(~lost))


@dataclass(frozen=True, eq=False)
class PairedInputs:
    """The inputs once their samples are paired, and what each part of a study takes from them."""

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
        readings, visits = open_inputs(_given(inputs), inputs, names, variables, notes), None
        if inputs.groups is not None:
            visits = find_visits(readings, inputs.groups if is_column_name(inputs.groups) else None)
        pairing = pair(readings, visits, notes)
        holders = hold_inputs(pairing, notes)
        picks = {column: pick(column, holders) for column in wanted}
        _check_apart(picks)
        return cls(inputs, pairing, holders, picks, notes)

    @property
    def x(self) -> Table:
        """With the study's samples, and all of its own columns."""
        return self.holders["X"].table

    @property
    def n(self) -> int:
        return self.x.shape[0]

    def remainder(self, role: str) -> Table:
        return remainder(role, self.holders[role], self.picks, self.notes)

    def variables(self) -> Table:
        """What is left of X, from all of its files."""
        return side_by_side([self.remainder(role) for role in self.holders if is_part_of_x(role)])

    def traits(self, role: str) -> Traits:
        """The columns that were picked for the role, or else what is left of its own table."""
        picked = [found for wanted, found in self.picks.items() if wanted.use == role]
        parts = [self._as_traits(found.table, found.origin, role) for found in picked]
        if not picked and role in self.holders:
            parts = [self._as_traits(self.remainder(role), role, role)]
        return Traits.join(parts, self.n)

    def response_loci(self) -> pd.DataFrame | None:
        table = self.holders.get("Y", self.holders["X"]).table
        if table.loci is None or "position" not in table.loci or "Y" not in self.holders:
            return None
        return table.loci.set_axis(distinct_names(table.column_names))

    def groups(self) -> Traits:
        codes = as_names(self.inputs.missing_code)
        if "groups" in self.holders:
            return as_groups(remainder("groups", self.holders["groups"], {}, self.notes), codes)
        if is_column_name(self.inputs.groups):
            return as_groups(self.picks[Wanted(self.inputs.groups, "groups")].table, codes)
        return Traits.join([], self.n)

    def relatedness(self, groups: Traits, kept: np.ndarray) -> Relatedness:
        """Of the `kept` samples, which all have a group if any has."""
        if groups.width:
            subjects = self.pairing.places["X"].rows[self.pairing.common[kept]]
            if pd.Series(groups.values[kept, 0]).groupby(subjects).nunique().max() > 1:
                raise InputError(
                    "X has one row for all of a subject's visits, but some subject's are in "
                    "different groups. Give the subjects as groups."
                )
            return Relatedness(groups=groups.values[:, 0]).take(kept)
        if place := self.pairing.places.get("kinship"):
            rows = place.rows[self.pairing.common[kept]]
            return Relatedness(
                kinship=kinship_among(place.reading.table, rows, self.x.row_names[kept])
            )
        return Relatedness(kinship=ESTIMATE if is_estimate(self.inputs.kinship) else None)

    def _as_traits(self, table: Table, origin: str, role: str) -> Traits:
        if self.holders[origin].is_plink:
            is_status = role == "Y" and self.inputs.event is None  # an event's 0 is censoring
            table, coded = with_plink_missing(table, phenotypes=is_status)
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
    given = {role: value for role, value in given.items() if value is not None}
    parts = parts_of_x(inputs.X)
    for role, value in given.items():
        if len(parts) > 1 and any(is_same(value, part) for part in parts.values()):
            raise InputError(f"{value} is given as {role}, and is among X's files too. Part them.")
    return {"X": parts.pop("X")} | given | parts


def _check_apart(picks: dict[Wanted, Pick]) -> None:
    for wanted, found in picks.items():
        covariate = picks.get(Wanted(wanted.name, "covariates"))
        if wanted.use == "Y" and covariate is not None and covariate.origin == found.origin:
            raise InputError(f"{wanted.name!r} cannot be both a response and a covariate.")


def load_study(inputs: Inputs, notes: Notes, variables: Sequence[str] = ()) -> Study:
    """`variables` names some of those in X, which can settle its orientation."""
    with notes.explaining_errors():
        inputs = as_columns(inputs)
        study = _load_study(inputs, notes, variables)
    if inputs.event is None:
        return study
    study = study.with_every_response("a survival outcome", notes)
    y, events = as_outcome(study.y, inputs.event, study.x.row_names)
    return replace(study, y=y, events=events)


def _load_study(inputs: Inputs, notes: Notes, variables: Sequence[str]) -> Study:
    if inputs.Y is None and not as_names(inputs.response):
        raise InputError("There is no response. Give Y, or pick a column by response (--response).")
    paired = PairedInputs.of(inputs, notes, variables)
    y, covariates, groups = paired.traits("Y"), paired.traits("covariates"), paired.groups()
    for name in as_names(inputs.categorical):
        if not any(len(headers.find(traits.names, name)) for traits in (y, covariates)):
            raise InputError(f"categorical names {name!r}, which is not a response or covariate.")
    x = paired.variables()
    if not y.width or not x.shape[1]:
        raise InputError(
            "Without the ids and the picked columns, no response or no variable is left. To use "
            "a column that is headed like ids, pick it by name."
        )

    kinds = {"response": y, "covariate": covariates, "group": groups}
    kept = _complete(paired.x, kinds, inputs.missing, notes)
    x = with_missing(x.take(kept), as_names(inputs.missing_code))
    x = as_variables(x, notes, is_file=bool(as_files(inputs.X)))
    for traits in kinds.values():
        notes.warnings += trait_warnings(traits.take(kept))
    return Study(
        x=x,
        y=y.take(kept),
        covariates=covariates.take(kept),
        related=paired.relatedness(groups, kept),
        fill=inputs.missing == "impute",
        pairing=str(paired.pairing),
        response_loci=paired.response_loci(),
    )


def load_new_samples(
    inputs: Inputs, variables: Sequence[str], width: int, notes: Notes
) -> tuple[Table, Traits]:
    """X and any covariates, for a model whose `variables` X holds alone or among `width` in all."""
    has_covariates = inputs.covariates is not None or bool(as_names(inputs.covariate))
    if not has_covariates and len(parts_of_x(inputs.X)) == 1:
        x = open_variables(inputs, variables, width, notes)
        return x, Traits.join([], x.shape[0])
    paired = PairedInputs.of(inputs, notes, variables)
    lacking = paired.pairing.places["X"].reading.n - paired.n
    if has_covariates and lacking > 0:
        raise InputError(
            f"The covariates are missing for {count(lacking, 'sample')} of X, and the model needs "
            f"them. {' '.join(notes.warnings)}"
        )
    x = with_missing(paired.variables(), as_names(inputs.missing_code))
    return x, paired.traits("covariates")


def load_relatedness(samples: pd.Index, groups: object, kinship: object) -> Relatedness:
    """The groups or the kinship alone, for every one of these samples, in their order."""
    if groups is None and kinship is None:
        return Relatedness()
    if is_column_name(groups):
        raise InputError(f"X has no column named {groups!r}. Give groups a label for each sample.")
    notes = Notes()
    paired = PairedInputs.of(
        Inputs(samples_only(samples, "X"), groups=groups, kinship=kinship), notes
    )
    if paired.n < len(samples):
        raise InputError(
            f"groups has labels for {paired.n} of {len(samples)} samples. Give each one."
        )
    labels = paired.groups()
    return paired.relatedness(labels, _complete(paired.x, {"group": labels}, "error", notes))


def _complete(x: Table, kinds: dict[str, Traits], missing: str, notes: Notes) -> np.ndarray:
    """The samples of `x` that have every covariate, their group, and at least one response."""
    kept = np.ones(x.shape[0], bool)
    for kind, traits in kinds.items():
        if not traits.width:
            continue
        is_missing = np.isnan(traits.values)
        if len(is_missing) and (empty := is_missing.all(0)).any():
            raise InputError(
                f"The {kind} {examples(traits.names[empty])} is empty: no sample has a value. "
                "Fill it in, or leave it out."
            )
        _refuse(np.isinf(traits.values), "infinite", kind, traits, x)
        if missing == "error":
            _refuse(is_missing, "missing", kind, traits, x)
        lost = kept & (is_missing.all(1) if kind == "response" else is_missing.any(1))
        if lost.any():
            blamed = examples(traits.names[is_missing[lost].any(0)])
            why = "no response" if kind == "response" else f"a missing {kind} ({blamed})"
            notes.warnings.append(
                f"Dropped {count(int(lost.sum()), 'sample')} with {why}: "
                f"{examples(x.row_names[lost])}."
            )
        kept &= ~lost
    # A later stage of a fit may have very few samples, as long as it loses none.
    if not kept.any() or (kept.sum() < MIN_SAMPLES and not kept.all()):
        raise InputError(f"Too few samples are left ({kept.sum()}). {' '.join(notes.warnings)}")
    return np.flatnonzero(kept)


def _refuse(bad: np.ndarray, fault: str, kind: str, traits: Traits, x: Table) -> None:
    if bad.any():
        column, row = np.argwhere(bad.T)[0]
        raise bad_value(fault, kind, traits.names[column], x.row_names[row])
