"""Each response in the basis that its test needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcs_jax.errors import FEWEST_DIMENSIONS, InputError
from pcs_jax.inference.design import Design, explained_response
from pcs_jax.inference.subsample import Subsample
from pcs_jax.notes import Notes, count, examples
from pcs_jax.settings import Settings
from pcs_jax.stats.basis import (
    NEGLIGIBLE,
    Basis,
    Whitening,
    between_groups,
    equalising,
    same_group,
    span,
    strata,
    within_groups,
)
from pcs_jax.stats.responses import Responses, find_patterns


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
    design: Design, kinship: np.ndarray | None, settings: Settings, x: Subsample
) -> Hypotheses:
    plain = design.plain if settings.equal_var else equalising(design.plain, x.z)
    if design.groups is None and kinship is None:
        everyone = np.ones(design.q, bool)
        return Hypotheses(list(_sets(design, plain, everyone, settings)), plain)
    return _related(design, replace(plain, groups=design.groups), kinship, settings, x)


def _related(
    design: Design, plain: Basis, kinship: np.ndarray | None, settings: Settings, x: Subsample
) -> Hypotheses:
    groups, varying = design.groups, ~design.between
    sets: list[Responses] = []
    components, random, fixed = np.ones(len(varying)), varying.copy(), np.zeros_like(varying)
    if groups is not None and design.between.any():
        common = between_groups(groups, _known_between(design, groups))
        common = common if settings.equal_var else equalising(common, x.z)
        sets += _sets(design, common, design.between, settings)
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
        choice = choose_strata(y, x.z, within, effect, components[varying], settings.shrinkage)
        random[varying], fixed[varying] = choice
        sets += _sets(design, within, fixed & ~random, settings)
        sets += _sets(design, within, fixed & random, settings, FIXED_FRACTION)
        if (fixed & ~random).mean() > 0.5:
            common = within
    for component in np.unique(components[random]):
        basis, chosen = effect.whitened(component), random & (components == component)
        sets += _sets(design, basis, chosen & ~fixed, settings)
        sets += _sets(design, basis, chosen & fixed, settings, 1 - FIXED_FRACTION)
    return Hypotheses(sets, common, components, Choice(random, fixed))


def _known_between(design: Design, groups: np.ndarray) -> np.ndarray:
    """The mean and the covariates, and the emptied directions that lie mostly between groups."""
    if design.emptied is None:
        return design.plain.known
    _, sizes, rotation = np.linalg.svd(strata(design.emptied, groups).between, full_matrices=False)
    known = design.plain.known[:, : -design.emptied.shape[1]]
    return span(np.hstack([known, design.emptied @ rotation[sizes**2 > 0.5].T]))


def _sets(
    design: Design, basis: Basis, chosen: np.ndarray, settings: Settings, alpha_fraction: float = 1
) -> Iterator[Responses]:
    """Unless they are pooled, incomplete responses are kept apart, so as not to slow the rest."""
    values = design.y if basis.averaging is None else design.by_group.values
    incomplete = np.isnan(values).any(0)
    parts = [chosen & ~incomplete, chosen & incomplete] if settings.delta == 1 else [chosen]
    for at in map(np.flatnonzero, parts):
        if len(at):
            responses = Responses.of(basis, at, values[:, at], design.sizes[at])
            yield replace(responses, alpha_fraction=alpha_fraction)


def check_testable(sets: list[Responses], design: Design, notes: Notes) -> None:
    testable, varies = np.zeros((2, design.q), bool)
    for responses in sets:
        testable[responses.columns] |= responses.is_testable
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


LARGEST_COMPONENT = 0.98
_REPLICATE_COMPONENTS = (0.993, 0.998, 0.9995, 0.9999)  # groups may be technical replicates
_FEW_RESPONSES = 5  # so many can each have a pass of their own
_FINE_STEPS, _COARSE_STEPS = 100, 20
_DEVIANCE_DECIMALS = 8  # beyond these, it is rounding
# Of the mean eigenvalue. Rounding, and missing calls in an estimated kinship, take them below 0.
_MOST_NEGATIVE = 0.05
_VALUES_AT_A_TIME = 1 << 22


def component_grid(responses: int, *, groups: bool) -> np.ndarray:
    """The components that are tried. Responses that get the same one are scored in one pass."""
    steps = _FINE_STEPS if responses <= _FEW_RESPONSES else _COARSE_STEPS
    even = np.arange(steps) / steps
    components = [*even[even < LARGEST_COMPONENT], LARGEST_COMPONENT]
    if groups:
        components += _REPLICATE_COMPONENTS
    return np.array(components)


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """With the variance component c the covariance is c K + (1 - c) I: diagonal along the axes."""

    basis: Basis
    eigenvalues: np.ndarray  # of K, with mean 1
    grid: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, plain: Basis, grid: np.ndarray) -> "RandomEffect":
        eigenvalues, vectors = np.linalg.eigh(plain.matrix @ covariance @ plain.matrix.T)
        if np.abs(eigenvalues).max() <= NEGLIGIBLE * np.abs(covariance).max():
            raise InputError(
                "The groups or the kinship say nothing that the mean and the covariates do not. "
                "Check them; and use a column as groups or as a covariate, but not as both."
            )
        if eigenvalues[0] < -_MOST_NEGATIVE * eigenvalues.mean():
            raise InputError(
                f"The kinship is not positive semi-definite: its eigenvalues run from "
                f"{eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}. Use a covariance, as from plink2 "
                "--make-rel, and not distances, KING's estimates or a thresholded matrix."
            )
        eigenvalues = eigenvalues.clip(0)
        basis = replace(plain, whitening=Whitening(vectors.T @ plain.axes, np.ones(plain.m)))
        return cls(basis, eigenvalues / eigenvalues.mean(), grid)

    def whitened(self, component: float) -> Basis:
        scale = (component * self.eigenvalues + 1 - component) ** -0.5
        return replace(self.basis, whitening=Whitening(self.basis.axes, scale))

    def components(self, values: np.ndarray) -> np.ndarray:
        """For each of the (n, k) responses, the one with the best restricted likelihood."""
        is_missing = np.isnan(values)
        coordinates = self.basis.of_units @ np.where(is_missing, 0, values)
        patterns, components = find_patterns(is_missing), np.empty(values.shape[1])
        for pattern, missing in enumerate(patterns.is_missing):
            alike, dummies = patterns.of_response == pattern, span(self.basis.axes[:, missing])
            pieces = min(len(self.grid), 1 + len(self.grid) * dummies.size // _VALUES_AT_A_TIME)
            deviances = [
                self._deviance(grid, coordinates[:, alike], dummies)
                for grid in np.array_split(self.grid, pieces)
            ]
            # Where the likelihood is flat, rounding must not choose: the smallest one wins.
            components[alike] = self.grid[np.vstack(deviances).round(_DEVIANCE_DECIMALS).argmin(0)]
        return components

    def _deviance(self, grid: np.ndarray, c: np.ndarray, dummies: np.ndarray) -> np.ndarray:
        """(grid, k): -2 log of the restricted likelihood, with `dummies` as covariates too."""
        precision = 1 / (grid[:, None] * self.eigenvalues + 1 - grid[:, None])
        weighted = dummies.T * precision[:, None, :]
        information, pull = weighted @ dummies, weighted @ c
        squares = precision @ (c * c) - (pull * np.linalg.solve(information, pull)).sum(1)
        determinants = np.linalg.slogdet(information).logabsdet - np.log(precision).sum(1)
        m = len(c) - dummies.shape[1]
        return m * np.log(squares.clip(NEGLIGIBLE**4)) + determinants[:, None]


# Whether a response that varies within groups is tested with them as random or as fixed effects.
# The random intercept is fitted to the response. Where X varies between the groups much more than
# the response does, that leaves the groups' differences in X as noise, which fixed effects remove.
# The choice looks at X and at Y, each on its own, so it spoils no p-value.

# Of the error rate, for a response that has both tests. It costs the fixed one 5% of its power.
FIXED_FRACTION = 0.85
# Ratios of the mean squares between and within groups.
_BALANCED = 0.25  # such a response was designed to have the same mean in every group
_NEARLY_BALANCED = 0.8
_CLUSTERED = 1.3
_ALL_BUT_CONSTANT = 200


class Choice(NamedTuple):
    """For each response, which tests it gets."""

    random: np.ndarray
    fixed: np.ndarray


def choose_strata(
    y: np.ndarray,
    z: np.ndarray,
    within: Basis,
    effect: RandomEffect,
    components: np.ndarray,
    shrinkage: float,
) -> Choice:
    """`y` are the responses, with their variance `components`, and `z` some of the variables."""
    plain = effect.basis
    y_squares, x_squares = np.square(plain.matrix @ y), np.square(plain.matrix @ z).sum(1)
    y_within, x_within = np.square(within.residuals(y)).sum(0), np.square(within.residuals(z)).sum()
    x_varies = x_within > NEGLIGIBLE * x_squares.sum()
    possible = (y_within > NEGLIGIBLE**2) & x_varies & (FEWEST_DIMENSIONS <= within.m < plain.m)
    if not possible.any():
        return Choice(~possible, possible)
    y_within = y_within.clip(NEGLIGIBLE**2)

    per_dimension = within.m / (plain.m - within.m)
    y_ratio = (y_squares.sum(0) / y_within - 1) * per_dimension
    x_ratio = (x_squares.sum() / x_within - 1) * per_dimension
    possible &= (x_ratio < _ALL_BUT_CONSTANT) | (y_ratio < _BALANCED)

    # Each test's squared t for a small effect of the response on a variable.
    precision = 1 / (np.outer(effect.eigenvalues, components) + 1 - components)
    random_power = plain.m * (precision * y_squares).sum(0) / (x_squares @ precision)
    fixed_power = within.m * y_within / x_within

    # G+ turns a clustered X towards the differences within groups. A response that has too much of
    # itself there, which no variance component can express, would then pass too often.
    is_invalid = (y_ratio < _NEARLY_BALANCED) & (x_ratio > _CLUSTERED) & (shrinkage < 1)
    fixed_alone = possible & ((y_ratio < _BALANCED) | is_invalid)
    return Choice(~fixed_alone, fixed_alone | (possible & (fixed_power > random_power)))
