"""Responses with their own missing values, and effect sizes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pcs_jax as pcs
from tests import reference
from tests.reference import study

pytestmark = pytest.mark.filterwarnings("ignore:(Y has|Filled|Dropped)")


def incomplete_study():
    x, y = study(n=40, q=6, planted=2)
    y[:20, 0], y[3, 1], y[[3, 9], 2], y[[3, 9], 3], y[30:, 4] = [np.nan] * 5
    return x, y


@pytest.mark.usefixtures("precision", "kernels")
@pytest.mark.parametrize(("delta", "shrinkage", "adjusted"), [(1, 0, 0), (1, 1, 1), (3, 0.5, 1)])
def test_each_response_is_scored_on_its_own_samples(delta, shrinkage, adjusted):
    x, y = incomplete_study()
    # The first response has no sample at the second covariate's rare level.
    c = np.column_stack([np.sin(np.arange(40)), np.arange(40) < 5]) if adjusted else None
    basis = linalg.null_space(np.column_stack([np.ones(40), *([c] if adjusted else [])]).T).T
    own = [reference.h_in_basis(x, column, basis, shrinkage, c) for column in y.T]
    h = np.column_stack([reference.restated(h, m, len(basis)) for h, m in own])
    result = pcs.screen(x, y, delta, shrinkage, covariates=c, top_k=5)
    assert_allclose(result.rho, np.sort(np.abs(h), axis=1)[:, -delta], atol=2e-5)
    strongest = h[result.selected, np.abs(h[result.selected]).argmax(1)]
    assert_allclose(result.to_frame()["h"], strongest, atol=2e-5)
    edges = pcs.edges(x, y, threshold=0.45, shrinkage=shrinkage, covariates=c)
    assert_allclose(edges["h"], h[np.abs(h) > 0.45], atol=2e-5)


def test_at_shrinkage_1_the_p_value_is_that_of_the_pairs_that_exist():
    x, y = incomplete_study()
    result = pcs.screen(x, y, shrinkage=1, top_k=9)
    for row in result.to_frame().itertuples():
        seen = ~np.isnan(y[:, row.response])
        fit = stats.linregress(x[seen, row.variable], y[seen, row.response])
        assert_allclose([row.effect, row.se], [fit.slope, fit.stderr])
        assert_allclose(row.pvalue, -np.expm1(-400 * stats.binom.sf(0, 6, fit.pvalue)), rtol=1e-4)


def test_a_variable_that_is_constant_where_a_response_is_seen_scores_0(precision):
    x, y = study(n=40, q=2)
    x[:, 0], y[:5, 0] = np.arange(40) < 2, np.nan
    y[:, 1] = np.where(np.arange(40) < 4, np.nan, y[:, 1])
    y = np.column_stack([y, np.arange(40) % 2])
    assert pcs.screen(x, y, shrinkage=1).rho[0] < 1e-4


@pytest.mark.parametrize("permutations", [0, 19])
@pytest.mark.slow
def test_shared_missing_values_give_no_more_type_i_errors(permutations):
    errors = 0
    for seed in range(60):
        x, y = study(n=60, p=300, q=2, seed=seed)
        x[:30, :150], y[:30, 0] = np.nan, np.nan
        errors += len(pcs.screen(x, y, permutations=permutations, seed=seed).selected) > 0
    assert errors <= 8  # filling the missing values would give over 20


def test_the_joint_statistic_uses_the_complete_samples():
    x, y = incomplete_study()
    y, complete = y[:, 1:4], ~np.isnan(y[:, 1:4]).any(1)
    want = pcs.screen(x[complete], y[complete], statistic="joint")
    assert_allclose(pcs.screen(x, y, statistic="joint").rho, want.rho)


def test_faiss_gives_way_to_the_exact_search():
    x, y = incomplete_study()
    result = pcs.screen(x, y, search="faiss")
    assert_allclose(result.rho, pcs.screen(x, y).rho)
    assert "exact search ran" in str(result)


@pytest.mark.parametrize("form", [np.float32, np.int64])
def test_effects_are_in_the_variables_own_units(form):
    x, y = study(q=3, planted=3)
    x, c = (100 * x).round(), np.sin(np.arange(30))
    offset = 1 << 60 if form is np.int64 else 0
    table = pcs.screen(x.astype(form) + offset, 7 * y, covariates=c, top_k=6).to_frame()
    for row in table.itertuples():
        design = np.column_stack([x[:, row.variable], np.ones(30), c])
        slopes, (squares,), *_ = np.linalg.lstsq(design, 7 * y[:, row.response])
        se = np.sqrt(squares / 27 * np.linalg.inv(design.T @ design)[0, 0])
        assert_allclose([row.effect, row.se], [slopes[0], se])


@pytest.mark.parametrize("groups", [None, np.arange(60) // 2])
@pytest.mark.filterwarnings("ignore:The covariates explain most")
def test_effects_use_the_samples_that_have_the_variable(groups):
    x, noise = study(n=60, q=2)
    batch = (np.arange(60) < 30).astype(float)
    x[:, 0] += 6 * batch
    y = x[:, :1] + 0.3 * noise + 0.3 * noise[np.arange(60) // 2]
    x[::7, 0], y[:5, 0], y[5:8, 1] = np.nan, np.nan, np.nan
    result = pcs.screen(x, y, shrinkage=1, covariates=batch, groups=groups, top_k=1)
    [row] = result.to_frame().itertuples()
    seen = ~np.isnan(x[:, 0] + y[:, row.response])
    covariance = np.eye(60)
    if groups is not None:
        white = reference.whitener(np.equal.outer(groups, groups), 0, batch)
        together = (
            np.equal.outer(groups, groups)
            * 58
            / np.trace(white @ np.equal.outer(groups, groups) @ white.T)
        )
        component = result.variance_share[row.response]
        covariance = component * together + (1 - component) * covariance
    root = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(seen, seen)]))
    design = root @ np.column_stack([x[:, 0], np.ones(60), batch])[seen]
    slopes, (squares,), *_ = np.linalg.lstsq(design, root @ y[seen, row.response])
    se = np.sqrt(squares / (seen.sum() - 3) * np.linalg.inv(design.T @ design)[0, 0])
    assert_allclose([row.variable, row.effect, row.se], [0, slopes[0], se])
