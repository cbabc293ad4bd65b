import math
import warnings

import numpy as np
import pytest
from scipy import stats

import pcs_jax as pcs
from tests.reference import study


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


def test_a_smaller_first_stage_is_offered_with_its_power():
    plan = pcs.allocate(p=12625, k=10, t=500, budget=1e6)
    assert (plan.n_screen, plan.n_affordable) == (0, 78)
    assert "78 samples" in str(plan)
    x, noise = np.random.default_rng(0).standard_normal((2, 20_000, 78))
    y = plan.detectable * x + np.sqrt(1 - plan.detectable**2) * noise
    found = np.abs(stats.pearsonr(x, y, axis=1).statistic) > pcs.threshold(0.05, n=78, p=12625)
    assert found.mean() == pytest.approx(0.8, abs=0.01)


@pytest.mark.slow
def test_screen_has_that_power():
    plan, found = pcs.allocate(p=2000, k=1, t=40, budget=1e6), 0
    for seed in range(150):
        x, noise = study(n=40, p=2000, seed=seed)
        y = plan.detectable * x[:, :1] + np.sqrt(1 - plan.detectable**2) * noise
        with warnings.catch_warnings(action="ignore", category=pcs.PCSWarning):
            found += 0 in pcs.screen(x, y).selected
    assert found / 150 == pytest.approx(0.8, abs=0.1)


def test_prices_of_a_sample():
    plan = pcs.allocate(p=20_000, k=20, t=300, budget=30_000, full_price=400, panel_price=15)
    assert (plan.n_screen, plan.n_affordable, plan.full_cost) == (0, 66, 120_000)
    assert "Instead, assay all 20,000 variables in 66 samples" in str(plan)
    assert f"{66 * 400 + 234 * 15:,}" in str(plan)
    plan = pcs.allocate(p=20_000, k=20, t=300, budget=60_000, full_price=400, panel_price=15)
    assert (plan.n_screen, plan.cost) == (143, 143 * 400 + 157 * 15)
    with pytest.raises(pcs.InputError, match="both"):
        pcs.allocate(p=20_000, k=20, t=300, budget=60_000, full_price=400)


@pytest.mark.parametrize(("t", "budget"), [(40, 4e5), (1000, 1e6), (1000, 1.1e5)])
def test_a_plan_that_lacks_a_stage_says_what_to_do_instead(t, budget):
    said = str(pcs.allocate(p=10_000, k=100, t=t, budget=budget))
    assert "Instead," in said
    assert " 0 more" not in said
