"""The figures and names that a meta-analysis reads, against SciPy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcs_jax as pcs
from tests.cli.test_commands import run
from tests.genomes import ids, phenotype_bed, write_vcf
from tests.optional import bed_reader, mpmath

N = 1000
RNG = np.random.default_rng(0)
CALLS, IS_FEMALE = RNG.binomial(2, 0.3, (N, 4)).astype(float), np.arange(N) % 3 == 0
CALLS[:, 2], CALLS[:, 3] = 0, 2 * (CALLS[:, 3] > 0)
Y = pd.Series(CALLS[:, 0] + IS_FEMALE / 5 + 0.2 * RNG.standard_normal(N), ids(N), name="y")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variants = {"sid": ["rs1", "del", "rs3", "rs4"], "chromosome": ["1", "X", "1", "chrY"]}
    variants |= {
        "allele_1": ["A", "-", "A", "A"],
        "allele_2": [*"GTGG"],
        "bp_position": [1, 2, 3, 4],
    }
    bed_reader.to_bed("g.bed", CALLS, variants | {"iid": ids(N), "sex": 1 + IS_FEMALE})
    Y.to_csv("y.csv")


def test_sumstats():
    run("screen g.bed y.csv --shrinkage 1 --sumstats out.tsv")
    table = pd.read_csv("out.tsv", sep=" *\t", engine="python", index_col="variant_id")
    assert " ".join(table.columns[:8]) == (
        "chromosome base_pair_location effect_allele other_allele beta standard_error "
        "effect_allele_frequency p_value"
    )
    assert {len(line.split()) for line in Path("out.tsv").read_text().splitlines()} == {12}
    assert list(table["chromosome"]) == [1, 23, 1, 24]
    assert table["effect_allele"]["del"] == "-"

    r = stats.pearsonr(CALLS[:, 0], Y).statistic
    tail = mpmath.betainc((N - 2) / 2, 0.5, 0, 1 - r * r, regularized=True)
    assert table["neg_log_10_p_value"]["rs1"] == pytest.approx(-float(mpmath.log10(tail)), rel=1e-5)
    assert table["p_value"]["rs1"] > 0

    males = stats.linregress(CALLS[~IS_FEMALE, 3] / 2, Y[~IS_FEMALE])
    want = males.slope, males.stderr, males.pvalue, (~IS_FEMALE).sum()
    assert_allclose(list(table.loc["rs4", ["beta", "standard_error", "p_value", "n"]]), want)


def test_sumstats_are_refused_where_they_would_not_be_a_variants_own_test():
    assert "Add --shrinkage 1" in run("screen g.bed y.csv --sumstats out.tsv", 2)


def test_the_frequency_under_mixed_ploidy():
    cells = np.array(
        [["1/1", "0/1"]] * 20 + [["1/1/1/1", "0/0/0/1"]] * 19 + [["1/1/1/1", "0/0/0/0"]]
    )
    with pytest.warns(pcs.PCSWarning, match="differ in ploidy"):
        result = pcs.screen(write_vcf("g.vcf", cells), Y[:40], shrinkage=1, min_count=10, top_k=1)
    assert list(result.weight > 0) == [False, True]
    assert result.to_frame()["frequency"][0] == pytest.approx(39 / 120)


def test_a_position_from_a_bed_counts_from_one():
    phenotype_bed(CALLS[:, :2], "1", [1999, 2999]).to_csv("x.bed", sep="\t", index=False)
    assert pcs.screen("x.bed", Y, shrinkage=1).to_frame()["position"][0] == 2000


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:Filled")
def test_a_variant_that_one_sex_has_among_many_samples(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.binomial(2, 0.3, (100_000, 2)) * 1.0, rng.standard_normal(100_000)
    is_female = rng.random(len(x)) < 0.5
    x[is_female, 0] = np.nan
    table = pcs.screen(x, y, covariates=is_female, shrinkage=1).to_frame(True)
    want = stats.linregress(x[~is_female, 0], y[~is_female]).slope
    assert table["effect"][0] == pytest.approx(want, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Filled")
def test_a_pick_that_lacks_calls_does_not_leave_its_copy_as_a_signal():
    x = np.random.default_rng(1).standard_normal((300, 50))
    y, x[:, 1] = x[:, 0] + 0.1 * x[:, 49], x[:, 0] + 0.5 * x[:, 1]
    x[::10, 0], x = np.nan, x[:, :49]
    assert list(pcs.screen(x, y, stepwise=True).selected) == [0]
    assert list(pcs.leads(x, y, stepwise=True, permutations=0)["variable"]) == [0]


def test_a_warning_stays_while_weights_leave_the_pvalues_in_doubt():
    rng, is_first = np.random.default_rng(1), np.arange(300) < 90
    x = rng.binomial(2, np.where(is_first, 0.08, 0.01)[:, None] * np.ones(200))
    y = rng.random(300) < np.where(is_first, 0.3, 0.02)
    with pytest.warns(pcs.PCSWarning) as caught:
        pcs.screen(x, y, shrinkage=1, covariates=is_first, permutations=99, equal_var=False)
    assert any("may still be too small" in str(each.message) for each in caught)
