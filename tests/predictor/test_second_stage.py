"""Calibration, a change of units, and the model file that holds no samples."""

import itertools
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import pcs_jax as pcs
from pcs_jax.report.evaluation_plots import stability_bars
from tests.cli.test_commands import run

KINDS = {
    "numbers": pcs.TwoStageRegressor,
    "two classes": pcs.TwoStageClassifier,
    "three classes": pcs.TwoStageClassifier,
    "survival": pcs.TwoStageCox,
}
each_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cohort(kind, n, seed, signal=0.6, p=200):
    """X, y and the age. The first three variables and the age predict."""
    rng = np.random.default_rng(seed)
    x, age = rng.standard_normal((n, p)), rng.standard_normal((n, 1))
    risk = signal * x[:, :3].sum(1) + age[:, 0]
    if kind == "survival":
        death, lost = rng.exponential(np.exp(-risk)), rng.exponential(3, n)
        return (
            x,
            np.rec.fromarrays([death < lost, np.minimum(death, lost)], names="event,time"),
            age,
        )
    y = risk + rng.standard_normal(n)
    cuts = {"two classes": [0], "three classes": [-0.7, 0.7]}.get(kind)
    return x, y if cuts is None else np.digitize(y, cuts), age


def estimator(kind, **options):
    return KINDS[kind](**{"k": 10, "shrinkage": 1, "rank_by": "rho"} | options)


def metric(model, name, x, y, age):
    return pcs.validate(model, x, y, age).to_frame().set_index("metric")["estimate"][name]


def write(name, x, y, first=0):
    ids = pd.Index([f"s{i}" for i in range(first, first + len(x))], name="id")
    pd.DataFrame(x, ids).add_prefix("g").to_csv(f"{name}_x.csv")
    pd.DataFrame({"y": y}, ids).to_csv(f"{name}_y.csv")


@each_kind
@pytest.mark.filterwarnings("ignore:The calibration factor is 0")  # of the first stage alone
@pytest.mark.slow
def test_a_second_stage_brings_the_slope_to_one(kind):
    slopes, (x, y, _) = {False: [], True: []}, cohort(kind, 600, 99, 0.8)
    for calibrate, seed in itertools.product(slopes, range(3)):
        model = estimator(kind, k=30, calibrate=calibrate).fit(*cohort(kind, 120, seed, 0.8)[:2])
        model.extend(*cohort(kind, 80, 10 + seed, 0.8)[:2])
        slopes[calibrate].append(metric(model, "calibration_slope", x, y, None))
    plain, calibrated = (abs(np.mean(each) - 1) for each in slopes.values())
    assert calibrated < 0.25
    assert plain > 0.25 or kind == "numbers"  # whose plain slope is near 1 already


def test_the_factor_of_one_stage_is_the_slope_of_its_held_out_predictions():
    x, y, _ = cohort("numbers", 70, 0, 1)
    held = pcs.evaluate(x, y, max_k=10, rank_by="rho", shrinkage=1).predictions(10)
    fold = held.groupby(["repeat", "fold"])["observed"]
    null = (y.sum() - fold.transform("sum")) / (len(y) - fold.transform("size"))
    added = held["predicted"] - null
    want = added @ (held["observed"] - null) / (added @ added)
    model = estimator("numbers", calibrate=True).fit(x, y)
    assert model.calibration_ == pytest.approx(want, abs=0.02) and want < 0.9


def test_the_factor_shrinks_the_panel_towards_the_covariates_alone():
    x, y, age = cohort("numbers", 70, 0)
    plain, shrunk = (estimator("numbers", calibrate=each).fit(x, y, age) for each in (False, True))
    null = np.polyval(np.polyfit(age[:, 0], y, 1), age[:, 0])
    want = null + shrunk.calibration_ * (plain.predict(x, age) - null)
    assert_allclose(shrunk.predict(x, age), want)
    assert plain.calibration_ == 1


@pytest.mark.filterwarnings("ignore:The (calibration factor is 0|samples of X fall|Samples)")
@pytest.mark.filterwarnings("ignore:.*near-duplicates")
def test_copies_of_a_sample_do_not_vouch_for_each_other():
    x, y, _ = cohort("numbers", 44, 0, signal=0)
    rows, factors = np.repeat(np.arange(30, 44), 8), {}
    for name, groups in ("apart", None), ("together", rows):
        model = estimator("numbers", calibrate=True).fit(x[:30], y[:30])
        factors[name] = model.extend(x[rows], y[rows], groups=groups).calibration_
    assert factors["together"] < 0.4 < 0.7 < factors["apart"]


