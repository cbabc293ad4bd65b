"""The calibration slope: the coefficient of a model's predictions, refitted on other samples.

It is 1 for predictions that can be believed, and less for those that are too extreme.
"""

import numpy as np
from scipy import special

from pcs_jax.predictor.linear import Scaled
from pcs_jax.predictor.metrics import LEVEL, UNDEFINED, Interval
from pcs_jax.predictor.outcomes.base import Outcome


def calibration_slopes(
    outcome: Outcome,
    observed: np.ndarray,
    predicted: np.ndarray,
    groups: np.ndarray,
    seed: int,
) -> list[Interval]:
    """The slope for each response. For more than two classes, the mean of each against the rest."""
    return [
        Interval(*np.mean([_slope(outcome, *pair, groups, seed) for pair in pairs], 0).tolist())
        for pairs in outcome.regressions_on_predictions(observed, predicted)
    ]


def are_backwards(outcome: Outcome, observed: np.ndarray, predicted: np.ndarray) -> bool:
    """Whether more of the responses or classes have a clearly negative slope than a positive."""
    each = outcome.regressions_on_predictions(observed, predicted)
    slopes = [_slope(outcome, *pair, None, 0) for pairs in each for pair in pairs]
    return sum(slope.high < 0 for slope in slopes) > sum(slope.low > 0 for slope in slopes)


def _slope(
    outcome: Outcome, observed: np.ndarray, linear: np.ndarray, groups: np.ndarray | None, seed: int
) -> Interval:
    """One regression's slope. With no `groups`, it is spared the jackknife."""
    has_spread = np.isfinite(linear).all() and np.ptp(linear) and np.ptp(observed, axis=0).any()
    if not has_spread or not outcome.information(observed)[0]:
        return UNDEFINED
    z, _, [scale] = Scaled.of(linear[:, None])
    fit = outcome.refit(z, observed)
    if fit.is_undetermined.any():
        return UNDEFINED
    if groups is not None:  # The model's own error is too small where hazards are not proportional.
        robust = outcome.jackknifed(fit, z, observed, groups, seed)
        fit = robust._replace(se=np.maximum(robust.se, fit.se))
    slope, se = fit.coef.item() / scale, fit.se.item() / scale
    margin = special.stdtrit(fit.freedom, (1 + LEVEL) / 2) * se
    return Interval(slope, slope - margin, slope + margin)
