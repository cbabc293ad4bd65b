"""A table as a study takes it: variables of numbers, or traits of numbers and of classes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io.cells import GROUPED, MISSING_AMONG_NUMBERS
from pcs_jax.io.headers import find
from pcs_jax.io.table import Table, distinct_names, or_numbers, repeated_names
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples

_TWO_ALLELES = r"[A-Z][/|:_ ]?[A-Z]|[a-z][/|:_][a-z]|[\d.][/|][\d.]|--"
_MOST_LOOKED_AT, _MOSTLY = 100, 0.8  # columns, and the fraction of their cells
BEYOND_A_LIMIT = re.compile(
    r"[<>≤≥].*|(below|above|under|over)\b.*|b?[lu]?lo[dq]|b[dq]l|blq|oor\b.*|undet.*|not detected",
    re.IGNORECASE,
)
GIVE_A_NUMBER = (
    "says that a value lies beyond a limit. Put a number there, such as half of a lower limit. A "
    "missing value would take the variable's mean, which hides its signal."
)
_MIXED = (
    "is a word in a column that also holds numbers. Correct it, or give it in missing_code "
    "(--missing-code); or, if the column holds class labels, name it in categorical "
    "(--categorical)."
)


@dataclass(frozen=True, eq=False)
class Traits:
    """Responses or covariates, as plain arrays. A frame would cost most of a small study's time."""

    values: np.ndarray  # (n, k) in float64; NaN is missing, and a class is its place in `labels`
    columns: pd.Index | None
    labels: dict[int, np.ndarray]  # for each column of classes: sorted, or with the positive last
    has_positive: bool = False  # the user named one
    pooled: dict[str, list[str]] = field(default_factory=dict)  # by column name: all the rest

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def names(self) -> pd.Index:
        return or_numbers(self.columns, self.width)

    @classmethod
    def join(cls, parts: Sequence["Traits"], n: int) -> "Traits":
        """Put traits side by side, under names that tell the columns apart."""
        if not parts:
            return cls(np.empty((n, 0)), None, {})
        if len(parts) == 1:
            only = parts[0]
            return (
                only if only.columns is None else replace(only, columns=distinct_names(only.names))
            )
        starts = np.cumsum([0, *(part.width for part in parts)])
        labels = {
            int(start) + j: classes
            for start, part in zip(starts, parts, strict=False)
            for j, classes in part.labels.items()
        }
        names = parts[0].names.append([part.names for part in parts[1:]])
        pooled = {name: rest for part in parts for name, rest in part.pooled.items()}
        values = np.hstack([part.values for part in parts])
        return cls(values, distinct_names(names), labels, pooled=pooled)

    def take(self, rows: np.ndarray) -> "Traits":
        return replace(self, values=self.values[rows])

    def select(self, columns: np.ndarray) -> "Traits":
        labels = {new: self.labels[old] for new, old in enumerate(columns) if old in self.labels}
        return replace(
            self, values=self.values[:, columns], columns=self.names[columns], labels=labels
        )

    def class_sizes(self, column: int) -> np.ndarray:
        """How many samples have each of the column's `labels`."""
        codes = self.values[:, column]
        return np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(self.labels[column]))

    def classes(self, column: int) -> np.ndarray:
        """The classes that at least one sample has, as indices into `labels`."""
        return np.flatnonzero(self.class_sizes(column))


def as_traits(table: Table, categorical: Collection[str] = ()) -> Traits:
    """Convert a table to traits. A column is classes if it is all words, or in `categorical`."""
    values = table.source.read_floats()
    categorical = [*categorical, *table.categorical]
    declared = {int(j) for name in categorical for j in find(table.column_names, name)}
    words = {} if table.words is None else dict(iter(table.words.groupby("column")))
    labels = {}
    for j in sorted(declared | set(words)):
        numbers = ~np.isnan(values[:, j])
        if j not in declared and numbers.any():
            refuse_words(table, words[j], _MIXED)
            continue
        text = np.array([f"{value:.15g}" for value in values[:, j]], object)
        text[~numbers] = None
        if j in words:
            text[words[j]["row"]] = words[j]["text"]
        codes, labels[j] = pd.factorize(spelled_alike(text), sort=True)
        values[:, j] = np.where(codes < 0, np.nan, codes)
    return Traits(values, table.columns, labels)


def with_positive(trait: Traits, wanted: str) -> Traits:
    """Recode a column of classes as two: the rest, and the comma-separated classes `wanted`."""
    labels = pd.Index(trait.labels[0][trait.classes(0)])
    choices = [wanted] if len(find(labels, wanted)) else wanted.split(",")
    if not all(len(find(labels, choice)) for choice in choices):
        raise InputError(
            f"{str(trait.names[0])!r} is never {wanted!r}. Its values are {examples(labels, 8)}."
        )
    chosen = labels[np.unique(np.concatenate([find(labels, choice) for choice in choices]))]
    positive, others = ",".join(chosen), labels.difference(chosen)
    both = [others[0] if len(others) == 1 else rest_of(positive), positive]
    is_positive = np.isin(trait.values, np.flatnonzero(np.isin(trait.labels[0], chosen)))
    values = np.where(np.isnan(trait.values), np.nan, is_positive)
    labelled, pooled = {0: np.array(both, object)}, {str(trait.names[0]): list(others)}
    return Traits(values, trait.columns, labelled, has_positive=True, pooled=pooled)


