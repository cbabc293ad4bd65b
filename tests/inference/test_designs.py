"""One design of each kind on which the plain null law fails, and ordinary ones beside them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcs_jax as pcs
from tests import reference
from tests.reference import study

BATCH, SUBJECT = np.arange(60) % 3, np.arange(60) // 5
TIME = (np.arange(60) % 5 - 2.0)[:, None]
SLOPES = TIME * (SUBJECT[:, None] == np.arange(12))


def rare(rng, n=60):
    return rng.permuted(np.arange(n)[:, None] < rng.integers(1, 6, 500), axis=0)


def half_corrected(rng):
    x = rng.normal(size=(60, 1000))
    x -= 0.4 * pd.DataFrame(x).groupby(BATCH).transform("mean").to_numpy()
    return {"X": x, "Y": rng.normal(size=60) + 1.5 * BATCH}


def own_slopes(rng):
    values = rng.normal(size=(60, 501)) + SLOPES @ rng.normal(size=(12, 501))
    return {"X": values[:, 1:], "Y": values[:, 0], "groups": SUBJECT, "shrinkage": 1}


def subject_effects(rng):
    subject = np.arange(90) // 3
    y = rng.lognormal(size=30)[subject] + 0.3 * rng.normal(size=90)
    return {"X": rare(rng, 30)[subject], "Y": y, "groups": subject, "shrinkage": 1}


def noisy_cases(rng):
    is_case = np.arange(60) < 15
    x = rng.normal(size=(60, 500)) * (1 + 0.6 * is_case[:, None])
    return {"X": x, "Y": pd.Categorical(is_case), "shrinkage": 1}


def noisy_batch(rng):
    values = rng.normal(size=(60, 501)) * np.where(BATCH == 0, 2.5, 1)[:, None]
    batch = pd.Categorical(BATCH)
    return {"X": values[:, 1:], "Y": values[:, 0], "covariates": batch, "shrinkage": 1}


def run(arguments):
    with warnings.catch_warnings(action="ignore"):
        return pcs.screen(**arguments)


@pytest.mark.parametrize(
    ("draw", "cause", "advice"),
    [
        (half_corrected, "partial correction", {"covariates": pd.Categorical(BATCH)}),
        (own_slopes, "trend in time", {"covariates": SLOPES}),
        (subject_effects, "skewed.*permutations", {"permutations": 19}),
        (
            lambda rng: {"X": rare(rng), "Y": rng.lognormal(size=60)},
            "skewed.*'rank'",
            {"transform": "rank"},
        ),
        (
            lambda rng: {"X": rare(rng), "Y": pd.Categorical(np.arange(60) % 8)},
            "unbalanced.*permutations",
            {"permutations": 19},
        ),
        (noisy_cases, "unequal variances.*equal_var=False", {"equal_var": False}),
        (noisy_batch, "unequal variances.*equal_var=False", {"equal_var": False}),
    ],
)
def test_a_false_discovery_comes_with_its_cause_and_the_advice_works(draw, cause, advice):
    studies = [draw(np.random.default_rng(seed)) for seed in range(20)]
    wrong = [" ".join(own.warnings) for own in map(run, studies) if len(own.selected)]
    assert len(wrong) >= 8
    assert sum(not re.search(cause, said) for said in wrong) <= 1
    assert sum(len(run(own | advice).selected) > 0 for own in studies) <= 3


@pytest.mark.parametrize(("cases", "controls"), [(12, 1), (13, 2), (14, 3), (13, 1), (15, 3)])
def test_a_presence_call_is_doubted_where_fishers_test_would_not_find_it(cases, controls):
    x = np.random.default_rng(0).integers(2, size=(30, 1000))
    x[:, 0] = np.r_[np.arange(15) < cases, np.arange(15) < controls]
    result = run({"X": x, "Y": pd.Categorical(np.arange(30) < 15), "shrinkage": 1})
    exact = stats.fisher_exact([[cases, 15 - cases], [controls, 15 - controls]]).pvalue
    assert list(result.selected) == [0]
    assert ("two-valued" in " ".join(result.warnings)) == (1000 * exact > 0.05)


def test_edges_get_the_same_warning():
    rng = np.random.default_rng(1)
    x, y, threshold = rare(rng), rng.lognormal(size=(60, 3)), pcs.threshold(0.05, n=60, p=500, q=3)
    with pytest.warns(pcs.PCSWarning, match="skewed.*transform='rank'"):
        assert len(pcs.edges(x, y, threshold=threshold))
    assert not len(pcs.edges(x, y, threshold=threshold, transform="rank"))


@pytest.mark.parametrize("shrinkage", [0, 1])
def test_one_gaussian_side_is_enough_for_silence(shrinkage):
    for seed in range(10):
        x, y = study(n=60, seed=seed)
        assert "skewed" not in " ".join(
            run({"X": x, "Y": np.exp(y), "shrinkage": shrinkage}).warnings
        )
        assert list(pcs.screen(x, y[:, 0] + 2 * x[:, 0], 1, shrinkage).selected[:1]) == [0]


@pytest.mark.parametrize(("q", "shrinkage"), [(1, 0), (4, 0), (4, 1)])
def test_inflation_is_m_times_the_mean_square_of_h(q, shrinkage):
    x, y = study(q=q)
    want = 29 * np.mean(reference.h_matrix(x, y, shrinkage=shrinkage) ** 2)
    assert_allclose(pcs.screen(x, y, shrinkage=shrinkage).inflation, want)
