"""`leads` against a screen of each window, and against permuting each response by itself."""

import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pcs_jax as pcs
from pcs_jax.core.engine.task import Task
from pcs_jax.qtl.maximum import Maxima
from tests import reference
from tests.cases import some_slow
from tests.cli.test_commands import run
from tests.optional import bed_reader

pytestmark = pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
N, P, Q, WINDOW = 60, 300, 8, 400
RNG = np.random.default_rng(0)
IDS = pd.Index([f"s{i}" for i in range(N)], name="id")


def linked(n, p, rng, frequency=0.3):
    """Calls whose neighbours are alike."""
    latent = np.cumsum(rng.standard_normal((2, n, p + 6)), axis=2)
    latent = (latent[..., 6:] - latent[..., :-6]) / np.sqrt(6)
    return (latent < stats.norm.ppf(frequency)).sum(0).astype(float)


X = pd.DataFrame(linked(N, P, RNG), IDS).add_prefix("rs")
X["rs44"], X["rs21"] = 1.0, 2 - X["rs20"]
SNPS = pd.DataFrame(
    {"chr": np.repeat(["1", "X"], P // 2), "pos": 10 + 10 * np.arange(P)}, X.columns
)
Y = pd.DataFrame(RNG.standard_normal((N, Q)), IDS).add_prefix("g")
Y["g0"] += 2 * X["rs20"]
GENES = pd.DataFrame(
    {
        "chr": ["chr1"] * 4 + ["chrX"] * 3 + ["chr9"],
        "pos": [200, 410, 410, 1400, 1600, 2500, 9000, 5],
    },
    Y.columns,
)
PLACES = {"window": WINDOW, "response_positions": GENES, "variable_positions": SNPS}
DISTANCES = SNPS["pos"].to_numpy()[:, None] - GENES["pos"].to_numpy()
INSIDE = (np.abs(DISTANCES) <= WINDOW) & np.equal.outer(
    "chr" + SNPS["chr"].values, GENES["chr"].values
)
CAGES = np.arange(N) // 3
INCOMPLETE = Y.mask(RNG.random(Y.shape) < [0, 0.05, 0.3, 0.3, 0, 0.05, 0, 0])
OPTIONS = {
    "plain": {},
    "marginal": {"shrinkage": 1, "transform": "rank", "min_count": 30},
    "covariates": {"shrinkage": 0.5, "covariates": RNG.standard_normal((N, 2))},
    "incomplete": {"Y": INCOMPLETE, "shrinkage": 1, "covariates": CAGES % 2},
    "groups": {"Y": INCOMPLETE + np.sin(CAGES)[:, None], "groups": CAGES, "shrinkage": 1},
    "kinship": {"Y": INCOMPLETE, "kinship": "estimate"},
}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def inside(pairs):
    return INSIDE[
        X.columns.get_indexer(pairs["variable"]), Y.columns.get_indexer(pairs["response"])
    ]


@pytest.mark.usefixtures("precision")
@pytest.mark.parametrize("case", OPTIONS)
def test_leads_and_edges_are_those_of_all_the_pairs_in_the_windows(case):
    options = {"Y": Y} | OPTIONS[case]
    every = pcs.edges(X, threshold=1e-9, **options)
    want = every[inside(every)]
    got = pcs.edges(X, threshold=0.2, **PLACES, **options)
    strong = want[want["h"].abs() > 0.2]
    assert_array_equal(got[["variable", "response"]], strong[["variable", "response"]])
    assert_allclose(got["h"], strong["h"], atol=1e-7)
    assert inside(got).all() and got["distance"].abs().max() <= WINDOW

    table = pcs.leads(X, **PLACES, permutations=0, **options).set_index("response")
    best = want.loc[want["h"].abs().round(7).groupby(want["response"]).idxmax()].set_index(
        "response"
    )
    assert_array_equal(table["variable"][:6], best["variable"])
    assert_allclose(table["h"][:6], best["h"], atol=1e-7)
    assert list(table["tested"][6:]) == [0, 0] and table[6:].drop(columns="tested").isna().all(
        axis=None
    )


def test_every_column_against_scipy():
    table = pcs.leads(X, INCOMPLETE, **PLACES, shrinkage=1)
    assert " ".join(table) == (
        "response variable h effect se tested distance nominal_pvalue pvalue qvalue "
        "n chromosome position log10_nominal_pvalue"
    )
    assert_array_equal(table["tested"], INSIDE[X.std() > 0].sum(0))
    assert table["variable"][0] == "rs20"  # and not its copy
    for j, row in table[:6].iterrows():
        y = INCOMPLETE[row["response"]].dropna()
        fit = stats.linregress(X.loc[y.index, row["variable"]], y)
        assert_allclose(
            list(row[["effect", "se", "nominal_pvalue"]]), [fit.slope, fit.stderr, fit.pvalue]
        )
        assert [row["n"], row["position"]] == [len(y), SNPS["pos"][row["variable"]]]
        assert row["distance"] == DISTANCES[X.columns.get_loc(row["variable"]), j]
    assert_allclose(table["qvalue"][:6], stats.false_discovery_control(table["pvalue"][:6]))


@pytest.mark.parametrize("y", [Y, np.exp(Y), Y.clip(lower=0.3), Y > 0.5, INCOMPLETE])
def test_pvalues_are_those_of_each_responses_own_permutations(y):
    table, rng = (
        pcs.leads(X, y * 1.0, **PLACES, permutations=3000, shrinkage=1),
        np.random.default_rng(1),
    )
    for j in range(1, 6):
        own = y.iloc[:, j].dropna() * 1.0
        x = X.loc[own.index, INSIDE[:, j] & (X.std() > 0)].to_numpy()
        shuffled = np.vstack([own, rng.permuted(np.tile(own, (4000, 1)), axis=1)])
        peaks = np.abs(stats.zscore(shuffled, axis=1) @ stats.zscore(x)).max(1)
        assert table["pvalue"][j] == pytest.approx(
            np.mean(peaks >= peaks[0] - 1e-9), abs=0.05, rel=0.1
        )


@pytest.mark.parametrize(
    "kind", some_slow(["gaussian", "skewed", "tied", "incomplete", "groups", "kinship"], quick=3)
)
def test_null_pvalues_are_uniform_on_rare_variants(kind):
    rng = np.random.default_rng(2)
    x, y, options = linked(N, 200, rng, 0.03), rng.standard_normal((N, 1200)), {"shrinkage": 1}
    if kind in ("groups", "kinship"):
        x, y = np.where(rng.random(x.shape) < 0.8, x[CAGES], x), y + y[::-1][CAGES]
        options[kind] = CAGES if kind == "groups" else np.equal.outer(CAGES, CAGES) * 1.0
    y = {"skewed": np.exp(y), "tied": y.clip(0.5)}.get(kind, y)
    if kind == "incomplete":
        y[rng.random(y.shape) < 0.03] = y[:20, :600] = np.nan
    pvalues = pcs.leads(x, y, **options)["pvalue"]
    assert 0.02 < np.mean(pvalues <= 0.05) < 0.075
    assert np.mean(pvalues <= 0.01) < 0.022
    assert 0.4 < np.mean(pvalues <= 0.5) < 0.57


def test_the_fitted_law_reaches_beyond_the_permutations():
    """The largest of 50 independent scores has a known law."""
    rng, m = np.random.default_rng(0), 100
    null = np.sqrt(rng.beta(0.5, (m - 1) / 2, (1, 20_000, 50))).max(2)
    scores = np.array([0.25, 0.35, 0.5, 0.7])
    want = -np.expm1(50 * np.log1p(-stats.beta.sf(scores**2, 0.5, (m - 1) / 2)))
    got = Maxima.of(null, m).pvalues(scores, np.zeros(4, int))
    assert_allclose(np.log10(got), np.log10(want), rtol=0.03)


@pytest.mark.parametrize("kernels", some_slow(["native", "jax"], quick=1), indirect=True)
def test_the_same_however_x_arrives(kernels):
    options = {"shrinkage": 0.5, "permutations": 100, **PLACES}
    want = pcs.leads(X, INCOMPLETE, **options)
    pd.testing.assert_frame_equal(
        pcs.leads(X.iloc[:, RNG.permutation(P)], INCOMPLETE, **options), want, atol=1e-5
    )
    np.save("x.npy", X)
    options["variable_positions"] = SNPS.reset_index(drop=True).rename_axis("id")
    for x in "x.npy", jax.device_put(X.to_numpy("int8")):
        got = pcs.leads(x, INCOMPLETE.reset_index(drop=True), memory="600KB", **options)
        assert_allclose(got.iloc[:, 2:10], want.iloc[:, 2:10], rtol=1e-3)


def test_no_pair_outside_a_window_is_scored(monkeypatch):
    pairs, project = [], Task.project

    def counted(task, matrix):
        pairs.append(len(matrix) * task.width)
        return project(task, matrix)

    monkeypatch.setattr(Task, "project", counted)
    h = pcs.leads(X, Y, permutations=0, **PLACES)["h"].abs().fillna(0)
    assert_allclose(h, (np.abs(reference.h_matrix(X, Y)) * INSIDE).max(0), atol=1e-9)
    assert sum(pairs) == INSIDE.sum()


def test_from_files_to_a_page():
    known = {"chromosome": SNPS["chr"].replace("X", "23"), "bp_position": SNPS["pos"]}
    bed_reader.to_bed("g.bed", X.to_numpy(copy=True), {"iid": IDS, "sid": X.columns, **known})
    bed = pd.DataFrame(
        {"#chr": GENES["chr"], "start": GENES["pos"] - 1, "end": 99999, "id": Y.columns}
    )
    bed.join(Y.T).to_csv("genes.bed", sep="\t", index=False)
    bed.to_csv("bare.bed", sep="\t", index=False, header=False)
    X.T.to_csv("snps.txt", sep="\t")
    Y.T.to_csv("ge.txt", sep="\t")
    SNPS.rename_axis("snp").to_csv("snpsloc.txt", sep="\t")
    GENES.rename(columns={"pos": "s1"}).assign(s2=9).rename_axis("geneid").to_csv(
        "geneloc.txt", sep="\t"
    )
    want = pcs.leads(X, Y, **PLACES, shrinkage=1)
    for files in (
        "g.bed ge.txt --response-positions bare.bed",
        "snps.txt ge.txt --response-positions geneloc.txt --variable-positions snpsloc.txt",
        "g.bed genes.bed --report page.html --edges pairs.csv",
    ):
        shown = run(f"leads {files} --window {WINDOW} --shrinkage 1 -o out.csv")
        assert_allclose(pd.read_csv("out.csv").iloc[:, 2:10], want.iloc[:, 2:10], rtol=1e-5)
    assert "1 of 6 responses has a lead" in shown and "nothing to test for 2" in shown
    assert list(pd.read_csv("pairs.csv")["variable"]) == ["rs20", "rs21"]
    assert len(re.findall("<img", Path("page.html").read_text())) == 4
    assert "Took chromosome 23 for X" in shown
    assert "1 of 1 response" in run("leads g.bed genes.bed --response g0 --window 400")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"response_positions": None}, "needs the responses' positions"),
        ({"variable_positions": None}, "needs the variables' positions"),
        ({"response_positions": GENES[1:]}, r"no position for 1 response \('g0'\)"),
        ({"response_positions": pd.concat([GENES, GENES[:1].assign(pos=7)])}, "several positions"),
        ({"response_positions": GENES.assign(chr="NC_1")}, "Name them alike"),
        ({"variable_positions": SNPS[["pos"]]}, "must have a name, a chromosome and a position"),
        ({"response_positions": GENES.assign(pos=np.inf)}, "'g0'.* has no position"),
        ({"window": -1}, "at least 0"),
        ({"exclude": WINDOW}, "leaves out the whole window"),
        ({"window_from": "body"}, "start and end"),
    ],
)
def test_positions_that_cannot_be_used(change, message):
    with pytest.raises(pcs.InputError, match=message):
        pcs.leads(X, Y, **PLACES | change)


