"""Shrinkage 1 with independent samples, far beyond the n at which G could be held."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcs_jax as pcs
from pcs_jax import stages
from tests.cases import some_slow
from tests.memory import traced

SIZES = some_slow([30_000, 1_000_000], quick=1)


def tall_study(n, p=40):
    """The first of two responses follows the third variable, with a t of about 8."""
    rng = np.random.default_rng(0)
    x, y, covariates = (rng.standard_normal((n, size), np.float32) for size in (p, 2, 3))
    x += 10 + covariates[:, :1]
    y[:, 0] += 8 / np.sqrt(n) * x[:, 2] + covariates[:, 0]
    return x, y, covariates


def partial_correlations(x, y, covariates):
    known = np.column_stack([np.ones(len(x)), covariates])
    x, y = (a - known @ np.linalg.lstsq(known, a)[0] for a in (x, y))
    return (x.T @ y) / np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(y, axis=0))


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.usefixtures("float32", "kernels")
def test_a_screen(n):
    x, y, covariates = tall_study(n)
    result, peak = traced(pcs.screen, x, y, shrinkage=1, covariates=covariates)
    want = partial_correlations(x, y, covariates)
    assert_allclose(result.rho, np.abs(want).max(1), atol=1e-3 / np.sqrt(n))
    assert list(result.selected) == [2]
    t = want[2, 0] * np.sqrt((n - 5) / (1 - want[2, 0] ** 2))
    assert result.to_frame()["pvalue"].item() == pytest.approx(
        160 * stats.t.sf(t, n - 5), rel=0.01, abs=0
    )
    assert peak < 20e6 + 2000 * n


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.usefixtures("float32")
@pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
def test_leads_with_missing_responses(n):
    x, y, covariates = tall_study(n, p=12)
    y[::20, 1] = np.nan
    table = pcs.leads(x, y, shrinkage=1, covariates=covariates, permutations=100)
    for j, seen in enumerate(~np.isnan(y.T)):
        want = partial_correlations(x[seen], y[seen, j : j + 1], covariates[seen]).ravel()
        assert table["variable"][j] == np.abs(want).argmax()
        t = np.abs(want).max() * np.sqrt(seen.sum() - 5)
        assert table["nominal_pvalue"][j] == pytest.approx(2 * stats.norm.sf(t), rel=0.1, abs=0)
    assert table["pvalue"][0] < 1e-4 and table["pvalue"][1] > 0.01


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.usefixtures("kernels")
@pytest.mark.slow
def test_the_kernels_and_the_stages(n):
    x, y, covariates = tall_study(n, p=12)
    want = np.abs(partial_correlations(x, y, covariates)).max(1)

    def staged(x, y, covariates):
        whitener = stages.whiten(stages.design(n, covariates=covariates), None, 1.0)
        return stages.score(whitener, x, y)

    whole = pcs.scores(x, y, shrinkage=1, covariates=covariates).rho
    for rho in whole, jax.jit(staged)(x, y, covariates):
        assert_allclose(rho, want, atol=1e-3 / np.sqrt(n))


def test_survival_and_classes():
    x, y, _ = tall_study(30_000, p=12)
    risk = 0.1 * (x[:, 2] - x.mean(1))
    assert pcs.screen(x, np.where(y[:, 1] + risk > 0, "a", "b"), shrinkage=1).selected[0] == 2
    time, event = np.exp(y[:, 1] - risk), np.arange(len(x)) % 3 > 0
    assert pcs.screen(x, time=time, event=event, shrinkage=1).selected[0] == 2


@pytest.mark.parametrize(
    "options",
    [
        {"shrinkage": 0.5},
        {"kinship": "estimate"},
        {"groups": np.arange(10_001) // 2},
        {"equal_var": False},
        {"rank_by": "predictive"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_what_needs_a_square_matrix_is_refused_with_the_way_out(options):
    x, y, _ = tall_study(10_001, p=3)
    with pytest.raises(pcs.InputError, match=f"10,000 for .*{next(iter(options))}.*shrinkage=1"):
        pcs.screen(x, y, **{"shrinkage": 1} | options)
