"""The beta law in logs. SciPy's underflows, and importing it would add a tenth to a command."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

_PRECISION = 1e-14
# Newton's method stops after a step this small, since the next would be its square.
_LAST_STEP = 1e-9
_VALUES_IN_CACHE = 1 << 14


def log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


def log_betainc(a: float, b: float, log_x: ArrayLike) -> np.ndarray:
    """Log of the regularised incomplete beta function I(x; a, b)."""
    log_x = np.asarray(log_x, np.float64)
    parts = np.array_split(log_x.ravel(), 1 + log_x.size // _VALUES_IN_CACHE)
    return np.concatenate([_log_betainc(a, b, part) for part in parts]).reshape(log_x.shape)


def _log_betainc(a: float, b: float, log_x: np.ndarray) -> np.ndarray:
    """Log I(x; a, b) by its continued fraction.

    The fraction converges below a limit in x. Above that, I(x; a, b) is 1 - I(1 - x; b, a).
    """
    x, rest = np.exp(log_x), -np.expm1(log_x)
    with np.errstate(divide="ignore"):
        out = a * log_x + b * np.log(rest) - log_beta(a, b)
    above = x > _limit(a, b)
    if not above.all():
        out[~above] -= np.log(a * _fraction(_numerators(a, b), x[~above]))
    if above.any():
        out[above] = np.log1p(-np.exp(out[above]) / (b * _fraction(_numerators(b, a), rest[above])))
    return out


def _limit(a: float, b: float) -> float:
    return (a + 1) / (a + b + 2)


def _fraction(numerators: list[float], x: np.ndarray) -> np.ndarray:
    """Evaluate the continued fraction 1 + d1 x / (1 + d2 x / (1 + ...)) from the inside out."""
    at = x.item() if x.size == 1 else x  # a plain float is far quicker
    value = 1.0
    for d in reversed(numerators):
        value = 1 + d * at / value
    return np.asarray(value)


@lru_cache(maxsize=1024)
def _numerators(a: float, b: float) -> list[float]:
    """The numerators of DLMF 8.17.22: enough for the x at which convergence is slowest."""
    numerators: list[float] = []
    limit, before = np.array(_limit(a, b)), math.inf
    while not math.isclose(value := _fraction(numerators, limit), before, rel_tol=_PRECISION):
        before, done = float(value), len(numerators) // 2
        for m in range(done, done + 2 + done // 4):
            numerators.append(-(a + m) * (a + b + m) / ((a + 2 * m) * (a + 2 * m + 1)))
            numerators.append((m + 1) * (b - m - 1) / ((a + 2 * m + 1) * (a + 2 * m + 2)))
    return numerators


def log_betaincinv(a: float, b: float, log_level: float) -> float:
    """The log of the x at which `log_betainc` is `log_level`."""
    if log_level in (0, -math.inf):
        return log_level
    if log_level > -math.log(2):
        return _log_sigmoid(-_logit_quantile(b, a, math.log(-math.expm1(log_level))))
    return _log_sigmoid(_logit_quantile(a, b, log_level))


@lru_cache(maxsize=1024)
def _logit_quantile(a: float, b: float, log_level: float) -> float:
    """Solve for the logit of a quantile, by Newton's method.

    Log I is concave in the logit of x, so after the first step the iterates only rise.
    """

    def newton(logit: float) -> float:
        log_x = _log_sigmoid(logit)
        log_i = float(log_betainc(a, b, log_x))
        log_density = a * log_x + b * _log_sigmoid(-logit) - log_beta(a, b)
        return logit + (log_level - log_i) * math.exp(log_i - log_density)

    before, logit = -math.inf, newton(math.log(a / b))
    while logit - before > _LAST_STEP:
        before, logit = logit, newton(logit)
    return logit


def _log_sigmoid(logit: float) -> float:
    return -float(np.logaddexp(0, -logit))
