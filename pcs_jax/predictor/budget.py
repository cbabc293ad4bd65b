"""How many samples to assay in full."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from pcs_jax.errors import InputError, check_integer
from pcs_jax.stats.theory import threshold


@dataclass(frozen=True)
class Allocation:
    """Costs count assays of one variable in one sample."""

    n_screen: int  # samples in the first stage; 0 if the budget cannot pay for one
    cost: int
    full_cost: int  # of assaying everything
    threshold: float | None  # the smallest rho that the first stage would call significant
    explanation: str

    def __str__(self) -> str:
        return self.explanation


def allocate(
    *, p: int, k: int, t: int, budget: float, c: float = 25, q: int = 1, alpha: float = 0.05
) -> Allocation:
    """The paper's rule: screen c log t of the `t` samples if `budget` allows, and otherwise none.

    `p` variables are screened for a panel of `k`. `q` and `alpha` only affect `threshold`.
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
    if needed > budget:
        text = (
            f"The budget of {budget:,.0f} cannot pay for a first stage, so the rule skips it and "
            f"the panel must come from prior knowledge.\nScreening {wanted:.0f} samples would "
            f"bring the cost to {math.ceil(needed):,}. Raise the budget to that, or lower p or c."
        )
        return Allocation(0, k * t, p * t, None, text)
    n = round(wanted)
    n -= n * (p - k) + k * t > budget
    cost = n * p + (t - n) * k
    rho = threshold(alpha, n=n, p=p, q=q) if n >= 3 else None
    text = (
        f"Assay all {p:,} variables in {n:,} samples, then the panel of {k:,} in {t - n:,} more.\n"
        f"That costs {cost:,} assays: {cost / (p * t):.1%} of the {p * t:,} for everything.\n"
    ) + (
        "Fewer than 3 samples cannot be screened: raise t or c."
        if rho is None
        else f"The first stage would call a correlation of {rho:.3f} or more significant "
        f"(family-wise {100 * alpha:g}%)."
    )
    return Allocation(n, cost, p * t, rho, text)


def _count(name: str, value: Any) -> int:
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    check_integer(name, value, 1)
    return int(value)
