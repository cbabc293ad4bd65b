"""`validate` against scikit-learn and statsmodels."""

import base64
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

import pcs_jax as pcs
from benchmarks import validation
from pcs_jax.analysis.cox import log_rank
from tests.cases import some_slow
from tests.cli.test_commands import run
from tests.optional import sm

RNG = np.random.default_rng(0)
IDS = pd.Index([f"s{i}" for i in range(300)], name="id")
X = pd.DataFrame(RNG.standard_normal((300, 30)), IDS).add_prefix("g")
KNOWN = pd.DataFrame({"age": RNG.normal(60, 8, 300), "site": RNG.choice([*"abc"], 300)}, IDS)
RISK = X["g1"] - X["g2"] + (KNOWN["age"] - 60) / 10 + RNG.logistic(size=300)
DEATH, LOST = np.exp(-RISK / 2).round(1) + 0.1, RNG.exponential(3, 300).round(1) + 0.1
Y = pd.DataFrame(
    {
        "amount": RISK,
        "status": np.where(RISK > 0.5, "case", "control"),
        "grade": np.array(["low", "mid", "top"])[np.digitize(RISK, [-1, 1])],
        "dead": DEATH <= LOST,
        "months": np.minimum(DEATH, LOST),
    }
)
OLD, NEW = slice(150), slice(150, None)
SURVIVAL = Y[["dead", "months"]].to_records(index=False)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, rows in ("old", OLD), ("new", NEW):
        X[rows].to_csv(f"{name}_x.csv")
        Y.join(KNOWN)[rows][::-1].to_csv(f"{name}_y.csv")
    Path("panel.txt").write_text("g1\ng2\n")


def estimates(result):
    table = result.to_frame()
    assert list(table) == ["metric", "estimate", "low", "high"]
    assert ((table["low"] < table["estimate"]) & (table["estimate"] < table["high"])).all()
    return table.set_index("metric")["estimate"]


def assert_fit(table, fit, rows=slice(1, None)):
    want = np.column_stack([fit.params, fit.conf_int(), fit.pvalues])[rows]
    assert_allclose(table[["estimate", "low", "high", "pvalue"]], want, rtol=1e-4)


def fitted(kind, y, **options):
    return kind(k=2, shrinkage=1, rank_by="rho", **options).fit(X[OLD], y[OLD])


def test_numbers_with_covariates():
    model = pcs.TwoStageRegressor(k=2, shrinkage=1).fit(X[OLD], RISK[OLD], KNOWN[OLD])
    result = pcs.validate(model, X[NEW], RISK[NEW][::-1], KNOWN[NEW])
    predicted, known = (
        model.predict(X[NEW], KNOWN[NEW]),
        pd.get_dummies(KNOWN, drop_first=True) * 1.0,
    )
    alone = (
        sm.OLS(RISK[OLD], sm.add_constant(known[OLD])).fit().predict(sm.add_constant(known[NEW]))
    )
    r2, theirs = (metrics.r2_score(RISK[NEW], each) for each in (predicted, alone))
    rmse = metrics.root_mean_squared_error(RISK[NEW], predicted)
    slope = sm.OLS(RISK[NEW].to_numpy(), sm.add_constant(predicted)).fit()
    assert_allclose(estimates(result), [r2, rmse, theirs, r2 - theirs, slope.params[1]])
    low, high = result.to_frame()[["low", "high"]].iloc[-1]
    n = len(predicted)
    jackknife = slope.HC3_se[1] * np.sqrt((n - 1) / n)
    assert jackknife > slope.bse[1]
    assert_allclose((high - low) / 2, stats.t.ppf(0.975, n - 1) * jackknife, rtol=0.02)
    names = ["r2", "rmse", "r2_of_covariates", "r2_added", "calibration_slope"]
    assert list(estimates(result).index) == names
    assert f"alone give {theirs:.3f}, and the panel adds {r2 - theirs:.3f}" in str(result)
    assert list(result.coefficients["variable"]) == ["g1", "g2", "age", "site=b", "site=c"]
    columns = sm.add_constant(X[["g1", "g2"]].join(known))[NEW]
    assert_fit(result.coefficients, sm.OLS(RISK[NEW], columns).fit())


def test_several_responses_each_get_their_rows():
    y = Y[["amount", "months"]]
    model = fitted(pcs.TwoStageRegressor, y)
    with pytest.warns(pcs.PCSWarning, match="interval of rmse is left out.*long tail"):
        result = pcs.validate(model, X[NEW], Y[NEW])
    table = result.to_frame().set_index(["metric", "response"])
    assert list(table.index[table["high"].isna()]) == [("rmse", "months")]
    assert list(table.loc["calibration_slope"].index) == ["amount", "months"]
    want = metrics.r2_score(y[NEW], model.predict(X[NEW]), multioutput="raw_values")
    assert_allclose(result.to_frame().query("metric == 'r2'")["estimate"], want)
    panel = sm.add_constant(X[model.get_feature_names_out()][NEW])
    assert_fit(
        result.coefficients.query("response == 'months'"), sm.OLS(y["months"][NEW], panel).fit()
    )


