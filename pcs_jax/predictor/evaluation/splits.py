"""Dividing the samples: into folds, and into those that are screened and the rest."""

import math

import numpy as np
import pandas as pd

from pcs_jax.errors import MIN_SAMPLES, InputError, check_integer


def deal_folds(
    units: np.ndarray, strata: np.ndarray, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Each sample's fold. The units are shuffled, sorted by their commonest class, and dealt."""
    size = int(units.max(initial=-1)) + 1
    if size - math.ceil(size / folds) < MIN_SAMPLES:
        raise InputError(
            f"{size} independent samples or groups are too few for {folds} folds: each must leave "
            f"{MIN_SAMPLES} to train on. Add samples."
        )
    counts = np.zeros((size, strata.max() + 1))
    np.add.at(counts, (units, strata), 1)
    dealt = np.lexsort([rng.permutation(size), counts.argmax(1)])
    fold_of_unit = np.argsort(dealt) % folds
    return fold_of_unit[units]


def draw_rows(
    y: np.ndarray, n_screen: int | None, seed: int, groups: np.ndarray | None = None
) -> np.ndarray:
    """A random subset in which every class, if there are classes, keeps its proportion.

    With `groups` it is whole groups, as many as `n_screen` rows can hold.
    """
    if n_screen is None:
        return np.arange(len(y))
    check_integer("n_screen", n_screen, MIN_SAMPLES)
    if n_screen > len(y):
        raise InputError(f"n_screen = {n_screen}, but there are only {len(y)} samples. Lower it.")
    groups = np.arange(len(y)) if groups is None else groups
    _, firsts, groups, sizes = np.unique(
        groups, return_index=True, return_inverse=True, return_counts=True
    )
    order = np.random.default_rng(seed).permutation(len(firsts))
    labels = pd.Series(y.reshape(len(y), -1)[firsts[order], 0])
    has_room_for_two_of_each = labels.nunique() <= n_screen / sizes.mean() // 2
    if has_room_for_two_of_each:
        classes = labels.groupby(labels, dropna=False)
        place_in_class = classes.cumcount() / classes.transform("size")
        order = order[np.argsort(place_in_class, kind="stable")]
    drawn, room = [], n_screen
    for group in order:
        if sizes[group] <= room:
            drawn.append(group)
            room -= sizes[group]
    if len(drawn) < min(MIN_SAMPLES, len(order)):
        raise InputError(f"n_screen = {n_screen} holds only {len(drawn)} whole groups. Raise it.")
    return np.flatnonzero(np.isin(groups, drawn))
