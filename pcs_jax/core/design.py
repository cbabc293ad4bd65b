"""The first step, design: the responses and the covariates as unit vectors over the samples."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcs_jax.core.problem import Options, Problem
from pcs_jax.core.stats.basis import (
    NEGLIGIBLE,
    Basis,
    GroupValues,
    centre,
    group_values,
    span,
    unit,
)
from pcs_jax.core.stats.responses import Responses
from pcs_jax.errors import FEWEST_DIMENSIONS, InputError, check_delta
from pcs_jax.phrases import examples


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """What is known of the samples. It plays the part of `stages.Design`, and holds Y too."""

    plain: Basis  # B, for independent samples
    covariates: np.ndarray | None  # (n, c): orthonormal columns, orthogonal to the intercept
    y: np.ndarray  # (n, q): centred, of length 1, with NaN for missing values
    sizes: np.ndarray  # (q,): the lengths of the centred responses before they were scaled
    groups: np.ndarray | None  # (n,): each sample's group, numbered from 0
    emptied: np.ndarray | None = None  # (n, k): orthonormal directions in which X does not vary

    @property
    def q(self) -> int:
        return self.y.shape[1]

    @property
    def adjustments(self) -> np.ndarray | None:
        """The covariates and the emptied directions: all that B leaves out besides the mean."""
        parts = [part for part in (self.covariates, self.emptied) if part is not None]
        return np.hstack(parts) if parts else None

    def without(self, emptied: np.ndarray) -> Self:
        """The design with these (n, k) directions left out of B."""
        return replace(self, plain=self.plain.adjusted_for(emptied), emptied=emptied)

    @cached_property
    def is_observed(self) -> np.ndarray:
        """(n, q): whether each sample has a value for each response."""
        return ~np.isnan(self.y)

    @cached_property
    def by_group(self) -> GroupValues:
        assert self.groups is not None
        return group_values(self.y, self.groups)

    @property
    def between(self) -> np.ndarray:
        """Whether each response is constant within groups, and so is tested between them."""
        if self.groups is None:
            return np.zeros(self.q, bool)
        return self.by_group.constant

    @property
    def fewest_units(self) -> int:
        """The smallest number of samples, or of groups, on which any response is tested."""
        counts = self.is_observed.sum(0)
        if self.between.any():
            counts = np.where(self.between, (~np.isnan(self.by_group.values)).sum(0), counts)
        return int(counts.min())

    def filled_scores(self, basis: Basis) -> np.ndarray:
        """The responses' unit residuals, (units, q), with missing values imputed, for a ranking."""
        return unit(basis.residuals(basis.on_units(np.nan_to_num(self.y))))


def make_design(
    problem: Problem, options: Options, picks: np.ndarray | None = None
) -> SampleDesign:
    """Orthonormalise the covariates and standardise Y. Any (n, k) `picks` are covariates too.

    Only the samples that have every pick are then tested. A pick that was filled in would leave
    some of its effect behind, and a close correlate would pass for another signal.
    """
    n = problem.x.shape[0]
    given = [part for part in (problem.covariates, picks) if part is not None]
    lacks_a_pick = np.zeros(n, bool) if picks is None else np.isnan(picks).any(1)
    if options.is_joint:  # which needs every response, so each such sample gets a dummy
        given.append(np.arange(n)[:, None] == np.flatnonzero(lacks_a_pick))
    covariates = np.hstack([np.empty((n, 0)), *given])
    if covariates.size:
        covariates = span(centre(covariates).columns)
    known = np.column_stack([np.ones(n), covariates])
    if n - known.shape[1] < FEWEST_DIMENSIONS:
        raise InputError(
            f"Too few samples are left: the covariates and the mean use up {known.shape[1]} of "
            f"{n}, and {FEWEST_DIMENSIONS} must remain. Drop a covariate, or merge its rare levels."
        )
    values = problem.model.responses(covariates)
    if lacks_a_pick.any() and not options.is_joint:
        values = np.where(lacks_a_pick[:, None], np.nan, values)
    y, sizes = centre(values)
    if (is_constant := np.count_nonzero(y, axis=0) == 0).any():
        raise InputError(
            f"Response {examples(problem.labels.responses(is_constant))} is constant (one value, "
            "or one class), so nothing can predict it. Leave it out."
        )
    if not options.is_joint:  # which needs every value, and so leaves a missing one at the mean
        y[np.isnan(values)] = np.nan
    plain = Basis(np.linalg.qr(known).Q)
    return SampleDesign(plain, covariates if covariates.size else None, y, sizes, problem.groups)


def check_design(problem: Problem, design: SampleDesign, options: Options) -> None:
    """Refuse a design that leaves nothing to test, before any of X is read."""
    # A response with missing values gives NaN here, and is judged later on its own samples.
    is_explained = np.linalg.norm(design.plain.project(design.y), axis=0) <= NEGLIGIBLE
    if is_explained.any():
        raise explained_response(problem.labels.responses(is_explained))
    check_pooling(design, options, has_related_samples=problem.has_related_samples)


def explained_response(labels: list[object]) -> InputError:
    return InputError(
        f"The covariates explain response {examples(labels)} fully, so nothing is left to predict. "
        "Drop that response, or the covariate that repeats it."
    )


def check_pooling(design: SampleDesign, options: Options, *, has_related_samples: bool) -> None:
    """Refuse a score that combines several responses, if they cannot share one basis."""
    check_delta(options.delta, design.q)
    is_pooled = options.delta > 1 or (options.is_joint and design.q > 1)
    if is_pooled and has_related_samples and not design.between.all():
        raise InputError(
            "With groups or kinship each response has its own variance component, so they cannot "
            "be pooled by delta > 1 or statistic='joint', unless all are constant within groups. "
            "Leave those two at their defaults."
        )


def joint_rank(responses: Responses) -> int:
    """The number of dimensions that the responses span, which the joint statistic's law needs."""
    v, m = responses.residuals, responses.basis.m
    if not (rank := span(v).shape[1]):
        raise InputError("The covariates explain every response fully. Drop one that repeats them.")
    if rank == m:
        raise InputError(
            f"The {v.shape[1]} responses span all {m} dimensions that the samples leave, so "
            "every joint score would be 1. Use fewer responses, or statistic='degree'."
        )
    return rank