@pytest.mark.parametrize("estimator", [None, LogisticRegression()])
@pytest.mark.parametrize("labels", [Y["status"], Y["status"] == "case", (RISK > 0) + 1])
def test_two_classes(labels, estimator):
    model = fitted(pcs.TwoStageClassifier, labels, estimator=estimator)
    result = pcs.validate(model, X[NEW].to_numpy(), labels[NEW].to_numpy(), threshold=0.3)
    truth, chances = labels[NEW] == model.classes_[1], model.predict_proba(X[NEW])[:, 1]
    want = [
        metrics.roc_auc_score(truth, chances),
        metrics.accuracy_score(truth, chances > 0.3),
        metrics.brier_score_loss(truth, chances),
        metrics.recall_score(truth, chances > 0.3),
        metrics.recall_score(~truth, chances < 0.3),
        metrics.precision_score(truth, chances > 0.3),
        metrics.precision_score(~truth, chances < 0.3),
        sm.Logit(truth, sm.add_constant(np.log(chances / (1 - chances))))
        .fit(disp=0)
        .params.iloc[1],
    ]
    assert_allclose(estimates(result), want, rtol=1e-6)
    assert_fit(
        result.coefficients, sm.Logit(truth, sm.add_constant(X[["g1", "g2"]][NEW])).fit(disp=0)
    )


@pytest.mark.parametrize("estimator", [None, SVC()])
def test_three_classes(estimator):
    model, y = fitted(pcs.TwoStageClassifier, Y["grade"], estimator=estimator), Y["grade"][NEW]
    result = pcs.validate(model, X[NEW], y)
    got, called = estimates(result), model.predict(X[NEW])
    assert got["accuracy"] == pytest.approx(metrics.accuracy_score(y, called))
    assert got["sensitivity"] == pytest.approx(metrics.balanced_accuracy_score(y, called))
    if estimator is None:
        chances = model.predict_proba(X[NEW])
        assert got["auc"] == pytest.approx(metrics.roc_auc_score(y, chances, multi_class="ovr"))
        assert got["brier"] == pytest.approx(
            np.square(chances - pd.get_dummies(y)).sum(axis=1).mean()
        )
    fit = sm.MNLogit(y, sm.add_constant(X[["g1", "g2"]][NEW])).fit(disp=0)
    want = np.column_stack([fit.params[1:].T.stack(), fit.pvalues[1:].T.stack()])
    assert_allclose(result.coefficients[["estimate", "pvalue"]], want, rtol=1e-4)
    assert result.coefficients["contrast"].iloc[-1] == "top against low"


def test_survival():
    model, y = fitted(pcs.TwoStageCox, SURVIVAL), SURVIVAL[NEW]
    result, risk = pcs.validate(model, X[NEW], y), model.predict(X[NEW])
    pairs = [
        risk[i] > risk[j]
        for i, (died, time) in enumerate(y)
        for j, (other_died, other) in enumerate(y)
        if died and (time < other or (time == other and not other_died))
    ]
    assert estimates(result)["concordance"] == pytest.approx(np.mean(pairs))
    cox = sm.PHReg(y["months"], X[["g1", "g2"]][NEW].to_numpy(), y["dead"], ties="efron").fit()
    assert_fit(result.coefficients, cox, slice(None))
    slope = sm.PHReg(y["months"], risk[:, None], y["dead"], ties="efron").fit().params[0]
    assert estimates(result)["calibration_slope"] == pytest.approx(slope, rel=1e-5)
    time, worst = np.median(y["months"]), np.argsort(risk)[100:]
    predicted = model.predict_survival_function(X[NEW], times=time).to_numpy()[worst].mean()
    curve = sm.SurvfuncRight(y["months"][worst], y["dead"][worst])
    observed = curve.surv_prob[curve.surv_times <= time][-1]
    assert f"{predicted:.0%} and {observed:.0%} at high risk" in str(result)
    same = pcs.validate(model, X[NEW], Y[["dead", "months"]][NEW])
    pd.testing.assert_frame_equal(same.to_frame(), result.to_frame())
    thirds, outcome = np.arange(150) % 3, np.column_stack([y["dead"], y["months"]])
    assert log_rank(outcome, thirds) == pytest.approx(
        sm.duration.survdiff(y["months"], y["dead"], thirds)[1]
    )


def test_copies_of_a_sample_in_one_group_add_nothing():
    model, rows = fitted(pcs.TwoStageRegressor, RISK), np.repeat(np.arange(150, 210), 4)
    x, y = X.to_numpy()[rows], RISK.to_numpy()[rows]
    once, grouped = pcs.validate(model, x[::4], y[::4]), pcs.validate(model, x, y, groups=rows)
    assert_allclose(
        grouped.to_frame()[["low", "high"]], once.to_frame()[["low", "high"]], atol=0.02
    )
    alone, together, apart = (
        each.coefficients.eval("high - low") for each in (once, grouped, pcs.validate(model, x, y))
    )
    assert_allclose([together / alone, 2 * apart / alone], 1, rtol=0.25)


