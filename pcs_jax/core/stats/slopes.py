"""Least squares of a response on one variable, in the samples that have both.

Each pair starts from the inner products of its two residuals over all the units. Its missing units
are then taken out of those, at a cost that follows their number and not that of the samples.
"""

from typing import NamedTuple

import numpy as np

from pcs_jax.core.stats.basis import NEGLIGIBLE, Basis, centre, squared_lengths
from pcs_jax.core.stats.responses import Responses

_JITTER = 1e-13  # above rounding, so that a singular matrix has a Cholesky factor too
_JITTER_FOR_A_TERM = 2e-16  # since the rounding grows with the length of a sum
_EMPTY_PIVOT = 1e-9  # a direction with no more left than this is explained by those before it
_VALUES_AT_A_TIME = 1 << 19


class Slopes(NamedTuple):
    effect: np.ndarray
    se: np.ndarray
    h: np.ndarray  # the correlation whose test is that of effect / se; NaN if there is none
    m: np.ndarray  # each regression's dimensions

    @classmethod
    def of(cls, products: np.ndarray, m: np.ndarray, ratio: np.ndarray) -> "Slopes":
        """Slopes from the (pairs, 2, 2) inner products of x and y, and their scales' `ratio`."""
        xx, xy, yy = products[:, 0, 0], products[:, 0, 1], products[:, 1, 1]
        with np.errstate(all="ignore"):
            xx = np.where(xx > _EMPTY_PIVOT, xx, np.nan)
            freedom = np.where(m > 1, m - 1, np.nan)
            se = np.sqrt((yy - xy * xy / xx).clip(0) / xx / freedom)
            return cls(ratio * xy / xx, ratio * se, (xy / np.sqrt(xx * yy)).clip(-1, 1), m)


class Holes(NamedTuple):
    """The units that are missing for some pairs of a variable and a response."""

    pair: np.ndarray  # sorted
    unit: np.ndarray
    values: np.ndarray  # (holes, vectors): each of the pair's vectors, times the unit's dummy


def slopes(responses: Responses, values: np.ndarray, at: np.ndarray, chosen: np.ndarray) -> Slopes:
    """Regress each `chosen` response on the variable `at` the matching column of `values`."""
    basis, is_missing = responses.basis, np.isnan(values)
    z, lengths = centre(values)
    if basis.averaging is not None:  # a group's mean is that of its samples that have the variable
        observed = basis.on_units(~is_missing)
        z, is_missing = basis.on_units(z) / np.where(observed > 0, observed, 1), observed == 0
    x, y = basis.residuals(z), responses.residuals
    left = np.sqrt(squared_lengths(x))
    left[left <= NEGLIGIBLE**2] = np.inf
    x /= left

    vectors = [(x, at), (y, chosen)]
    if responses.picks is None:
        xx, yy = squared_lengths(x)[at], squared_lengths(y)[chosen]
        products = symmetric(xx, (x.T @ y)[at, chosen], yy)
    else:
        vectors = [*((pick, chosen) for pick in responses.picks.T), *vectors]
        stacked = np.stack([vector[:, columns].T for vector, columns in vectors], axis=1)
        products = stacked @ stacked.mT

    lacking = np.flatnonzero(is_missing.any(0)[at] | (responses.is_missing is not None))
    is_hole = is_missing.T[at[lacking]]
    if responses.is_missing is not None:
        is_hole |= responses.is_missing.T[chosen[lacking]]
    pair, unit = np.nonzero(is_hole)
    pair, place, overlaps = lacking[pair], unit, None
    if basis.decorrelation is not None and len(unit):
        units, place = np.unique(unit, return_inverse=True)
        weights = 1 if basis.weights is None else basis.weights[units]
        dummies = (
            basis.axes.T @ basis.of_units[:, units] / (basis.decorrelation.scale.max() * weights)
        )
        vectors = [(dummies.T @ vector, columns) for vector, columns in vectors]
        overlaps = dummies.T @ dummies
    at_holes = np.column_stack([vector[place, columns[pair]] for vector, columns in vectors])
    products, m = without_holes(basis, products, Holes(pair, place, at_holes), overlaps)
    with np.errstate(all="ignore"):
        return Slopes.of(products, m, responses.lengths[chosen] / (lengths * left)[at])


