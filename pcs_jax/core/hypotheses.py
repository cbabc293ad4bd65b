"""Each response in the basis that its test needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pcs_jax.core.algebra import mirrored
from pcs_jax.core.design import SampleDesign, explained_response
from pcs_jax.core.problem import Options, Problem
from pcs_jax.core.random_effect import (
    FIXED_FRACTION,
    LARGEST_COMPONENT,
    RandomEffect,
    Tests,
    choose_strata,
    component_grid,
)
from pcs_jax.core.stats.basis import (
    Basis,
    between_groups,
    equalising,
    same_group,
    span,
    strata,
    within_groups,
)
from pcs_jax.core.stats.responses import Responses
from pcs_jax.core.subsample import Subsample
from pcs_jax.errors import InputError, nothing_usable
from pcs_jax.phrases import examples


@dataclass(frozen=True, eq=False)
class Hypotheses:
    sets: list[Responses]
    common: Basis  # one for all the responses, where only a ranking is wanted
    components: np.ndarray | None = None  # (q,): the variance component of a random effect
    strata: Tests | None = None  # (q,) each; a response with neither is tested between groups

    @property
    def m(self) -> int:
        """The dimensions in which all scores are stated, whatever the dimensions of their tests."""
        return max(responses.basis.m for responses in self.sets)

    @property
    def is_one_complete_set(self) -> bool:
        """Whether all the responses share one basis, and none has a missing value."""
        return len(self.sets) == 1 and self.sets[0].is_missing is None

    def is_testable(self, q: int) -> np.ndarray:
        """(q,): whether each response has enough values to be tested."""
        testable = np.zeros(q, bool)
        for responses in self.sets:
            testable[responses.columns] |= responses.is_testable
        return testable


def make_hypotheses(
    problem: Problem, design: SampleDesign, options: Options, gram: np.ndarray | None, x: Subsample
) -> Hypotheses:
    """Group the responses by the basis that each is tested in. `x` shows how the samples vary."""
    kinship = problem.kinship
    if problem.estimates_kinship:
        assert gram is not None
        if not gram.any():
            raise nothing_usable()
        kinship = mirrored(gram)
    plain = design.plain if options.equal_var else equalising(design.plain, x.z)
    if design.groups is None and kinship is None:
        everyone = np.ones(design.q, bool)
        return Hypotheses(list(_sets(design, plain, everyone, options)), plain)
    return _related(design, replace(plain, groups=design.groups), kinship, options, x)


def _related(
    design: SampleDesign, plain: Basis, kinship: np.ndarray | None, options: Options, x: Subsample
) -> Hypotheses:
    groups, varying = design.groups, ~design.between
    sets: list[Responses] = []
    components, random, fixed = np.ones(len(varying)), varying.copy(), np.zeros_like(varying)
    if groups is not None and design.between.any():
        common = between_groups(groups, _known_between(design, groups))
        common = common if options.equal_var else equalising(common, x.z)
        sets += _sets(design, common, design.between, options)
    if not varying.any():
        return Hypotheses(sets, common, components, Tests(random, fixed))

    covariance = kinship if groups is None else same_group(groups)
    assert covariance is not None
    grid = component_grid(int(varying.sum()), groups=groups is not None)
    effect = RandomEffect.of(covariance, plain, grid)
    components[varying] = effect.components(design.y[:, varying])
    common = effect.decorrelated(min(np.median(components), LARGEST_COMPONENT))
    if groups is not None:
        within, y = within_groups(groups, plain), np.nan_to_num(design.y[:, varying])
        choice = choose_strata(y, x.z, within, effect, components[varying], options.shrinkage)
        random[varying], fixed[varying] = choice
        sets += _sets(design, within, fixed & ~random, options)
        sets += _sets(design, within, fixed & random, options, FIXED_FRACTION)
        if (fixed & ~random).mean() > 0.5:
            common = within
    for component in np.unique(components[random]):
        basis, chosen = effect.decorrelated(component), random & (components == component)
        sets += _sets(design, basis, chosen & ~fixed, options)
        sets += _sets(design, basis, chosen & fixed, options, 1 - FIXED_FRACTION)
    return Hypotheses(sets, common, components, Tests(random, fixed))


def _known_between(design: SampleDesign, groups: np.ndarray) -> np.ndarray:
    """The directions that a test between groups adjusts for.

    They are the mean, the covariates, and the emptied directions that lie mostly between groups.
    """
    if design.emptied is None:
        return design.plain.known
    _, sizes, rotation = np.linalg.svd(strata(design.emptied, groups).between, full_matrices=False)
    known = design.plain.known[:, : -design.emptied.shape[1]]
    return span(np.hstack([known, design.emptied @ rotation[sizes**2 > 0.5].T]))


def _sets(
    design: SampleDesign,
    basis: Basis,
    chosen: np.ndarray,
    options: Options,
    alpha_fraction: float = 1,
) -> Iterator[Responses]:
    """Divide responses into the sets that one pass can score.

    Unless they are pooled, incomplete responses are kept apart, so as not to slow the rest.
    """
    values = design.y if basis.averaging is None else design.by_group.values
    incomplete = np.isnan(values).any(0)
    parts = [chosen & ~incomplete, chosen & incomplete] if options.delta == 1 else [chosen]
    for at in map(np.flatnonzero, parts):
        if len(at):
            responses = Responses.of(basis, at, values[:, at], design.sizes[at])
            yield replace(responses, alpha_fraction=alpha_fraction)


def check_testable(problem: Problem, design: SampleDesign, hypotheses: Hypotheses) -> None:
    """Refuse a response of which nothing is left in the basis that it is tested in."""
    varies = np.zeros(design.q, bool)
    for responses in hypotheses.sets:
        varies[responses.columns] |= responses.residuals.any(0)
    if (is_explained := hypotheses.is_testable(design.q) & ~varies).any():
        explained = problem.labels.responses(is_explained)
        if design.emptied is None:
            raise explained_response(explained)
        raise InputError(
            f"X has been emptied of response {examples(explained)}, by a correction for it or for "
            "its batches, so nothing is left to predict. Screen X as it was before."
        )
