"""A time to an event: how it may be given, and which value means that the event happened."""

from __future__ import annotations

import re
import shlex
from dataclasses import replace
from typing import Any

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.memory import from_object
from pcs_jax.io.study.values import Traits, as_traits
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.settings import Settings, as_names, is_list_of_names

EITHER = " or "  # between the names of several columns of times, which a model then keeps
_HAPPENED = (
    "(dead|died)( of disease)?|deceased|death|expired|event|relapsed?|recurred|recurrence|"
    "progressed|progression|recurred/progressed|metastasis|failure|failed"
)
_DID_NOT = (
    "alive|living|survived|censored|censor|lost|lost to follow.?up|(disease|event|relapse).?free|"
    f"(no|not|non).?({_HAPPENED})"
)
# These say nothing by themselves, and mean the opposite under such a header.
_YES, _NO = "1|true|t|yes|y", "0|false|f|no|n"
_REVERSING = r"cens|cnsr|alive|living|survived|survivor|free(?!_?surv)"
_MOST_CODES = 10  # a column with more distinct values is not a status


def is_structured(y: object) -> bool:
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def as_columns(settings: Settings) -> Settings:
    """Rewrite any survival outcome as responses of Y: the event, and then each column of times."""
    y, time, event = settings.Y, settings.time, settings.event
    if is_structured(y) and time is None and event is None:
        y = dict(zip(("event", "time"), _fields(y), strict=True))
        time, event = "time", "event"
    elif is_structured(y):
        y = {name: y[name] for name in y.dtype.names}
    if time is None and event is None:
        return settings
    if time is None or event is None or as_names(settings.response):
        raise InputError("A survival outcome needs both time and event, and no response besides.")
    are_named = isinstance(time, str) or is_list_of_names(time), isinstance(event, str)
    if not all(are_named):
        if y is not None or any(are_named):
            raise InputError("Give time and event as two columns' names, or as arrays without Y.")
        if np.ndim(time) != 1 or np.shape(time) != np.shape(event):
            raise InputError("time and event must each have one value for each sample.")
        y, time, event = {"event": event, "time": time}, "time", "event"
    if (column := event.partition("=")[0]) in as_names(time):
        raise InputError(f"{column!r} cannot be both the time and the event.")
    return replace(settings, Y=y, time=time, event=event, response=[column, *as_names(time)])


def with_one_time(y: Traits, notes: Notes) -> Traits:
    """Reduce the responses of `as_columns` to the event and each sample's first time."""
    names = list(map(str, y.names))
    for j in y.labels.keys() - {0}:
        raise InputError(
            f"The time {names[j]!r} must be numbers, not {examples(y.labels[j])}. Give the length "
            "of each sample's follow-up, such as the days between two dates."
        )
    if y.width == 2:
        return y
    first = 1 + np.isnan(y.values[:, 1:]).argmin(1)
    time = y.values[np.arange(len(first)), first]
    uses = np.bincount(first[~np.isnan(time)], minlength=y.width)
    taken = (f"{names[j]!r} for {count(int(uses[j]), 'sample')}" for j in range(1, y.width))
    notes.facts.append(f"Took the time from {', and '.join(taken)}.")
    columns = pd.Index([names[0], EITHER.join(names[1:])])
    return Traits(np.column_stack([y.values[:, 0], time]), columns, y.labels)


def check_times(y: Traits, event: str) -> None:
    """Check the survival times, before any sample is dropped for lacking one."""
    has_event = ~np.isnan(y.values[:, 0])
    is_missing = np.isnan(y.values[has_event, 1])
    if not is_missing.any():
        return
    _, is_event = _events(y.take(np.flatnonzero(has_event)), event)
    for kind, among in ("censored sample", ~is_event), ("sample with the event", is_event):
        if among.any() and is_missing[among].all():
            raise InputError(
                f"The time {str(y.names[1])!r} is missing for every {kind}, {among.sum():,} in "
                "all, and the rest alone would give a wrong model. If another column has their "
                "times, give both, as in --time days_to_death --time days_to_last_follow_up."
            )


def _fields(y: np.ndarray) -> list[np.ndarray]:
    fields = [y[name] for name in y.dtype.names or ()]
    if len(fields) != 2 or sum(field.dtype == bool for field in fields) != 1:
        raise InputError(
            "A structured Y must have a boolean field for the event and another for the time, as "
            "scikit-survival's has. Or name its fields in time and event."
        )
    return sorted(fields, key=lambda field: field.dtype != bool)


