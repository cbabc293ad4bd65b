"""Clinical tables as they are published, and fits and predictions that say what they did."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from tests.cli.test_commands import run
from tests.optional import sm

N = 120
RNG = np.random.default_rng(0)
PATIENTS = pd.Index([f"TCGA-Z{i % 7}-A{i:03}" for i in range(N)], name="PATIENT_ID")
X = pd.DataFrame(RNG.standard_normal((N, 20)), PATIENTS).add_prefix("g")
DEATH, LOST = RNG.exponential(900 * np.exp(-X["g7"])).round() + 1, RNG.integers(300, 3000, N)
DEAD, DAYS = DEATH < LOST, np.minimum(DEATH, LOST)
Y = pd.DataFrame(
    {"dead": DEAD, "days": DAYS, "status": np.where(DEAD, "case", "control")}, PATIENTS
)
OUTCOME = "--time days --event dead"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("x.csv")
    Y.to_csv("y.csv")
    Path("panel.txt").write_text("g7\n")


def coefficient(path="model.json"):
    return pcs.load_model(path).coef_.ravel()[0]


def log_hazard_ratio(rows=slice(None)):
    return sm.PHReg(DAYS[rows], X[["g7"]][rows], DEAD[rows], ties="efron").fit().params[0]


def test_a_map_links_samples_to_patients():
    samples = (PATIENTS + "-01").rename("SAMPLE_ID")
    X.set_axis(samples)[::-1].T.to_csv("genes.txt", sep="\t")
    line = f"fit panel.txt genes.txt y.csv {OUTCOME} -o model.json"
    assert "--sample-map" in run(line, 2)

    table = pd.DataFrame({"TYPE": "Primary", "PATIENT_ID": PATIENTS, "SAMPLE_ID": samples})
    unassayed = table[:9].assign(SAMPLE_ID=PATIENTS[:9] + "-11")
    for text in (
        "#Type\tPatient\tSample\n" + pd.concat([unassayed, table]).to_csv(sep="\t", index=False),
        table[["SAMPLE_ID", "PATIENT_ID"]].to_csv(index=False, header=False),
    ):
        Path("map.txt").write_text(text)
        assert f"Paired {N} samples" in run(f"{line} --sample-map map.txt")
        assert coefficient() == pytest.approx(log_hazard_ratio())
    assert f"on {N} samples" in run("validate model.json genes.txt y.csv --sample-map map.txt")

    x, y = X.set_axis(samples)[::-1], X["g7"] + 0.1 * X["g8"]
    for given in table, dict(zip(samples, PATIENTS, strict=True)), table.set_index("SAMPLE_ID"):
        assert_allclose(pcs.screen(x, y, sample_map=given).rho, pcs.screen(X, y).rho, atol=1e-9)
    model = pcs.TwoStageRegressor(k=1).fit(x, y, sample_map=table)
    assert model.score(x, y, sample_map=table) > 0.98


def test_a_map_that_does_not_settle_the_pairing_is_refused():
    samples, y = PATIENTS + "-01", X["g7"] + X["g8"]
    table = pd.DataFrame({"patient": PATIENTS, "sample": samples})
    x = X.set_axis(samples)
    twice = pd.concat([table, table[:1].assign(sample="other")])
    with pytest.raises(pcs.InputError, match="several samples of X: 'TCGA-Z0-A000-01', 'other'"):
        pcs.screen(pd.concat([x, x[1:2].set_axis(["other"])]), y, sample_map=twice)
    with pytest.raises(pcs.InputError, match="two ways that disagree"):
        pcs.screen(x, y, sample_map=table.assign(partner=PATIENTS[::-1]))
    with pytest.raises(pcs.InputError, match="does not link"):
        pcs.screen(x, y, sample_map=table.assign(patient=PATIENTS + "x"))


@pytest.mark.parametrize("code", ["'--", "[Not Available]"])
def test_the_time_may_stand_in_two_columns(code):
    days = pd.Series(DAYS, PATIENTS).astype(object)
    table = {"vital": np.where(DEAD, "Dead", "Alive"), "death": days.where(DEAD, code)}
    table["seen"] = days.where(~np.array(DEAD), [code, 5] * (N // 2))
    table["vital"] = [code, *table["vital"][1:]]
    pd.DataFrame(table).to_csv("gdc.tsv", sep="\t")
    line = "fit panel.txt x.csv gdc.tsv --event vital --time death -o model.json"
    assert "missing for every censored sample" in run(line, 2)
    assert f"'death' for {DEAD.sum()} samples" in run(f"{line} --time seen")
    assert coefficient() == pytest.approx(log_hazard_ratio(slice(1, None)))
    assert f"on {N - 1} samples" in run("validate model.json x.csv gdc.tsv")
    Path("run.toml").write_text('time = ["death", "seen"]\nevent = "vital"')
    assert "g7 " in run("screen x.csv gdc.tsv --config run.toml --shrinkage 1")


def test_the_positive_class_can_be_chosen():
    shown = run("fit panel.txt x.csv y.csv --response status -o control.json")
    assert "log odds of control" in shown and "are penalised" in shown
    assert "log odds of case" in run(
        "fit panel.txt x.csv y.csv --response status=case -o model.json"
    )
    assert coefficient() == pytest.approx(-coefficient("control.json")) and coefficient() > 0
    model, other = pcs.load_model("model.json"), pcs.load_model("control.json")
    assert_allclose(model.predict_proba(X), other.predict_proba(X)[:, ::-1])
    assert list(model.extend(X, Y["status"]).classes_) == ["control", "case"]
    row = pcs.screen(X, Y, response="status=case", top_k=1).to_frame().iloc[0]
    assert row["response"] == "status=case" and row["effect"] > 0
    assert "is never 'ill'" in run("screen x.csv y.csv --response status=ill", 2)
    assert (
        pcs.screen(X, pd.DataFrame({"a=b": DAYS, "a": DEAD}), response="a=b").responses[0] == "a=b"
    )
    assert "penalised" not in run("fit panel.txt x.csv y.csv --response days -o model.json")


def test_a_failed_assay_gets_no_prediction():
    Path("panel.txt").write_text("g7\ng8\n")
    run("fit panel.txt x.csv y.csv --response status -o model.json")
    Path("new.csv").write_text("id,g7,g8\nwhole,1,0\nfailed,NA,NA\npartial,1,NA\n")
    shown = run("predict model.json new.csv -o out.csv")
    assert re.search("'partial'.*\n.*'failed'. They get no prediction", shown)
    table = pd.read_csv("out.csv", index_col=0)
    assert list(table["missing"]) == [0, 2, 1] and list(table.count(axis=1)) == [4, 1, 4]
    assert "'failed'" in run("predict model.json new.csv --missing error", 2)
    Path("new.csv").write_text("id,g7\na,1\nb,2\n")
    assert "add it as an empty column" in run("predict model.json new.csv", 2)
    Path("new.csv").write_text("id,g7,g8\na,1,\nb,2,\n")
    assert "Wrote 2 predictions" in run("predict model.json new.csv -o out.csv")


@pytest.mark.parametrize("outcome", [OUTCOME, f"{OUTCOME} --ridge", "--response status"])
def test_a_level_with_no_event_gives_infinite_estimates(outcome):
    stage = np.resize(["Stage I", "Stage II", "Stage III"], N).astype(object)
    stage[np.flatnonzero(~DEAD)[:4]], stage[np.flatnonzero(DEAD)[0]] = "Stage 0", "Stage IV"
    stage[np.flatnonzero(~DEAD)[5]] = "Stage IV" if "status" in outcome else "Stage I"
    Y.assign(stage=stage).to_csv("y.csv")
    shown = run(f"fit panel.txt x.csv y.csv {outcome} --covariate stage -o model.json")
    assert "at the level 'Stage 0'" in shown and "spell them alike" not in shown
    assert len(re.findall(r"(?m)^stage=.* -?inf$", shown)) == 4
    assert re.search(r"(?m)^g7 +-?\d", shown)


@pytest.mark.parametrize(
    ("usual", "lone", "warns"),
    [
        *[("Stage I", "Stage II", False), ("stage iia", "stage iib", False)],
        *[("T1a", "T1b", False), ("LumA", "LumB", False), ("GradeII", "GradeIII", False)],
        *[("Stage II", "Stgae II", True), ("control", "contrl", True)],
    ],
)
def test_grades_are_not_misspellings(usual, lone, warns, recwarn):
    labels = [lone, *np.resize([usual, "other"], N - 1)]
    pcs.screen(X, X["g7"] + X["g8"], covariates=labels)
    assert any("spell them alike" in str(each.message) for each in recwarn) == warns


@pytest.mark.filterwarnings("ignore:Filled", "ignore:Every value of the panel")
def test_a_variable_that_follows_a_batch_is_not_filled_with_its_mean_in_silence():
    batch, y = np.arange(N) % 2, X["g7"] + 0.2 * X["g8"]
    x = X.assign(g7=(X["g7"] + 6 * batch).mask(np.arange(N) % 20 < 2))
    with pytest.warns(pcs.PCSWarning, match="explain most of 'g7', so the mean is a bad fill"):
        pcs.screen(x, y, covariates=batch, shrinkage=1)
    model = pcs.TwoStageRegressor(k=1).fit(X.assign(g7=X["g7"] + 6 * batch), y, batch)
    assert model.score(x, y, covariates=batch) > 0.8
    assert np.abs(model.predict(x, batch)[x["g7"].isna()]).max() < 0.5  # by the mean it is 3


def suggested_fit(evaluating):
    shown = run(f"evaluate {evaluating} --panel panel.csv")
    return shown, run(shlex.join(shlex.split(re.search("pcs (fit .*)", shown)[1])))


def test_evaluate_suggests_the_ridge_only_where_it_does_better():
    rng = np.random.default_rng(1)
    factor = rng.standard_normal((60, 1))
    np.save("x.npy", factor + 2 * rng.standard_normal((60, 300)))
    np.save("y.npy", factor[:, 0] + 0.3 * rng.standard_normal(60))
    shown, fitted = suggested_fit("x.npy y.npy")
    assert "estimator='ridge'" in shown and "Fitted a ridge" in fitted
    error = float(re.search(r"its error is (\S+) with this panel", shown)[1])
    k = int(re.search(r"a panel of (\d+)", shown)[1])
    want = pcs.evaluate("x.npy", "y.npy", estimator="ridge").to_frame()["error"][k - 1]
    assert error == pytest.approx(want, rel=0.01)
    assert "ridge" not in str(pcs.evaluate(X, X["g7"] + X["g8"] + rng.normal(0, 0.3, N)))


def test_evaluate_suggests_no_size_that_fit_calls_too_large():
    rng, classes = np.random.default_rng(0), np.arange(36) % 4
    np.save("x.npy", 2 * rng.standard_normal((4, 200))[classes] + rng.standard_normal((36, 200)))
    pd.DataFrame({"kind": np.array([*"abcd"])[classes]}).to_csv("y.csv")
    shown, fitted = suggested_fit("x.npy y.csv -o errors.csv")
    assert pd.read_csv("errors.csv").set_index("k")["error"].idxmin() > 12
    assert "Suggested" in shown and "too large" not in fitted


def test_scikit_survivals_scorer_gets_a_function_for_each_sample():
    """Its scorer calls each curve at the times. It is no dependency, so this stands in for it."""
    scorer = {"__name__": "sksurv.metrics"}
    exec("def _do_predict(model, x): return model.predict_survival_function(x)", scorer)
    model, x = pcs.TwoStageCox(k=2).fit(X, Y[["dead", "days"]].to_records(index=False)), X[:5]
    got = [curve([100, 900]) for curve in scorer["_do_predict"](model, x)]
    assert_allclose(got, model.predict_survival_function(x, times=[100, 900]))
    assert isinstance(model.predict_survival_function(x), pd.DataFrame)