def test_where_the_refit_is_not_defined_it_says_why():
    model = fitted(pcs.TwoStageClassifier, Y["status"])
    for x, y, why, defined in [
        (X[NEW], (X["g1"][NEW] > 0).map({True: "case", False: "control"}), "separate the", 0),
        (X[NEW].assign(g2=0.0), Y["status"][NEW], "'g2' cannot be refitted.*constant", 1),
        (X[-3:], pd.Series(["case", "control", "case"], IDS[-3:]), "too few for 2 terms", 0),
        (X[NEW], Y["status"][NEW].replace("control", "case"), "same outcome", 0),
    ]:
        with pytest.warns(pcs.PCSWarning):
            result = pcs.validate(model, x, y)
        assert re.search(why, " ".join(result.warnings))
        assert result.coefficients["pvalue"].count() == defined
        pcs.write_report(result, "page.html")
    assert "cannot give 'auc', 'sensitivity'" in " ".join(result.warnings)


def test_training_samples_are_recognised_by_their_values():
    model, mixed = fitted(pcs.TwoStageRegressor, RISK), slice(147, None)
    for x in X[mixed], X[mixed].astype("float32"), X[mixed].round(3):
        renamed = x.add_prefix("again_", axis=0)
        with pytest.warns(pcs.PCSWarning, match="3 of these 153 samples.*'again_s147'"):
            pcs.validate(model, renamed, RISK[mixed].round(3).to_numpy())
    calls = (X > 0) * 1 + (X > 1)  # which agree by chance
    model = pcs.TwoStageClassifier(k=2, shrinkage=1).fit(calls[OLD], Y["status"][OLD])
    assert not pcs.validate(model, calls[NEW], Y["status"][NEW]).warnings


def test_a_failed_assay_is_left_out_and_a_lost_value_is_filled():
    model, x = fitted(pcs.TwoStageRegressor, RISK), X[NEW].copy()
    x.iloc[0], x.iloc[1, 1] = np.nan, np.nan
    with pytest.warns(pcs.PCSWarning):
        result, predicted = pcs.validate(model, x, RISK[NEW]), model.predict(x[1:])
    assert result.n == 149 and "'s150'. They were left out" in result.warnings[1]
    assert estimates(result)["r2"] == pytest.approx(metrics.r2_score(RISK[151:], predicted))
    assert_fit(result.coefficients, sm.OLS(RISK[152:], sm.add_constant(x[["g1", "g2"]][2:])).fit())


@pytest.mark.parametrize(
    ("response", "plots"),
    some_slow(
        [
            ("--response amount", ["predicted"]),
            ("--response status=case", ["AUC", "predicted probability", "observed"]),
            ("--response grade=top", ["top: AUC", "predicted probability", "not top"]),
            ("--time months --event dead", ["log-rank p"]),
        ],
        quick=2,
    ),
)
def test_from_files_to_a_page_that_evaluate_shares(response, plots):
    run(f"fit panel.txt old_x.csv old_y.csv {response} --covariate age -o model.json")
    shown = run(
        "validate model.json new_x.csv new_y.csv -o m.csv --coefficients c.csv --report v.html"
    )
    want = pcs.validate(pcs.load_model("model.json"), X[NEW], Y.join(KNOWN)[NEW])
    assert "the panel adds" in shown and "Warning" not in shown
    pd.testing.assert_frame_equal(pd.read_csv("m.csv"), want.to_frame())
    pd.testing.assert_frame_equal(pd.read_csv("c.csv"), want.coefficients)
    assert want.coefficients["estimate"][0] > 0
    run(f"evaluate old_x.csv old_y.csv {response} --max-k 2 --repeats 1 --report e.html")
    for page, first in ("v.html", 0), ("e.html", 1):
        images = re.findall(r"base64,([^\"]*)", Path(page).read_text())[first:]
        for image, text in zip(images, plots, strict=False):
            assert text in base64.b64decode(image).decode()


def test_what_cannot_be_validated():
    numbers, classes = (
        fitted(pcs.TwoStageRegressor, RISK),
        fitted(pcs.TwoStageClassifier, Y["status"]),
    )
    for model, y, options, message in [
        (pcs.TwoStageRegressor(), RISK, {}, "fit one first"),
        (numbers, Y["status"], {}, "predicts numbers"),
        (numbers, RISK, {"threshold": 0.2}, "two classes"),
        (numbers, SURVIVAL, {}, "Pick the same"),
        (classes, Y["grade"], {}, "knows the classes 'case', 'control', and not"),
        (classes, Y["status"], {"threshold": 2}, "threshold"),
        (classes, Y["status"], {"groups": np.arange(150) % 2}, "at least 3"),
    ]:
        with pytest.raises(pcs.InputError, match=message):
            pcs.validate(model, X[NEW], y[NEW], **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
@pytest.mark.parametrize("kind", ["numbers", "two classes", "survival"])
def test_intervals_cover_and_noise_is_seldom_significant(kind):
    """With 40 samples, the hardest size. `benchmarks.validation` takes the others."""
    assert validation.coverage(kind, 40, signal=1.5, size=1, studies=150).min() >= 0.9
    assert 0.01 < validation.significant_noise(kind, 40, size=1, studies=150) < 0.08
