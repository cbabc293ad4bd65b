"""Responses that vary within groups."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcs_jax as pcs
from tests import reference


def subjects(groups, seed=0):
    rng = np.random.default_rng(seed)
    return 2 * rng.normal(size=(groups.max() + 1, 300))[groups] + rng.normal(
        size=(len(groups), 300)
    )


def test_a_paired_design_gets_the_paired_t_test():
    pair, after = np.divmod(np.arange(40), 2)
    x = subjects(pair)
    x[:, 7] += 2 * after
    result = pcs.screen(x, np.array(["a", "b"])[after], shrinkage=1, groups=pair)
    paired = stats.ttest_rel(x[1::2], x[::2])
    assert_allclose(result.pvalue, -np.expm1(-300 * paired.pvalue))
    assert list(result.selected) == [7]
    assert "within them, with a fixed and not a random intercept" in str(result)
    permuted = pcs.screen(x, after, shrinkage=1, groups=pair, permutations=99)
    assert list(permuted.selected) == [7]


def test_where_x_clusters_more_than_the_response_both_tests_share_alpha():
    groups = np.arange(90) // 3
    x, y = subjects(groups), reference.study(n=90, seed=3)[1][:, 0]
    x[:, 1] = np.bincount(groups, y)[groups]  # it has no part within the groups
    x[:, 2] += 0.9 * y
    result = pcs.screen(x, y, shrinkage=1, groups=groups, top_k=2)
    white = reference.whitener(np.equal.outer(groups, groups), result.variance_share[0])
    random, _ = reference.h_in_basis(x, y, white, 1)
    fixed = reference.h_matrix(x, y, shrinkage=1, covariates=np.eye(30)[groups])[:, 0]

    def tail(h, m):
        return 2 * stats.t.sf(np.abs(h) * np.sqrt((m - 1) / (1 - h * h)), m - 1)

    want = np.minimum(tail(random, 89) / 0.15, tail(fixed, 60) / 0.85).clip(max=1)
    assert_allclose(tail(result.rho, 89), want, rtol=1e-3, atol=0.02)
    assert_allclose(tail(result.rho[1:3], 89), want[1:3], rtol=1e-3)
    assert set(result.selected) == {1, 2}
    assert "by a random intercept" in str(result)
    edges = pcs.edges(x, y, threshold=0.2, shrinkage=1, groups=groups)
    assert_allclose(edges["h"].abs(), result.rho[result.rho > 0.2])


def test_genotypes_that_are_constant_within_subjects_keep_the_random_intercept():
    groups = np.arange(90) // 3
    x, y = reference.study(n=90)
    result = pcs.screen(x[groups], y, shrinkage=1, groups=groups)
    white = reference.whitener(np.equal.outer(groups, groups), result.variance_share[0])
    assert_allclose(result.rho, np.abs(reference.h_in_basis(x[groups], y[:, 0], white, 1)[0]))


@pytest.mark.parametrize("shrinkage", [0, 1])
def test_an_unbalanced_design_stays_valid(shrinkage):
    groups = np.repeat(np.arange(16), np.tile([1, 2, 3, 4], 4))
    results = [
        pcs.screen(subjects(groups, seed), np.arange(40) % 2, 1, shrinkage, groups=groups)
        for seed in range(40)
    ]
    assert sum(len(result.selected) > 0 for result in results) <= 5
