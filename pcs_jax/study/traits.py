"""Responses or covariates: a few columns of numbers and of class labels."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcs_jax.data.headers import find
from pcs_jax.data.table import Table, distinct_names, or_numbers
from pcs_jax.lazy import pd
from pcs_jax.study.variables import refuse_words

_MIXED = (
    "is a word in a column that also holds numbers. Correct it, or give it in missing_code "
    "(--missing-code); or, if the column holds class labels, name it in categorical "
    "(--categorical)."
)


@dataclass(frozen=True, eq=False)
class Traits:
    """Plain arrays, since a frame's fixed costs would be most of a small study's time."""

    values: np.ndarray  # (n, k) in float64; NaN is missing, and a class is its place in `labels`
    columns: pd.Index | None
    labels: dict[int, np.ndarray]  # for each column of classes, in sorted order

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def names(self) -> pd.Index:
        return or_numbers(self.columns, self.width)

    @classmethod
    def join(cls, parts: Sequence["Traits"], n: int) -> "Traits":
        """Side by side, under names that tell the columns apart."""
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
        return cls(np.hstack([part.values for part in parts]), distinct_names(names), labels)

    def take(self, rows: np.ndarray) -> "Traits":
        return replace(self, values=self.values[rows])

    def select(self, columns: np.ndarray) -> "Traits":
        labels = {new: self.labels[old] for new, old in enumerate(columns) if old in self.labels}
        return Traits(self.values[:, columns], self.names[columns], labels)

    def class_sizes(self, column: int) -> np.ndarray:
        """How many samples have each of the column's `labels`."""
        codes = self.values[:, column]
        return np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(self.labels[column]))

    def classes(self, column: int) -> np.ndarray:
        """Those that some sample has, as places in `labels`."""
        return np.flatnonzero(self.class_sizes(column))


def as_traits(table: Table, categorical: Collection[str] = ()) -> Traits:
    """A column is classes if it holds only words, or if `categorical` names it."""
    values = table.source.read_floats()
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


def spelled_alike(labels: np.ndarray, known: Iterable[object] = ()) -> np.ndarray:
    """Labels that differ only in Unicode form get one spelling: a `known` one, or the first."""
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
