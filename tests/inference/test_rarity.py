"""`min_count` by the ploidy, and among the samples that a response has."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from tests.genomes import diploid, ids, write_vcf
from tests.optional import bed_reader

pytestmark = pytest.mark.filterwarnings("ignore:Y has .* missing")
N = 80
RNG = np.random.default_rng(0)
COMMON = RNG.binomial(2, 0.4, (N, 100)).astype(float)
Y = pd.Series(RNG.standard_normal(N), ids(N), name="y")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def first(size, cell, others):
    return np.where(np.arange(N) < size, cell, others).astype(object)


def test_tetraploids_and_haploids_are_counted_as_they_are(kernels, precision):
    is_male = np.arange(N) < 40
    records = {  # by their minor alleles
        "9": first(9, "0/1/1/1", "1/1/1/1"),
        "10": first(5, "0/0/1/1", "1/1/1/1"),
        "160": first(40, "0/1/1/1", "0/0/0/1"),
        "9 of 2": first(9, "0/1", "1/1"),
        "9 of 1": first(9, "1", "0"),
        "10 of 1": first(10, "1", "0"),
        "9 males": np.where(is_male, first(9, "1", "0"), "0/0"),
        "5 males": np.where(is_male, first(5, "1", "0"), first(45, "0/1", "0/0")),
    }
    cells = np.column_stack([*records.values(), diploid(COMMON)])
    result = pcs.screen(write_vcf("g.vcf", cells), Y, min_count=10, permutations=20, top_k=104)
    is_kept = [False, True, True, False, False, True, False, True, *[True] * 100]
    assert_array_equal(result.weight > 0, is_kept)
    want = pcs.screen(write_vcf("kept.vcf", cells[:, is_kept]), Y, permutations=20)
    assert_allclose(result.rho[is_kept], want.rho, atol=1e-4)
    assert_allclose(result.threshold, want.threshold, atol=1e-4)
    frequency = result.to_frame().set_index("variable")["frequency"]
    assert_allclose(frequency[["rs1", "rs2", "rs5", "rs7"]], [310 / 320, 0.5, 10 / 80, 10 / 120])


def test_a_plink_file_has_males_haploid_on_x_by_its_name(precision):
    calls = np.column_stack([first(6, 2, 0).astype(float)] * 5 + [COMMON])
    known = {"chromosome": ["X", "Y", "MT", "PAR1", "23", *"1" * 100], "iid": ids(N)}
    bed_reader.to_bed("g.bed", calls, known | {"sex": 1 + (np.arange(N) >= 40)})
    result = pcs.screen("g.bed", Y, shrinkage=1, min_count=10)
    assert_array_equal(result.weight[:5] > 0, [False, False, False, True, True])


@pytest.mark.parametrize("as_genotypes", [True, False])
def test_a_variable_is_set_aside_for_a_response_among_whose_samples_it_is_rare(
    as_genotypes, kernels
):
    calls = COMMON.copy()
    calls[:, 7] = np.isin(np.arange(N), [0, *range(60, 72)])
    y = pd.DataFrame({"whole": Y, "half": Y.where(np.arange(N) < 40)})
    y.iloc[0, 1] = 12
    x = write_vcf("g.vcf", diploid(calls)) if as_genotypes else pd.DataFrame(calls, ids(N))
    options = {"shrinkage": 1, "min_count": 10}
    with pytest.warns(pcs.PCSWarning):
        alone = pcs.leads(x, y["half"], **options).iloc[0]
    whole, half = (row for _, row in pcs.leads(x, y, **options).iterrows())
    assert [whole["tested"], half["tested"], half["variable"]] == [100, 99, alone["variable"]]
    assert half["pvalue"] == pytest.approx(alone["pvalue"], abs=0.06)
    want = abs(np.corrcoef(calls[:, 7], Y)[0, 1])
    assert pcs.screen(x, y, **options).rho[7] == pytest.approx(want)
    pairs = pcs.edges(x, y, threshold=0, **options)
    assert list(pairs["response"][pairs["variable"].isin([7, "rs7"])]) == ["whole"]


def test_variants_with_almost_no_minor_alleles_get_a_warning():
    calls = COMMON.copy()
    calls[:, 7] = np.arange(N) == 3
    write_vcf("g.vcf", diploid(calls))
    for job in pcs.screen, pcs.leads:
        with pytest.warns(pcs.PCSWarning, match="'rs7' have fewer than 3 minor.*min_count"):
            job("g.vcf", Y)
        job("g.vcf", Y, min_count=10)
