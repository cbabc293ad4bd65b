"""Covariates, classes, error rates, permutations, the joint statistic, refinement and edges."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pcs_jax as pcs
from pcs_jax.core.ranking import refined
from tests import reference
from tests.reference import study

BATCH = np.array(list("abc") * 10)
DUMMIES = pd.get_dummies(BATCH).to_numpy(float)


@pytest.mark.usefixtures("precision", "kernels")
def test_covariates_however_they_are_coded():
    x, y = study()
    age = np.random.default_rng(1).uniform(20, 80, 30)
    x[:, 3], x[:, 4] = 2 * age + 5, age + 1e-3 * x[:, 4]
    want = reference.rho(x, y, covariates=np.c_[DUMMIES, age])
    for coding in (
        pd.DataFrame({"batch": BATCH, "age": age}),
        np.c_[age * 1e9, DUMMIES[:, ::-1], age + DUMMIES[:, 0], np.ones(30)],
    ):
        result = pcs.screen(x, y, covariates=coding)
        assert_allclose(result.rho, want, atol=1e-5)
        assert result.weight[3] == 0
        assert result.threshold == pcs.threshold(0.05, n=27, p=399)


def test_a_missing_covariate_is_blamed():
    x, y = study(n=31)
    with pytest.warns(pcs.PCSWarning, match="1 sample with a missing covariate .'batch'"):
        result = pcs.screen(x, y, covariates={"batch": [*BATCH, None]})
    assert_allclose(result.rho, reference.rho(x[:30], y[:30], covariates=DUMMIES))


def test_covariates_that_leave_nothing():
    x, y = study()
    with pytest.raises(pcs.InputError, match="explain response"):
        pcs.screen(x, y, covariates=(2 * y + 1).astype("f4"))
    with pytest.raises(pcs.InputError, match="Too few samples"):
        pcs.screen(x, y, covariates=x[:, :28])


@pytest.mark.parametrize("convert", [list, pd.Categorical, pd.Series, lambda labels: labels == "b"])
def test_two_classes(convert):
    x, _ = study()
    labels = np.array(list("ab") * 15)
    assert_allclose(pcs.screen(x, convert(labels)).rho, reference.rho(x, labels == "b"))


def test_many_classes_jointly_is_analysis_of_variance():
    x, _ = study()
    result = pcs.screen(x, pd.Categorical([7, 8, 9] * 10), shrinkage=1, statistic="joint")
    anova = stats.f_oneway(*(x[level == BATCH] for level in "abc"))
    assert_allclose(result.pvalue, -np.expm1(-400 * anova.pvalue), rtol=1e-8)
    assert_allclose(pcs.screen(x, BATCH).rho, reference.rho(x, DUMMIES))


def test_joint_statistic():
    x, y = study(q=2)
    basis = linalg.orth(y - y.mean(0))
    result = pcs.screen(x, np.c_[y, y.sum(1)], statistic="joint")
    assert_allclose(result.rho, np.linalg.norm(reference.h_matrix(x, basis), axis=1))
    with pytest.raises(pcs.InputError, match="span all 29"):
        pcs.screen(x, x[:, :40], statistic="joint")


def test_false_discovery_rate():
    x, y = study()
    x[:, :40] += y * np.linspace(0.3, 1.5, 40)
    result = pcs.screen(x, y, shrinkage=1, error_rate="fdr", alpha=0.1)
    want = stats.false_discovery_control(stats.pearsonr(x, y).pvalue)
    assert_allclose(result.qvalue, want, rtol=1e-8)
    assert set(result.selected) == set(np.flatnonzero(want <= 0.1))
    assert set(result.selected) == set(np.flatnonzero(result.rho >= result.threshold))
    assert_allclose(result.to_frame()["qvalue"], want[result.selected], rtol=1e-8)


@pytest.mark.parametrize(("delta", "covariates"), [(1, None), (2, DUMMIES)])
def test_permutations_match_a_loop(delta, covariates):
    x, y = study(p=60, q=12, planted=1)
    result = pcs.screen(x, y, delta, covariates=covariates, permutations=99, seed=3)
    known = np.ones((30, 1)) if covariates is None else covariates
    residuals, rng = y - known @ np.linalg.lstsq(known, y)[0], np.random.default_rng(3)
    peaks = np.array(
        [
            reference.rho(x, residuals[rng.permutation(30)], delta, covariates=covariates).max()
            for _ in range(99)
        ]
    )
    assert_allclose(result.pvalue, (1 + (peaks[:, None] >= result.rho - 1e-5).sum(0)) / 100)
    assert set(result.selected) == set(np.flatnonzero(result.pvalue <= 0.05))


def test_a_perfect_match_that_every_permutation_ties_is_no_discovery():
    with pytest.warns(pcs.PCSWarning, match="nominal_pvalue is too small"):
        result = pcs.screen(np.eye(30), np.eye(30)[0], permutations=99, statistic="joint")
    assert result.rho[0] == pytest.approx(1)
    assert result.pvalue[0] == 1


def test_too_few_permutations():
    with pytest.warns(pcs.PCSWarning, match="Use at least 19"):
        result = pcs.screen(*study(planted=1), permutations=18)
    assert not len(result.selected)
    assert list(pcs.screen(*study(planted=1), permutations=19).selected) == [0]


def test_warnings_are_raised_with_their_remedy():
    x, y = study(q=3)
    with pytest.warns(pcs.PCSWarning, match="correlated.*permutations"):
        pcs.screen(x, y + 2 * y[:, :1], delta=2)


def test_gaussian_nulls_are_quiet_and_calibrated():
    x, _ = study()
    x += x[:, :1]
    results = [pcs.screen(x, study(p=1, q=3, seed=s + 1)[1], delta=2) for s in range(150)]
    assert stats.kstest([result.pvalue.min() for result in results], "uniform").pvalue > 0.01


def masked(n, p, k, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, p))
    return x, x[:, :k] @ rng.uniform(1, 2, k) + 0.1 * rng.standard_normal(n)


def test_refinement_is_the_fixed_point_iteration():
    x, y = masked(30, 400, 4, 0)
    result = pcs.screen(x, y, top_k=4, rank_by="refined")
    assert_allclose(result.refined_weight, reference.refine(x, y), atol=1e-6)
    assert_allclose(result.pvalue, pcs.screen(x, y).pvalue)
    assert "not to the refined ranking" in str(result)
    assert set(result.to_frame()["pvalue_of"]) == {"one-pass rho"}


def test_a_shrinking_working_set_finds_what_one_pass_misses(monkeypatch):
    monkeypatch.setattr(refined, "WORKING_SET", 100)
    monkeypatch.setattr(refined, "_READMITTED", 50)
    x, y = masked(60, 1500, 6, 0)
    assert set(pcs.screen(x, y, top_k=6).selected) != set(range(6))
    assert set(pcs.screen(x, y, top_k=6, rank_by="refined").selected) == set(range(6))


def test_edges():
    x, y = study(q=3)
    h, graph = reference.h_matrix(x, y), pcs.edges(x, y, threshold=0.25)
    i, j = np.nonzero(np.abs(h) > 0.25)
    assert_allclose(graph.iloc[:, :4], np.c_[i, j, h[i, j], np.bincount(i)[i]])
    assert list(pcs.edges(x, y, threshold=0.99).columns) == list(graph.columns)
    with pytest.raises(pcs.InputError, match="more than 100 edges"):
        pcs.edges(x, y, threshold=0.25, max_edges=100)
