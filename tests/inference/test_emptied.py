"""Directions that X has been emptied of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from tests import reference
from tests.reference import study

BATCH = np.arange(60) % 4


def corrected(x, left=0.0):
    return x - (1 - left) * pd.DataFrame(x).groupby(BATCH).transform("mean").to_numpy()


@pytest.mark.usefixtures("precision", "kernels")
@pytest.mark.parametrize("shrinkage", [0, 0.5, 1])
def test_removed_batches_are_treated_as_covariates(shrinkage):
    x, y = study(n=60, planted=1)
    x, y = corrected(x).round(4), y[:, 0] + BATCH
    result = pcs.screen(x, y, shrinkage=shrinkage)
    want = reference.rho(x, y, shrinkage=shrinkage, covariates=np.eye(4)[BATCH])
    assert_allclose(result.rho, want, atol=1e-4)
    assert result.threshold == pcs.threshold(0.05, n=57, p=400)
    assert "Left 3 directions" in str(result)


def test_every_ranking_and_edges_find_the_true_variable():
    x, y = study(n=60, p=1000, planted=1)
    x, y = corrected(x, left=0.1), y[:, 0] + BATCH
    for rank_by in "rho", "weighted", "refined", "predictive":
        assert list(pcs.screen(x, y, top_k=1, rank_by=rank_by).selected) == [0]
    assert list(pcs.edges(x, y, threshold=0.55)["variable"]) == [0]


@pytest.mark.slow
def test_duplicates_cost_no_power_and_the_kernels_stay_plain():
    x, y = study(n=60, p=1000)
    x[[1, 3]] = x[[0, 2]] + 0.02 * x[[1, 3]]
    y = x[:, 7] + 0.5 * y[:, 0]
    with pytest.warns(pcs.PCSWarning, match="near-duplicates"):
        result = pcs.screen(x, y)
    assert list(result.selected) == [7]
    assert "Left 2 directions" in str(result)
    assert_allclose(pcs.scores(x, y).rho, reference.rho(x, y), atol=1e-3)


def test_a_covariate_that_was_regressed_out_and_a_response_that_went_with_it():
    x, y = study(n=60, q=2)
    known = np.column_stack([np.ones(60), y[:, 0]])
    x -= known @ np.linalg.lstsq(known, x)[0]
    assert "Left 1 direction" in str(pcs.screen(x, y[:, 1]))
    with pytest.warns(pcs.PCSWarning, match="removed its signal"):
        pcs.screen(x, y @ [1, 0.1])
    with pytest.raises(pcs.InputError, match="emptied of response"):
        pcs.screen(x, y[:, 0])
    with pytest.raises(pcs.InputError, match="emptied of response 'age',"):
        pcs.screen(x, pd.DataFrame(y, columns=["age", "weight"]))


@pytest.mark.parametrize("p", [20, 59, 60, 62, 75])
def test_a_ragged_edge_near_p_equal_to_m_is_left_alone(p):
    for seed in range(10):
        x, y = study(n=60, p=p, seed=seed)
        assert_allclose(pcs.screen(x, y).rho, reference.rho(x, y), atol=1e-6)


@pytest.mark.parametrize("p", [700, 1500, 4000])
@pytest.mark.slow
def test_many_samples_need_no_decomposition_unless_something_was_emptied(p, monkeypatch):
    x, y = study(n=600, p=p)
    batch, sizes, decompose = np.arange(600) % 4, [], np.linalg.eigvalsh
    monkeypatch.setattr(np.linalg, "eigvalsh", lambda a: sizes.append(len(a)) or decompose(a))
    assert_allclose(pcs.screen(x, y).rho, reference.rho(x, y), atol=1e-5)
    assert p < 1000 or 600 not in sizes
    x -= 0.999 * pd.DataFrame(x).groupby(batch).transform("mean").to_numpy()
    assert "Left 3 directions" in str(pcs.screen(x, y))
