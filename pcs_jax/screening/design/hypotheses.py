"""Each response in the basis that its test needs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.errors import FEWEST_DIMENSIONS, InputError
from pcs_jax.screening.design.basis import Basis, span
from pcs_jax.screening.design.design import Design, explained_response
from pcs_jax.screening.design.groups import between_groups, same_group, strata, within_groups
from pcs_jax.screening.design.random_effect import LARGEST_COMPONENT, RandomEffect, component_grid
from pcs_jax.screening.design.responses import Responses
from pcs_jax.screening.design.stratum_choice import FIXED_FRACTION, Choice, choose_strata
from pcs_jax.screening.design.weights import equalising
from pcs_jax.screening.options import Options
from pcs_jax.screening.subsample import Subsample


@dataclass(frozen=True, eq=False)
class Hypotheses:
    sets: list[Responses]
    common: Basis  # one for all the responses, where only a ranking is wanted
    components: np.ndarray | None = None  # (q,): the variance component of a random effect
    strata: Choice | None = None  # (q,) each; a response with neither is tested between groups

    @property
    def m(self) -> int:
        """Scores are stated for this many dimensions, whatever their own."""
        return max(responses.basis.m for responses in self.sets)


def make_hypotheses(
    design: Design, kinship: np.ndarray | None, options: Options, x: Subsample, notes: Notes
) -> Hypotheses:
    plain = design.plain if options.equal_var else equalising(design.plain, x.z)
    if design.groups is None and kinship is None:
        everyone = np.ones(design.q, bool)
        hypotheses = Hypotheses(list(_sets(design, plain, everyone, options)), plain)
    else:
        hypotheses = _related(design, replace(plain, groups=design.groups), kinship, options, x)
    _check(hypotheses.sets, design, notes)
    return hypotheses


def _related(
    design: Design, plain: Basis, kinship: np.ndarray | None, options: Options, x: Subsample
) -> Hypotheses:
    groups, varying = design.groups, ~design.between
    sets: list[Responses] = []
    components, random, fixed = np.ones(len(varying)), varying.copy(), np.zeros_like(varying)
    if groups is not None and design.between.any():
        common = between_groups(groups, _known_between(design, groups))
        common = common if options.equal_var else equalising(common, x.z)
        sets += _sets(design, common, design.between, options)
    if not varying.any():
        return Hypotheses(sets, common, components, Choice(random, fixed))

    covariance = kinship if groups is None else same_group(groups)
    assert covariance is not None
    grid = component_grid(int(varying.sum()), groups=groups is not None)
    effect = RandomEffect.of(covariance, plain, grid)
    components[varying] = effect.components(design.y[:, varying])
    common = effect.whitened(min(np.median(components), LARGEST_COMPONENT))
    if groups is not None:
        within, y = within_groups(groups, plain), np.nan_to_num(design.y[:, varying])
        choice = choose_strata(y, x.z, within, effect, components[varying], options.shrinkage)
        random[varying], fixed[varying] = choice
        sets += _sets(design, within, fixed & ~random, options)
        sets += _sets(design, within, fixed & random, options, FIXED_FRACTION)
        if (fixed & ~random).mean() > 0.5:
            common = within
    for component in np.unique(components[random]):
        basis, chosen = effect.whitened(component), random & (components == component)
        sets += _sets(design, basis, chosen & ~fixed, options)
        sets += _sets(design, basis, chosen & fixed, options, 1 - FIXED_FRACTION)
    return Hypotheses(sets, common, components, Choice(random, fixed))


def _known_between(design: Design, groups: np.ndarray) -> np.ndarray:
    """The mean and the covariates, and the emptied directions that lie mostly between groups."""
    if design.emptied is None:
        return design.plain.known
    _, sizes, rotation = np.linalg.svd(strata(design.emptied, groups).between, full_matrices=False)
    known = design.plain.known[:, : -design.emptied.shape[1]]
    return span(np.hstack([known, design.emptied @ rotation[sizes**2 > 0.5].T]))


def _sets(
    design: Design, basis: Basis, chosen: np.ndarray, options: Options, alpha_fraction: float = 1
) -> Iterator[Responses]:
    """Unless they are pooled, incomplete responses are kept apart, so as not to slow the rest."""
    values = design.y if basis.averaging is None else design.by_group.values
    incomplete = np.isnan(values).any(0)
    parts = [chosen & ~incomplete, chosen & incomplete] if options.delta == 1 else [chosen]
    for at in map(np.flatnonzero, parts):
        if len(at):
            responses = Responses.of(basis, at, values[:, at], design.sizes[at])
            yield replace(responses, alpha_fraction=alpha_fraction)


def _check(sets: list[Responses], design: Design, notes: Notes) -> None:
    testable, varies = np.zeros((2, design.q), bool)
    for responses in sets:
        testable[responses.columns] |= responses.dimensions >= FEWEST_DIMENSIONS
        varies[responses.columns] |= responses.residuals.any(0)
    if (is_explained := testable & ~varies).any():
        explained = design.responses[is_explained]
        if design.emptied is None:
            raise explained_response(explained)
        raise InputError(
            f"X has been emptied of response {examples(explained)}, by a correction for it or for "
            "its batches, so nothing is left to predict. Screen X as it was before."
        )
    if (is_missing := np.isnan(design.y)).any():
        notes.warnings.append(
            f"Y has {count(int(is_missing.sum()), 'missing value')}. Each response is tested on "
            f"the samples that it has, of which the fewest is {(~is_missing).sum(0).min():,}."
        )
    if not testable.all():
        notes.warnings.append(
            f"Response {examples(design.responses[~testable])} has too few values to test, and "
            "scores 0."
        )
