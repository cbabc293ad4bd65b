"""Putting variables in order, the same way on every run."""

import numpy as np

_SAMPLED_FOR_A_PICK = 1000


def best_first(columns: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """`columns` by falling keys, the first key first. What is still tied goes by position."""
    return columns[np.lexsort([columns, *(-key[columns] for key in reversed(keys))])]


def top(k: int, usable: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """The best `k` of the columns where `usable` is not 0, without sorting the rest."""
    key = keys[0]
    # The k-th largest of a thinned copy is a cheap floor for the k-th largest of all.
    thinned = key[:: max(1, len(key) // (_SAMPLED_FOR_A_PICK * k))]
    floor = np.partition(thinned, -k)[-k] if k < len(thinned) else -np.inf
    columns = np.flatnonzero(key >= floor)
    columns = columns[usable[columns] != 0]
    if len(columns) > k:
        columns = columns[key[columns] >= np.partition(key[columns], -k)[-k]]
    return best_first(columns, *keys)[:k]
