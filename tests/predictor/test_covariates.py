"""Covariates in the model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.linear_model import LinearRegression

import pcs_jax as pcs
from tests.cli.test_commands import run
from tests.reference import study

IDS = [f"s{i}" for i in range(90)]
X, NOISE = study(n=90, p=100, q=2)
X = pd.DataFrame(X, IDS).add_prefix("g")
CLINIC = pd.DataFrame(
    {"age": 50 + 9 * NOISE[:, 1], "stage": np.resize(["I", "II", "III"], 90)}, IDS
)
X["g5"] = CLINIC["age"] / 9 + 0.1 * X["g5"]  # it adds nothing to age
Y = (X["g1"] + CLINIC["age"] / 4 + 2 * (CLINIC["stage"] == "III") + 0.3 * NOISE[:, 0]).rename("y")
COLUMNS = pd.get_dummies(X[["g1"]].join(CLINIC), drop_first=True, dtype=float)


def test_least_squares_on_the_panel_and_the_covariates_of_both_stages(tmp_path):
    first = CLINIC["stage"] != "II"  # a level that only the second stage has
    model = pcs.TwoStageRegressor(1).fit(X[first], Y[first], CLINIC[first][::-1])
    pcs.save_model(model, tmp_path / "m.json")
    model = pcs.load_model(tmp_path / "m.json").extend(X[~first], Y[~first], CLINIC[~first])
    want = LinearRegression().fit(COLUMNS, Y)
    assert_allclose(model.coef_, want.coef_[:1])
    assert_allclose(model.covariate_coef_[0][["age", "stage=II", "stage=III"]], want.coef_[1:])
    assert_allclose(model.predict(X, CLINIC.iloc[::-1, ::-1]), want.predict(COLUMNS))
    assert model.score(X, Y, covariates=CLINIC) == pytest.approx(want.score(COLUMNS, Y))


def test_the_ridge_and_the_logistic_penalty_spare_them():
    ridge = pcs.TwoStageRegressor(30, estimator="ridge").fit(X, Y, CLINIC)
    assert_allclose(COLUMNS.iloc[:, 1:].T @ (Y - ridge.predict(X, CLINIC)), 0, atol=1e-8)

    is_high = Y + 2 * X["g9"] + 2 * X["g8"] > Y.median()
    model = pcs.TwoStageClassifier(1).fit(X[["g1"]], is_high, CLINIC)
    z = ((COLUMNS - COLUMNS.mean()) / COLUMNS.std(ddof=0)).assign(one=1).to_numpy()

    def loss(coef):
        return np.logaddexp(0, z @ coef).sum() - (z @ coef)[is_high].sum() + coef[0] ** 2 / 2

    want = special.expit(z @ optimize.minimize(loss, np.zeros(5)).x)
    assert_allclose(model.predict_proba(X[["g1"]], CLINIC)[:, 1], want, atol=1e-4)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (None, "needs the covariate 'age', 'stage'"),
        (CLINIC[["age"]], "needs the covariate 'stage'"),
        (
            CLINIC.assign(age=CLINIC["age"].drop("s4")),
            "'age' is missing or infinite in sample 's4'",
        ),
        (CLINIC.replace("II", "IV"), "level 'IV', which the model has not seen"),
        (CLINIC.assign(age="old"), "'age' was a number in training"),
    ],
)
def test_predict_refuses(covariates, message):
    with pytest.raises(pcs.InputError, match=message):
        pcs.TwoStageRegressor(1).fit(X, Y, CLINIC).predict(X, covariates)


def test_a_sheet_of_the_whole_clinic_serves_a_few_samples():
    model, few = pcs.TwoStageRegressor(1).fit(X, Y, CLINIC), [41, 5]
    want = LinearRegression().fit(COLUMNS, Y).predict(COLUMNS)[few]
    assert_allclose(model.predict(X.iloc[few], CLINIC), want)
    with pytest.raises(pcs.InputError, match="X has 1 sample and covariates has 90"):
        model.predict(X.iloc[[5]].set_axis([5]), CLINIC.reset_index(drop=True))


def test_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.T.to_csv("x.csv")
    CLINIC.join(Y)[::-1].to_csv("sheet.csv")
    shown = run(
        "evaluate x.csv sheet.csv --covariate age --covariate stage --max-k 2 --panel p.csv"
    )
    assert "stage=III" in run(shown.partition("fit it: pcs ")[2])
    run("predict model.json x.csv --covariates sheet.csv -o out.csv")
    assert_allclose(
        pd.read_csv("out.csv")["y"], LinearRegression().fit(COLUMNS, Y).predict(COLUMNS)
    )
    assert "no column named 'age'" in run("predict model.json x.csv", 2)
    CLINIC[1:].to_csv("few.csv")
    assert "missing for 1 sample" in run("predict model.json x.csv --covariates few.csv", 2)


@pytest.fixture
def sheets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"x": X, "y": Y, "clinic": CLINIC}.items():
        table.to_csv(f"{name}.csv")
    (tmp_path / "panel.txt").write_text("g1")


@pytest.mark.usefixtures("sheets")
@pytest.mark.parametrize(
    "command", ["screen", "leads", "evaluate --max-k 2", "fit -o m.json panel.txt"]
)
def test_a_file_of_them_is_used_or_refused_and_they_are_named(command):
    line = f"{command} x.csv y.csv --covariates clinic.csv --covariate g3"
    assert "No column of clinic.csv would be used" in run(line, 2)
    assert "Adjusted for 2 covariates: 'g3', 'age'." in run(f"{line} --covariate age")


def test_every_result_names_them():
    line = "Adjusted for 2 covariates: 'age', 'stage'."
    for job in pcs.screen, pcs.evaluate:
        assert line in str(job(X, Y, covariates=CLINIC))
    assert line in pcs.edges(X, Y, covariates=CLINIC, threshold=0.9).attrs["notes"]
    assert "Adjusted" not in str(pcs.screen(X, Y))


def test_a_y_that_gives_no_response_is_pointed_out():
    with pytest.warns(pcs.PCSWarning, match="No column of Y was used"):
        pcs.screen(X, CLINIC, response="g1")
