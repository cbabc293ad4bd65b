"""A model finds its variants by what they are, and never by order."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from tests.cli.test_commands import run
from tests.io.formats.test_genotypes import VCF_TOP
from tests.optional import bed_reader

N = 30
IDS = [f"s{i}" for i in range(N)]
RIGHT, DECOY = np.random.default_rng(0).integers(2, size=(2, N, 2))
TRAIT = 1 + 3.0 * RIGHT.sum(1)
BOTH = np.where(RIGHT, 2, DECOY)  # the right allele as the second ALT


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.Series(TRAIT, pd.Index(IDS, name="id"), name="y").to_csv("y.csv")
    Path("panel.txt").write_text("rs7")


def vcf(name, *records):
    lines = [VCF_TOP + "\t".join(IDS)]
    for locus, alleles in records:
        calls = ["/".join(map(str, own)) for own in alleles]
        lines.append("\t".join([*locus.split(), ".", ".", ".", "GT", *calls]))
    Path(name).write_text("\n".join(lines) + "\n")


def fit(locus="X 70 rs7 AT A", alleles=RIGHT):
    vcf("first.vcf", ("X 60 rs6 AT A", DECOY), (locus, alleles))
    run("fit panel.txt first.vcf y.csv -o m.json")


def assert_predicts(x):
    run(f"predict m.json {x} -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["y"], TRAIT)


@pytest.mark.parametrize(
    "records",
    [
        [("X 70 . AT A", RIGHT), ("X 71 . AT A", DECOY)],
        [("chrX 70 other AT A", RIGHT), ("chrX 80 rs7 AT A", DECOY)],
        [("23 70 . at a", RIGHT), ("2 70 rs7 AT A", DECOY)],
        [("X 70 rs7 AT ATT", DECOY), ("X 70 rs7 AT A", RIGHT)],
        [("X 70 rs7 A AT", DECOY), ("X 70 rs7 AT A", RIGHT)],
        [("X 70 rs7 ATT A,AT", BOTH)],
        [("X 69 . CAT C,CA", BOTH)],
        [("X 70 . A AT", 1 - RIGHT)],
        [("0 0 rs7 AT A", RIGHT)],
    ],
)
def test_a_variant_is_its_site_and_alleles(records):
    fit()
    vcf("second.vcf", *records)
    assert_predicts("second.vcf")


@pytest.mark.parametrize("chromosome", ["PAR1", "PAR2", "XY"])
def test_the_pseudoautosomal_regions_are_on_x(chromosome):
    fit()
    vcf("second.vcf", ("1 70 . AT A", DECOY), (f"{chromosome} 70 . AT A", RIGHT))
    assert_predicts("second.vcf")


def test_x_is_not_23_in_a_species_that_has_both():
    fit()
    vcf("second.vcf", ("23 70 . AT A", DECOY), ("29 5 . C T", DECOY), ("X 70 . AT A", RIGHT))
    assert_predicts("second.vcf")
    vcf("autosomes.vcf", ("23 70 . AT A", DECOY), ("29 5 . C T", DECOY))
    assert "lack the panel variable 'rs7'" in run("predict m.json autosomes.vcf", 2)


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([("X 71 rs7 AT A", RIGHT)], "at X:70 in the panel, but at X:71"),
        ([("X 71 . AT A", RIGHT)], "lack the panel variable 'rs7'"),
        ([("X 70 rs7 AT G", RIGHT)], "has the alleles G/AT"),
        ([("X 70 rs7 AT A", DECOY), ("X 70 rs7 AT A", RIGHT)], "'rs7' is repeated"),
        ([("X 70 rs7 AT A", np.hstack([RIGHT, RIGHT]))], "ploidy of 4"),
    ],
)
def test_what_is_not_plainly_the_variant_is_refused(records, message):
    fit()
    vcf("second.vcf", *records)
    assert message in run("predict m.json second.vcf", 2)


def test_a_tetraploid_is_aligned_by_its_own_ploidy():
    fit("1 70 rs7 A G", four := np.hstack([RIGHT, 0 * RIGHT]))
    stored = json.loads(Path("m.json").read_text())["model"]["panel"]
    assert (stored["sites"], stored["ploidy"]) == ([["1", 70]], [4])
    vcf("second.vcf", ("1 70 rs7 G A", 1 - four))
    assert_predicts("second.vcf")


@pytest.mark.parametrize("name", [".", "shared"])
def test_variants_without_ids_of_their_own(name):
    calls = np.column_stack([DECOY.sum(1), RIGHT.sum(1), DECOY[::-1].sum(1)])
    for file, at in ("first", [0, 1, 2]), ("second", [1, 2]):
        own = {"sid": name, "chromosome": "1", "allele_1": "G", "allele_2": "A"}
        own = {key: [value] * len(at) for key, value in own.items()}
        bed_reader.to_bed(
            f"{file}.bed", calls[:, at], {"iid": IDS, "bp_position": np.add(at, 10), **own}
        )
    run("screen first.bed y.csv --shrinkage 1 --top-k 1 -o panel.csv")
    assert list(pd.read_csv("panel.csv")["variable"]) == ["1:11:A:G"]
    vcf("named.vcf", ("chr1 11 rs7 A G", RIGHT), ("chr1 12 rs8 A G", DECOY))
    Path("panel.txt").write_text("1:11:A:G")
    for line in "panel.csv first.bed", "panel.csv named.vcf", "panel.txt named.vcf":
        run(f"fit {line} y.csv -o m.json")
        assert_predicts("second.bed")
        assert_predicts("named.vcf")


def test_an_id_of_two_variants_is_not_guessed():
    vcf("first.vcf", ("1 70 rs7 A T,G", BOTH))
    assert "could be 'rs7_T (T/A)', 'rs7_G" in run("fit panel.txt first.vcf y.csv -o m.json", 2)


def test_a_repeated_name_is_refused_in_either_cohort():
    values = np.column_stack([DECOY.sum(1), RIGHT.sum(1), DECOY[:, 0]]) + 0.5
    for file, names in ("once", ["a", "rs7", "b"]), ("twice", ["rs7", "rs7", "b"]):
        pd.DataFrame(values, pd.Index(IDS, name="id"), names).to_csv(f"{file}.csv")
    run("fit panel.txt once.csv y.csv -o m.json")
    Path("later.txt").write_text("rs7#2")
    for line in (
        "predict m.json twice.csv",
        "fit panel.txt twice.csv y.csv -o no.json",
        "fit later.txt twice.csv y.csv -o no.json",
        "fit panel.txt once.csv y.csv twice.csv y.csv -o no.json",
    ):
        assert "'rs7' is a repeated name" in run(line, 2)
    model = pcs.load_model("m.json")
    with pytest.raises(pcs.InputError, match="'rs7' is a repeated name"):
        model.predict(pd.DataFrame(values, columns=["rs7", "rs7", "b"]))
    assert_allclose(model.predict(pd.DataFrame(values, columns=["b", "rs7", "b"])), TRAIT)
