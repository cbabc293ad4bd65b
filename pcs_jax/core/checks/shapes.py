"""How much likelier a score is than the null law says, when neither side is Gaussian.

The law is exact if either the variable's direction or the response is spherical. Under
permutations of one against the other, the skew and the kurtosis of h are about the products of the
two sides' own, over the root of m and over m. Its tail is taken from a law with those cumulants
whose jumps are as large as one sample can make, as in Bennett's bound.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pcs_jax.core.stats.basis import Basis, strata
from pcs_jax.core.stats.law import NullLaw

_TILTS = np.linspace(0, 1.5, 61)[1:, None]  # as fractions of the Gaussian's own tilt
_LARGEST_EXPONENT = 50
_TINY = 1e-30
_NEAR_UNDERFLOW = -700  # a log
_DEVIATIONS, _SLIGHT = 4, 0.01
_SPIKE_LEVEL = 1e-3


class Cumulants(NamedTuple):
    """The cumulants of h under permutation, scaled to a variance of 1."""

    third: np.ndarray
    fourth: np.ndarray
    jump: np.ndarray


def log_excess(
    a: np.ndarray, v: np.ndarray, log_p0: np.ndarray, m: np.ndarray, groups: np.ndarray | None
) -> np.ndarray:
    """The log of the permutation tail over P0, for pairs of unit columns in `m` dimensions."""
    if groups is None:
        cumulants = _cumulants(a, v, m, m)
    else:
        x, y, between = strata(a, groups), strata(v, groups), groups.max()
        parts = [_cumulants(x.between, y.between, m, between)]
        parts.append(_cumulants(x.within, y.within, m, np.maximum(m - between, 1)))
        third, fourth, jump = zip(*parts, strict=True)
        cumulants = Cumulants(np.add(*third), np.add(*fourth), np.maximum(*jump))
    z = _gaussian_quantile(log_p0)
    sides = [z * z / 2 - _rate(z, cumulants, sign) for sign in (1, -1)]
    return np.logaddexp(*sides) - np.log(2)


def log_continuity_correction(a: np.ndarray, v: np.ndarray, log_p0: np.ndarray) -> np.ndarray:
    """The log of what half a step of h adds to its tail, if both columns take two values.

    Only such columns have a kurtosis as low as 1 plus their squared skewness.
    """
    (_, a3, a4), (_, v3, v4) = moments(a), moments(v)
    are_two_valued = np.maximum(a4 - a3 * a3, v4 - v3 * v3) < 1 + _SLIGHT
    step = np.sqrt((a3 * a3 + 4) * (v3 * v3 + 4) / len(a))
    return np.where(are_two_valued, _gaussian_quantile(log_p0) * step / 2, 0)


def are_gaussian(a: np.ndarray, basis: Basis, seed: int) -> bool:
    """Whether some directions have the skewness and the kurtosis of spherical ones.

    A discovery's own direction is no evidence, since it resembles its response.
    """
    spherical = basis.project(np.random.default_rng(seed).standard_normal(a.shape))
    (_, a3, a4), (_, s3, s4) = moments(a), moments(spherical)
    return all(
        abs(observed.mean() - usual.mean())
        < _DEVIATIONS * usual.std() * np.sqrt(2 / len(observed)) + _SLIGHT
        for observed, usual in ((a3 * a3, s3 * s3), (a4, s4))
    )


def has_spike(a: np.ndarray, basis: Basis, p: int) -> np.ndarray:
    """Whether one unit dominates a direction more than in any of `p` spherical directions."""
    reach = np.sqrt((1 - np.square(basis.known).sum(1, keepdims=True)).clip(_TINY**0.25))
    return np.abs(a / reach).max(0) > NullLaw(basis.m, basis.units * p).threshold(_SPIKE_LEVEL)


def _cumulants(
    a: np.ndarray, v: np.ndarray, m: np.ndarray, dimensions: np.ndarray | int
) -> Cumulants:
    """What one stratum of exchangeable values adds to the cumulants of h."""
    (a2, a3, a4), (v2, v3, v4) = moments(a), moments(v)
    variance = m * a2 * v2 / dimensions
    return Cumulants(
        third=variance**1.5 * a3 * v3 / np.sqrt(dimensions),
        fourth=variance**2 * (a4 - 3) * (v4 - 3) / dimensions,
        jump=np.sqrt(variance * a4 * v4 / dimensions),
    )


def moments(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sum of squares, the skewness and the kurtosis. An exact zero is a missing value."""
    squares, n = columns * columns, np.count_nonzero(columns, axis=0)
    total = squares.sum(0) + _TINY
    skewness = np.sqrt(n) * (squares * columns).sum(0) / total**1.5
    return total, skewness, n * (squares * squares).sum(0) / total**2


def _gaussian_quantile(log_p0: np.ndarray) -> np.ndarray:
    """The z with P(|Z| > z) = P0, from the leading term of the tail where P0 underflows."""
    near, far = np.maximum(log_p0, _NEAR_UNDERFLOW), np.minimum(log_p0, _NEAR_UNDERFLOW)
    z = -np.vectorize(NormalDist().inv_cdf, otypes=[float])(np.exp(near) / 2)
    return np.where(log_p0 < near, np.sqrt(-2 * far - np.log(-np.pi * far)), z)


def _rate(z: np.ndarray, cumulants: Cumulants, sign: int) -> np.ndarray:
    """Chernoff's exponent: minus the log of the chance to exceed sign * z."""
    third, fourth, jump = cumulants
    tilt, jump = _TILTS * z, jump.clip(1e-2)
    x = np.minimum(jump * tilt, _LARGEST_EXPONENT)
    # Jumps that give this skew bring some kurtosis with them.
    fourth = np.maximum(fourth, np.abs(third) * jump)
    odd, even = (np.sinh(x) - x) / jump**3, (np.cosh(x) - 1 - x * x / 2) / jump**4
    return (tilt * z - tilt**2 / 2 - sign * third * odd - fourth * even).max(0).clip(0)
