"""The exact law of a score when the responses are independent of X, in any dimensions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pcs_jax.core.stats.beta import log_beta, log_betainc, log_betaincinv
from pcs_jax.errors import MIN_SAMPLES, InputError, as_count, check_delta, check_fraction

_TINY_LOG = -40  # below this log E, 1 - exp(-E) is E to rounding
_ZOOMS, _ZOOM_POINTS = 5, 2001  # together they reach the precision of float64


@dataclass(frozen=True)
class NullLaw:
    """The null law of the scores of `p` variables in `m` dimensions.

    A score is the `delta`-th largest |h| of `q` responses. The joint statistic counts as one
    response (`q` = 1) that spans `rank` dimensions.
    """

    m: int
    p: int
    q: int = 1
    delta: int = 1
    rank: int = 1

    @property
    def _beta(self) -> tuple[float, float]:
        """The parameters of the beta law that 1 - h^2 follows."""
        return (self.m - self.rank) / 2, self.rank / 2

    def log_p0(self, rho: ArrayLike) -> np.ndarray:
        """Log P(|h| > rho) for one pair."""
        rho = np.asarray(rho, np.float64)
        with np.errstate(divide="ignore"):
            return log_betainc(*self._beta, np.log1p(-rho) + np.log1p(rho))

    def log_tail(self, rho: ArrayLike) -> np.ndarray:
        """Log T: the chance that one variable scores above `rho`."""
        log_p0 = self.log_p0(rho)
        return log_p0 if self.q == 1 else log_betainc(self.delta, self.q - self.delta + 1, log_p0)

    def expected(self, rho: ArrayLike) -> np.ndarray:
        return self.p * np.exp(self.log_tail(rho))

    def log_familywise(self, rho: ArrayLike) -> np.ndarray:
        """Log of the family-wise p-value, 1 - exp(-E).

        A score that rounded to 1 counts as the float just below 1.
        """
        below_one = np.minimum(np.asarray(rho, np.float64), np.nextafter(1, 0))
        log_e = np.log(self.p) + self.log_tail(below_one)
        expected = np.exp(np.maximum(log_e, _TINY_LOG))
        return np.where(log_e < _TINY_LOG, log_e, np.log(-np.expm1(-expected)))

    def quantile(self, tail: float) -> float:
        """The score that one variable exceeds with probability `tail`."""
        log_tail = math.log(min(tail, 1)) if tail else -math.inf
        log_p0 = log_betaincinv(self.delta, self.q - self.delta + 1, log_tail)
        return math.sqrt(abs(math.expm1(log_betaincinv(*self._beta, log_p0))))

    def threshold(self, alpha: float) -> float:
        """The score whose family-wise p-value is `alpha`."""
        return self.quantile(-math.log1p(-alpha) / self.p)

    def critical_threshold(self) -> float:
        """The largest rho with dE/drho = -1, or 1 if the slope never flattens that far."""
        from scipy import special

        a, b = self._beta
        d, q = self.delta, self.q

        def steep(rho: np.ndarray) -> np.ndarray:
            """Whether log |dE/drho| is at least 0, but for rounding."""
            log_p0 = self.log_p0(rho)
            density = np.log(2) + special.xlogy(2 * b - 1, rho) + special.xlog1py(a - 1, -rho * rho)
            tail = (d - 1) * log_p0 + special.xlog1py(q - d, -np.exp(log_p0))
            scale = np.log(self.p) - log_beta(a, b) - log_beta(d, q - d + 1)
            return scale + density + tail >= -1e-12

        # E falls from p >= 1 to 0, so it is that steep somewhere. Zoom in on the last place.
        low, high = 0.0, float(np.nextafter(1, 0))
        for _ in range(_ZOOMS):
            grid = np.linspace(low, high, _ZOOM_POINTS)
            last = np.flatnonzero(steep(grid)).max(initial=0)
            if last == len(grid) - 1:
                return 1.0
            low, high = grid[last : last + 2]
        return float(low)


def log_nominal_pvalues(h: np.ndarray, dimensions: np.ndarray) -> np.ndarray:
    """Log P0 for correlations that each have their own `dimensions`, or NaN if too few."""
    log_p, order = np.full(len(h), np.nan), np.argsort(dimensions, kind="stable")
    order = order[(dimensions[order] > 1) & ~np.isnan(h[order])]
    for alike in (
        np.split(order, np.flatnonzero(np.diff(dimensions[order])) + 1) if len(order) else ()
    ):
        log_p[alike] = NullLaw(int(dimensions[alike[0]]), 1).log_p0(np.abs(h[alike]))
    return log_p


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


# In x = sqrt(-log(1 - h^2)) the map is nearly straight, so a table of it is accurate to 1e-8.
_POINTS = 2048
_NEWTON_STEPS = 2
_LARGEST_X = 6.0  # 1 - h^2 is then at the rounding of float64
_X = np.linspace(0, _LARGEST_X, _POINTS + 1)


def equivalent(h: np.ndarray, m: int, common_m: int, alpha_fraction: float = 1) -> np.ndarray:
    """Restate `h`, in `m` dimensions, as the equally unlikely value in the larger `common_m`.

    For a test that may spend only a fraction of the error rate, its P0 is divided by that first.
    """
    if m == common_m and alpha_fraction == 1:
        return h
    x = _restated_x(h.astype(np.float64), _table(m, common_m, alpha_fraction))
    return np.copysign(np.sqrt(-np.expm1(-x * x)), h).astype(h.dtype, copy=False)


def kth_largest_equivalent(
    h: np.ndarray, k: int, dimensions: Sequence[int], common_m: int, alpha_fraction: float
) -> np.ndarray:
    """The k-th largest restated score, over the first two axes of (parts, top scores, variables).

    Each part has its own m.
    """
    tables = (_table(m, common_m, alpha_fraction).astype(h.dtype) for m in dimensions)
    x = np.vstack([_restated_x(part, table) for part, table in zip(h, tables, strict=True)])
    x = (x.max(0) if k == 1 else np.partition(x, -k, axis=0)[-k]).astype(np.float64)
    return np.sqrt(-np.expm1(-x * x))


def _restated_x(h: np.ndarray, table: np.ndarray) -> np.ndarray:
    squares = np.minimum(h * h, 1 - np.finfo(h.dtype).eps)
    place = np.sqrt(-np.log1p(-squares)) * (_POINTS / _LARGEST_X)
    below = np.minimum(np.floor(place), _POINTS - 1)
    at = below.astype(np.intp)
    return table.take(at) + (place - below) * np.diff(table).take(at)


@lru_cache(maxsize=1024)
def _table(m: int, common_m: int, alpha_fraction: float) -> np.ndarray:
    """Tabulate the equivalent of each point of `_X`: the x with the same P0 in other dimensions."""
    if m < 2:
        return np.zeros_like(_X)
    wanted, known = (_surprise(_X, m) + np.log(alpha_fraction)).clip(0), _surprise(_X, common_m)
    x, slopes = np.interp(wanted, known, _X), np.gradient(known, _X)
    for _ in range(_NEWTON_STEPS):
        x = (x + (wanted - _surprise(x, common_m)) / np.interp(x, _X, slopes)).clip(0)
    return x


def _surprise(x: np.ndarray, m: int) -> np.ndarray:
    """Minus the log of P0."""
    return -log_betainc((m - 1) / 2, 0.5, -x * x)
