"""The test behind `min_count`: whether a variable varies in too few samples to be screened.

The passes apply it to all the samples. A response with missing values has fewer, so the variables
that the passes keep are counted again here, among that response's samples.
"""

from typing import Self

import numpy as np

from pcs_jax.core.engine.engine import Engine


class Rarity:
    """Counts the samples whose value is not a variable's commonest one.

    A subclass can treat the values as counts of successes in so many `trials`.
    """

    @property
    def trials(self) -> int:
        """The largest possible value if the values are counts, and otherwise 0."""
        return 0

    def take(self, columns: np.ndarray) -> Self:
        """The same test for these columns alone, which are then numbered from 0."""
        return self

    def is_rare(
        self, columns: np.ndarray, values: np.ndarray, observed: np.ndarray, min_count: int
    ) -> np.ndarray:
        """(variables, sets): whether each variable is too rare within each set of samples.

        `values`, (n, variables), are those of the `columns`, and `observed` is an (n, sets) mask.
        """
        seen, left = (~np.isnan(values)).T @ observed.astype(float), values.copy()
        rare = seen <= min_count
        while True:  # over each variable's values, commonest first, while one could be so common
            commonest, size = _commonest(left)
            if not (~rare & (seen - size[:, None] < min_count)).any():
                return rare
            rare |= seen - (left == commonest).T @ observed.astype(float) < min_count
            left[left == commonest] = np.nan

    def overcounted(self, engine: Engine, min_count: int) -> np.ndarray | None:
        """(p,): a mask of the variables that are too rare although the passes would keep them."""
        return None

    def steps(self, columns: np.ndarray) -> np.ndarray:
        """For each of some variables, the change in its value that an effect is stated for."""
        return np.ones(len(columns))

    def frequencies(
        self, columns: np.ndarray, values: np.ndarray, observed: np.ndarray
    ) -> np.ndarray:
        """(variables, sets): the fraction of successes in each set, or NaN if there are no trials.

        The arguments are those of `is_rare`.
        """
        return np.broadcast_to(np.nan, (len(columns), observed.shape[1]))


def _commonest(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's most frequent value, and how often it occurs. NaN is ignored."""
    ordered, rows = np.sort(values, axis=0), np.arange(len(values))[:, None]
    is_new = np.diff(ordered, axis=0, prepend=np.nan) != 0
    lengths = (1 + rows - np.maximum.accumulate(rows * is_new)) * ~np.isnan(ordered)
    return ordered[lengths.argmax(0), np.arange(values.shape[1])], lengths.max(0)
