"""The chance that a permutation makes two columns correlate, far into the tail.

One column is taken as three classes of values, as a genotype is, and the other as a few dozen bins.
A permutation then fills a table with fixed margins, and Skovgaard's double saddlepoint gives the
tail of its linear statistic. What the classes and the bins leave out is taken for Gaussian noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_BINS_FROM_AN_END = 14  # whose sizes grow from one value, so that outliers stay as they are
_LEAST_COUNT = 1e-3  # the count given to an empty class, which keeps the equations regular
_LEAST_NOISE = 0.02  # a fraction of the variance, which smooths the steps of a law of few values
_STEPS, _SETTLED = 60, 1e-4


class Lumped(NamedTuple):
    """Unit columns, each approximated by a few distinct values along the last axis."""

    values: np.ndarray
    counts: np.ndarray

    def moment(self, power: int) -> np.ndarray:
        return (self.counts * self.values**power).sum(-1)


def in_classes(columns: np.ndarray) -> Lumped:
    """Lump (units, k) values into (k, 3): the range's lowest and highest quarter, and the rest."""
    low, high = columns.min(0), columns.max(0)
    ends = columns < (3 * low + high) / 4, columns > (low + 3 * high) / 4
    sizes = [end.sum(0) for end in ends]
    totals = [np.einsum("ij,ij->j", columns, end) for end in ends]
    counts = np.column_stack([*sizes, len(columns) - sum(sizes)]).clip(_LEAST_COUNT)
    sums = np.column_stack([*totals, columns.sum(0) - sum(totals)])
    return Lumped(np.where(counts > _LEAST_COUNT, sums / counts, 0), counts)


def in_bins(column: np.ndarray) -> Lumped:
    """Lump one column into bins by rank. Some bins may be empty."""
    n = len(column)
    from_an_end = np.geomspace(1, n / 2, _BINS_FROM_AN_END)[:-1]
    from_an_end = np.minimum(
        np.maximum(from_an_end, np.arange(1, _BINS_FROM_AN_END)), n / 2
    ).astype(int)
    edges = np.r_[0, from_an_end, n // 2, n - from_an_end[::-1], n]
    sums, counts = np.diff(np.r_[0, np.sort(column).cumsum()][edges]), np.diff(edges)
    return Lumped(sums / np.maximum(counts, 1), counts)


def log_upper_tail(a: Lumped, v: Lumped, h: np.ndarray) -> np.ndarray:
    """The log permutation tail of the product of two centred unit columns.

    All the leading axes are broadcast together.
    """
    shape = np.broadcast_shapes(a.values.shape[:-1], v.values.shape[:-1], h.shape)
    values, counts, bins, sizes = (
        np.broadcast_to(field, (*shape, field.shape[-1])).reshape(-1, field.shape[-1])
        for field in (*a, *v)
    )
    n = sizes.sum(1)
    shares = counts / counts.sum(1, keepdims=True)
    explained = (a.moment(2) * v.moment(2)).clip(_LEAST_NOISE)
    explained = np.broadcast_to(explained, shape).ravel()
    kept = np.minimum(explained, 1 - _LEAST_NOISE)
    # On this scale the statistic has variance 1.
    values = values * np.sqrt((n - 1) * kept / explained)[:, None]
    z = np.broadcast_to(h, shape).ravel() * np.sqrt(n - 1)
    table = _Table(values, shares, bins, sizes.astype(float), 1 - kept, z)

    tilt, rate, curvature = _saddlepoint(table)
    w = np.sqrt(2 * rate).clip(_SETTLED)
    u = tilt * np.sqrt(curvature / (n * n * shares.prod(1)))
    return special.log_ndtr(-w - np.log((u / w).clip(_LEAST_COUNT)) / w).reshape(shape)


class _Table(NamedTuple):
    """A batch of saddlepoint problems, with a row for each."""

    values: np.ndarray  # (3,) of the classes
    shares: np.ndarray
    bins: np.ndarray
    sizes: np.ndarray
    noise: np.ndarray  # the variance of the smoothing noise
    z: np.ndarray  # the statistic's level

    def take(self, rows: np.ndarray) -> "_Table":
        return _Table(*(field[rows] for field in self))

    def exponent(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cumulant function less the level and the margins, with its slope and its curvature.

        `at` holds the tilt of the statistic, and those of the first two classes' counts.
        """
        tilt, n = at[:, 0], self.sizes.sum(1)
        scores = self.values.T[:, :, None] * self.bins  # (classes, rows, bins)
        logits = scores * tilt[:, None] + np.log(self.shares.T)[:, :, None]
        logits[:2] += at.T[1:, :, None]
        top = logits.max(0)
        chances = np.exp(logits - top)
        total = chances.sum(0)
        chances /= total
        mean = (chances * scores).sum(0)

        def over_bins(values: np.ndarray) -> np.ndarray:
            return np.einsum("...ib,ib->...i", values, self.sizes)

        margins = n * self.shares.T[:2]
        value = over_bins(top + np.log(total)) - (margins * at.T[1:]).sum(0)
        value += tilt * (self.noise * tilt / 2 - self.z)
        counts, weighted = over_bins(chances[:2]), chances * (scores - mean)
        slope = np.vstack([over_bins(mean) + self.noise * tilt - self.z, counts - margins]).T
        curvature = np.empty((len(at), 3, 3))
        curvature[:, 0, 0] = over_bins((weighted * scores).sum(0)) + self.noise
        curvature[:, 0, 1:] = curvature[:, 1:, 0] = over_bins(weighted[:2]).T
        curvature[:, 1:, 1:] = -over_bins(chances[:2, None] * chances[:2]).T
        curvature[:, [1, 2], [1, 2]] += counts.T + _SETTLED**2
        return value, slope, curvature


def _saddlepoint(table: _Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the saddlepoint: the tilt, the rate, and the determinant of the curvature.

    Newton's steps are shortened where they overshoot. A problem that has not converged gets too low
    a rate, which is conservative.
    """
    at, reach = np.zeros((len(table.z), 3)), np.ones(len(table.z))
    value, slope, curvature = table.exponent(at)
    rows = np.arange(len(at))
    for _ in range(_STEPS):
        step = -np.linalg.solve(curvature[rows], slope[rows, :, None])[:, :, 0]
        is_open = -(step * slope[rows]).sum(1) > _SETTLED
        if not len(rows := rows[is_open]):
            break
        step = step[is_open] / np.maximum(np.abs(step[is_open]).max(1) / reach[rows], 1)[:, None]
        found = table.take(rows).exponent(at[rows] + step)
        is_better = found[0] < value[rows]
        reach[rows] = np.abs(step).max(1) * np.where(is_better, 3, 1 / 3)
        moved = rows[is_better]
        at[moved] += step[is_better]
        value[moved], slope[moved], curvature[moved] = (each[is_better] for each in found)
    return at[:, 0], -value.clip(max=0), np.abs(np.linalg.det(curvature))
