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
    """How a budget is split between the stages. Without prices, a cost counts single assays."""

    n_screen: int  # samples in the first stage; 0 if the budget cannot pay for the paper's rule
    cost: float
    full_cost: float  # the cost of assaying everything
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
    full_price: float  # of one sample
    panel_price: float

    def cost(self, n: float) -> float:
        """The total cost, with `n` samples in the first stage."""
        return n * (self.full_price - self.panel_price) + self.t * self.panel_price

    def most_screened(self, budget: float) -> int:
        if budget >= self.cost(self.t):
            return self.t
        return int((budget - self.cost(0)) // (self.full_price - self.panel_price))


def allocate(
    *,
    p: int,
    k: int,
    t: int,
    budget: float,
    c: float = 25,
    q: int = 1,
    alpha: float = 0.05,
    full_price: float | None = None,
    panel_price: float | None = None,
) -> Allocation:
    """The paper's rule: screen c log t of the `t` samples if `budget` allows, and otherwise none.

    `p` variables are screened for a panel of `k`. One sample costs `full_price` in the first stage
    and `panel_price` in the second, which by default are p and k. `q` and `alpha` only affect
    `threshold` and `detectable`.
    """
    p, k, t = as_count("p", p), as_count("k", k), as_count("t", t)
    if (full_price is None) != (panel_price is None):
        raise InputError("Give both full_price and panel_price, in the units of the budget.")
    prices = (p, k) if full_price is None or panel_price is None else (full_price, panel_price)
    assays = _Assays(p, k, t, *prices)
    _check(assays, budget, c)
    most, detectable = assays.most_screened(budget), None
    if most >= MIN_SAMPLES:
        detectable = detectable_correlation(alpha, _POWER, n=most, p=p, q=q)

    wanted = min(c * math.log(t), t)
    if assays.cost(wanted) > budget:
        n, rho = 0, None
        lines = [
            f"The paper's rule wants {wanted:.0f} samples in the first stage, at a cost of "
            f"{math.ceil(assays.cost(wanted)):,}, and the budget is {_amount(budget)}.",
            *_instead(assays, most),
        ]
    else:
        n = min(round(wanted), most)
        rho = threshold(alpha, n=n, p=p, q=q) if n >= MIN_SAMPLES else None
        lines = [*_plan(assays, n, c), _reach(rho, alpha)]
    if detectable is not None:
        lines.append(
            f"The largest first stage that the budget can pay for is {most:,} samples. It would "
            f"detect a true correlation of {detectable:.3f} with {_POWER:.0%} power."
        )
    return Allocation(n, assays.cost(n), assays.cost(t), rho, "\n".join(lines), most, detectable)


def _check(assays: _Assays, budget: float, c: float) -> None:
    p, k, t, full_price, panel_price = assays
    amounts = {"budget": budget, "c": c, "full_price": full_price, "panel_price": panel_price}
    for name, value in amounts.items():
        if not (isinstance(value, numbers.Real) and float(value) > 0):
            raise InputError(f"{name} must be a positive number, not {value!r}.")
    if k > p:
        raise InputError(f"A panel of k = {k:,} cannot be chosen from p = {p:,}. Lower k.")
    if not panel_price <= full_price < math.inf:
        raise InputError(
            "full_price must be finite, and at least panel_price. If the panel costs more, assay "
            "every sample in full."
        )
    if budget < assays.cost(0):
        raise InputError(
            f"A budget of {_amount(budget)} cannot pay even for the panel: {k:,} variables in "
            f"{t:,} samples cost {_amount(assays.cost(0))}. Raise the budget, or lower k or t."
        )


def _amount(cost: float) -> str:
    return f"{cost:,.2f}".removesuffix(".00")


def _split(assays: _Assays, n: int) -> str:
    return (
        f"all {assays.p:,} variables in {n:,} samples, then the panel of {assays.k:,} in "
        f"{assays.t - n:,} more"
    )


def _plan(assays: _Assays, n: int, c: float) -> list[str]:
    cost, everything = assays.cost(n), assays.cost(assays.t)
    if n < assays.t:
        return [
            f"Assay {_split(assays, n)}.",
            f"That costs {_amount(cost)}: {cost / everything:.1%} of the {_amount(everything)} "
            "for everything.",
        ]
    return [
        f"Assay all {assays.p:,} variables in all {n:,} samples, which costs {_amount(cost)}.",
        f"The rule wants {c * math.log(n):.0f} in the first stage, so none is left for a second. "
        "Instead, measure the model by pcs evaluate and fit it with --calibrate. To have a second "
        "stage, raise t or lower c.",
    ]


def _instead(assays: _Assays, most: int) -> list[str]:
    """What to do with a budget that is too small for the rule."""
    if most >= MIN_SAMPLES:
        return [f"Instead, assay {_split(assays, most)}. That costs {_amount(assays.cost(most))}."]
    return [
        f"It cannot pay for the {MIN_SAMPLES} samples that any first stage needs. Instead, lower t "
        "so that more is left for that stage, raise the budget, or take a panel from earlier work."
    ]


def _reach(rho: float | None, alpha: float) -> str:
    if rho is None:
        return f"Fewer than {MIN_SAMPLES} samples cannot be screened: raise t or c."
    return (
        f"The first stage would call a correlation of {rho:.3f} or more significant "
        f"(family-wise {100 * alpha:g}%)."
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
