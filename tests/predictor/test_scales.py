"""A cohort on another scale gets a warning, and a fresh sample gets none."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pcs_jax as pcs
from pcs_jax.predictor.units import scale_warnings
from tests.cli.test_commands import run

POPULATIONS = {
    "normal": lambda rng, size: rng.normal(3, 1, size),
    "log-normal": lambda rng, size: rng.lognormal(0, 1.5, size),
    "heavy tails": lambda rng, size: rng.standard_t(2, size),
    "rare genotypes": lambda rng, size: rng.binomial(2, 0.03, size),
    "sparse counts": lambda rng, size: rng.negative_binomial(0.3, 0.01, size),
    "fractions": lambda rng, size: rng.beta(8, 8, size),
}


def warning_rate(draw, change, m, k, studies):
    rng, names = np.random.default_rng(0), list(map(str, range(k)))
    pairs = ((draw(rng, (30, k)), change(draw(rng, (m, k)))) for _ in range(studies))
    return np.mean([bool(scale_warnings(a, b, names, "new")) for a, b in pairs])


@pytest.mark.parametrize("population", POPULATIONS)
def test_a_fresh_sample_is_quiet(population):
    for m, k in (1, 1), (1, 10), (5, 5), (12, 10), (300, 5):
        assert warning_rate(POPULATIONS[population], np.array, m, k, 200) <= 0.02


@pytest.mark.parametrize(
    ("population", "change", "m"),
    [
        ("fractions", lambda x: 100 * x, 1),
        ("fractions", lambda x: x / 100, 1),
        ("fractions", lambda x: special.logit(x) / np.log(2), 30),
        ("normal", lambda x: x - 3, 30),
        ("log-normal", lambda x: x / 1000, 20),
        ("sparse counts", lambda x: 1000 * x, 20),
        ("rare genotypes", lambda x: 2 - x, 20),
    ],
)
def test_another_scale_is_not(population, change, m):
    assert warning_rate(POPULATIONS[population], change, m, 3, 50) >= 0.95


def test_predict_extend_and_fit_all_warn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = pd.DataFrame(np.random.default_rng(0).beta(8, 8, (40, 4)), columns=list("abcy"))
    x, y = x[list("abc")], x["y"] + 9 * x["b"]
    model = pcs.TwoStageRegressor(k=1, shrinkage=1).fit(x, y)
    for call, name in [
        (lambda: model.predict(100 * x), "b"),
        (lambda: model.extend(x, 100 * y), "y"),
        (lambda: model.extend(100 * x, y), "b"),
    ]:
        with pytest.warns(pcs.PCSWarning, match=f"values of '{name}' .* another scale"):
            call()
    x.assign(y=y).to_csv("first.csv")
    (100 * x).assign(y=y).to_csv("percent.csv")
    (tmp_path / "panel.txt").write_text("b")
    shown = run("fit panel.txt first.csv first.csv percent.csv --response y -o m.json")
    assert "in stage 2 (percent.csv) seem to be on another scale" in shown
