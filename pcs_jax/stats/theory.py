"""The null law as plain functions of a study's size."""

import numpy as np
from numpy.typing import ArrayLike

from pcs_jax.errors import MIN_SAMPLES, InputError, as_count, check_delta, check_fraction
from pcs_jax.stats.beta import log_beta
from pcs_jax.stats.law import NullLaw


def _law(n: int, p: int, q: int, delta: int) -> NullLaw:
    n, p, q = as_count("n", n, MIN_SAMPLES), as_count("p", p), as_count("q", q)
    check_delta(delta, q)
    return NullLaw(n - 1, p, q, int(delta))


def _scores(rho: ArrayLike) -> np.ndarray:
    rho = np.asarray(rho, np.float64)
    if not np.all((rho >= 0) & (rho <= 1)):
        raise InputError("rho must lie between 0 and 1. For a signed h, pass its magnitude.")
    return rho


def expected_discoveries(
    rho: ArrayLike, *, n: int, p: int, q: int = 1, delta: int = 1
) -> np.ndarray:
    """How many of `p` null variables are expected to score above `rho`."""
    return _law(n, p, q, delta).expected(_scores(rho))


def xi(rho: ArrayLike, *, n: int, p: int, q: int = 1, delta: int = 1) -> np.ndarray:
    """The paper's p C(q, delta) P0^delta: the leading term of `expected_discoveries`."""
    log_p0 = _law(n, p, q, delta).log_p0(_scores(rho))
    log_choose = -np.log(q + 1) - log_beta(delta + 1, q - delta + 1)
    return p * np.exp(log_choose + delta * log_p0)


def threshold(alpha: float, *, n: int, p: int, q: int = 1, delta: int = 1) -> float:
    """The score that a variable must reach for a family-wise p-value of `alpha`."""
    check_fraction("alpha", alpha, closed=False)
    return _law(n, p, q, delta).threshold(alpha)


def critical_threshold(*, n: int, p: int, q: int = 1, delta: int = 1) -> float:
    """The phase transition: below this score, chance discoveries multiply quickly."""
    return _law(n, p, q, delta).critical_threshold()
