"""Survival outcomes, against statsmodels."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score

import pcs_jax as pcs
from pcs_jax.analysis.cox import kaplan_meier
from tests.cli.test_commands import run
from tests.optional import sm

pytestmark = pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
N = 150
RNG = np.random.default_rng(0)
X = pd.DataFrame(3 + 2 * RNG.standard_normal((N, 400))).add_prefix("g").add_prefix("s", axis=0)
CLINIC = pd.DataFrame({"age": RNG.normal(60, 9, N), "stage": RNG.choice(["I", "II"], N)}, X.index)
KNOWN = np.column_stack([CLINIC["age"], CLINIC["stage"] == "II"])
_DEATH = RNG.exponential(np.exp(0.6 * (X["g9"] - X["g7"]) - 0.1 * (CLINIC["age"] - 60)))
_LOST = RNG.exponential(3, N)
TIME, EVENT = np.ceil(50 * np.minimum(_DEATH, _LOST)), _DEATH < _LOST  # with many ties
Y = np.array(list(zip(EVENT, TIME, strict=True)), [("dead", bool), ("months", float)])
SHEET = CLINIC.assign(months=TIME, status=np.where(EVENT, "Dead", "Alive"))


def cox(x, rows=slice(None)):
    return sm.PHReg(TIME[rows], np.asarray(x)[rows], EVENT[rows], ties="efron")


def concordance(risk, rows=slice(None)):
    samples = list(zip(TIME[rows], EVENT[rows], risk, strict=True))
    return [
        (a > b) + (a == b) / 2
        for time, event, a in samples
        for later, also, b in samples
        if event and (later > time or (later == time and not also))
    ]


def test_a_score_is_that_of_coxs_test_and_an_effect_its_log_hazard_ratio():
    x = X.copy()
    x.iloc[::7, 7] = np.nan
    result = pcs.screen(x, Y, covariates=CLINIC, shrinkage=1, top_k=4)
    null = np.r_[0, cox(KNOWN).fit().params]
    known = np.column_stack([np.ones(N), KNOWN])
    left = x.fillna(x.mean()) - known @ np.linalg.lstsq(known, x.fillna(x.mean()))[0]
    scores = [cox(np.column_stack([left[name], KNOWN])).score(null)[0] for name in X.columns[:20]]
    ratios = result.rho[:20] * np.linalg.norm(left, axis=0)[:20] / np.abs(scores)
    assert_allclose(ratios, ratios[0], rtol=1e-5)
    table = result.to_frame().set_index("variable")
    assert set(table.index[:2]) == {"g7", "g9"}
    for name, row in table.iterrows():
        fit = cox(np.column_stack([x[name], KNOWN]), x[name].notna().to_numpy()).fit()
        assert_allclose([row["effect"], row["se"]], [fit.params[0], fit.bse[0]], rtol=1e-5)
        assert np.sign(row["h"]) == np.sign(row["effect"])


@pytest.mark.parametrize(
    "options",
    [
        {"error_rate": "fdr", "shrinkage": 1},
        {"permutations": 99, "shrinkage": 0.8},
        {"top_k": 2, "rank_by": "weighted", "shrinkage": 0.5},
        {"top_k": 2, "rank_by": "refined"},
        {"top_k": 2, "rank_by": "predictive"},
    ],
)
def test_the_options_of_a_screen(options, tmp_path):
    np.save(tmp_path / "x.npy", X)
    result = pcs.screen(tmp_path / "x.npy", time=TIME, event=EVENT, covariates=KNOWN, **options)
    assert {7, 9} <= set(result.selected) and len(result.selected) < 4


@pytest.mark.parametrize(
    ("happened", "censored", "event"),
    [
        (1, 0, "status"),
        (True, False, "status"),
        ("TRUE", "FALSE", "status"),
        ("Dead", "Alive", "status"),
        ("Dead of disease", "Alive", "status"),
        ("1:DECEASED", "0:LIVING", "status"),
        ("Recurred/Progressed", "DiseaseFree", "status"),
        (2, 1, "status=2"),
        (0, 1, "status=0"),
        ("b", "a", "status=b"),
    ],
)
def test_codings_of_the_event(happened, censored, event):
    sheet = SHEET.assign(status=np.where(EVENT, happened, censored))[::-1]
    result = pcs.screen(X, sheet, time="months", event=event)
    assert_allclose(result.rho, pcs.screen(X, Y).rho, atol=1e-12)
    shown = int(happened) if happened is True else happened
    assert f"Took '{shown}' in 'status' for the event" in str(result)
    assert f"{EVENT.sum()} events in 150 samples" in str(result)


@pytest.mark.parametrize(
    ("sheet", "options", "message"),
    [
        (
            {"status": 1 + EVENT},
            {},
            "not clear which is the event. .* status=1 or --event status=2",
        ),
        ({"status": np.where(EVENT, "Dead", "Alive with disease")}, {}, "--event 'status=Alive w"),
        ({"relapse_free": 1 * ~EVENT}, {"event": "relapse_free"}, "not clear"),
        ({"status": 1 * EVENT}, {"time": "status", "event": "months"}, "not swapped"),
        ({"months": pd.to_timedelta(TIME, "D")}, {}, "days between two dates"),
        ({"status": np.where(EVENT, "1:LIVING", "0:DECEASED")}, {}, "not clear"),
        ({"status": np.where(EVENT, "Dead", "Moved")}, {}, "not clear"),
        ({"censored": 1 * EVENT}, {"event": "censored"}, "not clear"),
        ({}, {"event": "status=Gone"}, "is never 'Gone'"),
        ({"status": "Alive"}, {}, "no events"),
        ({"months": TIME - 5}, {}, "is negative in sample"),
        ({"months": "long"}, {}, "must be numbers"),
        ({}, {"event": None}, "both time and event"),
        ({}, {"response": "age"}, "no response besides"),
        ({}, {"transform": "rank"}, "cannot be combined"),
        ({}, {"groups": "stage"}, "cannot be combined"),
        ({}, {"kinship": "estimate"}, "cannot be combined"),
    ],
)
@pytest.mark.parametrize("function", [pcs.screen, pcs.evaluate])
def test_what_is_refused(function, sheet, options, message):
    with pytest.raises(pcs.InputError, match=message):
        function(X, SHEET.assign(**sheet), **{"time": "months", "event": "status"} | options)


def test_only_the_cox_model_and_the_selector_take_a_structured_y():
    for model in pcs.TwoStageRegressor(2), pcs.TwoStageClassifier(2):
        with pytest.raises(pcs.InputError, match="TwoStageCox"):
            model.fit(X, Y)
    assert list(pcs.PCSSelector(2, shrinkage=1).fit(X, Y).get_feature_names_out()) == ["g7", "g9"]


def test_a_later_stage_in_days_is_noticed():
    later = pd.DataFrame({"event": EVENT, "time": 300 * TIME})
    with pytest.warns(pcs.PCSWarning, match="'time' in the new samples seem to be on another"):
        pcs.TwoStageCox(2).fit(X, Y).extend(X, later)


@pytest.mark.slow
def test_the_type_one_error_with_censoring_that_depends_on_a_covariate():
    rng, errors = np.random.default_rng(1), 0
    for _ in range(200):
        age = rng.standard_normal(80)
        x = rng.standard_normal((80, 100)) + age[:, None]
        death, lost = rng.exponential(np.exp(-age / 2)), rng.exponential(np.exp(-age))
        outcome = {"time": np.minimum(death, lost), "event": death < lost}
        errors += len(pcs.screen(x, **outcome, covariates=age, shrinkage=1).selected) > 0
    assert 2 <= errors <= 16


def test_the_model_is_coxs_on_both_stages(tmp_path):
    model = pcs.TwoStageCox(k=2).fit(X[:90], Y[:90], CLINIC[:90])
    assert list(model.get_feature_names_out()) == ["g7", "g9"]
    pcs.save_model(model, tmp_path / "m.json")
    later = pd.DataFrame({"time": TIME, "event": EVENT}, X.index)[90:][::-1]
    model = pcs.load_model(tmp_path / "m.json").extend(X[["g9", "g7"]][90:], later, CLINIC[90:])
    columns = np.column_stack([X[["g7", "g9"]], KNOWN])
    fit = cox(columns).fit()
    assert_allclose([*model.coef_, *model.covariate_coef_[0]], fit.params, rtol=1e-5)
    risk = model.predict(X, CLINIC)
    assert_allclose(risk, (columns - columns.mean(0)) @ fit.params, atol=1e-5)
    assert model.score(X, Y, covariates=CLINIC) == pytest.approx(np.mean(concordance(risk)))

    times, hazard, _ = fit.baseline_cumulative_hazard[0]  # just before each time
    curves = model.predict_survival_function(X, CLINIC, times=times - 0.5)
    assert_allclose(curves, np.exp(-np.outer(np.exp(columns @ fit.params), hazard)), atol=1e-5)
    assert list(curves.index) == list(X.index)
    with pytest.raises(pcs.InputError, match="longest follow-up"):
        model.predict_survival_function(X, CLINIC, times=[10 * TIME.max()])


def test_the_ridge_spares_the_covariates():
    model = pcs.TwoStageCox(k=20, estimator="ridge").fit(X, Y, CLINIC)
    panel = X.iloc[:, model.get_support()]
    coef = np.r_[model.coef_, model.covariate_coef_[0]]
    slopes = cox(np.column_stack([panel, KNOWN])).score(coef)
    penalties = slopes[:20] / (model.coef_ * panel.var(ddof=0))
    assert_allclose(penalties, penalties.iloc[0], rtol=1e-2)
    assert penalties.iloc[0] > 9.9
    assert_allclose(slopes[20:], 0, atol=1e-3)


def test_a_variable_that_orders_the_events_has_a_finite_coefficient():
    model = pcs.TwoStageCox(k=1).fit(X.assign(g0=np.argsort(np.argsort(TIME))), Y)
    assert np.isfinite(model.coef_).all()


def test_among_scikit_learns_tools():
    model = pcs.TwoStageCox(k="auto", rank_by="rho", shrinkage=1).fit(X, Y)
    assert {"g7", "g9"} <= set(model.get_feature_names_out())
    assert cross_val_score(pcs.TwoStageCox(k=2), X, Y, cv=3).min() > 0.7
    assert list(pcs.PCSSelector(2, shrinkage=1, n_screen=130).fit(X, Y).get_support(True)) == [7, 9]


def test_evaluate_gives_the_concordance_of_each_folds_own_model():
    curve = pcs.evaluate(X, Y, max_k=3, covariates=CLINIC, repeats=1)
    table, pairs = curve.predictions(2), []
    assert np.ptp(table.groupby("fold")["event"].sum()) <= 1
    for fold in range(5):
        test = (table["fold"] == fold).to_numpy()
        model = pcs.TwoStageCox(k=2).fit(X[~test], Y[~test], CLINIC[~test])
        assert_allclose(table["risk"][test], model.predict(X[test], CLINIC[test]), atol=1e-6)
        pairs += concordance(table["risk"][test], test)
    assert curve.to_frame()["concordance"][1] == pytest.approx(np.mean(pairs))
    assert curve.has_skill and curve.baseline < 1
    assert "pcs.TwoStageCox(k=2).fit(X, y, covariates=covariates)" in str(curve)
    assert not pcs.evaluate(X[::-1].to_numpy(), Y, max_k=3, covariates=KNOWN, repeats=1).has_skill


def test_kaplan_meier():
    want, got = sm.SurvfuncRight(TIME, EVENT), kaplan_meier(np.column_stack([EVENT, TIME]))
    assert_array_equal(got.times, want.surv_times)
    assert_allclose(got.at(got.times), want.surv_prob, atol=1e-12)


def test_from_files_to_predictions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("x.csv")
    SHEET.to_csv("y.csv")
    flags = "x.csv y.csv --time months --event status --covariate age --covariate stage"
    assert "Took 'Dead'" in run(f"screen {flags}")
    shown = run(f"evaluate {flags} --max-k 3 --repeats 1 --panel p.csv --report page.html")
    assert re.search(r"concordance is 0\.[78]", shown)
    assert "Kaplan-Meier" in Path("page.html").read_text()
    assert "log hazard ratio" in run(shown.split("fit it: pcs ")[1].splitlines()[0])
    run("predict model.json x.csv --covariates y.csv --at 6 --at 24 -o out.csv")
    model, got = pcs.TwoStageCox(k=2).fit(X, Y, CLINIC), pd.read_csv("out.csv")
    assert_allclose(got["risk"], model.predict(X, CLINIC), atol=1e-6)
    want = model.predict_survival_function(X, CLINIC, times=[6, 24])
    assert_allclose(got[["S(6)", "S(24)"]], want, atol=1e-6)