def test_a_table_of_positions_may_have_other_columns_and_units():
    genes = GENES.reset_index(names="id").assign(symbol=list("abcdefgh"))[
        ["symbol", "pos", "chr", "id"]
    ]
    want, places = pcs.leads(X, Y, **PLACES), PLACES | {"response_positions": genes}
    pd.testing.assert_frame_equal(pcs.leads(X, Y, **places), want)
    genes["pos"] /= 1000
    assert "have fractions" in pcs.leads(X, Y, **places).attrs["warnings"][0]


def test_every_window_may_be_empty():
    table = pcs.leads(X, Y, **PLACES | {"response_positions": GENES.assign(pos=10**6)})
    assert len(table) == Q and not table["tested"].any()
    pcs.write_report(table, "page.html")


def test_a_screen_of_many_responses_points_here():
    assert "pcs leads" in str(pcs.screen(X, np.tile(Y, 2)))
    assert "pcs leads" not in str(pcs.screen(X, Y["g0"]))


@pytest.mark.slow
def test_the_gpu_plan_on_the_cpu(pretend_gpu):
    want = pcs.leads(X, Y, **PLACES, permutations=100)
    pretend_gpu(8 << 20)
    pd.testing.assert_frame_equal(pcs.leads(X, Y, **PLACES, permutations=100), want, atol=1e-5)


def test_a_bad_value_in_a_window_is_named():
    x = X.astype(float)
    lead = pcs.leads(x, Y.iloc[:, 5:6], permutations=0, **PLACES)["variable"][0]
    x.loc[x.index[3], lead] = np.inf
    with pytest.raises(pcs.InputError, match=f"variable '{lead}' in sample '{x.index[3]}'"):
        pcs.leads(x, Y.iloc[:, 5:6], permutations=0, **PLACES)
