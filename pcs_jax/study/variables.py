"""An oriented table as X: numbers only, under names that tell its columns apart."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from pcs_jax.data.cells import GROUPED, MISSING_AMONG_NUMBERS
from pcs_jax.data.distinct import are_distinct
from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.table import Table, distinct_names, repeated_names
from pcs_jax.errors import InputError
from pcs_jax.lazy import pd

# HTSeq and STAR write these among the genes.
_TOTALS = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
_SUMMARIES = (
    *_TOTALS,
    *(f"__{name}" for name in _TOTALS),
    *(f"X__{name}" for name in _TOTALS),
    *(f"N_{name}" for name in ("unmapped", "multimapping", "noFeature", "ambiguous")),
)


def as_variables(x: Table, notes: Notes, *, is_file: bool) -> Table:
    x = numeric_only(x, notes, drop_text=is_file)
    if x.columns is None:
        return x
    if not are_distinct(x.columns):
        x = _with_suffixes(_variants_apart(x, notes), notes)
    return _without_summaries(x, notes)


def _variants_apart(x: Table, notes: Notes) -> Table:
    """Those that share an id are named as a split record's alleles are, or else by their loci."""
    if x.loci is None or not {"position", "allele"} <= set(x.loci):
        return x
    at = np.flatnonzero(x.column_names.duplicated(keep=False) & (x.loci["position"] > 0).to_numpy())
    if not len(at):
        return x
    names, loci = np.array(x.column_names, object), x.loci.iloc[at]
    text = loci.astype({"position": "Int64"}).astype(str)
    marked = pd.Index(names[at] + "_" + text["allele"].to_numpy(object))
    made = text["chromosome"].str.cat(text[["position", "other", "allele"]], sep=":")
    is_one_site = loci["position"].groupby(names[at]).transform("nunique").to_numpy() == 1
    names[at] = np.where(is_one_site & ~marked.duplicated(keep=False), marked, made)
    notes.facts.append(
        f"Renamed {count(len(at), 'variant')} with shared ids: {examples(names[at])}."
    )
    return replace(x, columns=pd.Index(names))


def _with_suffixes(x: Table, notes: Notes) -> Table:
    names = x.column_names
    if repeats := int(names.duplicated().sum()):
        notes.facts.append(
            f"{count(repeats, 'repeated variable name')} got a suffix: name#2, name#3 and so on."
        )
    return replace(x, columns=distinct_names(names), repeated=repeated_names(names))


def _without_summaries(x: Table, notes: Notes) -> Table:
    names = x.column_names
    if names.dtype.kind != "O" or x.loci is not None:
        return x
    found = [name for name in _SUMMARIES if name in names]
    # Alone, "ambiguous" could be a variable's own name.
    if not found or found == ["ambiguous"] or len(found) == len(names):
        return x
    notes.facts.append(f"Left out {examples(found, 5)}, which count reads that match no gene.")
    return x.without([names.get_loc(name) for name in found])


def numeric_only(table: Table, notes: Notes, *, drop_text: bool) -> Table:
    """Columns of text are set aside if `drop_text`, and stray words are refused."""
    if table.words is None:
        return table
    columns = np.flatnonzero(table.word_counts())
    if not len(columns):
        return table
    numbers = (~np.isnan(table.source.take(columns=columns).read())).sum(0)
    words = np.bincount(table.words["column"])[columns]
    text = columns[words > numbers]
    stray = table.words[table.words["column"].isin(columns[words <= numbers])]
    refuse_words(table, stray, "is not a number. Correct it, or write NA.")
    found = f"{table.name} has {count(len(text), 'variable')} of text"
    found += f" ({examples(table.column_names[text])})"
    if not drop_text or len(text) == table.shape[1]:
        raise InputError(
            f"{found}, and only numbers can be screened. Remove the text, or pick it by name as "
            "a response or covariate."
        )
    notes.warnings.append(f"{found}, left out. To use one, pick it as a response or covariate.")
    return table.without(text)


def refuse_words(table: Table, words: pd.DataFrame, remedy: str) -> None:
    """An error about the first of these words among numbers, unless all spell a missing value."""
    real = words[~words["text"].str.lower().isin(MISSING_AMONG_NUMBERS)]
    if not len(real):
        return
    row, column, text = real[["row", "column", "text"]].iloc[0]
    if re.match(GROUPED, text):
        remedy = "seems to have a thousands mark. Save the file without them."
    raise InputError(f"{text!r} at {table.cell(row, column)} {remedy}")