def rest_of(positive: object) -> str:
    """The label of all the other classes together."""
    return f"not {positive}"


class Encoded(NamedTuple):
    values: np.ndarray
    names: pd.Index | None
    origins: np.ndarray  # the trait of each column


def encoded(traits: Traits) -> Encoded:
    """Encode as numbers, with an indicator for each class. Two classes get only the second's."""
    if not traits.labels:
        return Encoded(traits.values, traits.columns, np.arange(traits.width))
    columns, names, origins = [], [], []
    for j, (name, column) in enumerate(zip(traits.names, traits.values.T, strict=True)):
        present = traits.classes(j) if j in traits.labels else np.empty(0, int)
        if not len(present):
            columns.append(column)
            names.append(name)
            origins.append(j)
        indicated = present if len(present) > 2 else present[-1:]
        for code in indicated:
            columns.append(np.where(np.isnan(column), np.nan, column == code))
            label = traits.labels[j][code]
            names.append(f"{name}={label}" if isinstance(name, str) else label)
            origins.append(j)
    return Encoded(np.column_stack(columns), pd.Index(names), np.array(origins))


def spelled_alike(labels: np.ndarray, known: Iterable[object] = ()) -> np.ndarray:
    """Give one spelling to labels that differ only in Unicode form: a `known` one, or the first."""
    if labels.dtype.kind not in "OU":
        return labels
    spellings: dict[str, str] = {}

    def spelled(label: object) -> object:
        if not isinstance(label, str):
            return label
        return spellings.setdefault(unicodedata.normalize("NFC", label), label)

    for label in known:
        spelled(label)
    alike = np.array([spelled(label) for label in labels.flat], object).reshape(labels.shape)
    return alike.astype(str) if labels.dtype.kind == "U" else alike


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
    if not x.columns.is_unique:
        x = _with_suffixes(_variants_apart(x, notes), notes)
    return _without_summaries(x, notes)


def _variants_apart(x: Table, notes: Notes) -> Table:
    """Rename variants that share an id, by their alleles or else by their loci."""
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
    """Keep the numeric columns, drop text columns if `drop_text`, and refuse stray words."""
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
    if len(text) > table.shape[1] / 2:
        _refuse_letter_genotypes(table, text)
    found = f"{table.name} has {count(len(text), 'variable')} of text"
    found += f" ({examples(table.column_names[text])})"
    if not drop_text or len(text) == table.shape[1]:
        raise InputError(
            f"{found}, and only numbers can be screened. Remove the text, or pick it by name as "
            "a response or covariate."
        )
    remedy = "To use one, pick it as a response or covariate."
    spelled = table.words["text"][table.words["column"].isin(text)].unique()[:_MOST_LOOKED_AT]
    if limit := next(filter(BEYOND_A_LIMIT.fullmatch, spelled), None):
        remedy = f"{limit!r} {GIVE_A_NUMBER}"
    notes.warnings.append(f"{found}, left out. {remedy}")
    return table.without(text)


def _refuse_letter_genotypes(table: Table, text: np.ndarray) -> None:
    """Refuse genotypes that are written as letters.

    Such a cell is two alleles or, where every column is text, one letter for both.
    """
    assert table.words is not None
    cells = table.words["text"][table.words["column"].isin(text[:_MOST_LOOKED_AT])]
    pattern = _TWO_ALLELES + ("|[A-Za-z]" if len(text) == table.shape[1] else "")
    if cells.str.fullmatch(pattern).mean() > _MOSTLY:
        raise InputError(
            f"{table.name} has genotypes as letters ({examples(cells.unique())}), and only numbers "
            "can be screened. Recode each as the count of one allele, so that AA, AB and BB become "
            "0, 1 and 2, with NA for a missing call. Or give the VCF or PLINK files that they came "
            "from; plink --file NAME --make-bed converts a .ped file."
        )


def refuse_words(table: Table, words: pd.DataFrame, remedy: str) -> None:
    """Raise an error about the first word among numbers, unless all spell a missing value."""
    real = words[~words["text"].str.lower().isin(MISSING_AMONG_NUMBERS)]
    if not len(real):
        return
    row, column, text = real[["row", "column", "text"]].iloc[0]
    if re.match(GROUPED, text):
        remedy = "seems to have a thousands mark. Save the file without them."
    elif BEYOND_A_LIMIT.fullmatch(text):
        remedy = GIVE_A_NUMBER + (" If it is a class, use categorical." if remedy == _MIXED else "")
    raise InputError(f"{text!r} at {table.cell(row, column)} {remedy}")
