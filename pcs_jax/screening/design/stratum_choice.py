"""Whether a response that varies within groups is tested with them as random or as fixed effects.

The random intercept is fitted to the response. Where X varies between the groups much more than
the response does, that leaves the groups' differences in X as noise, which fixed effects remove.
The choice looks at X and at Y, each on its own, so it spoils no p-value.
"""

from typing import NamedTuple

import numpy as np

from pcs_jax.errors import FEWEST_DIMENSIONS
from pcs_jax.screening.design.basis import NEGLIGIBLE, Basis
from pcs_jax.screening.design.random_effect import RandomEffect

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
