"""Values on another scale than in training: noticing them, and converting to them."""

import math

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.phrases import examples
from pcs_jax.predictor.linear import least_squares

_FEWEST = 10  # training values, for their range to say anything
_LEVEL = 1e-3  # for all the columns together
_APART = 0.7  # Kuiper's statistic: a shift of 2 standard deviations, or 6 times the spread
_FAR = 10  # times the training range, beyond it; or times nearer to zero than its least value
_FAR_FRACTION = 0.1

UNITS = SAME, NEW, REVERSED = "same", "new", "reversed"
SAME_UNITS = "Bring the cohorts to the same units and normalisation, or the model will be wrong."
GIVE_UNITS = (
    "If they were measured on another platform, give units='new' (--units new), or "
    "units='reversed' if a higher value now means less, as with Ct values. Otherwise the model "
    "will be wrong."
)
ADD_A_STAGE = (
    f"{SAME_UNITS} To move it to another platform, add samples from there as a second stage, with "
    "units (--units)."
)


def scale_warnings(
    trained: np.ndarray, new: np.ndarray, names: list[str], of: str, remedy: str = SAME_UNITS
) -> list[str]:
    """Warn of columns whose `new` values are on another scale than in training.

    The values are (samples, columns), with NaN where missing. `of` says whose the new ones are.
    """
    pairs = {
        name: (np.sort(a[np.isfinite(a)]), np.sort(b[np.isfinite(b)]))
        for name, a, b in zip(names, trained.T, new.T, strict=True)
    }
    pairs = {name: (a, b) for name, (a, b) in pairs.items() if len(a) >= _FEWEST and len(b)}
    far = [name for name, pair in pairs.items() if _is_far(*pair)]
    if len(new) < _FEWEST and len(far) < len(pairs) / 2:  # one variable may just have a long tail
        far = []
    odd = [name for name, pair in pairs.items() if name in far or _is_apart(*pair, len(pairs))]
    if not odd:
        return []
    a, b = pairs[odd[0]]
    return [
        f"The values of {examples(odd)} in {of} seem to be on another scale than in training: "
        f"{odd[0]!r} runs from {b[0]:.3g} to {b[-1]:.3g}, where its training range is "
        f"{a[0]:.3g} to {a[-1]:.3g}. {remedy}"
    ]


def _is_far(trained: np.ndarray, new: np.ndarray) -> bool:
    low, high = trained[[0, -1]]
    reach = _FAR * (high - low or np.inf)
    is_far = (new < low - reach) | (new > high + reach)
    if low > high / _FAR:
        is_far |= (new > 0) & (new < low / _FAR)
    return bool(is_far.sum() >= max(min(len(new), 2), _FAR_FRACTION * len(new)))


def _is_apart(trained: np.ndarray, new: np.ndarray, columns: int) -> bool:
    """Whether two samples differ by Kuiper's test, which sees a change of spread or of level."""
    n, m = len(trained), len(new)
    if new[0] > trained[-1] or new[-1] < trained[0]:  # where its exact law is known
        return math.comb(n + m, m) > 2 * columns / _LEVEL
    both = np.r_[trained, new]
    statistic = np.ptp(
        trained.searchsorted(both, "right") / n - new.searchsorted(both, "right") / m
    )
    square = statistic**2 * n * m / (n + m)
    pvalue = 2 * max(4 * square - 1, 1) * np.exp(-2 * square)
    return bool(statistic >= _APART and pvalue < _LEVEL / columns)


def in_later_units(
    earlier: np.ndarray, later: np.ndarray, mixes: tuple[np.ndarray, np.ndarray], names: list[str]
) -> np.ndarray:
    """Shift and scale each column of the `earlier` samples to the `later` ones' mean and spread.

    Two cohorts may differ in their mix of outcomes. So the targets are the mean and the spread that
    the later samples would have with the earlier mix. `mixes` has each cohort's outcomes as
    columns of numbers, with NaN for an earlier sample whose like is not among the later ones.
    """
    few = [name for name, column in zip(names, later.T, strict=True) if not _shows_scale(column)]
    if few:
        raise InputError(
            f"The later samples cannot show the new units of {examples(few)}: that takes at least "
            f"{_FEWEST} values, which are not all the same. Add samples, or convert the units "
            "yourself and leave units out."
        )
    (earlier_mix, later_mix), converted = mixes, np.empty_like(earlier)
    for j, (old, new) in enumerate(zip(earlier.T, later.T, strict=True)):
        is_matched, is_seen = ~np.isnan(old + earlier_mix.sum(1)), ~np.isnan(new)
        new, mix = new[is_seen], later_mix[is_seen]
        slopes = least_squares(mix - mix.mean(0), new - new.mean())
        expected = new.mean() + (earlier_mix[is_matched] - mix.mean(0)) @ slopes
        variance = expected.var() + (new - mix @ slopes).var()
        scale = np.sqrt(variance / (old[is_matched].var() or 1))
        converted[:, j] = expected.mean() + scale * (old - old[is_matched].mean())
    return converted


def _shows_scale(values: np.ndarray) -> bool:
    seen = values[~np.isnan(values)]
    return len(seen) >= _FEWEST and bool(np.ptp(seen) > 0)
