"""Cross-validation, the ridge, and k="auto"."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import LeaveOneOut, PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline

import pcs_jax as pcs
from tests.cli.test_commands import run
from tests.reference import study


def planted(n=60):
    x, noise = study(n=n, p=200)
    return x, x[:, :3] @ [3, -2, 2] + 0.5 * noise[:, 0]


def test_it_equals_scikit_learns_cross_validation_of_the_whole_procedure():
    (x, y), steps = planted(), []
    curve = pcs.evaluate(x, y, max_k=8, repeats=1, progress=lambda _, done: steps.append(done))
    folds = curve.predictions()["fold"].to_numpy()
    guesses = np.array([y[folds != fold].mean() for fold in folds])
    for k in 1, 6:
        whole = make_pipeline(pcs.PCSSelector(k, rank_by="predictive"), LinearRegression())
        want = cross_val_predict(whole, x, y, cv=PredefinedSplit(folds))
        assert_allclose(curve.predictions(k)["predicted"], want)
        error = metrics.mean_squared_error(y, want) / metrics.mean_squared_error(y, guesses)
        assert curve.to_frame()["error"][k - 1] == pytest.approx(error)
    assert list(curve.to_frame()["k"]) == [1, 2, 3, 4, 5, 6, 7, 8]
    assert (curve.k, curve.has_skill) == (3, True)
    assert curve.stability().to_dict("list") == {"variable": [0, 1, 2], "chosen": [1, 1, 1]}
    assert steps == sorted(steps)
    assert steps[-1] == 1


def test_its_standard_error_widens_that_of_a_bootstrap_over_samples():
    x, y = planted(n=100)
    curve = pcs.evaluate(x, y, max_k=2, repeats=1)
    losses = (curve.predictions(2)["predicted"].to_numpy() - y) ** 2
    draws = np.random.default_rng(0).integers(100, size=(4000, 100))
    ratios = losses[draws].sum(1) / ((y - y.mean()) ** 2)[draws].sum(1)
    assert curve.to_frame()["se"][1] == pytest.approx(2.5 * ratios.std(), rel=0.1)


def test_pure_noise_shows_no_skill():
    curves = [pcs.evaluate(*study(n=40, seed=seed), max_k=5, repeats=1) for seed in range(5)]
    assert not any(curve.has_skill for curve in curves)
    assert np.mean([curve.to_frame()["error"] for curve in curves]) > 1


@pytest.mark.parametrize(("n", "verdict"), [(40, "too few samples to tell"), (400, "No skill")])
def test_a_summary_without_skill_speaks_of_one_size(n, verdict):
    curve = pcs.evaluate(*study(n=n), max_k=5, repeats=1)
    answer = "\n".join(curve._answer())
    assert verdict in answer
    assert re.findall(r"(?:panel of |k ?= ?)(\d+)", answer) == [str(curve.k)] * 2


def test_repeated_subjects_leak_unless_they_are_grouped():
    subjects = np.repeat(np.arange(15), 4)
    x, y = (values[subjects] for values in study(n=15, p=200))
    x += 0.3 * study(n=60, p=200, seed=1)[0]
    with pytest.warns(pcs.PCSWarning, match="different folds.*groups .* in place of kinship"):
        pcs.evaluate(x, y, max_k=2, repeats=1, kinship="estimate")
    with pytest.warns(pcs.PCSWarning, match="different folds"):
        pcs.evaluate(x, y, max_k=2, repeats=1, groups=np.arange(60) % 15)
    with pytest.warns(pcs.PCSWarning, match="held-out errors are too small"):
        assert pcs.evaluate(x, y, max_k=8, repeats=1).has_skill
    curve = pcs.evaluate(x, y, max_k=8, repeats=1, groups=subjects, n_screen=40)
    assert not curve.has_skill
    assert (curve.predictions().groupby(subjects)["fold"].nunique() == 1).all()


def test_classes_are_stratified_and_get_accuracy_and_auc():
    x, y = planted()
    labels = np.where(y > np.quantile(y, 2 / 3), "high", "low")
    curve = pcs.evaluate(x, labels, max_k=3, repeats=1)
    table, at = curve.predictions(2), curve.to_frame().iloc[1]
    assert_array_equal(pd.crosstab(table["fold"], table["observed"]), [[4, 8]] * 5)
    assert at["accuracy"] == metrics.accuracy_score(labels, table["predicted"])
    assert at["auc"] == pytest.approx(metrics.roc_auc_score(labels == "high", table["P(high)"]))
    numbered = pcs.evaluate(x, (labels == "low").astype(int), max_k=3, repeats=1)
    assert_allclose(numbered.to_frame(), curve.to_frame())
    assert "Took the 2 different integers of Y for classes" in str(numbered)
    assert "integers" not in str(curve)


def test_a_panel_is_not_credited_with_the_skill_of_its_covariates():
    x, noise = study(n=60, p=200)
    batch = np.array(["a", "b"])[np.arange(60) % 2]
    x[:, :50] += 2 * (batch == "b")[:, None]
    y = 4 * (batch == "b") + noise[:, 0]
    assert pcs.evaluate(x, y, max_k=3, repeats=1).has_skill
    curve = pcs.evaluate(x, y, max_k=3, repeats=1, covariates=batch)
    assert "No skill: no panel predicts clearly better than the covariates alone" in str(curve)
    folds = PredefinedSplit(curve.predictions()["fold"])
    alone, guesses = (
        cross_val_predict(LinearRegression(), own[:, None], y, cv=folds)
        for own in (batch == "b", np.zeros(60))
    )
    assert curve.baseline == pytest.approx(np.sum((y - alone) ** 2) / np.sum((y - guesses) ** 2))
    assert pcs.evaluate(x, y + 2 * x[:, 99], max_k=3, repeats=1, covariates=batch).has_skill


@pytest.mark.parametrize("classes", [False, True])
def test_the_call_in_the_summary_fits_the_model_that_was_evaluated(classes):
    (x, y), age = planted(), np.sin(np.arange(60))
    y = np.where(y + age > 0, "up", "down") if classes else y + age
    curve = pcs.evaluate(x, y, max_k=3, repeats=1, covariates=age, use_scales=False)
    call, table = re.search(r"pcs\.TwoStage.*", str(curve))[0], curve.predictions()
    test = table["fold"].to_numpy() == 0
    model = eval(call, {"pcs": pcs, "X": x[~test], "y": y[~test], "covariates": age[~test]})
    got = (
        model.predict_proba(x[test], age[test])[:, 1]
        if classes
        else model.predict(x[test], age[test])
    )
    assert_allclose(got, table["P(up)" if classes else "predicted"][test], atol=1e-5)


def test_a_class_of_one_is_named_and_left_out_of_the_auc():
    x, y = planted()
    labels = np.where(y > 0, "up", "down").astype(object)
    labels[0] = "stray"
    with pytest.warns(pcs.PCSWarning, match="Class 'stray' has a single sample"):
        curve = pcs.evaluate(x, labels, max_k=2, repeats=1)
    table = curve.predictions(2)
    areas = [metrics.roc_auc_score(labels == own, table[f"P({own})"]) for own in ("up", "down")]
    assert curve.to_frame()["auc"][1] == pytest.approx(np.mean(areas))


def test_zeros_and_ones_in_a_file_get_a_note(tmp_path):
    x, y = planted()
    pd.DataFrame(x[:, :9]).add_prefix("g").assign(ill=1 * (y > 0)).to_csv(
        file := tmp_path / "a.csv"
    )
    assert "--categorical ill" in str(pcs.evaluate(file, response="ill", max_k=1, repeats=1))
    (tmp_path / "panel.txt").write_text("g0")
    assert "--categorical ill" in run(
        f"fit {tmp_path}/panel.txt {file} --response ill -o {file}.json"
    )


def test_idle_options_and_a_useless_auto_are_pointed_out():
    x, y = study(n=40, p=100)
    with pytest.warns(pcs.PCSWarning, match="shrinkage has no effect.*'predictive'"):
        pcs.evaluate(x, y, max_k=1, repeats=1, shrinkage=0.5)
    with pytest.warns(pcs.PCSWarning, match="use_scales has no effect.*'rho'"):
        pcs.PCSSelector(use_scales=False).fit(x, y)
    with pytest.warns(pcs.PCSWarning, match="k='auto' found no skill"):
        pcs.PCSSelector("auto").fit(x, y)


def test_n_screen_limits_the_choice_and_not_the_fit():
    x, y = planted()
    few, every = (pcs.evaluate(x, y, 3, n_screen, repeats=1).to_frame() for n_screen in (8, 60))
    assert few["error"][2] > 0.5 > 0.1 > every["error"][2]


def test_the_estimators_choose_k():
    x, y = planted()
    model = pcs.TwoStageRegressor(k="auto", rank_by="predictive").fit(x, y)
    assert list(model.get_support(indices=True)) == [0, 1, 2]
    assert model.selector_.evaluation_.k == 3
    assert pcs.PCSSelector("auto", rank_by="predictive").fit_transform(x, y).shape == (60, 3)


def test_the_ridge_has_the_least_leave_one_out_error_and_can_be_stored(tmp_path):
    x, y = planted(n=200)
    x, y = x[:, :18], y + 3 * x[:, 99]
    model = pcs.TwoStageRegressor(18, estimator="ridge").fit(x[:20], y[:20])
    z = (x[:20] - x[:20].mean(0)) / x[:20].std(0)

    def error(penalty):
        left_out = cross_val_predict(Ridge(penalty), z, y[:20], cv=LeaveOneOut())
        return metrics.mean_squared_error(y[:20], left_out)

    best = min(20 * np.geomspace(1e-3, 1e1, 17), key=error)
    assert_allclose(model.predict(x[:20]), Ridge(best).fit(z, y[:20]).predict(z))
    assert model.score(x, y) > pcs.TwoStageRegressor(18).fit(x[:20], y[:20]).score(x, y)
    pcs.save_model(model, tmp_path / "m.json")
    extended = pcs.load_model(tmp_path / "m.json").extend(x[20:], y[20:])
    assert_allclose(extended.coef_, pcs.TwoStageRegressor(18, estimator="ridge").fit(x, y).coef_)


@pytest.mark.parametrize("classes", [False, True])
def test_the_command_feeds_fit(tmp_path, monkeypatch, classes):
    monkeypatch.chdir(tmp_path)
    x, y = planted()
    table = pd.DataFrame(x).add_prefix("g").assign(y=np.where(y > 0, "up", "<b>") if classes else y)
    table.to_csv("all.csv", index=False)
    outputs = "-o k.csv --panel panel.csv --predictions held.csv --report page.html"
    shown = run(f"evaluate all.csv --response y --max-k 4 --repeats 1 {outputs}")
    assert "Suggested: a panel of" in shown
    assert (len(pd.read_csv("k.csv")), len(pd.read_csv("held.csv"))) == (4, 60)
    page = (tmp_path / "page.html").read_text()
    assert (page.count("<img"), "<b>" in page) == (6 if classes else 4, False)
    shown = run("fit panel.csv all.csv --response y -o m.json")
    assert f"{np.ravel(pcs.load_model('m.json').coef_)[0]:.5g}" in shown
    (tmp_path / "large.txt").write_text("\n".join(table.columns[:40]))
    assert "too large for 60 samples" in run("fit large.txt all.csv --response y -o m.json")
