"""The predictive ranking."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.linear_model import LinearRegression

import pcs_jax as pcs
from pcs_jax.core.ranking import predictive as fits
from tests.reference import study


def panel(x, y, k, **options):
    return pcs.screen(x, y, top_k=k, rank_by="predictive", **options).selected


def probes(n=60, p=300):
    """Three genes matter, and each has five probes that nearly copy it."""
    x, noise = study(n=n, p=p)
    x[:, :15] = np.repeat(x[:, 15:18], 5, axis=1) + 0.1 * x[:, :15]
    y = x[:, 15:18] @ [3, 2, 1.5] + 0.3 * noise[:, 0]
    return np.delete(x, [15, 16, 17], axis=1), y


@pytest.mark.usefixtures("precision", "kernels")
def test_it_takes_one_probe_of_each_gene_and_its_panels_are_nested():
    x, y = probes()
    assert sorted(panel(x, y, 3) // 5) == [0, 1, 2]
    assert len(set(pcs.screen(x, y, shrinkage=1, top_k=3).selected // 5)) == 1
    assert_array_equal(panel(x, y, 40)[:3], panel(x, y, 3))


def test_its_panel_predicts_new_samples_better_than_the_top_scores():
    x, y = probes(n=260)
    panels = panel(x[:60], y[:60], 4), pcs.screen(x[:60], y[:60], shrinkage=1, top_k=4).selected
    ours, theirs = (
        LinearRegression().fit(x[:60, own], y[:60]).score(x[60:, own], y[60:]) for own in panels
    )
    assert ours > 0.95 > theirs


def test_a_working_set_finds_the_same_genes_wherever_x_is(monkeypatch, tmp_path):
    monkeypatch.setattr(fits, "_WORKING_SET", 200)
    x, y = probes(n=100, p=2000)
    np.save(tmp_path / "x.npy", x)
    want = panel(x, y, 3)
    assert sorted(want // 5) == [0, 1, 2]
    for given in tmp_path / "x.npy", sparse.csc_matrix(x):
        assert_array_equal(panel(given, y, 3, memory="1MB"), want)


def test_scales_are_used_only_if_they_help_and_are_allowed():
    x, noise = study(n=40, p=600)
    scales = np.where(np.arange(600) < 30, 5, 1) * np.linspace(1.1, 1, 600)
    y = x[:, :30].sum(1) + noise[:, 0]
    result = pcs.screen(x * scales, y, top_k=10, rank_by="predictive")
    assert "favoured variables that vary more" in result.notes[-1]
    assert (result.selected < 30).sum() > (panel(x * scales, y, 10, use_scales=False) < 30).sum()
    standard = x / x.std(0)
    assert_array_equal(panel(x * scales, y, 10, use_scales=False), panel(standard, y, 10))


@pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
def test_many_responses_classes_covariates_groups_and_missing_values():
    x, y = study(n=60, q=80, planted=3)
    y[:, 3:] = y[:, np.arange(77) % 3] + y[:, 3:]
    x[::9, 1], x[:, 5], y[::5, 2] = np.nan, 1, np.nan
    assert sorted(panel(x, y, 3)) == [0, 1, 2]
    assert sorted(panel(x, y, 3, groups=np.arange(60) // 3)) == [0, 1, 2]
    assert sorted(panel(x, y, 2, covariates=x[:, 0] + 0.01 * x[:, 9])) == [1, 2]
    classes = pd.Categorical(np.where(x[:, 0] > 0.3, 0, np.where(x[:, 2] > 0, 1, 2)))
    assert sorted(panel(x, classes, 2)) == [0, 2]
    assert sorted(panel(x[:, :8], y, 8)) == [0, 1, 2, 3, 4, 6, 7]
