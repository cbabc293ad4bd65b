"""A random effect for related samples: its variance component, and when groups are fixed."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.core.stats.basis import NEGLIGIBLE, Basis, Decorrelation, span
from pcs_jax.core.stats.responses import find_patterns
from pcs_jax.errors import FEWEST_DIMENSIONS, InputError

LARGEST_COMPONENT = 0.98
_REPLICATE_COMPONENTS = (0.993, 0.998, 0.9995, 0.9999)  # groups may be technical replicates
_FEW_RESPONSES = 5  # so many can each have a pass of their own
_MANY_STEPS, _FEW_STEPS = 100, 20
_DEVIANCE_DECIMALS = 8  # beyond these, it is rounding
# Of the mean eigenvalue. Rounding, and missing calls in an estimated kinship, take them below 0.
_MOST_NEGATIVE = 0.05
_VALUES_AT_A_TIME = 1 << 22


def component_grid(responses: int, *, groups: bool) -> np.ndarray:
    """The variance components that are tried. Responses that get the same one share a pass."""
    steps = _MANY_STEPS if responses <= _FEW_RESPONSES else _FEW_STEPS
    even = np.arange(steps) / steps
    components = [*even[even < LARGEST_COMPONENT], LARGEST_COMPONENT]
    if groups:
        components += _REPLICATE_COMPONENTS
    return np.array(components)


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """A random effect in K's eigenvectors, where the covariance c K + (1 - c) I is diagonal."""

    basis: Basis
    eigenvalues: np.ndarray  # K's eigenvalues, scaled to a mean of 1
    grid: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, plain: Basis, grid: np.ndarray) -> Self:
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
        basis = replace(
            plain, decorrelation=Decorrelation(vectors.T @ plain.axes, np.ones(plain.m))
        )
        return cls(basis, eigenvalues / eigenvalues.mean(), grid)

    def decorrelated(self, component: float) -> Basis:
        scale = (component * self.eigenvalues + 1 - component) ** -0.5
        return replace(self.basis, decorrelation=Decorrelation(self.basis.axes, scale))

    def components(self, values: np.ndarray) -> np.ndarray:
        """Estimate the variance component of each of the (n, k) responses, by REML on a grid."""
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
        """-2 log of the restricted likelihood, as (grid, k), with `dummies` as covariates too."""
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


class Tests(NamedTuple):
    """Which tests each response gets."""

    random: np.ndarray
    fixed: np.ndarray


def choose_strata(
    y: np.ndarray,
    z: np.ndarray,
    within: Basis,
    effect: RandomEffect,
    components: np.ndarray,
    shrinkage: float,
) -> Tests:
    """Decide which responses to test within groups, between groups, or both.

    `y` holds the responses, `components` their variance components, and `z` a sample of variables.
    """
    plain = effect.basis
    y_squares, x_squares = np.square(plain.matrix @ y), np.square(plain.matrix @ z).sum(1)
    y_within, x_within = np.square(within.residuals(y)).sum(0), np.square(within.residuals(z)).sum()
    x_varies = x_within > NEGLIGIBLE * x_squares.sum()
    possible = (y_within > NEGLIGIBLE**2) & x_varies & (FEWEST_DIMENSIONS <= within.m < plain.m)
    if not possible.any():
        return Tests(~possible, possible)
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
    return Tests(~fixed_alone, fixed_alone | (possible & (fixed_power > random_power)))
