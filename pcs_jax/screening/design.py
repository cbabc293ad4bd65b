"""The sample side of a study: the basis B, and the responses as unit vectors in it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.errors import InputError, check_sample_count
from pcs_jax.study.load import Study
from pcs_jax.study.traits import Traits

_NEGLIGIBLE = 1e-6  # of a unit vector; above the rounding of float32 data


@dataclass(frozen=True, eq=False)
class Design:
    basis: np.ndarray  # (m, n): orthonormal rows, orthogonal to the intercept and covariates
    covariates: np.ndarray | None  # (n, c): orthonormal columns, orthogonal to the intercept
    v: np.ndarray  # (m, q): the responses' U-scores
    responses: pd.Index

    def permuted(self, seed: int, number: int) -> Iterator[np.ndarray]:
        """`v` with the samples' residuals shuffled together, and projected again."""
        if not number:
            return
        rng, residuals = np.random.default_rng(seed), self.basis.T @ self.v
        for _ in range(number):
            yield _unit(self.basis @ residuals[rng.permutation(len(residuals))], _NEGLIGIBLE)


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis for the span of columns whose lengths are 1 or 0."""
    u, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return u[:, sizes > _NEGLIGIBLE * max(sizes.max(initial=0), 1)]


def make_design(study: Study, notes: Notes) -> Design:
    n = study.n
    check_sample_count(n)
    covariates = _encode(study.covariates)[0]
    if covariates.size:
        covariates = span(_centred(covariates))
    known = np.column_stack([np.ones(n), covariates])
    if n - known.shape[1] < 2:
        raise InputError(
            f"Too few samples are left: the covariates and the mean use up {known.shape[1]} of "
            f"{n}, and 2 must remain. Drop a covariate, or merge its rare levels."
        )
    basis = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :].T
    for j, labels in study.y.labels.items():
        present, sizes = study.y.classes(j)
        if len(present) > 2 and sizes.max() == 1:
            raise InputError(
                f"Response {str(study.y.names[j])!r} has a different label for every sample, like "
                f"an id ({examples(labels[present])}). Pick the response columns by name."
            )
    if gaps := int(np.isnan(study.y.values).sum()):
        notes.doubts.append(f"Filled {count(gaps, 'missing value')} in Y with the response's mean.")
    y, responses = _encode(study.y)
    centred = _centred(y)
    if (constant := ~centred.any(0)).any():
        raise InputError(
            f"Response {examples(responses[constant])} is constant (one value, or one class), so "
            "nothing can predict it. Leave it out."
        )
    v = _unit(basis @ centred, _NEGLIGIBLE)
    if (explained := ~v.any(0)).any():
        raise InputError(
            f"The covariates explain response {examples(responses[explained])} fully, so nothing "
            "is left to predict. Drop that response, or the covariate that repeats it."
        )
    return Design(basis, covariates if covariates.shape[1] else None, v, responses)


def _encode(traits: Traits) -> tuple[np.ndarray, pd.Index]:
    """Numbers, with an indicator for each class. Of two classes, the second stands for both."""
    if not traits.labels:
        return traits.values, traits.names
    columns, names = [], []
    for j, (name, column) in enumerate(zip(traits.names, traits.values.T, strict=True)):
        present = traits.classes(j)[0] if j in traits.labels else np.empty(0, int)
        if not len(present):
            columns.append(column)
            names.append(name)
        for code in present[-1:] if len(present) <= 2 else present:
            columns.append(np.where(np.isnan(column), np.nan, column == code))
            label = traits.labels[j][code]
            names.append(f"{name}={label}" if isinstance(name, str) else label)
    return np.column_stack(columns), pd.Index(names)


def _centred(values: np.ndarray) -> np.ndarray:
    """Columns with mean 0 and length 1, gaps at the mean. A constant column is exactly zero."""
    seen = ~np.isnan(values)
    shifted = np.where(seen, values - np.fmax.reduce(values), 0)
    shifted /= np.where(shifted.any(0), -shifted.min(0), 1)
    return _unit((shifted - shifted.sum(0) / np.maximum(seen.sum(0), 1)) * seen, 0)


def _unit(columns: np.ndarray, negligible: float) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > negligible, lengths, np.inf)
