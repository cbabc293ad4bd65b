"""Counting alleles by their ploidy, and among the samples that a response has.

The passes apply `min_count` to all the samples, at the highest ploidy. That never counts too few,
so what they keep is counted again here, where the study makes a difference.
"""

import numpy as np

from pcs_jax.engine.core import Engine
from pcs_jax.io.loci import Haploid
from pcs_jax.io.table import Table

_ROUNDING = 1e-6  # of a sum of dosages


def alleles(
    x: Table, columns: np.ndarray, values: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(variants, j): the copies of the counted allele, and of any, in (n, j) sets of samples."""
    is_called = ~np.isnan(values)
    shares = is_called.astype(float)
    if (haploid := haploids(x, columns)).any():
        is_single = (haploid == Haploid.EVERYONE) | np.outer(_males(x), haploid == Haploid.MALES)
        shares[is_single] /= 2
    counted = np.where(is_called, values, 0) * shares
    return counted.T @ observed, x.ploidy[columns, None] * (shares.T @ observed)


def haploids(x: Table, columns: np.ndarray | slice) -> np.ndarray:
    if x.loci is None or "haploid" not in x.loci:
        return np.broadcast_to(np.int8(Haploid.NOBODY), x.shape[1])[columns]
    return x.loci["haploid"].to_numpy()[columns]


def minor_alleles(
    x: Table, columns: np.ndarray, values: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    counted, every = alleles(x, columns, values, observed)
    return np.minimum(counted, every - counted)


def is_rare(
    x: Table, columns: np.ndarray, values: np.ndarray, observed: np.ndarray, least: int
) -> np.ndarray:
    """(variables, j): whether one fails `min_count` in each of (n, j) sets of samples."""
    if x.is_genotypes:
        return minor_alleles(x, columns, values, observed) < least - _ROUNDING
    seen, left = (~np.isnan(values)).T @ observed.astype(float), values.copy()
    rare = seen <= least
    while True:  # over each variable's values, commonest first, while one could be so common
        commonest, size = _commonest(left)
        if not (~rare & (seen - size[:, None] < least)).any():
            return rare
        rare |= seen - (left == commonest).T @ observed.astype(float) < least
        left[left == commonest] = np.nan


def rare_by_ploidy(x: Table, engine: Engine, least: int) -> np.ndarray | None:
    """(p,): the variants with too few minor alleles, of those that the passes count too high."""
    if not least or not x.has_alleles:
        return None
    columns = np.flatnonzero((x.ploidy < x.ploidy.max()) | (haploids(x, slice(None)) > 0))
    if not len(columns):
        return None
    everyone, rare = np.ones((x.shape[0], 1)), np.zeros(x.shape[1], bool)

    def count(values: np.ndarray, start: int) -> list[tuple[np.ndarray, ...]]:
        return [
            (is_rare(x, columns[start : start + values.shape[1]], values, everyone, least)[:, 0],)
        ]

    [rare[columns]] = engine.subset(columns).map_values(count, (np.empty(0, bool),))
    return rare


def _males(x: Table) -> np.ndarray:
    return np.zeros(x.shape[0], bool) if x.is_male is None else x.is_male


def _commonest(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column: that value, and how often it stands there."""
    ordered, rows = np.sort(values, axis=0), np.arange(len(values))[:, None]
    is_new = np.diff(ordered, axis=0, prepend=np.nan) != 0
    lengths = (1 + rows - np.maximum.accumulate(rows * is_new)) * ~np.isnan(ordered)
    return ordered[lengths.argmax(0), np.arange(values.shape[1])], lengths.max(0)
