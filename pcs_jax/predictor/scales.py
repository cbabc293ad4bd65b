"""Whether new samples' values are plainly on another scale than those of training."""

import math

import numpy as np

from pcs_jax.data.notes import examples

_FEWEST = 10  # training values, for their range to say anything
_LEVEL = 1e-3  # for all the columns together
_APART = 0.7  # Kuiper's statistic: a shift of 2 standard deviations, or 6 times the spread
_FAR = 10  # times the training range, beyond it; or times nearer to zero than its least value
_FAR_FRACTION = 0.1


def scale_warnings(trained: np.ndarray, new: np.ndarray, names: list[str], of: str) -> list[str]:
    """For (samples, columns) values with NaN where missing. `of` says whose the `new` ones are."""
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
        f"{a[0]:.3g} to {a[-1]:.3g}. Bring the cohorts to the same units and normalisation, or the "
        "model will be wrong."
    ]


def _is_far(trained: np.ndarray, new: np.ndarray) -> bool:
    low, high = trained[[0, -1]]
    reach = _FAR * (high - low or np.inf)
    is_far = (new < low - reach) | (new > high + reach)
    if low > high / _FAR:
        is_far |= (new > 0) & (new < low / _FAR)
    return bool(is_far.sum() >= max(min(len(new), 2), _FAR_FRACTION * len(new)))


def _is_apart(trained: np.ndarray, new: np.ndarray, columns: int) -> bool:
    """By Kuiper's test, which sees a change of spread as well as one of level."""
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
