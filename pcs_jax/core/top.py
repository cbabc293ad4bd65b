"""Sorting columns by their scores, with ties broken the same way on every run."""

import numpy as np

_GROUPS_FOR_EACH = 64  # of the k that are wanted, so that few of those share a group


def best_first(columns: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Sort `columns` by the keys, largest first. Later keys break ties, and then position."""
    return columns[np.lexsort([columns, *(-key[columns] for key in reversed(keys))])]


def top(k: int, usable: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """The best `k` of the columns where `usable` is not 0, without sorting the rest."""
    key, groups = keys[0], min(_GROUPS_FOR_EACH * k, len(keys[0]))
    if not groups:
        return np.empty(0, int)
    # At least k keys reach the k-th largest of the groups' maxima, and seldom many more.
    maxima = key[: len(key) // groups * groups].reshape(-1, groups).max(0)
    columns = np.flatnonzero(key >= _kth_largest(k, maxima))
    columns = columns[key[columns] >= _kth_largest(k, key[columns])]
    return best_first(columns[usable[columns] != 0], *keys)[:k]


def _kth_largest(k: int, values: np.ndarray) -> float:
    return np.partition(values, -k)[-k] if k <= len(values) else -np.inf