def symmetric(xx: np.ndarray, xy: np.ndarray, yy: np.ndarray) -> np.ndarray:
    return np.column_stack([xx, xy, xy, yy]).reshape(-1, 2, 2)


def without_holes(
    basis: Basis, products: np.ndarray, holes: Holes, overlaps: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Adjust inner products for missing units and for covariates.

    `products` is (pairs, vectors, vectors). The result is the inner products of each pair's last
    two vectors, given its other vectors, on the units that it has, and the dimensions that are
    left. Under a random effect the holes' units index `overlaps`, the inner products of their
    dummies.
    """
    known, r = np.ascontiguousarray(basis.known), basis.known.shape[1]
    counts = np.bincount(holes.pair, minlength=len(products))
    starts, width = np.cumsum(counts) - counts, products.shape[1]
    found, m = products[:, -2:, -2:].copy(), np.full(len(products), basis.m)
    for count in np.unique(counts[(counts > 0) | (width > 2)]):
        alike = np.flatnonzero(counts == count)
        size = (count + width) * (width + (r if overlaps is None else count))
        step = max(1, _VALUES_AT_A_TIME // size)
        for start in range(0, len(alike), step):
            pairs = alike[start : start + step]
            places = starts[pairs, None] + np.arange(count)
            units, v = holes.unit.take(places), holes.values.take(places, 0)
            whole, dimensions = products.take(pairs, 0), basis.m
            if overlaps is not None:
                matrix = _bordered(overlaps[units[:, :, None], units[:, None]], v, whole)
            elif count <= r:
                matrix = _bordered(np.eye(count) + _minus_gram(known.take(units, 0).mT), v, whole)
            else:  # masking the units, and removing the known directions again, is then cheaper
                matrix = _minus_gram(np.concatenate([known.take(units, 0), v], axis=2))
                _diagonals(matrix)[:, :r] += 1
                matrix[:, r:, r:] += whole
                dimensions = basis.units - count
            found[pairs], rank = _given_the_rest(matrix, _JITTER + _JITTER_FOR_A_TERM * basis.units)
            m[pairs] = dimensions - rank
    return found, m


def _minus_gram(columns: np.ndarray) -> np.ndarray:
    """Subtract the Gram matrix of each array in a stack.

    With one array on both sides, NumPy would call SYRK, which is slow on small matrices.
    """
    return columns.mT @ -columns


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    """The diagonal of each matrix in a stack, as a view."""
    return np.einsum("ijj->ij", matrices)


def _bordered(first: np.ndarray, between: np.ndarray, last: np.ndarray) -> np.ndarray:
    size = first.shape[-1]
    matrix = np.empty((len(last), size + last.shape[1], size + last.shape[1]))
    matrix[:, :size, :size], matrix[:, size:, size:] = first, last
    matrix[:, :size, size:], matrix[:, size:, :size] = between, between.mT
    return matrix


def _given_the_rest(products: np.ndarray, jitter: float) -> tuple[np.ndarray, np.ndarray]:
    """The inner products of the last two vectors given the others, and the rank of the others.

    The last two get a diagonal that lets Cholesky always succeed, and only the border of the factor
    is used.
    """
    corner, size = products[:, -2:, -2:].copy(), products.shape[1]
    _diagonals(products)[:] += [jitter] * (size - 2) + [size, size]
    factor = np.linalg.cholesky(products)
    is_real = np.square(_diagonals(factor)[:, :-2]) > _EMPTY_PIVOT
    border = factor[:, -2:, :-2] * is_real[:, None]
    return corner + _minus_gram(border.mT), is_real.sum(1)