def test_what_cannot_be_calibrated_is_refused():
    x, y, _ = cohort("numbers", 40, 0)
    with pytest.raises(pcs.InputError, match="built-in"):
        estimator("numbers", estimator=Ridge(), calibrate=True).fit(x, y)
    model = estimator("numbers").fit(x[:35], y[:35]).set_params(calibrate=True)
    with pytest.raises(pcs.InputError, match="needs 10 samples"):
        model.extend(x[35:], y[35:])


def test_the_command_that_evaluate_suggests_calibrates_as_python_does():
    x, y, _ = cohort("numbers", 60, 3, 1)
    write("first", x, y)
    said = run("evaluate first_x.csv first_y.csv --max-k 8 --panel panel.csv")
    command = re.search(r"fit it: pcs (.*)", said)[1]
    assert "--calibrate" in command and "calibrate=True" in said
    assert "too extreme" in run(command.replace("--calibrate", ""))
    assert "too extreme" not in run(command)
    loaded = pcs.load_model("model.json")
    same = pcs.TwoStageRegressor(**loaded.get_params() | {"rank_by": "predictive"}).fit(x, y)
    assert loaded.calibration_ == same.calibration_ < 1
    assert_allclose(loaded.coef_, same.coef_)


@each_kind
@pytest.mark.parametrize(("units", "scale"), [("new", 40), ("reversed", -3)])
def test_a_second_stage_in_other_units_does_as_well_as_one_in_the_same(kind, units, scale):
    first, (x, y, age), (new, *rest) = (cohort(kind, n, n, 1) for n in (80, 60, 500))
    name = {"numbers": "r2", "survival": "concordance"}.get(kind, "auc")
    same = estimator(kind, k=3).fit(*first).extend(x, y, age)
    with pytest.warns(pcs.PCSWarning, match="another scale.*units='new'"):
        estimator(kind, k=3).fit(*first).extend(25 + scale * x, y, age)
    moved = estimator(kind, k=3).fit(*first).extend(25 + scale * x, y, age, units=units)
    want = metric(same, name, new, *rest)
    assert metric(moved, name, 25 + scale * new, *rest) == pytest.approx(want, abs=0.02)
    wrong = "reversed" if units == "new" else "new"
    with pytest.warns(pcs.PCSWarning, match=f"opposite way.*units='{units}'"):
        estimator(kind, k=3).fit(*first).extend(25 + scale * x, y, age, units=wrong)


def test_another_mix_of_classes_is_not_taken_for_a_change_of_units():
    rng = np.random.default_rng(0)
    y = np.r_[np.arange(400) % 2, np.arange(400) % 10 == 0]
    x = rng.standard_normal((800, 2)) + 2 * y[:, None]
    model = pcs.TwoStageClassifier(2, shrinkage=1).fit(x[:400], y[:400])
    pcs.save_model(model.extend(5 + 10 * x[400:], y[400:], units="new"), "m.json")
    converted = np.array(json.loads(Path("m.json").read_text())["model"]["x"])[:400]
    assert_allclose((converted - 5) / 10, x[:400], atol=0.35)
    with pytest.raises(pcs.InputError, match="at least 10 values"):
        model.extend(x[:4], y[:4], units="new")


def test_units_on_the_command_line():
    (x, y, _), (later, theirs, _) = cohort("numbers", 60, 0, 1), cohort("numbers", 30, 1, 1)
    write("first", x, y)
    write("later", 30 - later[:, :3], theirs, first=60)
    Path("panel.txt").write_text("g0\ng1\ng2\n")
    fit = "fit panel.txt first_x.csv first_y.csv later_x.csv later_y.csv -o m.json"
    assert "--units new" in run(fit)
    assert "Warning" not in run(f"{fit} --units reversed")
    same = (
        estimator("numbers", k=3)
        .fit(x[:, :3], y)
        .extend(30 - later[:, :3], theirs, units="reversed")
    )
    assert_allclose(pcs.load_model("m.json").coef_, same.coef_)


