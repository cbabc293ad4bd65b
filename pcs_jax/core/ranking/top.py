"""Sorting columns by their scores, with ties broken the same way on every run."""

import numpy as np


def best_first(columns: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Sort `columns` by the keys, largest first. Later keys break ties, and then position."""
    return columns[np.lexsort([columns, *(-key[columns] for key in reversed(keys))])]


def top(k: int, usable: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """The best `k` of the columns where `usable` is not 0, without sorting the rest."""
    key = keys[0]
    floor = np.partition(key, -k)[-k] if k < len(key) else -np.inf
    columns = np.flatnonzero(key >= floor)
    columns = columns[usable[columns] != 0]
    return best_first(columns, *keys)[:k]
