"""X, the responses and the covariates, brought to the same samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcs_jax.errors import MIN_SAMPLES, InputError, bad_value
from pcs_jax.io import headers
from pcs_jax.io.pairing.pair import open_alone, parts_of_x
from pcs_jax.io.paths import Stamps, as_files
from pcs_jax.io.study import meanings
from pcs_jax.io.study.checks import trait_warnings
from pcs_jax.io.study.positions import find_windows
from pcs_jax.io.study.relatedness import Relatedness
from pcs_jax.io.study.roles import Roles
from pcs_jax.io.study.survival import as_columns, as_outcome, check_times, with_one_time
from pcs_jax.io.study.values import BEYOND_A_LIMIT, GIVE_A_NUMBER, Traits, as_variables
from pcs_jax.io.study.windows import Windows
from pcs_jax.io.table import Table
from pcs_jax.io.views import with_missing
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.settings import Settings, as_names


@dataclass(frozen=True, eq=False)
class Study:
    x: Table
    y: Traits  # may still have scattered missing values
    covariates: Traits  # has no missing values, and perhaps no columns
    related: Relatedness
    windows: Windows | None  # for y's columns, if they and the variables have positions
    rows: dict[str, np.ndarray]  # by role: each sample's row in that input
    pairing: str  # how the samples were paired, in words; empty for a single table
    choice: str  # which samples `where` kept, in words
    stamps: Stamps  # of the files that X is streamed from
    events: str = ""  # for a survival outcome, whose y is the event and the time: how it was read

    @property
    def n(self) -> int:
        return self.x.shape[0]

    @property
    def account(self) -> list[str]:
        """The lines of every summary that say which samples and columns were used, and as what."""
        lines = list(filter(None, [self.choice, self.events]))
        lines += [] if self.events else meanings.readings(self.y, "response")
        lines += meanings.readings(self.covariates, "covariate")
        if width := self.covariates.width:
            names = examples(self.covariates.names, width)
            lines.append(f"Adjusted for {count(width, 'covariate')}: {names}.")
        return lines

    def take(self, rows: np.ndarray) -> Study:
        """Select some of the samples."""
        return replace(
            self,
            x=self.x.take(rows),
            y=self.y.take(rows),
            covariates=self.covariates.take(rows),
            related=self.related.take(rows),
            rows={role: places[rows] for role, places in self.rows.items()},
        )

    def with_every_response(self, needed_by: str, notes: Notes) -> Study:
        """Drop the samples that have a missing value in Y."""
        lost = np.isnan(self.y.values).any(1)
        if not lost.any():
            return self
        notes.warnings.append(
            f"Dropped {count(int(lost.sum()), 'sample')} with a missing value in Y, since "
            f"{needed_by} needs every response: {examples(self.x.row_names[lost])}."
        )
        return self.take(np.flatnonzero(~lost))


def load_study(settings: Settings, notes: Notes, variables: Sequence[str] = ()) -> Study:
    """Open and pair the inputs. `variables` names some in X, which can settle its orientation."""
    with notes.explaining_errors():
        settings = as_columns(settings)
        study = _load_study(settings, notes, variables)
    if settings.event is None:
        return study
    study = replace(study, y=with_one_time(study.y, notes))
    check_times(study.y, settings.event)
    study = study.with_every_response("a survival outcome", notes)
    y, events = as_outcome(study.y, settings.event, study.x.row_names)
    return replace(study, y=y, events=events)


def _load_study(settings: Settings, notes: Notes, variables: Sequence[str]) -> Study:
    if settings.Y is None and not as_names(settings.response):
        raise InputError("There is no response. Give Y, or pick a column by response (--response).")
    stamps = Stamps.of(as_files(settings.X))
    roles = Roles.of(settings, notes, variables)
    y, covariates, groups = roles.traits("Y"), roles.traits("covariates"), roles.groups()
    _check_all_used(roles, covariates, notes)
    for name in as_names(settings.categorical):
        if not any(len(headers.find(traits.names, name)) for traits in (y, covariates)):
            raise InputError(f"categorical names {name!r}, which is not a response or covariate.")
    x = roles.variables()
    if not y.width or not x.shape[1]:
        raise InputError(
            "Without the ids and the picked columns, no response or no variable is left. To use "
            "a column that is headed like ids, pick it by name."
        )
    kinds = {"response": y, "covariate": covariates, "group": groups}
    kept = _complete(roles.x, kinds, settings.missing, notes)
    x = with_missing(x.take(kept), as_names(settings.missing_code))
    x = as_variables(x, notes, is_file=bool(as_files(settings.X)))
    _check_meanings(roles, {kind: traits.take(kept) for kind, traits in kinds.items()}, kept)
    x, windows = find_windows(x, y, roles.response_loci(), settings, notes)
    return Study(
        x=x,
        y=y.take(kept),
        covariates=covariates.take(kept),
        related=roles.relatedness(groups, kept),
        windows=windows,
        rows={role: paired.rows[kept] for role, paired in roles.inputs.items()},
        pairing=roles.pairing,
        choice=roles.choice,
        stamps=Stamps({}) if x.source.in_memory else stamps,
    )


def _check_meanings(roles: Roles, kinds: dict[str, Traits], kept: np.ndarray) -> None:
    """Warn wherever the responses, covariates or groups were probably read the wrong way."""
    settings, warnings = roles.settings, roles.notes.warnings
    for kind in meanings.MOST_CLASSES:
        meanings.check_class_counts(kinds[kind], kind)
    for traits in kinds.values():
        warnings += trait_warnings(traits) + meanings.non_answers(traits)
    warnings += meanings.covariate_warnings(kinds["covariate"])
    if settings.groups is None and settings.kinship is None and settings.event is None:
        sheets = [sheet.take(kept) for sheet in roles.sheets()]
        warnings += meanings.cluster_warnings(kinds["response"], sheets)
    limits = filter(BEYOND_A_LIMIT.fullmatch, as_names(settings.missing_code))
    warnings += [f"The missing_code {code!r} {GIVE_A_NUMBER}" for code in limits]


def load_new_samples(
    settings: Settings, variables: Sequence[str], width: int, notes: Notes
) -> tuple[Table, Traits]:
    """Load X and any covariates for a model, whose `variables` X holds alone or among `width`."""
    codes = as_names(settings.missing_code)
    has_covariates = settings.covariates is not None or bool(as_names(settings.covariate))
    if not has_covariates and settings.where is None and len(parts_of_x(settings.X)) == 1:
        x = open_alone(settings, variables, width, notes)
        return with_missing(x.table.without(x.id_columns), codes), Traits.join([], len(x.rows))
    roles = Roles.of(settings, notes, variables)
    if has_covariates:
        check_none_lost(roles.inputs["X"].reading.n - roles.paired, notes)
    notes.facts += filter(None, [roles.choice])
    return with_missing(roles.variables(), codes), roles.traits("covariates")


def check_none_lost(lost: int, notes: Notes) -> None:
    """Refuse if pairing with the covariates has dropped any of the samples to predict."""
    if lost > 0:
        raise InputError(
            f"The covariates are missing for {count(lost, 'sample')} of X, and the model needs "
            f"them. {' '.join(notes.warnings)}"
        )


def _check_all_used(roles: Roles, covariates: Traits, notes: Notes) -> None:
    if (table := roles.unused("covariates")) is not None:
        raise InputError(
            f"No column of {table.name} would be used: only the covariates that are named count, "
            f"and {examples(covariates.names)} came from elsewhere. Name its own too in covariate "
            f"(--covariate), from {examples(table.column_names, 12)}; or leave it out."
        )
    if (table := roles.unused("Y")) is not None:
        notes.warnings.append(
            f"No column of {table.name} was used, since every response that is named came from "
            "elsewhere. It only decided which samples take part."
        )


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
