"""Each response in the basis that its test needs."""

from dataclasses import dataclass

import numpy as np

from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.errors import InputError
from pcs_jax.screening.design import random_effect
from pcs_jax.screening.design.basis import Basis
from pcs_jax.screening.design.design import Design
from pcs_jax.screening.design.random_effect import RandomEffect
from pcs_jax.screening.design.responses import FEWEST_DIMENSIONS, Responses


@dataclass(frozen=True, eq=False)
class Hypotheses:
    sets: list[Responses]
    components: np.ndarray | None  # of each response's variance that is the random effect's
    common: Basis  # one for all the responses, where only a ranking is wanted

    @property
    def m(self) -> int:
        """Scores are stated for this many dimensions, whatever their own."""
        return max(responses.basis.m for responses in self.sets)


def make_hypotheses(
    design: Design, kinship: np.ndarray | None, notes: Notes, *, split: bool
) -> Hypotheses:
    """With `split`, incomplete responses are kept apart, so that they do not slow the rest."""
    sets: list[Responses] = []

    def add(basis: Basis, values: np.ndarray, chosen: np.ndarray) -> None:
        incomplete = np.isnan(values).any(0)
        parts = [chosen & ~incomplete, chosen & incomplete] if split else [chosen]
        for at in map(np.flatnonzero, parts):
            if len(at):
                sets.append(Responses.of(basis, at, values[:, at], design.sizes[at]))

    within, common, components = ~design.between, design.plain, np.ones(len(design.responses))
    if design.groups is not None and design.between.any():
        common = random_effect.between_groups(design.groups, design.plain)
        add(common, design.by_group.values, design.between)
    covariance = kinship if design.groups is None else random_effect.same_group(design.groups)
    if covariance is None:
        add(design.plain, design.y, within)
    elif within.any():
        grid = random_effect.component_grid(int(within.sum()), groups=design.groups is not None)
        effect = RandomEffect.of(covariance, design.plain, grid)
        components[within] = effect.components(design.y[:, within])
        for component in np.unique(components[within]):
            add(effect.whitened(component), design.y, within & (components == component))
        common = effect.whitened(min(np.median(components), random_effect.LARGEST_COMPONENT))
    _check(sets, design, notes)
    return Hypotheses(sets, None if covariance is None else components, common)


def _check(sets: list[Responses], design: Design, notes: Notes) -> None:
    scarce, explained = np.zeros((2, len(design.responses)), bool)
    for responses in sets:
        scarce[responses.columns] = responses.dimensions < FEWEST_DIMENSIONS
        explained[responses.columns] = ~responses.residuals.any(0)
    if (explained & ~scarce).any():
        raise InputError(
            f"The covariates explain response {examples(design.responses[explained & ~scarce])} "
            "fully, so nothing is left to predict. Drop that response, or the covariate that "
            "repeats it."
        )
    if (is_missing := np.isnan(design.y)).any():
        notes.warnings.append(
            f"Y has {count(int(is_missing.sum()), 'missing value')}. Each response is tested on "
            f"the samples that it has, of which the fewest is {(~is_missing).sum(0).min():,}."
        )
    if scarce.any():
        notes.warnings.append(
            f"Response {examples(design.responses[scarce])} has too few values to test, and "
            "scores 0."
        )
