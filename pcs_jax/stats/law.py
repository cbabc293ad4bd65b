"""The exact law of a score when the responses are independent of X."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pcs_jax.stats.beta import log_beta, log_betainc, log_betaincinv

_TINY_LOG = -40  # below this log E, 1 - exp(-E) is E to rounding
_ZOOMS, _ZOOM_POINTS = 5, 2001  # together they reach the precision of float64


@dataclass(frozen=True)
class NullLaw:
    """`p` variables in `m` dimensions, scored by the `delta`-th largest of `q` responses.

    The joint statistic is one response (`q` = 1) that spans `rank` dimensions.
    """

    m: int
    p: int
    q: int = 1
    delta: int = 1
    rank: int = 1

    @property
    def _beta(self) -> tuple[float, float]:
        """1 - h^2 has the beta law with these parameters."""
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
        """Log of 1 - exp(-E). A score that rounded to 1 counts as the float just below."""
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
