"""The sample side of a study: its responses and covariates, encoded and checked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pcs_jax.data.notes import examples
from pcs_jax.errors import InputError, check_sample_count
from pcs_jax.screening.design.basis import Basis, centre, span, unit
from pcs_jax.screening.design.random_effect import GroupValues, group_values
from pcs_jax.screening.design.responses import FEWEST_DIMENSIONS
from pcs_jax.study.load import Study
from pcs_jax.study.traits import Traits


@dataclass(frozen=True, eq=False)
class Design:
    """As far as it is known before X is read."""

    plain: Basis  # B, for independent samples
    covariates: np.ndarray | None  # (n, c): orthonormal columns, orthogonal to the intercept
    y: np.ndarray  # (n, q): centred, of length 1, with NaN for missing values
    sizes: np.ndarray  # (q,): the lengths that those had
    responses: pd.Index
    groups: np.ndarray | None  # numbered from 0

    @cached_property
    def by_group(self) -> GroupValues:
        assert self.groups is not None
        return group_values(self.y, self.groups)

    @property
    def between(self) -> np.ndarray:
        """(q,): whether a response is constant within groups, and so is tested between them."""
        if self.groups is None:
            return np.zeros(len(self.responses), bool)
        return self.by_group.constant

    @property
    def fewest_units(self) -> int:
        """The samples, or groups, of the response that has fewest."""
        counts = (~np.isnan(self.y)).sum(0)
        if self.between.any():
            counts = np.where(self.between, (~np.isnan(self.by_group.values)).sum(0), counts)
        return int(counts.min())

    def filled_scores(self, basis: Basis) -> np.ndarray:
        """(m, q): the responses' U-scores with missing values imputed, for a ranking."""
        return unit(basis.matrix @ np.nan_to_num(self.y))


def make_design(study: Study) -> Design:
    n = study.n
    check_sample_count(n)
    covariates, _ = _encode(study.covariates)
    if covariates.size:
        covariates = span(centre(covariates).columns)
    known = np.column_stack([np.ones(n), covariates])
    if n - known.shape[1] < FEWEST_DIMENSIONS:
        raise InputError(
            f"Too few samples are left: the covariates and the mean use up {known.shape[1]} of "
            f"{n}, and {FEWEST_DIMENSIONS} must remain. Drop a covariate, or merge its rare levels."
        )
    for j, labels in study.y.labels.items():
        present = study.y.classes(j)
        if len(present) > 2 and study.y.class_sizes(j).max() == 1:
            raise InputError(
                f"Response {str(study.y.names[j])!r} has a different label for every sample, like "
                f"an id ({examples(labels[present])}). Pick the response columns by name."
            )
    values, responses = _encode(study.y)
    y, sizes = centre(values)
    if (constant := ~y.any(0)).any():
        raise InputError(
            f"Response {examples(responses[constant])} is constant (one value, or one class), so "
            "nothing can predict it. Leave it out."
        )
    y[np.isnan(values)] = np.nan
    adjusted = covariates if covariates.shape[1] else None
    return Design(Basis.beside(known), adjusted, y, sizes, responses, study.related.groups)


def _encode(traits: Traits) -> tuple[np.ndarray, pd.Index]:
    """Numbers, with an indicator for each class. Of two classes, the second stands for both."""
    if not traits.labels:
        return traits.values, traits.names
    columns, names = [], []
    for j, (name, column) in enumerate(zip(traits.names, traits.values.T, strict=True)):
        present = traits.classes(j) if j in traits.labels else np.empty(0, int)
        if not len(present):
            columns.append(column)
            names.append(name)
        indicated = present if len(present) > 2 else present[-1:]
        for code in indicated:
            columns.append(np.where(np.isnan(column), np.nan, column == code))
            label = traits.labels[j][code]
            names.append(f"{name}={label}" if isinstance(name, str) else label)
    return np.column_stack(columns), pd.Index(names)
