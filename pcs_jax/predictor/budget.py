"""How many samples to assay in full."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from pcs_jax.errors import InputError, check_integer
from pcs_jax.stats.power import detectable_correlation
from pcs_jax.stats.theory import threshold

_POWER = 0.8
_FEWEST = 3  # samples that can be screened


@dataclass(frozen=True)
class Allocation:
    """Costs count assays of one variable in one sample."""

    n_screen: int  # samples in the first stage; 0 if the budget cannot pay for one
    cost: int
    full_cost: int  # of assaying everything
    threshold: float | None  # the smallest rho that the first stage would call significant
    explanation: str
    n_affordable: int = 0  # the largest first stage that the budget can pay for
    detectable: float | None = None  # the true correlation that it would find with 80% power

    def __str__(self) -> str:
        return self.explanation


def allocate(
    *, p: int, k: int, t: int, budget: float, c: float = 25, q: int = 1, alpha: float = 0.05
) -> Allocation:
    """The paper's rule: screen c log t of the `t` samples if `budget` allows, and otherwise none.

    `p` variables are screened for a panel of `k`. `q` and `alpha` only affect `threshold` and
    `detectable`.
    """
    p, k, t = (_count(name, value) for name, value in (("p", p), ("k", k), ("t", t)))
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
    wanted = min(c * math.log(t), t)
    needed = wanted * (p - k) + k * t
    most = t if budget >= p * t else int((budget - k * t) // (p - k))
    detectable = (
        detectable_correlation(alpha, _POWER, n=most, p=p, q=q) if most >= _FEWEST else None
    )
    offer = f"The budget cannot pay for the {_FEWEST} samples that any first stage needs."
    if detectable is not None:
        offer = (
            f"The largest first stage that the budget can pay for is {most:,} samples. It would "
            f"detect a true correlation of {detectable:.3f} with {_POWER:.0%} power."
        )
    if needed > budget:
        text = (
            f"The paper's rule wants {wanted:.0f} samples in the first stage, at a cost of "
            f"{math.ceil(needed):,}. With {budget:,.0f}, it skips that stage.\n{offer}"
        )
        return Allocation(0, k * t, p * t, None, text, most, detectable)
    n = round(wanted)
    if n * (p - k) + k * t > budget:
        n -= 1
    cost = n * p + (t - n) * k
    rho, reach = None, f"Fewer than {_FEWEST} samples cannot be screened: raise t or c."
    if n >= _FEWEST:
        rho = threshold(alpha, n=n, p=p, q=q)
        reach = (
            f"The first stage would call a correlation of {rho:.3f} or more significant "
            f"(family-wise {100 * alpha:g}%)."
        )
    text = (
        f"Assay all {p:,} variables in {n:,} samples, then the panel of {k:,} in {t - n:,} more.\n"
        f"That costs {cost:,} assays: {cost / (p * t):.1%} of the {p * t:,} for everything.\n"
        f"{reach}\n{offer}"
    )
    return Allocation(n, cost, p * t, rho, text, most, detectable)


def _count(name: str, value: Any) -> int:
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    check_integer(name, value, 1)
    return int(value)
