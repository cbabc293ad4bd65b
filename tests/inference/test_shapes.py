"""The cost follows the job, and the answer stays that of the definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pcs_jax as pcs
from pcs_jax.core.engine import shortcuts
from tests import reference
from tests.memory import traced


@pytest.mark.parametrize(
    "options", [{"shrinkage": 1}, {}, {"shrinkage": 0.3}, {"rank_by": "predictive"}], ids=str
)
def test_many_samples_need_no_square_matrix(options):
    n, rng = 3000, np.random.default_rng(0)
    x, age = rng.standard_normal((n, 20)), rng.standard_normal(n)
    y = x[:, 3] + rng.standard_normal(n)
    pcs.screen(x[:50], y[:50], top_k=3, **options)  # the imports
    result, peak = traced(pcs.screen, x, y, top_k=3, covariates=age, **options)
    assert result.selected[0] == 3
    assert peak < n * n * 4 / 2


@pytest.mark.parametrize("shrinkage", [0, 0.3, 1])
def test_few_variables_give_the_definitions_scores(shrinkage):
    rng = np.random.default_rng(1)
    x, y, age = rng.normal(size=(200, 12)), rng.normal(size=(200, 2)), rng.normal(size=200)
    x[:, 5] = x[:, 4] - x[:, 3]
    options = {"shrinkage": shrinkage, "covariates": age}
    assert_allclose(pcs.screen(x, y, **options).rho, reference.rho(x, y, **options), atol=1e-9)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize(
    "options", [{}, {"delta": 2}, {"permutations": 20}, {"covariates": np.arange(80.0)}], ids=str
)
def test_a_sparse_matrix_is_scored_as_it_is(form, options, monkeypatch):
    rng, scored, score = np.random.default_rng(2), [], shortcuts.of_sparse
    x, y = sparse.random(80, 900, 0.03, form, random_state=2), rng.standard_normal((80, 2))
    monkeypatch.setattr(shortcuts, "of_sparse", lambda *a: scored.append(score(*a)) or scored[-1])
    got, want = (pcs.screen(own, y, shrinkage=1, **options) for own in (x, x.toarray()))
    assert scored[0] is not None
    assert_allclose(got.rho, want.rho, atol=1e-9)
    assert_allclose(got.pvalue, want.pvalue, rtol=1e-6)
