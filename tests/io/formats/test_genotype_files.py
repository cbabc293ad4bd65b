"""Genotype files as they come: in chunks, with other samples, and in older dialects."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from tests.cli.test_commands import run
from tests.genomes import diploid, ids, write_vcf
from tests.optional import bed_reader

N, P = 60, 20
RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, 0.4, (N, P)).astype(float)
Y = pd.Series(RNG.standard_normal(N) + 2 * CALLS[:, 7], ids(N), name="y")
NAMES, POSITIONS = np.array([f"rs{j}" for j in range(P)]), 1000 * np.arange(1, P + 1)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y.to_csv("y.csv")


def part(path, columns, rows=slice(None), calls=CALLS):
    values, names, positions = calls[rows, columns], NAMES[columns], POSITIONS[columns]
    if path.endswith(".vcf"):
        return write_vcf(path, diploid(values), "1", positions, ids(N)[rows], names)
    known = {"iid": ids(N)[rows], "sid": names, "bp_position": positions}
    bed_reader.to_bed(path, values.copy(), known | {"pheno": Y[rows].astype(str)})
    return path


def rho(x):
    return pcs.screen(x, Y, shrinkage=1).rho


@pytest.mark.parametrize("ending", ["vcf", "bed"])
@pytest.mark.parametrize(
    "rows", [(np.s_[:], np.s_[::-2]), (np.s_[::2], np.s_[:]), (np.s_[5:], np.s_[:-5])]
)
def test_a_file_that_lacks_samples_does_not_cost_the_others_theirs(ending, rows):
    halves, holed = (np.s_[:10], np.s_[10:]), np.full((N, P), np.nan)
    files = [part(f"{j}.{ending}", halves[j], rows[j]) for j in range(2)]
    for columns, kept in zip(halves, rows, strict=True):
        holed[kept, columns] = CALLS[kept, columns]
    y = {"response": "phenotype"} if ending == "bed" else {"Y": Y}
    with pytest.warns(pcs.PCSWarning) as caught:
        result, want = pcs.screen(files, **y, shrinkage=1, top_k=P), rho(holed)
    assert "that another file of X has" in str(caught[0].message)
    assert_allclose(result.rho, want, atol=1e-12)
    assert_array_equal(result.to_frame(all_variables=True)["n"], np.isfinite(holed).sum(0))


def test_a_record_that_two_chunks_hold_is_one_variant():
    files = [part("chunk1.vcf", np.s_[:10]), part("chunk2.vcf", np.s_[6:])]
    result = pcs.screen(files, Y, shrinkage=1)
    assert list(result.variables) == list(NAMES)
    assert_allclose(result.rho, rho(CALLS))
    run("screen chunk*.vcf y.csv --shrinkage 1 --top-k 1 -o panel.csv")
    assert "rs7 " in run("fit panel.csv chunk*.vcf y.csv -o model.json")
    part("chunk2.vcf", np.s_[9:], calls=2 - CALLS)
    with pytest.warns(pcs.PCSWarning, match="disagree on the values of 'rs9'"):
        assert_allclose(rho(files), rho(CALLS))


def test_braces_may_hold_braces():
    for j, name in enumerate([*map(str, range(1, 11)), "X"]):
        part(f"chr{name}.vcf", np.s_[j : j + 1])
    for pattern in "chr{{1..10},X}.vcf", "{chr{1..10},chrX}.vcf", "chr{1,{2..9},{10,X}}.vcf":
        assert list(pcs.screen(pattern, Y).variables) == list(NAMES[:11])


def test_a_bim_of_five_columns():
    want = pcs.screen(part("g.bed", np.s_[:]), Y).to_frame(all_variables=True)
    lines = pd.read_csv("g.bim", sep=r"\s+", header=None)
    lines.drop(columns=2).to_csv("g.bim", sep="\t", header=False, index=False)
    pd.testing.assert_frame_equal(pcs.screen("g.bed", Y).to_frame(all_variables=True), want)
    lines.drop(columns=5).to_csv("g.bim", sep="\t", header=False, index=False)
    assert "One of those is missing" in run("screen g.bed y.csv", 2)


def test_one_dosage_at_a_site_of_two_alts_gives_way_to_the_calls():
    cells = diploid(CALLS) + ":" + CALLS.astype(str).astype(object)
    cells[:, 0] = np.array(["0/0:0", "0/2:1", "1/2:2"])[CALLS[:, 0].astype(int)]
    header = "##fileformat=VCFv4.2\n##FORMAT=<ID=DS,Number={},Type=Float>".format
    fields = {"keys": "GT:DS", "alt": ["G,T", *"G" * (P - 1)]}
    result = pcs.screen(write_vcf("g.vcf", cells, header=header(1), **fields), Y, shrinkage=1)
    assert_allclose(
        result.rho, rho(np.column_stack([CALLS[:, 0] == 2, CALLS[:, 0] > 0, CALLS[:, 1:]]))
    )
    assert "Used the calls in 1 record" in " ".join(result.notes)
    with pytest.raises(pcs.InputError, match="not one dosage for each ALT"):
        rho(write_vcf("g.vcf", cells, header=header("A"), **fields))


def test_probabilities_may_be_phred_scaled_up_to_version_4_2():
    chances = RNG.dirichlet([0.3] * 3, (N, P)).clip(1e-6)
    cells = np.array(
        [[",".join(map(str, -10 * np.log10(cell))) for cell in row] for row in chances]
    )
    result = pcs.screen(write_vcf("g.vcf", cells, keys="GP"), Y, shrinkage=1)
    assert_allclose(result.rho, rho(chances @ [0, 1, 2]), atol=1e-5)
    assert "phred-scaled" in " ".join(result.notes)
    with pytest.raises(pcs.InputError, match="GP is not 3 probabilities"):
        rho(write_vcf("g.vcf", cells, keys="GP", header="##fileformat=VCFv4.3"))


@pytest.mark.parametrize("letters", [("AA", "AG", "GG"), ("A/A", "A/G", "G/G"), ("A", "H", "B")])
def test_letters_are_refused_with_the_way_to_recode_them(letters):
    table = pd.DataFrame(np.take(letters, CALLS.astype(int)), ids(N), NAMES)
    for layout in table, table.T:
        Path("g.csv").write_text(layout.to_csv())
        assert "Recode each as the count of one allele" in run("screen g.csv y.csv", 2)
