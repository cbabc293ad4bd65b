"""The sample side of a study: its responses and covariates, encoded and checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcs_jax.errors import FEWEST_DIMENSIONS, InputError, check_delta
from pcs_jax.io.study.load import Study
from pcs_jax.io.study.values import encoded
from pcs_jax.io.table import or_numbers
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes, count, examples
from pcs_jax.outcomes import Outcome
from pcs_jax.settings import Settings
from pcs_jax.stats.basis import NEGLIGIBLE, Basis, GroupValues, centre, group_values, span, unit
from pcs_jax.stats.responses import Responses


@dataclass(frozen=True, eq=False)
class Design:
    plain: Basis  # B, for independent samples
    covariates: np.ndarray | None  # (n, c): orthonormal columns, orthogonal to the intercept
    y: np.ndarray  # (n, q): centred, of length 1, with NaN for missing values
    sizes: np.ndarray  # (q,): the lengths that those had
    names: pd.Index | None  # of the responses
    groups: np.ndarray | None  # numbered from 0
    is_numeric: np.ndarray  # (q,): as against the indicator of a class
    traits: np.ndarray  # (q,): the column of the study's Y that each comes from
    emptied: np.ndarray | None = None  # (n, k): orthonormal directions that X lacks

    @property
    def q(self) -> int:
        return self.y.shape[1]

    @property
    def responses(self) -> pd.Index:
        return or_numbers(self.names, self.q)

    @property
    def adjustments(self) -> np.ndarray | None:
        """All that `plain` leaves out besides the intercept."""
        parts = [part for part in (self.covariates, self.emptied) if part is not None]
        return np.hstack(parts) if parts else None

    def without(self, emptied: np.ndarray) -> Self:
        """With these directions of `plain` left out."""
        return replace(self, plain=self.plain.adjusted_for(emptied), emptied=emptied)

    @cached_property
    def is_observed(self) -> np.ndarray:
        """(n, q)."""
        return ~np.isnan(self.y)

    @cached_property
    def by_group(self) -> GroupValues:
        assert self.groups is not None
        return group_values(self.y, self.groups)

    @property
    def between(self) -> np.ndarray:
        """(q,): whether a response is constant within groups, and so is tested between them."""
        if self.groups is None:
            return np.zeros(self.q, bool)
        return self.by_group.constant

    @property
    def fewest_units(self) -> int:
        """The samples, or groups, of the response that has fewest."""
        counts = (~np.isnan(self.y)).sum(0)
        if self.between.any():
            counts = np.where(self.between, (~np.isnan(self.by_group.values)).sum(0), counts)
        return int(counts.min())

    def filled_scores(self, basis: Basis) -> np.ndarray:
        """(units, q): the responses' unit residuals with missing values imputed, for a ranking."""
        return unit(basis.residuals(basis.on_units(np.nan_to_num(self.y))))


def make_design(
    study: Study, outcome: Outcome, transform: str | None, picks: np.ndarray | None = None
) -> Design:
    """Any (n, k) `picks` are further covariates."""
    n, covariates = study.n, encoded(study.covariates).values
    if picks is not None:
        covariates = np.hstack([covariates, picks])
    if covariates.size:
        covariates = span(centre(covariates).columns)
    known = np.column_stack([np.ones(n), covariates])
    if n - known.shape[1] < FEWEST_DIMENSIONS:
        raise InputError(
            f"Too few samples are left: the covariates and the mean use up {known.shape[1]} of "
            f"{n}, and {FEWEST_DIMENSIONS} must remain. Drop a covariate, or merge its rare levels."
        )
    values, names, traits, is_numeric = outcome.screened(study, covariates)
    if transform == "rank":
        values = np.where(is_numeric, _normal_quantiles(values), values)
    y, sizes = centre(values)
    constant = ~y.any(0)
    y[np.isnan(values)] = np.nan
    plain = Basis(np.linalg.qr(known).Q)
    adjusted = covariates if covariates.shape[1] else None
    design = Design(plain, adjusted, y, sizes, names, study.related.groups, is_numeric, traits)
    if constant.any():
        raise InputError(
            f"Response {examples(design.responses[constant])} is constant (one value, or one "
            "class), so nothing can predict it. Leave it out."
        )
    return design


def check_not_explained(design: Design) -> None:
    """Before any pass. Missing values can only be judged later, with their own response."""
    explained = np.linalg.norm(design.plain.project(design.y), axis=0) <= NEGLIGIBLE
    if explained.any():
        raise explained_response(design.responses[explained])


def explained_response(names: pd.Index) -> InputError:
    return InputError(
        f"The covariates explain response {examples(names)} fully, so nothing is left to predict. "
        "Drop that response, or the covariate that repeats it."
    )


def _normal_quantiles(values: np.ndarray) -> np.ndarray:
    """Those of (rank - 1/2) / n in each column, with ties at their mean rank."""
    from scipy import special

    ranks = pd.DataFrame(values).rank().to_numpy()
    return special.ndtri((ranks - 0.5) / np.maximum((~np.isnan(values)).sum(0), 1))


def complete_cases(study: Study, notes: Notes) -> Study:
    """The joint statistic needs every response of a sample."""
    is_missing = np.isnan(study.y.values)
    complete = ~is_missing.any(1)
    # The responses, the covariates and the mean each take a dimension, and some must be left.
    needed = is_missing.shape[1] + study.covariates.width + 1 + FEWEST_DIMENSIONS
    if complete.all() or complete.sum() >= needed:
        return study.with_every_response("the joint statistic", notes)
    imputed = count(int(is_missing.sum()), "missing value")
    notes.warnings.append(
        f"Too few samples have every response, so {imputed} in Y took the response's mean. The "
        "p-values are too small if X has missing values in the same samples; statistic='degree' "
        "allows for that."
    )
    return study


def check_pooling(study: Study, design: Design, settings: Settings) -> None:
    check_delta(settings.delta, design.q)
    pooled = settings.delta > 1 or (settings.is_joint and design.q > 1)
    if pooled and study.related.is_given and not design.between.all():
        raise InputError(
            "With groups or kinship each response has its own variance component, so they cannot "
            "be pooled by delta > 1 or statistic='joint', unless all are constant within groups. "
            "Leave those two at their defaults."
        )


def joint_rank(responses: Responses) -> int:
    """The dimensions that they span."""
    v, m = responses.residuals, responses.basis.m
    if not (rank := span(v).shape[1]):
        raise InputError("The covariates explain every response fully. Drop one that repeats them.")
    if rank == m:
        raise InputError(
            f"The {v.shape[1]} responses span all {m} dimensions that the samples leave, so "
            "every joint score would be 1. Use fewer responses, or statistic='degree'."
        )
    return rank