@each_kind
def test_a_published_model_predicts_the_same_and_holds_no_sample(kind):
    (x, y, age), (new, theirs, their_age) = cohort(kind, 80, 0, 1), cohort(kind, 200, 1, 1)
    x[:, 0] += 3 * age[:, 0]  # so that the age fills it
    new[:, 0] += 3 * their_age[:, 0]
    model = estimator(kind, k=3, calibrate=True).fit(x, y, age)
    pcs.save_model(model, "m.json", samples=False)
    numbers = np.array(re.findall(r"-?\d+\.\d+", Path("m.json").read_text()), float)
    private = np.c_[x[:, model.get_support()], age, y if kind == "numbers" else age]
    assert not np.isin(private, numbers).any()

    published = pcs.load_model("m.json")
    assert (published.n_samples_, published.calibration_) == (80, model.calibration_)
    results = (pcs.validate(each, new, theirs, their_age) for each in (model, published))
    pd.testing.assert_frame_equal(*(result.to_frame() for result in results))
    new[0, 0] = np.nan
    with pytest.warns(pcs.PCSWarning, match="Filled 1 missing"):
        assert_array_equal(published.predict(new, their_age), model.predict(new, their_age))
    if kind == "survival":
        curves = (each.predict_survival_function(x, age) for each in (model, published))
        pd.testing.assert_frame_equal(*curves)
    with pytest.warns(pcs.PCSWarning, match="another scale"):
        published.predict(100 * x, age)
    with pytest.raises(pcs.InputError, match="saved without its samples"):
        published.extend(x, y, age)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no modes")
def test_saving_over_a_file_keeps_its_permissions():
    Path("m.json").touch(0o600)
    pcs.save_model(estimator("numbers").fit(*cohort("numbers", 40, 0)), "m.json")
    assert Path("m.json").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("chooser", ["screen --top-k 5 -o", "evaluate --max-k 3 --panel"])
def test_samples_that_chose_the_panel_are_suspected(chooser):
    x, y, _ = cohort("numbers", 80, 0, signal=0)
    write("all", x, y)
    write("train", x[:50], y[:50])
    write("test", x[50:], y[50:], first=50)
    command, flags = chooser.split(" ", 1)
    for screened, is_suspected in ("all", True), ("train", False):
        run(f"{command} {screened}_x.csv {screened}_y.csv {flags} panel.csv")
        run("fit panel.csv train_x.csv train_y.csv -o m.json --no-samples")
        said = run("validate m.json test_x.csv test_y.csv")
        assert ("chosen with 30 samples besides" in said) == is_suspected


def test_predict_calls_from_the_threshold_that_was_validated():
    x, y, _ = cohort("two classes", 200, 0)
    write("study", x, np.array(["control", "ill"])[y])
    Path("panel.txt").write_text("g0\ng1\n")
    run("fit panel.txt study_x.csv study_y.csv -o m.json")
    run("predict m.json study_x.csv --threshold 0.3 -o called.csv")
    called = pd.read_csv("called.csv")
    assert_array_equal(called["y"] == "ill", called["P(ill)"] >= 0.3)
    assert called["P(ill)"].between(0.3, 0.5).any()


@pytest.mark.parametrize("kind", ["two classes", "survival"])
def test_too_few_events_for_the_terms_give_no_pvalues(kind):
    model = estimator(kind, k=14).fit(*cohort(kind, 300, 0, p=14)[:2])
    with pytest.warns(pcs.PCSWarning, match="too few for 14 terms"):
        few = pcs.validate(model, *cohort(kind, 80, 1, p=14)[:2]).coefficients
    assert few[["low", "high", "pvalue"]].isna().all(axis=None)
    assert pcs.validate(model, *cohort(kind, 200, 1, p=14)[:2]).coefficients.notna().all(axis=None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The interval of rmse")
@pytest.mark.parametrize(("skewed", "n"), [(True, 40), (True, 200), (False, 20)])
def test_the_interval_of_rmse_holds_or_is_left_out(skewed, n):
    rng = np.random.default_rng(0)

    def draw(size):
        x, noise = rng.standard_normal((size, 2)), rng.standard_normal(size)
        return x, x[:, 0] + (np.exp(noise) if skewed else noise)

    model, (x, y) = estimator("numbers", k=2).fit(*draw(400)), draw(10**6)
    truth = np.sqrt(np.mean(np.square(y - model.predict(x))))
    ends = np.array(
        [pcs.validate(model, *draw(n)).to_frame().iloc[1, 2:] for _ in range(100)], float
    )
    assert ((truth < ends[:, 0]) | (ends[:, 1] < truth)).mean() <= 0.07
    assert skewed or np.isnan(ends).mean() < 0.1


def test_the_stability_plot_has_the_whole_panel():
    x = np.random.default_rng(0).standard_normal((200, 300))
    evaluation = pcs.evaluate(x, x[:, :30].sum(1), max_k=35, repeats=1)
    assert evaluation.k > 25
    assert set(evaluation.panel()["variable"]) <= set(stability_bars(evaluation)["variable"])
