import math

import pytest

import pcs_jax as pcs


def test_the_rule():
    plan = pcs.allocate(p=10_000, k=100, t=1000, budget=2e6)
    assert (plan.n_screen, plan.cost, plan.full_cost) == (173, 173 * 10_000 + 827 * 100, 10**7)
    assert plan.threshold == pcs.threshold(0.05, n=173, p=10_000)


def test_rounding_respects_the_budget_and_t():
    exact = 25 * 9900 * math.log(1000) + 100 * 1000
    assert pcs.allocate(p=10_000, k=100, t=1000, budget=exact + 1).n_screen == 172
    assert pcs.allocate(p=10_000, k=100, t=1000, budget=exact - 1).n_screen == 0
    assert pcs.allocate(p=10_000, k=100, t=40, budget=400_000).n_screen == 40


def test_budgets_that_are_too_small_are_explained():
    assert "1,809,670" in str(pcs.allocate(p=10_000, k=100, t=1000, budget=1e6))
    with pytest.raises(pcs.InputError, match="cost 100,000"):
        pcs.allocate(p=10_000, k=100, t=1000, budget=99_999)