def as_outcome(y: Traits, event: str, samples: pd.Index) -> tuple[Traits, str]:
    """Read the event as 0 or 1 beside the time, and say how the event was read."""
    y = with_one_time(y, Notes())
    if (is_negative := y.values[:, 1] < 0).any():
        raise InputError(
            f"The time {str(y.names[1])!r} is negative in sample {examples(samples[is_negative])}. "
            "Correct it; or if that is a code for a missing value, give it in missing_code."
        )
    words, events = _events(y, event)
    happened, did_not = (pd.unique(words[among]) for among in (events, ~events))
    name = event.partition("=")[0]
    note = f"Took {examples(sorted(happened)) or 'nothing'} in {name!r} for the event"
    if len(did_not):
        note += f", and {examples(sorted(did_not))} for censoring"
    note += f": {count(int(events.sum()), 'event')} in {count(len(events), 'sample')}."
    return Traits(np.column_stack([events, y.values[:, 1]]), y.names, {}), note


def _events(y: Traits, event: str) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's status as text, and whether that status is the event."""
    name, _, named = event.partition("=")
    codes, at = np.unique(y.values[:, 0], return_inverse=True)
    words = y.labels[0][codes.astype(int)] if y.labels else [f"{code:g}" for code in codes]
    values = np.array(words, str)
    return values[at], (_named(values, named, name) if named else _understood(values, name))[at]


def _named(values: np.ndarray, named: str, name: str) -> np.ndarray:
    have = np.strings.lower(np.strings.strip(values))
    wanted = [value.strip().lower() for value in named.split(",")]
    if named.lower() in ("true", "false") and set(have) <= {"0", "1"}:
        wanted = [str(int(named.lower() == "true"))]
    if not set(wanted) <= set(have):
        raise InputError(f"{name!r} is never {named!r}. Its values are {examples(values, 8)}.")
    return np.isin(have, wanted)


def _understood(values: np.ndarray, name: str) -> np.ndarray:
    is_reversed = re.search(_REVERSING, headers.key(name)) is not None
    meanings = [_meaning(value.strip().lower(), is_reversed=is_reversed) for value in values]
    if None not in meanings:
        return np.array(meanings)
    if len(values) > _MOST_CODES:
        raise InputError(
            f"The event {name!r} has {len(values):,} different values, such as {examples(values)}. "
            "Check that time and event are not swapped; or give True where it happened."
        )
    choices = " or ".join(f"--event {shlex.quote(f'{name}={value}')}" for value in values[:2])
    several = ", with commas between several values" if len(values) > 2 else ""
    raise InputError(
        f"{name!r} has the values {examples(values, 8)}, and it is not clear which is the event. "
        f"Say so, as in {choices}{several}."
    )


def _meaning(value: str, *, is_reversed: bool) -> bool | None:
    """Whether a status says that the event happened, or None if that is in doubt."""
    if numbered := re.fullmatch(r"([01]):(.+)", value):  # cBioPortal's, such as 1:DECEASED
        said = _meaning(numbered[2].strip(), is_reversed=is_reversed)
        return numbered[1] == "1" if said in (None, numbered[1] == "1") else None
    if re.fullmatch(_HAPPENED, value) or re.fullmatch(_DID_NOT, value):
        return bool(re.fullmatch(_HAPPENED, value))
    if is_reversed or not re.fullmatch(f"{_YES}|{_NO}", value):
        return None
    return bool(re.fullmatch(_YES, value))


def outcome_array(y: Any) -> np.ndarray:
    """The (n, 2) events and times of a structured array, or of a frame of those two columns."""
    if isinstance(y, pd.DataFrame) and y.shape[1] == 2:
        is_headed = {"event", "time"} == set(y.columns)
        y = (y[["event", "time"]] if is_headed else y).to_records(index=False)
    if not is_structured(y):
        raise InputError(
            "y must be a structured array of a boolean event and then a time, as scikit-survival "
            "has it, or a data frame of those two columns."
        )
    fields = [y["event"], y["time"]] if y.dtype.names == ("event", "time") else _fields(y)
    table = from_object(dict(zip(("event", "time"), fields, strict=True)), "y")
    traits = as_traits(table)
    if not np.isfinite(traits.values).all():
        raise InputError("y has a missing or infinite time or event. Leave those samples out.")
    return as_outcome(traits, "event", table.row_names)[0].values
