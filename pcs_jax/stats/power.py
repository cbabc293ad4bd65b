"""The chance that a true correlation is found."""

import numpy as np
from scipy import optimize, special

from pcs_jax.stats.theory import threshold

_NODES = (np.arange(200) + 0.5) / 200  # quantiles that stand in for an integral


def detectable_correlation(alpha: float, power: float, *, n: int, p: int, q: int) -> float:
    """The correlation of two Gaussians whose sample value is significant with this chance."""
    rho = threshold(alpha, n=n, p=p, q=q)
    if rho >= 1 - 1e-9:
        return 1.0
    needed, m = rho / np.sqrt(1 - rho * rho), n - 1
    # With s = r / sqrt(1 - r^2), the sample's s is (s |x| + z) / |residual|: two chis and a normal.
    x, residual = (np.sqrt(special.chdtri(freedom, _NODES)) for freedom in (m, m - 1))

    def shortfall(s: float) -> float:
        found = special.ndtr(s * x[:, None] - needed * residual)
        return float(found.mean() - power)

    sure_to_be_found = 100 * (needed + 1)
    s = optimize.brentq(shortfall, 0, sure_to_be_found)
    return float(s / np.sqrt(1 + s * s))
