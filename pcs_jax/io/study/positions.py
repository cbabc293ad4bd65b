"""Where the variables and the responses lie, from their own files or from tables of positions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.formats.opening import open_table
from pcs_jax.io.loci import (
    chromosome_ends,
    counted_from_one,
    describe_codes,
    human_codes,
    keys_of,
    strands,
)
from pcs_jax.io.study.values import Traits, refuse_words
from pcs_jax.io.study.windows import Spans, Windows
from pcs_jax.io.table import Table, is_default_index
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.settings import Settings

_STARTS = ("start", "chromstart", "left", "s1")
_ENDS = ("end", "chromend", "stop", "right", "s2")
_POSITIONS = ("tss", "phenotype_pos", "pos", "position", "bp", *_STARTS)  # best first
_BED_STRAND = 5  # the strand's field in a BED file
_NAMES_TRIED = 100  # to find their column
_LONG, _PART_OF_A_WINDOW = 1000, 0.1  # an interval is long if it passes either
_ORIGINS = {"tss": "transcription start site", "body": "whole body"}


def find_windows(
    x: Table, y: Traits, loci: pd.DataFrame | None, settings: Settings, notes: Notes
) -> tuple[Table, Windows | None]:
    """Attach any given positions to X, and find the responses' windows if both have positions.

    `loci` are the positions that the responses' own file gave, by name.
    """
    if settings.variable_positions is not None:
        given = _given_loci(x.column_names, settings.variable_positions, "variable", notes)
        placed = given[["chromosome", "position", "is_bed"]].reset_index(drop=True)
        x = replace(
            x, loci=placed if x.loci is None else x.loci.reset_index(drop=True).assign(**placed)
        )
    if settings.response_positions is not None:
        loci = _given_loci(y.names, settings.response_positions, "response", notes)
    elif loci is not None:
        loci = loci.reindex(y.names)

    is_needed = settings.keeps_to_windows
    is_wanted = is_needed or bool(settings.window_from) or settings.response_positions is not None
    for kind, side in ("response", loci), ("variable", x.loci):
        if side is None or "position" not in side:
            if is_wanted:
                raise _no_positions(kind)
            return x, None
    assert loci is not None and x.loci is not None
    told = notes if "window" in settings.offered else Notes()  # a screen's table has no distances
    at, (left, right) = counted_from_one(x.loci), _origins(loci, y.names, settings, told)
    if is_needed:
        _check_placed(left, at, y.names, x, notes)
    mine, theirs = _numbered(loci, x.loci, told, must_meet=is_needed)
    spans = Spans(theirs, at, at), Spans(mine, left, right)
    return x, Windows.of(*spans, settings.window, settings.exclude)


def _no_positions(kind: str) -> InputError:
    return InputError(
        f"A window or a distance needs the {kind}s' positions, and they have none. Use a "
        f"{'genotype file' if kind == 'variable' else 'phenotype BED'}, or give {kind}_positions "
        f"(--{kind}-positions): a table of name, chromosome and position."
    )


def _origins(
    loci: pd.DataFrame, names: pd.Index, settings: Settings, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of the span from which each response's distances are measured."""
    origin, position = settings.window_from, counted_from_one(loci)
    has_intervals = {"start", "end"} <= set(loci)
    start = counted_from_one(loci, "start") if has_intervals else position
    end = np.fmax(counted_from_one(loci, "end"), start) if has_intervals else position
    strand = loci["strand"].to_numpy() if "strand" in loci else np.full(len(loci), np.nan)
    if origin in (None, "start"):
        if "is_bed" in loci and loci["is_bed"].all():
            notes.facts.append("Measured distances from each response's BED start plus 1.")
        if origin is None and settings.keeps_to_windows:
            reach = settings.window if settings.exclude is None else settings.exclude
            assert reach is not None
            notes.warnings += _origin_warnings(
                names, end - position, strand, start == position, reach
            )
        return position, position

    notes.facts.append(f"Measured distances from each response's {_ORIGINS[origin]}.")
    if origin == "body":
        if not has_intervals:
            raise InputError(
                "window_from='body' needs each response's start and end, and they have only one "
                "position. Give both, as a BED does, or leave window_from out."
            )
        return start, end
    is_given = start != position  # in a column of its own
    if len(unknown := names[np.isnan(strand) & (end > start) & ~is_given]):
        raise InputError(
            f"window_from='tss' needs the strand, and response {examples(unknown)} has none. Add a "
            "column 'strand' of + and -, or use 'start' or 'body'."
        )
    site = np.where((strand < 0) & ~is_given, end, position)
    return site, site


def _origin_warnings(
    names: pd.Index, length: np.ndarray, strand: np.ndarray, is_start: np.ndarray, reach: float
) -> list[str]:
    """Warn if the default origin of the windows makes a difference for this file."""
    is_long = is_start & (length > max(1, min(_LONG, _PART_OF_A_WINDOW * reach)))
    is_reversed = is_start & (strand < 0) & (length > 1)
    if not (is_long | is_reversed).any():
        return []
    kind, which = ("on the minus strand", is_reversed) if is_reversed.any() else ("long", is_long)
    return [
        f"Distances were measured from each response's left end, although some are {kind} "
        f"({examples(names[which])}), and reach up to {length[which].max():,.0f} beyond it. Say "
        "what is meant in window_from (--window-from): 'tss', which needs the strand, 'body' or "
        "'start'."
    ]


def _check_placed(
    y_at: np.ndarray, x_at: np.ndarray, names: pd.Index, x: Table, notes: Notes
) -> None:
    if len(lacking := names[np.isnan(y_at)]):
        raise InputError(f"Response {examples(lacking)} has no position. Give it, or leave it out.")
    if np.isnan(x_at).all():
        raise InputError("No variable of X has a position. Give variable_positions.")
    if len(lacking := x.column_names[np.isnan(x_at)]):
        notes.warnings.append(
            f"X gives no position for {count(len(lacking), 'variable')} ({examples(lacking)}), so "
            "they are in no window."
        )


