"""How many samples to assay in full, and what they would detect."""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pcs_jax.core.stats.law import threshold
from pcs_jax.errors import MIN_SAMPLES, InputError, as_count

_POWER = 0.8


@dataclass(frozen=True)
class Allocation:
    """How a budget is split between the stages. A unit of cost is one variable in one sample."""

    n_screen: int  # samples in the first stage; 0 if the budget cannot pay for one
    cost: int
    full_cost: int  # the cost of assaying everything
    threshold: float | None  # the smallest rho that the first stage would call significant
    explanation: str
    n_affordable: int = 0  # the largest first stage that the budget can pay for
    detectable: float | None = None  # the true correlation that it would find with 80% power

    def __str__(self) -> str:
        return self.explanation


class _Assays(NamedTuple):
    p: int
    k: int
    t: int

    def cost(self, n: float) -> float:
        """The total cost, with `n` samples in the first stage."""
        return n * (self.p - self.k) + self.k * self.t


def allocate(
    *, p: int, k: int, t: int, budget: float, c: float = 25, q: int = 1, alpha: float = 0.05
) -> Allocation:
    """The paper's rule: screen c log t of the `t` samples if `budget` allows, and otherwise none.

    `p` variables are screened for a panel of `k`. `q` and `alpha` only affect `threshold` and
    `detectable`.
    """
    assays = _Assays(as_count("p", p), as_count("k", k), as_count("t", t))
    _check(assays, budget, c)
    p, k, t = assays
    most = t if budget >= assays.cost(t) else int((budget - assays.cost(0)) // (p - k))
    detectable = None
    if most >= MIN_SAMPLES:
        detectable = detectable_correlation(alpha, _POWER, n=most, p=p, q=q)

    wanted = min(c * math.log(t), t)
    if assays.cost(wanted) > budget:
        n, rho = 0, None
        conclusion = (
            f"The paper's rule wants {wanted:.0f} samples in the first stage, at a cost of "
            f"{math.ceil(assays.cost(wanted)):,}. With {budget:,.0f}, it skips that stage."
        )
    else:
        n = min(round(wanted), most)
        rho = threshold(alpha, n=n, p=p, q=q) if n >= MIN_SAMPLES else None
        conclusion = f"{_plan(assays, n)}\n{_reach(rho, alpha)}"
    return Allocation(
        n_screen=n,
        cost=int(assays.cost(n)),
        full_cost=p * t,
        threshold=rho,
        explanation=f"{conclusion}\n{_offer(most, detectable)}",
        n_affordable=most,
        detectable=detectable,
    )


def _check(assays: _Assays, budget: float, c: float) -> None:
    p, k, t = assays
    for name, value in ("budget", budget), ("c", c):
        if not (isinstance(value, numbers.Real) and float(value) > 0):
            raise InputError(f"{name} must be a positive number, not {value!r}.")
    if k > p:
        raise InputError(f"A panel of k = {k:,} cannot be chosen from p = {p:,}. Lower k.")
    if budget < k * t:
        raise InputError(
            f"A budget of {budget:,.0f} cannot pay even for the panel: {k:,} variables in {t:,} "
            f"samples cost {k * t:,}. Raise the budget, or lower k or t."
        )


def _plan(assays: _Assays, n: int) -> str:
    p, k, t = assays
    cost = assays.cost(n)
    return (
        f"Assay all {p:,} variables in {n:,} samples, then the panel of {k:,} in {t - n:,} more.\n"
        f"That costs {cost:,} assays: {cost / (p * t):.1%} of the {p * t:,} for everything."
    )


def _reach(rho: float | None, alpha: float) -> str:
    if rho is None:
        return f"Fewer than {MIN_SAMPLES} samples cannot be screened: raise t or c."
    return (
        f"The first stage would call a correlation of {rho:.3f} or more significant "
        f"(family-wise {100 * alpha:g}%)."
    )


def _offer(most: int, detectable: float | None) -> str:
    if detectable is None:
        return f"The budget cannot pay for the {MIN_SAMPLES} samples that any first stage needs."
    return (
        f"The largest first stage that the budget can pay for is {most:,} samples. It would "
        f"detect a true correlation of {detectable:.3f} with {_POWER:.0%} power."
    )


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
