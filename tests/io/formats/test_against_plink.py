"""Seeded files that PLINK 2 imports and exports, against its own table of their counts."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from pcs_jax.io.formats.opening import open_table
from pcs_jax.notes import Notes

pytestmark = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
N, CHROMOSOMES = 30, ["1"] * 20 + ["X"] * 15 + ["Y"] * 3 + ["MT"] * 2
IS_MALE = np.arange(N) % 2 == 0


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sexes = {"#IID": [f"s{i}" for i in range(N)], "SEX": np.where(IS_MALE, 1, 2)}
    pd.DataFrame(sexes).to_csv("sex.psam", sep="\t", index=False)


def plink(flags):
    subprocess.run(["plink2", "--memory", "640", *flags.split()], check=True, capture_output=True)


def write_vcf(lines):
    top = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT".replace(" ", "\t")
    with open("given.vcf", "w") as file:
        print("##fileformat=VCFv4.2", file=file)
        for key, number in ("GT", "1"), ("DS", "A"):
            print(f'##FORMAT=<ID={key},Number={number},Type=String,Description="">', file=file)
        for line in [top, *(f"s{i}" for i in range(N))], *lines:
            print(*line, sep="\t", file=file)


def random_cell(rng, ploidy):
    """A call, a dosage near it, both or neither."""
    alleles = rng.integers(2, size=ploidy)
    call = rng.choice(["/", "|"]).join(map(str, alleles))
    dosage = abs(alleles.sum() - 0.3 * rng.random())
    absent = "/".join("." * ploidy)
    return rng.choice([call, f"{call}:{dosage:.3f}", f"{absent}:{dosage:.3f}", absent, f"{call}:."])


def counts(path):
    return open_table(path, "X", Notes()).source.read_floats()


def plinks_counts(source):
    plink(f"{source} --export Av --out table")
    return 2 - pd.read_csv("table.traw", sep="\t").iloc[:, 6:].to_numpy().T  # it counts REF


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize("seed", range(2))
def test_dosages_and_calls_of_every_ploidy(seed):
    rng, lines = np.random.default_rng(seed), []
    for j, chromosome in enumerate(CHROMOSOMES):
        ploidies = {"1": [2] * N, "X": 2 - IS_MALE}.get(chromosome, [1] * N)
        cells = np.array([random_cell(rng, ploidy) for ploidy in ploidies])
        cells = np.where(IS_MALE, cells, ".") if chromosome == "Y" else cells
        lines.append(
            [chromosome, 5_000_000 + j, f"rs{j}", "A", "G", ".", ".", ".", "GT:DS", *cells]
        )
    write_vcf(lines)
    plink("--vcf given.vcf dosage=DS --psam sex.psam --make-pgen --out imported")
    want = plinks_counts("--pfile imported")
    assert 0.1 < np.isnan(want).mean() < 0.4
    for path in "given.vcf", "imported.pgen", "table.traw":
        assert_allclose(counts(path), 2 - want if "traw" in path else want, atol=2e-3)
    for export in "vcf vcf-dosage=DS", "vcf bgz vcf-dosage=DS-force", "bcf vcf-dosage=DS":
        plink(f"--pfile imported --export {export} --out out")
        path = "out." + ("vcf.gz" if "bgz" in export else export[:3])
        assert_allclose(counts(path), want, atol=2e-3)

    plink("--pfile imported --export vcf vcf-dosage=GP --out out")
    calls = plinks_counts("--vcf out.vcf --psam sex.psam")
    assert_allclose(counts("out.vcf"), np.where(np.isnan(calls), want, calls), atol=2e-3)


def test_every_alt_allele_is_a_variable_in_either_format():
    alleles = np.random.default_rng(0).integers(3, size=(4, N, 2)) % [[[2]], [[3]], [[3]], [[2]]]
    write_vcf(
        ["1", j + 1, name, "A", "G,T" if own.max() > 1 else "G", ".", ".", ".", "GT"]
        + [f"{a}/{b}" for a, b in own]
        for j, (name, own) in enumerate(zip(["rs1", "rs2", ".", "."], alleles, strict=True))
    )
    plink("--vcf given.vcf --make-pgen --out imported")
    pairs = [(0, 1), (1, 1), (1, 2), (2, 1), (2, 2), (3, 1)]
    want = np.array([(alleles[j] == allele).sum(1) for j, allele in pairs]).T
    for path in "given.vcf", "imported.pgen":
        table = open_table(path, "X", Notes())
        assert list(table.columns) == ["rs1", "rs2_G", "rs2_T", "1:3:A:G", "1:3:A:T", "1:4:A:G"]
        for first in range(6):
            assert_allclose(table.source.read(first), want[:, first:])


def test_one_file_never_mixes_two_haploid_scales():
    def write(*cells):
        write_vcf(
            ["X", j + 1, ".", "A", "G", ".", ".", ".", "GT:DS", *[own] * N]
            for j, own in enumerate(cells)
        )

    write("0:0.2", ".:0.7", "1:1.9")
    notes = Notes()
    assert_allclose(open_table("given.vcf", "X", notes).source.read()[0], [0.2, 0.7, 1.9], 1e-6)
    assert "run to 2" in notes.facts[0]
    write("1:0.9", "1:1.9")
    with pytest.raises(pcs.InputError, match=r"Line 5 .* haploid dosages run to 1, and others"):
        counts("given.vcf")


@pytest.mark.usefixtures("kernels")
def test_dosages_on_x_without_calls_have_no_known_ploidy():
    write_vcf([own, 1, ".", "A", "G", ".", ".", ".", "DS", *["0.5"] * N] for own in ("1", "chrX"))
    notes = Notes()
    open_table("given.vcf", "X", notes)
    assert "without calls in 1 record on X" in notes.warnings[0]
