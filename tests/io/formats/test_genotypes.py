"""Every genotype format gives the same counts, names and alleles."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from pcs_jax.io.formats.opening import open_table
from pcs_jax.notes import Notes
from tests.io.common import load
from tests.optional import bed_reader, cyvcf2, pgenlib

CALLS = np.random.default_rng(0).choice([0, 1, 2, np.nan], (8, 5), p=[0.3, 0.3, 0.3, 0.1])
SAMPLES, NAMES = [f"s{i}" for i in range(8)], [f"rs{j}" for j in range(5)]
Y = pd.Series(np.arange(8.0) ** 2, SAMPLES, name="y")
VCF_TOP = (
    "##fileformat=VCFv4.2\n##contig=<ID=3>\n"
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
    "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
)


def lines(rows, absent="NA"):
    def cell(value):
        return value if isinstance(value, str) else absent if np.isnan(value) else f"{value:g}"

    return "".join("\t".join(map(cell, row)) + "\n" for row in rows)


def vcf_text(values, field="GT"):
    calls = {0: "0/0", 1: "0|1", 2: "1/1"}
    cells = [[calls.get(v, "./.") for v in row] for row in values.T] if field == "GT" else values.T
    rows = [["3", 100 + j, NAMES[j], "G", "A", ".", ".", ".", field, *cells[j]] for j in range(5)]
    return VCF_TOP + lines([SAMPLES, *rows], ".")


def write(folder, form, values=CALLS):
    path = folder / f"g.{form}"
    if form == "bed":
        properties = {"iid": SAMPLES, "sid": NAMES, "bp_position": range(100, 105)}
        alleles = {"chromosome": ["3"] * 5, "allele_1": ["A"] * 5, "allele_2": ["G"] * 5}
        bed_reader.to_bed(path, values, properties | alleles)
    elif form == "pgen":
        with pgenlib.PgenWriter(bytes(path), 8, 5, False, dosage_present=True) as file:
            for column in np.nan_to_num(values, nan=-9).T.copy():
                file.append_dosages(column)
        variants = [["3", 100 + j, NAMES[j], "G", "A"] for j in range(5)]
        path.with_suffix(".pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + lines(variants))
        sheet = [[name, "NA", y] for name, y in Y.items()]
        path.with_suffix(".psam").write_text("#IID\tSEX\ty\n" + lines(sheet))
    elif form == "raw":
        header = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE", *(f"{name}_A" for name in NAMES)]
        rows = [["0", name, 0, 0, 1, Y[name], *values[i]] for i, name in enumerate(SAMPLES)]
        path.write_text(lines([header, *rows]))
    elif form == "traw":
        header = ["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT", *(f"0_{id_}" for id_ in SAMPLES)]
        rows = [["3", NAMES[j], 0, 100 + j, "A", "G", *values[:, j]] for j in range(5)]
        path.write_text(lines([header, *rows]))
    elif form == "vcf":
        path.write_text(vcf_text(values, "DS" if np.nansum(values % 1) else "GT"))
    else:
        plain = cyvcf2.VCF(str(write(folder, "vcf", values)))
        packed = cyvcf2.Writer(str(path), plain, "wb" if form == "bcf" else "wz")
        for record in plain:
            packed.write_record(record)
        packed.close()
    return path


@pytest.mark.filterwarnings("ignore:Filled")
@pytest.mark.parametrize("form", ["bed", "pgen", "raw", "traw", "vcf", "vcf.gz", "bcf"])
def test_calls(tmp_path, form):
    path = write(tmp_path, form)
    study = load(path, Y[::-1])
    assert_array_equal(study.x.source.read_floats(), CALLS)
    assert_array_equal(study.y.values[:, 0], Y)
    assert study.x.source.dtype == (np.float32 if form == "pgen" else np.int8)
    table = pcs.screen(path, Y).to_frame(all_variables=True)
    assert list(table["allele"]) == ["A"] * 5
    if form != "raw":
        assert list(table["variable"]) == NAMES
        assert list(table["position"]) == [100, 101, 102, 103, 104]
        assert list(table["chromosome"]) == ["3"] * 5


@pytest.mark.parametrize("form", ["pgen", "raw", "traw", "vcf", "bcf"])
def test_dosages(tmp_path, form):
    dosages = 0.75 * CALLS + 0.125
    source = load(write(tmp_path, form, dosages), Y).x.source
    assert source.dtype == np.float32
    assert_allclose(source.read_floats(), dosages)


@pytest.mark.parametrize(("form", "name"), [("pgen", "y"), ("raw", "PHENOTYPE")])
def test_the_files_own_phenotype(tmp_path, form, name):
    assert_array_equal(load(write(tmp_path, form), response=name).y.values[:, 0], Y)


@pytest.mark.parametrize(("scores", "is_classes"), [("34567345", False), ("12121121", True)])
def test_a_fam_phenotype_is_classes_only_if_it_is_a_status(tmp_path, scores, is_classes):
    bed_reader.to_bed(tmp_path / "g.bed", CALLS, {"pheno": list(scores)})
    assert bool(load(tmp_path / "g.bed", response="phenotype").y.labels) == is_classes


def test_unusual_vcf_records(tmp_path):
    records = [
        ["3", 1, ".", "G", "A,T", ".", ".", ".", "GT", "1/2", "2/2", "./1"],
        ["3", 2, "haploid", "G", "A", ".", ".", ".", "GT", "1", "0/1", "."],
        ["3", 3, "both", "G", "A", ".", ".", ".", "GT:DS", "0/0:0.25", "0/1:1.5", "./.:."],
    ]
    text = VCF_TOP + lines([["a", "b", "c"], *records])
    undeclared = "".join(line for line in text.splitlines(True) if "ID=" not in line)
    for content in text, undeclared, text + "\n":
        (tmp_path / "g.vcf.gz").write_bytes(gzip.compress(content.encode()))
        table = open_table(tmp_path / "g.vcf.gz", "X", Notes())
        assert list(table.columns) == ["3:1:G:A", "3:1:G:T", "haploid", "both"]
        want = [[1, 1, 2, 0.25], [0, 2, 1, 1.5], [np.nan] * 4]
        assert_array_equal(table.source.read_floats(), want)


@pytest.mark.parametrize(("form", "lost"), [("vcf", 9), ("vcf.gz", 28), ("raw", 5), ("pgen", 3)])
def test_a_truncated_file_is_refused(tmp_path, form, lost):
    path = write(tmp_path, form)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(pcs.InputError, match=r"truncated|whole"):
        pcs.screen(path, Y)


def test_vcftools_012(tmp_path):
    path = tmp_path / "g.012"
    path.write_text(lines([[i, *row] for i, row in enumerate(CALLS)], "-1"))
    assert_array_equal(load(path, Y.to_numpy()).x.source.read_floats(), CALLS)
    (tmp_path / "g.012.indv").write_text("\n".join(SAMPLES))
    (tmp_path / "g.012.pos").write_text(lines([["3", 100 + j] for j in range(5)]))
    study = load(path, Y[::-1])
    assert_array_equal(study.y.values[:, 0], Y)
    assert study.x.columns[1] == "3:101"
