"""A lead's p-value beyond the counted range, against very many permutations."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import pcs_jax as pcs
from pcs_jax.qtl import families

pytestmark = pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
N = 120
SHAPES = {
    "log-normal": lambda e, rng: np.exp(e),
    "mostly zeros": lambda e, rng: np.where(rng.random(e.shape) < 0.9, 0, np.exp(e)),
    "rare cases": lambda e, rng: 1.0 * (e > 1.3),
}


def genotypes(p, rng):
    return rng.binomial(2, rng.uniform(0.02, 0.3, p), (N, p)).astype(np.float32)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_rarest_of_many_permutations_gets_the_pvalue_of_its_rank(shape):
    rng = np.random.default_rng(0)
    x, y = genotypes(100, rng), SHAPES[shape](rng.standard_normal(N), rng).astype(np.float32)
    shuffled = rng.permuted(np.tile(y, (100_000, 1)), axis=1)
    # Many permutations tie, and the processor's rounding must not choose among those.
    peaks = np.abs(shuffled @ stats.zscore(x.astype(float))).max(1).round(6)
    extreme = np.argsort(-peaks, kind="stable")[[9, 99]]
    want = (stats.rankdata(-peaks)[extreme] - 0.5) / len(peaks)  # the mid-p: a tie counts half
    got = pcs.leads(x, shuffled[extreme].T, shrinkage=1)["pvalue"]
    assert (got > want / 1.5).all() and (got < 8 * want).all()


def test_a_true_lead_of_a_skewed_response_stays_strong():
    rng = np.random.default_rng(1)
    x = genotypes(200, rng)
    x[:, 0] = rng.binomial(2, 0.3, N)
    lead = pcs.leads(x, np.exp(rng.standard_normal(N) / 2 + x[:, 0]), shrinkage=1).iloc[0]
    assert lead["variable"] == 0 and lead["pvalue"] < 1e-4


@pytest.mark.parametrize("transform", [None, "rank"])
def test_gaussian_and_ranked_responses_keep_the_beta_law(transform, monkeypatch):
    rng = np.random.default_rng(2)
    x, y = genotypes(100, rng), rng.standard_normal((N, 300))
    y = np.exp(y + x[:, :1]) if transform else y
    got = pcs.leads(x, y, shrinkage=1, transform=transform)
    monkeypatch.setattr(families, "are_heavy", lambda residuals: np.zeros(residuals.shape[1], bool))
    assert_array_equal(got["pvalue"], pcs.leads(x, y, shrinkage=1, transform=transform)["pvalue"])


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_null_studies_seldom_have_a_lead(shape):
    tables = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        y = SHAPES[shape](rng.standard_normal((N, 400)), rng)
        options = {"transform": "rank"} if shape == "mostly zeros" else {}
        options["covariates"] = rng.standard_normal((N, 5)) if seed % 2 else None
        tables.append(pcs.leads(genotypes(200, rng), y, shrinkage=1, seed=seed, **options))
    assert np.mean([table["pvalue"] <= 0.001 for table in tables]) <= 0.002
    assert np.mean([table["qvalue"].min() <= 0.05 for table in tables]) <= 0.1
