"""The false discovery rate and the best few, found without sorting every score."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pcs_jax.core.engine.scores import AllScores
from pcs_jax.core.records import Counts
from pcs_jax.core.stats.law import NullLaw
from pcs_jax.core.stats.rates import Significance
from pcs_jax.core.top import top

M = 20


@pytest.mark.parametrize("p", [1, 30, 100_000])
@pytest.mark.parametrize(("true", "size"), [(0, 0), (0.001, 6), (0.3, 3), (1, 1.5)])
def test_discoveries_and_qvalues_are_scipys(p, true, size):
    rng = np.random.default_rng(p)
    t = rng.standard_t(M - 1, p) + size * (rng.random(p) < true)
    t[: p // 10] = t[: p // 10].round(1)  # ties
    usable = np.arange(p) % 9 != 8
    rho = usable * np.abs(t) / np.sqrt(t * t + M - 1)
    want = np.ones(p)
    want[usable] = stats.false_discovery_control(2 * stats.t.sf(np.abs(t[usable]), M - 1))

    scores = AllScores(rho, usable * 1.0, np.empty(0), Counts(usable.sum(), 0, 0, 0, 0))
    test = Significance(scores, NullLaw(M, usable.sum()), 0.05, "fdr")
    assert_array_equal(test.significant, np.flatnonzero(want <= 0.05))
    for columns in test.significant, scores.best(10), rng.integers(p, size=50), np.arange(p):
        assert_allclose(test.qvalues(columns), want[columns], rtol=1e-9)


@pytest.mark.parametrize("k", [1, 25, 3000, 20_000])
@pytest.mark.parametrize("form", ["random", "sorted", "mostly zero", "few values"])
def test_the_best_few_are_those_of_a_whole_sort(k, form):
    rng = np.random.default_rng(0)
    key, second = rng.random((2, 10_007))
    key = {
        "sorted": np.sort(key),
        "mostly zero": key * (key > 0.99),
        "few values": key.round(1),
    }.get(form, key)
    usable = (key > 0) | (second > 0.1)
    order = np.lexsort([-second, -key])
    assert_array_equal(top(k, usable, key, second), order[usable[order]][:k])