def _numbered(
    y: pd.DataFrame, x: pd.DataFrame, notes: Notes, *, must_meet: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Number both sides' chromosomes alike. One that only one side has is negative."""
    (y_codes, y_names), (x_codes, x_names) = (pd.factorize(side["chromosome"]) for side in (y, x))
    if codes := human_codes(chromosome_ends(y), chromosome_ends(x)):
        notes.facts.append(describe_codes(codes))
    y_keys, x_keys = keys_of(y_names, codes), keys_of(x_names, codes)
    numbers = {key: number for number, key in enumerate(dict.fromkeys(x_keys)) if key}
    y_numbers = np.array([*(numbers.get(key, -2) for key in y_keys), -2])
    x_numbers = np.array([*(numbers.get(key, -1) for key in x_keys), -1])
    if must_meet and (y_numbers < 0).all():
        raise InputError(
            f"The responses are on chromosomes {examples(y_names)}, and the variables on "
            f"{examples(x_names)}. Name them alike."
        )
    if must_meet and (is_alone := y_numbers[:-1] < 0).any():
        notes.facts.append(f"No variable is on chromosome {examples(y_names[is_alone])}.")
    return y_numbers[y_codes], x_numbers[x_codes]


def _given_loci(names: pd.Index, given: object, kind: str, notes: Notes) -> pd.DataFrame:
    """Look up a locus for each of the `names`, whose `kind` is "variable" or "response"."""
    table = open_table(given, f"{kind}_positions", notes)
    loci = _loci(table, names, notes)
    if loci.index.dtype.kind != names.dtype.kind:
        loci.index, names = loci.index.astype(str), names.astype(str)
    if not loci.index.is_unique:
        loci = loci[loci.index.isin(names) & ~loci.reset_index().duplicated().to_numpy()]
    if not loci.index.is_unique:
        raise InputError(
            f"{table.name} gives several positions for "
            f"{examples(loci.index[loci.index.duplicated()].unique())}. Keep one for each."
        )
    loci = loci.reindex(names)
    if (lacking := (loci["position"].isna() | (loci["chromosome"] == "")).to_numpy()).any():
        raise InputError(
            f"{table.name} has no position for {count(int(lacking.sum()), kind)} "
            f"({examples(names[lacking])}). Add them, or leave them out of the study."
        )
    return loci


def _loci(table: Table, names: pd.Index, notes: Notes) -> pd.DataFrame:
    """Read loci by name. Without a header, the columns are those of BED or else MatrixEQTL."""
    has_labels = table.rows is not None and not is_default_index(table.rows)
    titles = [table.row_names.name] * has_labels + list(table.column_names)
    keys, is_bed = list(map(headers.key, titles)), ".bed" in table.name.lower()

    def text(field: int) -> pd.Index:
        is_label = has_labels and field == 0
        return table.row_names if is_label else table.text(field - has_labels)

    def numbers(field: int) -> np.ndarray:
        column = field - has_labels
        if table.words is not None and len(words := table.words[table.words["column"] == column]):
            is_wanted = text(name)[words["row"]].astype(str).isin(names.astype(str))
            refuse_words(table, words[is_wanted], "is not a position. Correct it.")
        return table.values(column)

    def first(wanted: tuple[str, ...]) -> int | None:
        return next((keys.index(key) for key in wanted if key in keys), None)

    chromosome = next((j for j, key in enumerate(keys) if key in headers.CHROMOSOME), None)
    position, start, end, strand = map(first, (_POSITIONS, _STARTS, _ENDS, ("strand",)))
    placing = *headers.CHROMOSOME, *_POSITIONS, *_ENDS, "strand"
    rest = [j for j, key in enumerate(keys) if key not in placing]
    if chromosome is not None and position is not None and rest:
        name = rest[0]
        if len(rest) > 1:
            tried = names[:_NAMES_TRIED].astype(str)
            name = max(rest, key=lambda field: tried.isin(text(field).astype(str)).sum())
        is_marked = is_bed or chromosome == 0 or str(titles[chromosome]).startswith("#")
        is_bed = keys[position] in headers.START and is_marked
    elif table.columns is None and len(keys) >= (4 if is_bed else 3):
        name, chromosome, position = (3, 0, 1) if is_bed else (0, 1, 2)
        has_end = is_bed or (len(keys) > 3 and not table.word_counts()[3 - has_labels])
        start, end = (position, position + 1) if has_end else (None, None)
        strand = _BED_STRAND if is_bed and len(keys) > _BED_STRAND else None
    else:
        raise InputError(
            f"{table.name} must have a name, a chromosome and a position, headed as in 'id chr "
            f"pos'. It has {examples(titles, 8)}."
        )

    values = numbers(position)
    title = repr(titles[position]) if table.columns is not None else position + 1
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    notes.facts.append(
        f"Took positions, {low:,.10g} to {high:,.10g}, from column {title} of {table.name}."
    )
    if (values != values.round())[np.isfinite(values)].any():
        notes.warnings.append(
            f"The positions in {table.name} have fractions. Give the window and the other "
            "positions in the same units, and save the file without thousands marks."
        )
    loci = {"chromosome": np.asarray(text(chromosome)), "position": values, "is_bed": is_bed}
    if start is not None and end is not None:
        loci |= {"start": numbers(start), "end": numbers(end)}
    if strand is not None:
        loci["strand"] = strands(text(strand))
    return pd.DataFrame(loci, text(name))
