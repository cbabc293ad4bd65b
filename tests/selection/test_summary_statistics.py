"""The figures that every table gives for a meta-analysis, against statsmodels and PLINK 2."""

import shutil
import subprocess
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from tests.cli.test_commands import run
from tests.genomes import diploid, ids, phenotype_bed, write_vcf
from tests.optional import bed_reader, sm

pytestmark = pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
N, P = 90, 120
RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, RNG.uniform(0.1, 0.9, P), (N, P)).astype(float)
KNOWN = pd.DataFrame({"age": RNG.standard_normal(N), "site": np.arange(N) < 3}, ids(N)) * 1.0
Y = pd.DataFrame(RNG.standard_normal((N, 3)), ids(N)).add_prefix("g")
Y["g0"] += CALLS[:, 7] + KNOWN["age"]
CALLS[RNG.random(CALLS.shape) < np.resize([0, 0.02, 0.3], P)] = np.nan
CALLS[:3, 4], CALLS[:, 5] = np.nan, 1  # one lacks a whole site, and one is constant
FIGURES = ["effect", "se", "nominal_pvalue", "n", "frequency"]
LOCUS = ["chromosome", "position", "allele", "other_allele"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_vcf("g.vcf", diploid(CALLS))
    known = {"chromosome": ["1"] * P, "bp_position": 1000 * np.arange(1, P + 1)}
    known |= {"allele_1": ["G"] * P, "allele_2": ["A"] * P, "sid": [f"rs{j}" for j in range(P)]}
    bed_reader.to_bed("g.bed", CALLS, {"fid": ids(N), "iid": ids(N), **known})
    Y.to_csv("y.csv")
    KNOWN.to_csv("known.csv")


def assert_regressions(table, y, rtol=1e-7):
    for row in table.itertuples():
        j = int(row.variable[2:])
        data = KNOWN.assign(one=1, x=CALLS[:, j], y=y[row.response]).dropna()
        fit = sm.OLS(data.pop("y"), data.loc[:, data.any()]).fit()
        want = fit.params["x"], fit.bse["x"], fit.pvalues["x"], len(data), data["x"].mean() / 2
        assert_allclose([getattr(row, name) for name in FIGURES], want, rtol, atol=rtol / 10)
        assert [str(getattr(row, name)) for name in LOCUS] == ["1", f"{1000 * j + 1000}", "G", "A"]


@pytest.mark.parametrize("x", ["g.vcf", "g.bed"])
def test_every_variable_has_its_regression(x):
    Y[:2:-1].to_csv("fewer.csv")
    for y, given in (Y, "y.csv"), (Y[3:], "fewer.csv"):
        covariates = "--covariates known.csv" + " --covariate age" * (len(y) < N)
        run(f"screen {x} {given} {covariates} --shrinkage 1 --all-variables -o all.tsv")
        table = pd.read_csv("all.tsv", sep="\t")
        assert list(table)[-8:-1] == [*LOCUS[:3], "nominal_pvalue", "n", LOCUS[3], "frequency"]
        assert table.loc[5, ["h", "effect", "se", "nominal_pvalue"]].isna().all()
        assert list(table.loc[5, ["n", "frequency"]]) == [len(y), 0.5]
        assert_regressions(table.drop(5), y, rtol=1e-5)


@pytest.mark.parametrize("x", ["zero.vcf", "zero.bed"])
def test_a_score_of_exactly_zero_has_its_regression(x):
    calls = np.random.default_rng(2).integers(3, size=(64, 40))
    calls[:, 30:] = np.resize([0, 0, 2, 2], 64)[:, None]
    y = pd.DataFrame({"y": np.resize([-1.0, 1.0], 64)}, ids(64))
    write_vcf("zero.vcf", diploid(calls))
    bed_reader.to_bed("zero.bed", calls.astype(float), {"iid": ids(64)})
    y.to_csv("signs.csv")
    run(f"screen {x} signs.csv --shrinkage 1 --all-variables -o all.csv")
    last = pd.read_csv("all.csv").iloc[-1]
    fit = sm.OLS(y["y"].to_numpy(), sm.add_constant(calls[:, -1])).fit()
    assert last["rho"] == 0
    figures = last[["h", "effect", "se", "nominal_pvalue"]].tolist()
    assert_allclose(figures, [0, 0, fit.bse[1], 1], atol=1e-7)


def test_a_variant_that_is_too_rare_for_every_response_has_no_figures():
    calls = np.nan_to_num(CALLS)
    calls[:, 9] = np.arange(N) < 8
    y = Y[["g1", "g2"]].copy()
    y.iloc[:4, 0] = y.iloc[4:8, 1] = np.nan
    write_vcf("rare.vcf", diploid(calls))
    y.to_csv("gaps.csv")
    run("screen rare.vcf gaps.csv --shrinkage 1 --min-count 6 --all-variables -o all.csv")
    is_empty = pd.read_csv("all.csv")[["h", "effect", "se", "nominal_pvalue"]].isna()
    assert list(np.flatnonzero(is_empty.all(axis=1))) == [5, 9]
    assert is_empty.sum().tolist() == [2] * 4


def test_edges_and_leads_have_the_same_figures_on_the_samples_of_each_pair():
    y = Y.mask(np.random.default_rng(1).random(Y.shape) < [0, 0.03, 0.3])
    options = {"covariates": KNOWN, "shrinkage": 1}
    pairs = pcs.edges("g.vcf", y, threshold=0, **options)
    assert len(pairs) == 3 * (P - 1)
    assert_regressions(pairs[::4], y)
    assert_regressions(pcs.leads("g.vcf", y, **options), y)
    assert_regressions(pcs.screen("g.vcf", y, top_k=5, **options).to_frame(), y)


def test_the_sign_of_a_lead_goes_with_its_allele():
    flipped = {"iid": ids(N), "allele_1": ["A"] * P, "allele_2": ["G"] * P}
    bed_reader.to_bed("flipped.bed", 2 - CALLS, flipped)
    first, second = (pcs.leads(x, Y, shrinkage=1).iloc[0] for x in ("g.vcf", "flipped.bed"))
    assert [first["allele"], second["allele"], second["other_allele"]] == ["G", "A", "G"]
    assert_allclose(
        [first["effect"], first["frequency"]], [-second["effect"], 1 - second["frequency"]]
    )


@pytest.mark.skipif(not shutil.which("plink2"), reason="it needs plink2")
def test_against_plink():
    for name, frame in ("trait", Y[["g0"]]), ("covar", KNOWN[["age"]]):
        frame.set_index([ids(N).rename("FID"), ids(N).rename("IID")]).to_csv(name, sep="\t")
    flags = "--bfile g --pheno trait --covar covar --glm omit-ref hide-covar cols=+a1freq"
    subprocess.run(["plink2", *flags.split()], check=True, capture_output=True)
    run("screen g.bed trait --covariates covar --shrinkage 1 --all-variables -o all.csv")
    got, want = pd.read_csv("all.csv"), pd.read_csv("plink2.g0.glm.linear", sep="\t")
    assert_array_equal(got["allele"], want["A1"])
    theirs = want[["BETA", "SE", "P", "OBS_CT", "A1_FREQ"]]
    assert_allclose(got[FIGURES], theirs, rtol=2e-5, atol=1e-6)


def test_below_shrinkage_one_the_pvalue_is_the_scores_and_the_summary_says_so():
    complete = np.nan_to_num(CALLS, nan=1)
    result, marginal = (pcs.screen(complete, Y["g0"], 1, s, top_k=3) for s in (0.5, 1))
    table = result.to_frame()
    alone = pcs.expected_discoveries(table["rho"], n=N, p=1)
    assert_allclose(table["nominal_pvalue"], alone)
    assert "different tests" in str(result) and "different tests" not in str(marginal)
    assert "different tests" in run("leads g.vcf y.csv")


def test_with_stepwise_every_other_variable_is_given_the_signals():
    run("screen g.vcf y.csv --response g0 --stepwise --all-variables -o all.csv")
    table = pd.read_csv("all.csv")
    assert list(table["variable"][table["selected"]]) == ["rs7"]
    signal = np.nan_to_num(CALLS[:, 7], nan=np.nanmean(CALLS[:, 7]))
    fit = sm.OLS(Y["g0"].to_numpy(), np.column_stack([CALLS[:, 0], signal, np.ones(N)])).fit()
    assert_allclose(table.loc[0, ["effect", "se"]].tolist(), [fit.params[0], fit.bse[0]])


@pytest.mark.parametrize("output", ["pairs.tsv.gz", "pairs.parquet"])
def test_every_pair_in_the_windows_is_written_in_runs(output):
    phenotype_bed(Y.to_numpy(), "1", [20_000, 30_000, 90_000]).to_csv(
        "y.bed", sep="\t", index=False
    )
    options = {"window": 25_000, "shrinkage": 1, "covariates": "known.csv"}
    flags = " ".join(f"--{name} {value}" for name, value in options.items())
    shown = run(f"leads g.vcf y.bed {flags} --memory 320KB --edges {output} --edge-threshold 0")
    got = pd.read_parquet(output) if "parquet" in output else pd.read_csv(output, sep="\t")
    distances = 1000 * np.arange(1, P + 1)[:, None] - [20_001, 30_001, 90_001]
    is_inside = (np.abs(distances) <= 25_000) & (np.arange(P) != 5)[:, None]
    assert f"Wrote {is_inside.sum()} edges" in shown
    assert_array_equal(got["distance"], distances[is_inside])
    assert_array_equal(got["degree"], np.repeat(is_inside.sum(1), is_inside.sum(1)))
    want = pcs.edges("g.vcf", "y.bed", threshold=0, **options)
    assert_allclose(got[FIGURES].astype(float), want[FIGURES])


@pytest.mark.slow
def test_listing_every_pair_keeps_to_the_memory():
    rng = np.random.default_rng(0)
    np.save("x.npy", rng.binomial(2, 0.3, (50, 5000)).astype("int8"))
    np.save("y.npy", rng.standard_normal((50, 200)))
    line = "leads x.npy y.npy --shrinkage 1 --permutations 0 --memory 30MB --edges e.parquet"
    run(line)  # which imports all that it needs
    tracemalloc.start()
    shown = run(f"{line} --edge-threshold 0")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "1,000,000 edges" in shown and peak < 30e6  # the table itself takes 64 MB
