"""Recognising, by their values, the samples that a model was trained on."""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

# In standard deviations: values that were stored in float32, and those that were rounded.
_TOLERANCES = 1e-5, 1e-2
_LEVEL = 1e-3  # for so many matches to be more than chance
_MISSING = 1e6  # far from any standardised value


def seen_before(trained: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Find the `new` rows that repeat `trained` rows, if there are more than chance would give.

    Chance gives many where the columns are few, or take few values, as genotypes do.
    """
    is_known = ~np.isnan(trained)
    scale = np.ma.masked_array(trained, ~is_known).std(0).filled(0)
    centre = np.ma.masked_array(trained, ~is_known).mean(0).filled(0)
    trained, new = (
        np.nan_to_num((values - centre) / np.where(scale > 0, scale, 1), nan=_MISSING)
        for values in (trained, new)
    )
    tree = KDTree(trained)
    nearest = tree.query(new, p=np.inf, distance_upper_bound=2 * _TOLERANCES[-1])[0]
    between = tree.query(trained, k=2, p=np.inf, distance_upper_bound=2 * _TOLERANCES[-1])[0][:, 1]
    found = np.zeros(len(new), bool)
    for tolerance in _TOLERANCES:
        if_independent = len(trained) * np.prod([_agreement(x, tolerance) for x in trained.T])
        chance = min(max(if_independent, np.mean(between <= tolerance)), 1)
        matches = int((nearest <= tolerance).sum())
        if matches and special.bdtrc(matches - 1, len(new), chance) < _LEVEL:
            found |= nearest <= tolerance
    return np.flatnonzero(found)


def _agreement(values: np.ndarray, tolerance: float) -> float:
    """The chance that two samples agree so closely in one column."""
    ordered, n = np.sort(values), len(values)
    close = np.searchsorted(ordered, ordered + tolerance, "right") - np.arange(1, n + 1)
    return max(2 * close.sum() / max(n * (n - 1), 1), tolerance / 2)
