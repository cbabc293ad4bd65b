"""X, the responses and the covariates, brought to the same samples."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.data import match
from pcs_jax.data.columns import find, numeric_only, split_off
from pcs_jax.data.formats import open_table
from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.table import Table, distinct_names
from pcs_jax.data.traits import Traits, as_traits, lookalike_labels
from pcs_jax.errors import InputError, check_choice

Names = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Study:
    x: Table
    y: Traits  # may still have scattered gaps
    covariates: Traits  # has no gaps, and perhaps no columns

    @property
    def n(self) -> int:
        return self.x.shape[0]


def as_names(names: Any) -> list[str]:
    return [] if names is None else [str(name) for name in np.atleast_1d(np.array(names, object))]


def load_study(
    X: Any,
    Y: Any,
    covariates: Any,
    notes: Notes,
    *,
    response: Names = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    missing: str = "impute",
    variables: Sequence[str] = (),
) -> Study:
    """`variables` names some of those in X, which can settle its orientation."""
    check_choice("samples_in", samples_in, (None, "rows", "columns"))
    check_choice("missing", missing, ("impute", "error"))
    response, covariate, categorical = map(as_names, (response, covariate, categorical))
    if both := [name for name in response if name in covariate]:
        raise InputError(f"{examples(both)} cannot be both a response and a covariate.")
    inputs = {
        role: value
        for role, value, names in (("Y", Y, response), ("covariates", covariates, covariate))
        if value is not None and not (names and _same(value, X))
    }
    if "Y" not in inputs and not response:
        raise InputError("There is no response. Give Y, or pick a column by response (--response).")
    x, tables = _matched(X, inputs, [*response, *covariate, *variables], samples_in, notes)

    # A name is looked for in the covariates' table, then in Y, then in X, and leaves its table.
    picked: dict[str, Table] = {}
    holders = {**dict(reversed(tables.items())), "X": x}
    for role, table in list(holders.items()):
        found, holders[role] = split_off(
            table, [n for n in response + covariate if n not in picked]
        )
        picked |= found
    if absent := [name for name in response + covariate if name not in picked]:
        raise _not_found(absent[0], [*tables.values(), x])
    parts = [
        [picked[name] for name in dict.fromkeys(names)]
        or ([holders[role]] if role in tables else [])
        for role, names in (("Y", response), ("covariates", covariate))
    ]
    y, c = (
        Traits.join([as_traits(table, categorical) for table in part], x.shape[0]) for part in parts
    )
    notes.doubts += lookalike_labels(y) + lookalike_labels(c)
    for name in categorical:
        if not len(find(y.names, name)) + len(find(c.names, name)):
            raise InputError(f"categorical names {name!r}, which is not a response or covariate.")
    if not len(y.names) or not holders["X"].shape[1]:
        raise InputError("Once the named columns are picked, no response or no variable is left.")
    x = holders["X"].take(kept := _complete(x, y, c, missing, notes))
    return Study(as_variables(x, notes, is_file=is_path(X)), y.take(kept), c.take(kept))


def as_variables(x: Table, notes: Notes, *, is_file: bool) -> Table:
    """An oriented table as X: numbers only, under names that tell its columns apart."""
    x = numeric_only(x, notes, drop_text=is_file)
    if x.columns is None or x.columns.is_unique:
        return x
    repeats = count(int(x.columns.duplicated().sum()), "repeated variable name")
    notes.facts.append(f"{repeats} got a suffix: name#2, name#3 and so on.")
    return replace(x, columns=distinct_names(x.columns))


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _same(a: Any, b: Any) -> bool:
    return os.path.realpath(a) == os.path.realpath(b) if is_path(a) and is_path(b) else a is b


def _matched(
    X: Any, inputs: dict[str, Any], names: list[str], samples_in: str | None, notes: Notes
) -> tuple[Table, dict[str, Table]]:
    xs = match.orientations(open_table(X, "X", notes), samples_in, names, is_x=True)
    tables: dict[str, Table] = {}
    for role, value in inputs.items():
        ways = match.orientations(open_table(value, role, notes), None, names)
        if "Y" in tables and match.is_unlabelled(xs[0]) and not match.is_unlabelled(tables["Y"]):
            _, tables[role] = match.orient([tables["Y"]], ways)
        else:
            x, tables[role] = match.orient(xs, ways)
            xs = [x]
    if len(xs) > 1 and any(len(find(xs[0].column_names, name)) for name in names):
        raise InputError(
            f"{examples(names)} names both a row and a column of {xs[0].name}. Say where the "
            "samples are with samples_in (--samples-in)."
        )
    for table, value in zip([xs[0], *tables.values()], [X, *inputs.values()], strict=True):
        n, p = table.shape
        where = f", samples in {'columns' if table.flipped else 'rows'}"
        where *= is_path(value) and table.orientation != "fixed"
        notes.facts.append(
            f"Read {table.name}: {count(n, 'sample')} x {count(p, 'variable')}{where}."
        )
    if not tables:
        match.check_distinct(xs[0])
        return xs[0], {}
    x, aligned = match.align(xs[0], list(tables.values()), notes)
    return x, dict(zip(tables, aligned, strict=True))


def _not_found(name: str, tables: list[Table]) -> InputError:
    holders = [holder for table in tables for holder in (table.sheet, table) if holder]
    have = "; ".join(f"{table.name} has {examples(table.column_names, 12)}" for table in holders)
    return InputError(f"There is no column named {name!r}: {have}.")


def _complete(x: Table, y: Traits, c: Traits, missing: str, notes: Notes) -> np.ndarray:
    """The samples that have every covariate and at least one response."""
    kept = np.ones(x.shape[0], bool)
    for kind, traits in ("response", y), ("covariate", c):
        gaps = np.isnan(traits.values)
        _refuse(np.isinf(traits.values), "infinite", kind, traits.names, x)
        if missing == "error":
            _refuse(gaps, "missing", kind, traits.names, x)
        lost = kept & (gaps.all(1) if kind == "response" else gaps.any(1))
        if lost.any():
            blamed = examples(traits.names[gaps[lost].any(0)])
            why = "no response" if kind == "response" else f"a missing covariate ({blamed})"
            notes.doubts.append(
                f"Dropped {count(int(lost.sum()), 'sample')} with {why}: "
                f"{examples(x.row_names[lost])}."
            )
        kept &= ~lost
    if kept.sum() < min(3, len(kept)):
        raise InputError(f"Too few samples are left ({kept.sum()}). {' '.join(notes.doubts)}")
    return np.flatnonzero(kept)


def _refuse(bad: np.ndarray, fault: str, kind: str, names: pd.Index, x: Table) -> None:
    if bad.any():
        column, row = np.argwhere(bad.T)[0]
        raise bad_value(fault, kind, names[column], x.row_names[row])


def bad_value(fault: str, kind: str, name: Any, sample: Any) -> InputError:
    remedy = {
        "infinite": "Replace it with a number, or with NaN to treat it as missing.",
        "missing": "Fill it in, or use missing='impute'.",
    }[fault]
    name, sample = (repr(v) if isinstance(v, str) else str(v) for v in (name, sample))
    return InputError(f"The value of {kind} {name} in sample {sample} is {fault}. {remedy}")
