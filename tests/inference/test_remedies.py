"""`transform`, `min_count` and `equal_var`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from sklearn.base import clone

import pcs_jax as pcs
from tests import reference
from tests.engine.test_kernel_choice import passes_of
from tests.optional import bed_reader
from tests.reference import study

pytestmark = pytest.mark.filterwarnings("ignore:(Y has|Filled)")


def test_ranks_become_normal_quantiles_with_ties_at_their_mean():
    x, y = study(q=2)
    y = np.exp(y).round(1)
    y[:4, 1] = np.nan
    ranks = stats.rankdata(y, axis=0, nan_policy="omit")
    quantiles = stats.norm.ppf((ranks - 0.5) / [30, 26])
    assert_allclose(pcs.screen(x, y, transform="rank").rho, pcs.screen(x, quantiles).rho)


@pytest.mark.usefixtures("precision", "kernels")
@pytest.mark.parametrize("min_count", [3, 20])
def test_min_count_is_of_samples_off_the_commonest_value(min_count):
    rng, (x, y) = np.random.default_rng(0), study()
    x = np.where(rng.random(x.shape) < rng.random(400), rng.normal(size=400), x.round(1))
    x[rng.random(x.shape) < np.linspace(0, 1, 400) ** 4] = np.nan
    x[:, :20] *= 1e200
    off = [
        own.count() - own.value_counts().to_numpy().max(initial=0)
        for _, own in pd.DataFrame(x).items()
    ]
    kept = np.array(off) >= min_count
    result = pcs.screen(x, y, min_count=min_count)
    assert_array_equal(result.weight > 0, kept)
    assert_allclose(result.rho[kept], pcs.screen(x[:, kept], y).rho, atol=1e-4)
    assert f"fewer than {min_count} samples off the commonest value" in " ".join(result.notes)


@pytest.mark.usefixtures("kernels")
def test_in_a_genotype_file_it_is_of_minor_alleles_and_costs_no_pass(tmp_path):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.choice([0.03, 0.97], 300), (60, 300)).astype(float)
    calls[rng.random(calls.shape) < 0.05] = np.nan
    bed_reader.to_bed(tmp_path / "g.bed", calls)
    minor = np.minimum(np.nansum(calls, 0), np.nansum(2 - calls, 0))
    result, passes = passes_of(tmp_path / "g.bed", rng.normal(size=60), min_count=4)
    assert_array_equal(result.weight > 0, minor >= 4)
    assert passes[-2:] == ["Summing G", "Scoring"]


def test_equal_var_false_is_weighted_least_squares():
    x, y = study(n=40, p=2000)
    sd = np.where(np.arange(40) < 10, 3, 1)[:, None]
    result = pcs.screen(x * sd, y, shrinkage=1, equal_var=False)
    white = linalg.null_space(1 / sd.T).T / sd.T
    want, _ = reference.h_in_basis(x * sd, y[:, 0], white, 1)
    assert_allclose(result.rho, np.abs(want), atol=0.02)


def test_the_estimators_take_them_and_still_transform():
    x, y = study(planted=1)
    selector = clone(pcs.PCSSelector(3, transform="rank", min_count=2))
    assert selector.fit_transform(x, np.exp(y)).shape == (30, 3)
    assert_allclose(selector.result_.rho, pcs.screen(x, y, transform="rank").rho)
    model = pcs.TwoStageRegressor().set_params(transform="rank")
    assert model.get_params()["transform"] == "rank"
    assert not hasattr(model, "transform")
