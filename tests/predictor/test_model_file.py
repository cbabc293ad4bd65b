import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import pcs_jax as pcs
from pcs_jax.predictor import model_file
from tests.reference import study

VERSION_1 = Path(__file__).parent / "version_1"


def test_a_model_of_every_version_is_kept():
    files = VERSION_1.parent.glob("version_*/*.json")
    kept = {json.loads(file.read_text())["version"] for file in files}
    assert kept == set(range(1, model_file.VERSION + 1))


def test_version_1_files_still_open():
    """Both were fitted on four samples, with the panel a and c out of a, b, c."""
    new = pd.DataFrame({"c": [1.0, -9.0], "a": [10.0, -9.0]})
    regressor = pcs.load_model(VERSION_1 / "regressor.json")
    assert_allclose(regressor.predict(new), 1 + 2 * new["a"] - 3 * new["c"])
    assert list(regressor.get_support()) == [True, False, True]
    assert regressor.extend(new, [18.0, 10.0]).n_samples_ == 6
    assert_allclose(regressor.coef_, [2, -3])
    assert list(pcs.load_model(VERSION_1 / "classifier.json").predict(new)) == ["high", "low"]


def test_version_2_files_still_open():
    """Fitted from PLINK files, on 1 + 2 rs1 - 3 rs3."""
    model = pcs.load_model(VERSION_1.with_name("version_2") / "regressor.json")
    assert_allclose(model.predict(pd.DataFrame({"rs3": [1, 0], "rs1": [2, 2]})), [2, 5])
    assert [own.alleles for own in model._panel.variants] == [("A", "G"), ("C", "T")]


def test_version_3_files_still_open():
    """Fitted on 1 + 2 rs1, plus 5 for a male."""
    model = pcs.load_model(VERSION_1.with_name("version_3") / "regressor.json")
    assert_allclose(model.predict([[0], [2]], covariates={"sex": ["M", "F"]}), [6, 5])


def test_a_version_3_cox_model_still_opens():
    """Fitted from a VCF. Of four samples with 0, 1, 0 and 1 copies, each dies before the next."""
    model = pcs.load_model(VERSION_1.with_name("version_3") / "cox.json")
    ratio = np.exp(np.diff(model.predict([[0], [1]])))
    assert_allclose(
        ratio / (1 + ratio) * 2 + 2 * ratio / (1 + 2 * ratio), 1, rtol=1e-5
    )  # the score
    assert model._panel.variants == (("rs1", ("G", "A"), ("chr1", 5), 2),)


def test_version_4_files_still_open():
    """One is calibrated, on 1 + 2 a. The other is the Cox model above, without its samples."""
    model = pcs.load_model(VERSION_1.with_name("version_4") / "regressor.json")
    assert (model.calibrate, model.calibration_) == (True, 1)
    new = pd.DataFrame({"a": np.arange(10.0)})
    assert_allclose(model.extend(new, 1 + 2 * new["a"]).predict(new), 1 + 2 * new["a"])
    curves = (
        pcs.load_model(VERSION_1.with_name(version) / "cox.json").predict_survival_function([[1]])
        for version in ("version_3", "version_4")
    )
    assert_allclose(*curves, rtol=1e-5)


@pytest.mark.parametrize("classes", [False, True])
def test_a_saved_model_predicts_and_extends_the_same(tmp_path, classes):
    x, y = study(n=50, q=3, planted=3)
    y = y.argmax(1) if classes else y
    model = (pcs.TwoStageClassifier if classes else pcs.TwoStageRegressor)(3).fit(x[:30], y[:30])
    pcs.save_model(model, tmp_path / "m.json")
    loaded = pcs.load_model(tmp_path / "m.json")
    assert loaded.get_params() == model.get_params()
    assert_array_equal(loaded.predict(x), model.predict(x))
    assert_allclose(loaded.extend(x[30:], y[30:]).coef_, model.extend(x[30:], y[30:]).coef_)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda b: b[:-40], "damaged"),
        (lambda b: b.replace(b'"p": 3', b'"p": 4'), "checksum"),
        (lambda b: b.replace(b'"version": 1', b'"version": 9'), "version 9.*Upgrade"),
        (lambda b: pickle.dumps(np.ones(3)), "not a pcs_jax model"),
        (lambda b: b"[]", "not a pcs_jax model"),
    ],
)
def test_bad_files(tmp_path, spoil, message):
    (tmp_path / "m.json").write_bytes(spoil((VERSION_1 / "regressor.json").read_bytes()))
    with pytest.raises(pcs.InputError, match=message):
        pcs.load_model(tmp_path / "m.json")


def test_a_custom_second_stage_is_not_stored(tmp_path):
    model = pcs.TwoStageRegressor(estimator=Ridge()).fit(*study())
    with pytest.raises(pcs.InputError, match="plain data"):
        pcs.save_model(model, tmp_path / "m.json")
