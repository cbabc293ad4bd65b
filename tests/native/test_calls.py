"""Scores from PLINK's packed calls, against the reference on the decoded ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from pcs_jax.core.native.calls import CallMultiplier
from tests import reference
from tests.native.test_native import WIDTHS
from tests.optional import bed_reader

pytestmark = [
    pytest.mark.skipif(not WIDTHS, reason="the native kernels were not built"),
    pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning"),
    pytest.mark.usefixtures("float32"),
]


def write_calls(path, n, p=77):
    rng = np.random.default_rng(n)
    x = rng.binomial(2, rng.uniform(0, 1, p), (n, p)).astype(float)
    x[:, ::2][rng.random(x[:, ::2].shape) < 0.05] = np.nan
    x[:, 3], x[:, 5], x[:, 7] = 1, np.nan, np.arange(n) == 9
    ids = [f"s{i}" for i in range(n)]
    bed_reader.to_bed(path, x, {"iid": ids})
    return pd.DataFrame(x, ids), rng


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize(("n", "rows"), [(21, 1), (256, 2), (1801, 7)])
def test_products_and_tallies(tmp_path, width, n, rows):
    x, rng = write_calls(tmp_path / "g.bed", n)
    lines = np.fromfile(tmp_path / "g.bed", np.uint8, offset=3).reshape(x.shape[1], -1)
    places = rng.permutation(n)[: n - 5]
    x, matrix = x.iloc[places], rng.standard_normal((rows, n - 5))
    products, tallies = CallMultiplier(width, matrix, places, lines.shape[1])(lines)
    assert_allclose(products.T, matrix @ (x - x.mean()).fillna(0), atol=1e-4)
    assert_allclose(tallies.T, [(x == 2).sum(), (x == 1).sum(), x.isna().sum()])


@pytest.mark.parametrize("options", [{}, {"delta": 2}, {"min_count": 20}, {"statistic": "joint"}])
def test_a_screen_never_decodes_them(tmp_path, monkeypatch, options):
    x, rng = write_calls(tmp_path / "g.bed", 300)
    x = x.sample(280, random_state=0)
    y = pd.DataFrame(rng.standard_normal((280, 3)), x.index, list("abc"))
    covariates = pd.DataFrame({"near": x[9] + 0.1 * y["c"], "other": rng.random(280)})
    study = {"X": tmp_path / "g.bed", "Y": y, "shrinkage": 1, "covariates": covariates, **options}
    widths, multiply = [], CallMultiplier.__call__
    monkeypatch.setattr(
        CallMultiplier,
        "__call__",
        lambda self, lines: widths.append(len(lines)) or multiply(self, lines),
    )
    got = pcs.screen(**study)
    assert sum(widths) == x.shape[1]
    monkeypatch.setattr("pcs_jax.core.engine.shortcuts.of_calls", lambda *_: None)
    decoded = pcs.screen(**study)
    assert_allclose(got.rho, decoded.rho, atol=1e-5)
    assert got.warnings == decoded.warnings and got.threshold == decoded.threshold
    if not options:
        want = reference.rho(x.fillna(x.mean()).fillna(0), y, shrinkage=1, covariates=covariates)
        assert_allclose(got.rho, want, atol=1e-5)
        with pytest.raises(pcs.InputError, match="is missing"):
            pcs.screen(**study, missing="error")
