"""Independent signals, against brute force and against screens that are given the picks."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import pcs_jax as pcs
from tests import reference
from tests.cases import some_slow
from tests.cli.test_commands import run
from tests.optional import sm
from tests.selection.test_leads import linked

pytestmark = pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
N, CAGES = 90, np.arange(90) // 3


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def crowded(seed=0, q=1, p=150):
    """Variables 0 to 2 matter. 3 is a blend of them that is picked first, and 4 nearly copies 0."""
    rng = np.random.default_rng(seed)
    x, y, covariates = (rng.standard_normal((N, size)) for size in (p, q, 2))
    x[:, 5:] += rng.standard_normal((N, 1))
    x[:, 3], x[:, 4] = x[:, :3].sum(1) + 1.8 * x[:, 3], x[:, 0] + 0.4 * x[:, 4]
    y[:, :2] += x[:, :3].sum(1, keepdims=True) * 4
    return x, y + covariates[:, :1], covariates


def familywise(nominal, p, q):
    return -np.expm1(-p * stats.binom.sf(0, q, nominal))


@pytest.mark.usefixtures("precision")
@pytest.mark.parametrize(("seed", "q"), some_slow([(s, 1 + s % 3) for s in range(9)], quick=3))
def test_picks_and_figures_are_those_of_brute_force(seed, q):
    x, y, covariates = crowded(seed, q)
    result = pcs.screen(x, y, stepwise=True, covariates=covariates)
    picks = reference.stepwise(x, y, covariates, lambda p, k: familywise(p, 150 - k, q) <= 0.05)
    assert list(result.selected) == picks and len(picks) >= 3
    for row in result.to_frame().itertuples():
        others = np.column_stack([covariates, x[:, [j for j in picks if j != row.variable]]])
        p, effect, se = min(reference.partial_test(x[:, row.variable], v, others) for v in y.T)
        assert_allclose([row.effect, row.se], [effect, se], rtol=1e-6)
        assert_allclose(row.pvalue, familywise(p, 151 - len(picks), q), rtol=1e-3)
    rest = pcs.screen(x, y, shrinkage=1, covariates=np.column_stack([covariates, x[:, picks]]))
    assert_allclose(np.delete(result.pvalue, picks), np.delete(rest.pvalue, picks), atol=1e-4)
    assert_allclose(result.pvalue[picks], result.to_frame()["pvalue"])


def test_a_pick_that_later_ones_explain_is_dropped():
    x, y, covariates = crowded()
    assert pcs.screen(x, y, shrinkage=1, covariates=covariates).selected[0] == 3
    assert sorted(pcs.screen(x, y, stepwise=True, covariates=covariates).selected) == [0, 1, 2]


@pytest.mark.parametrize(
    ("name", "picks"),
    [("riboflavin", "YXLD_at YOAB_at ARGF_at YHDZ_at"), ("golub", "M27891_at L05148_at")],
)
def test_real_signals(data, name, picks):
    with np.load(data / "sets" / f"{name}.npz") as study:
        selected = pcs.screen(study["X"], study["Y"], stepwise=True).selected
        assert " ".join(study["variables"][selected]) == picks


def options_for(case):
    x, y, covariates = crowded(q=3)
    one, gaps = y[:, 0], np.random.default_rng(0).random(x.shape) < 0.04
    in_cages = np.sin(CAGES) * 2
    return {
        "classes": {"Y": np.where(x[:, 1] + x[:, 2] > 0, "a", "b")},
        "joint": {"Y": y, "statistic": "joint"},
        "delta": {"Y": y, "delta": 2},
        "incomplete": {"Y": np.where(gaps[:, :3], np.nan, y), "X": np.where(gaps, np.nan, x)},
        "rank": {"Y": np.exp(one), "transform": "rank"},
        "groups": {"Y": one + in_cages, "groups": CAGES},
        "between groups": {
            "Y": (3 * x[:, 1] + x[:, 2] + y[:, 2] / 3)[CAGES],
            "X": x[CAGES],
            "groups": CAGES,
        },
        "kinship": {"Y": one + in_cages, "kinship": np.equal.outer(CAGES, CAGES) + np.eye(N)},
        "unequal": {"Y": one, "equal_var": False},
        "survival": {"time": np.exp(-one), "event": np.arange(N) % 5 > 0},
    }[case] | {"covariates": covariates}, x


CASES = [
    "classes",
    "joint",
    "delta",
    "incomplete",
    "rank",
    "groups",
    "kinship",
    "unequal",
    "survival",
]


@pytest.mark.parametrize("case", [*CASES, "between groups"])
def test_each_row_is_that_of_a_screen_given_the_other_signals(case):
    options, x = options_for(case)
    options = {"X": x} | options
    table = pcs.screen(**options, stepwise=True).to_frame()
    filled = pd.DataFrame(options["X"]).pipe(lambda frame: frame.fillna(frame.mean()))
    assert len(table) >= 2
    for row in table.itertuples():
        others = filled[table["variable"].drop(row.Index)]
        known = np.column_stack([options["covariates"], others])
        given = options | {"covariates": known}
        if (lacks_one := pd.DataFrame(options["X"])[others.columns].isna().any(axis=1)).any():
            given["Y"] = pd.DataFrame(options["Y"]).mask(lacks_one, axis=0).to_numpy()
        want = pcs.screen(**given, shrinkage=1).to_frame(True)
        # That screen drops those samples, and so states its scores in fewer dimensions.
        for name in ["effect", "se"] + ([] if lacks_one.any() else ["rho", "log10_pvalue", "h"]):
            assert_allclose(getattr(row, name), want[name][row.variable], rtol=1e-6, err_msg=name)


def test_survival_effects_are_those_of_one_cox_model():
    options, x = options_for("survival")
    table = pcs.screen(x, **options, stepwise=True).to_frame()
    columns = np.column_stack([x[:, table["variable"]], options["covariates"]])
    want = sm.PHReg(options["time"], columns, options["event"], ties="efron").fit()
    assert_allclose(table[["effect", "se"]].T, [want.params[:-2], want.bse[:-2]], rtol=1e-4)


def test_permutations_an_estimated_kinship_and_min_count():
    x, y, _ = crowded()
    permuted = pcs.screen(x, y, stepwise=True, permutations=199)
    assert sorted(permuted.selected) == [0, 1, 2] and (permuted.pvalue[:3] == 1 / 200).all()
    assert {0, 1, 2} <= set(
        pcs.screen(*crowded(p=3000)[:2], stepwise=True, kinship="estimate").selected
    )
    x[:, 9] = np.arange(N) < 3
    y += 80 * x[:, 9:10]
    assert 9 in pcs.screen(x, y, stepwise=True).selected
    assert 9 not in pcs.screen(x, y, stepwise=True, min_count=4).selected


@pytest.mark.usefixtures("float32", "kernels")
def test_the_same_however_x_arrives():
    x, y, _ = crowded(p=3000)
    want = pcs.screen(x, y, stepwise=True).to_frame()
    np.save("x.npy", x.astype("f4"))
    for given in "x.npy", sparse.csc_matrix(x):
        got = pcs.screen(given, y, stepwise=True, memory="1MB").to_frame()
        pd.testing.assert_frame_equal(got, want, rtol=1e-3, check_dtype=False)


@pytest.mark.usefixtures("precision")
def test_picks_may_leave_nothing():
    x, y, _ = crowded()
    exact = 3 * x[:, 1] + x[:, 2]
    assert list(pcs.screen(x, exact, stepwise=True).selected) == [1, 2]
    assert {0, 1, 2} <= set(pcs.screen(x, np.c_[exact, y], stepwise=True).selected)
    for statistic in "degree", "joint":  # the blend is picked first, and then adds nothing
        result = pcs.screen(x, x[:, :3].sum(1), stepwise=True, statistic=statistic)
        assert sorted(result.selected) == [0, 1, 2]
    every = pcs.screen(x[:, :3], y, stepwise=True)
    assert len(every.to_frame()) == 3 and "3 independent signals" in str(every)
    pcs.write_report(every, "page.html")
    assert list(pcs.screen(x[:, [1, 1, 2, 2]], y, stepwise=True).to_frame(True)["selected"]) == [
        1,
        0,
        1,
        0,
    ]


def test_a_meeting_of_two_outliers_is_no_signal():
    x, y = reference.study(N)
    x[5, 1], y[5] = 12, 12
    assert list(pcs.screen(x, y, shrinkage=1).selected) == [1]
    with pytest.warns(pcs.PCSWarning, match="Stopped without adding '1'.*transform='rank'"):
        result = pcs.screen(x, y, stepwise=True)
    assert not len(result.selected) and "Found no signal" in str(result)


def test_it_stops_before_half_of_the_degrees_of_freedom():
    x = np.random.default_rng(0).standard_normal((21, 30))
    y = x[:, :15] @ 0.3 ** np.arange(15) * 1e-3
    result = pcs.screen(x, y, stepwise=True)
    assert len(result.selected) == 9 and "half of the 20 degrees" in " ".join(result.notes)
    table = pcs.leads(x, y, permutations=0, stepwise=True)
    assert len(table) == 9 and "half of the degrees" in " ".join(table.attrs["notes"])


@pytest.mark.parametrize("job", [pcs.screen, pcs.leads])
def test_shapes_are_checked_at_a_later_step(job):
    rng = np.random.default_rng(1)
    x, y = (rng.random((N, 400)) < 0.03) * 1.0, 0.1 * rng.standard_normal(N)
    x[:, 0], x[:, 1], y[5] = rng.standard_normal(N), np.arange(N) == 5, 1
    y += 5 * x[:, 0]
    job(x, y, shrinkage=1, permutations=0)
    with pytest.warns(pcs.PCSWarning, match="variables such as [^a]*'1'.*permutations=999"):
        job(x, y, stepwise=True, permutations=0)


@pytest.mark.parametrize(
    "options",
    [
        {"shrinkage": 0.5},
        {"top_k": 3},
        {"rank_by": "refined"},
        {"error_rate": "fdr"},
        {"search": "faiss"},
    ],
)
def test_what_it_cannot_be_combined_with(options):
    with pytest.raises(pcs.InputError, match=f"stepwise.*{next(iter(options))}"):
        pcs.screen(*crowded()[:2], stepwise=True, **options)


def test_the_default_points_here_with_a_command_that_runs():
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((N, 1))
    x = (
        pd.DataFrame(shared + 0.5 * rng.standard_normal((N, 900)))
        .add_prefix("g")
        .add_prefix("s", axis=0)
    )
    x.to_csv("my genes.csv")
    y = pd.DataFrame({"size": shared[:, 0] + rng.standard_normal(N), "age": rng.random(N)}, x.index)
    y.to_csv("y.csv")
    said = run("screen 'my genes.csv' y.csv --response size --covariate age --shrinkage 0.01")
    assert "No variable is significant" in said and "far below 1, because" in said
    command = re.search("in place of shrinkage: pcs (.*)", said)[1]
    assert shlex.split(command)[-5:] == ["--response", "size", "--covariate", "age", "--stepwise"]
    said = run(f"{command} --report page.html -o hits.csv")
    assert "1 independent signal" in said and "stands for its close correlates" in said
    pick = pd.read_csv("hits.csv")["variable"].item()
    left = x - np.c_[np.ones(N), y["age"]] @ np.linalg.lstsq(np.c_[np.ones(N), y["age"]], x)[0]
    name, r = re.search(r"<td>(g\d+) \(([+.\d]+)\)", Path("page.html").read_text()).groups()
    assert name != pick and float(r) == pytest.approx(left[pick].corr(left[name]), abs=0.006)
    assert "--shrinkage 1 in place of" in run(f"{command} --edges pairs.csv", code=2)
    assert "stepwise=True (--stepwise)" in str(pcs.screen(x, y["age"]))


def cis_study(q=12):
    """Gene j has j % 4 causal variants, all in its window."""
    rng = np.random.default_rng(3)
    x, y = linked(200, 40 * q, rng), rng.standard_normal((200, q))
    for j in range(q):
        y[:, j] += x[:, 40 * j + np.array([20, 5, 24])[: j % 4]].sum(1)
    places = {
        "window": 25,
        "variable_positions": pd.DataFrame({"chr": "1", "pos": 1 + np.arange(40 * q)}).rename_axis(
            "id"
        ),
        "response_positions": pd.DataFrame({"chr": "1", "pos": 21 + 40 * np.arange(q)}).rename_axis(
            "id"
        ),
    }
    return x, y, places, rng


@pytest.mark.usefixtures("precision", "kernels")
@pytest.mark.parametrize("missing", [0, 0.15])
def test_leads_against_brute_force(missing):
    x, y, places, rng = cis_study()
    y[rng.random(y.shape) < missing * (np.arange(12) % 3 > 0)] = np.nan
    options = {"covariates": rng.standard_normal((200, 2)), "permutations": 0, **places}
    first, table = (
        pcs.leads(x, y, shrinkage=1, **options),
        pcs.leads(x, y, stepwise=True, **options),
    )
    assert list(table.drop(columns="signal")) == list(first) and table["signal"].max() == 3
    assert table["response"].is_monotonic_increasing
    level = 0.05 * np.mean(first["qvalue"] <= 0.05)
    for j, rows in table.groupby("response"):
        assert list(rows["signal"]) == list(range(1, len(rows) + 1))
        assert (rows["qvalue"] == first["qvalue"][j]).all()
        if len(rows) == 1:
            pd.testing.assert_series_equal(
                rows.iloc[0].drop("signal"), first.iloc[j], check_names=False
            )
        if first["qvalue"][j] > 0.05:
            continue
        window = np.flatnonzero(np.abs(np.arange(x.shape[1]) - 20 - 40 * j) <= 25)
        picks = reference.stepwise(
            x[:, window],
            y[:, j],
            options["covariates"],
            lambda p, _, w=window: -np.expm1(-len(w) * p) <= level,
        )
        assert list(rows["variable"]) == list(window[picks])
        for row in rows.itertuples():
            others = np.c_[
                options["covariates"], x[:, rows["variable"].drop(row.Index).astype(int)]
            ]
            want = reference.partial_test(x[:, row.variable], y[:, j], others)
            assert_allclose([row.nominal_pvalue, row.effect, row.se], want, rtol=1e-6)


def test_leads_drop_a_pick_that_later_ones_explain():
    x, y, _ = crowded(q=2)
    assert list(pcs.leads(x, y, shrinkage=1)["variable"]) == [3, 3]
    table = pcs.leads(x, y, stepwise=True)
    assert table.groupby("response")["variable"].apply(set).tolist() == [{0, 1, 2}] * 2


@pytest.mark.parametrize("related", ["groups", "kinship", "neither"])
@pytest.mark.slow
def test_leads_find_the_planted_signals_by_permutations(related):
    x, y, places, rng = cis_study(q=40)
    cages = np.arange(200) // 4
    y += rng.standard_normal((50, 40))[cages] * 0.7 * (related != "neither")
    x[rng.random(x.shape) < 0.01] = np.nan
    given = {
        "groups": {"groups": cages},
        "kinship": {"kinship": np.equal.outer(cages, cages) * 1.0},
    }
    table = pcs.leads(x, y, stepwise=True, **places, **given.get(related, {}))
    counts = (table["qvalue"] <= 0.05).groupby(table["response"]).sum()
    assert np.mean(counts == np.arange(40) % 4) >= 0.8
    assert (table["pvalue"][table["signal"] > 1] <= 0.05).all()
    pcs.write_report(table, "page.html")
    assert "the strongest signals stand for" in Path("page.html").read_text()
