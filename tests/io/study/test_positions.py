"""Chromosomes, the origin of a window, trans scans, and the layouts of a phenotype BED."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from tests.cli.test_commands import run
from tests.genomes import diploid, ids, phenotype_bed, write_vcf

N, P = 60, 120
RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, 0.4, (N, P)).astype(float)
Y = RNG.standard_normal((N, 3))
POSITIONS = np.tile(1000 * np.arange(1, 61), 2)
GENES = phenotype_bed(
    Y, ["1", "1", "2"], [9999, 19_999, 499], [20_000, 45_000, 500], strand=[*"+-+"]
)
QUICK = {"shrinkage": 1, "permutations": 0}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_vcf("g.vcf", diploid(CALLS), np.repeat(["1", "2"], 60), POSITIONS)
    save(GENES, "genes.bed")


def save(table, name):
    if name.endswith(".parquet"):
        table.to_parquet(name)
    else:
        table.to_csv(name, sep="\t", index=False)
    return name


@pytest.mark.parametrize(
    ("variants", "genes", "want", "said"),
    [
        ("22 23 25 26 29", "X MT 23 25", ["", "", "23", "25"], False),  # cattle
        ("1 23 24 25 26", "X 24", ["", "24"], False),  # sheep
        ("1 23 X", "X 23", ["X", "23"], False),
        ("1 23 24", "1 X Z", ["1", "", ""], False),  # a bird
        ("1 23 25", "1 23", ["1", "23"], False),
        ("1 23 24 25 26", "chrX chrY chrM", ["23 25", "24", "26"], True),
        ("chr1 chrX", "23 1", ["chrX", "chr1"], True),
        ("X PAR1 PAR2 XY 23", "chrX PAR1", ["PAR1 PAR2 X XY"] * 2, False),
        ("23 PAR1", "X", ["23 PAR1"], True),
    ],
)
def test_no_chromosome_number_stands_for_another(variants, genes, want, said):
    variants, genes = variants.split(), genes.split()
    write_vcf("g.vcf", diploid(CALLS[:, : len(variants)]), variants)
    save(phenotype_bed(CALLS[:, -len(genes) :], genes, [99] * len(genes)), "genes.bed")
    pairs = pcs.edges("g.vcf", "genes.bed", threshold=0, window=1e6, shrinkage=1)
    met = [
        " ".join(sorted(pairs["chromosome"][pairs["response"] == f"g{j}"]))
        for j in range(len(genes))
    ]
    assert met == want
    assert any("as PLINK numbers the human" in note for note in pairs.attrs["notes"]) == said


def test_a_long_chromosome_26_is_no_mitochondrion():
    write_vcf("g.vcf", diploid(CALLS[:, :3]), ["1", "23", "26"], [5, 5, 40_000_000])
    save(phenotype_bed(Y[:, :2], ["1", "X"], [99, 99]), "genes.bed")
    assert list(pcs.leads("g.vcf", "genes.bed", 1e6, **QUICK)["tested"]) == [1, 0]


@pytest.mark.parametrize(
    ("origin", "left", "right"),
    [
        ("start", [10_000, 20_000, 500], [10_000, 20_000, 500]),
        ("tss", [10_000, 45_000, 500], [10_000, 45_000, 500]),
        ("body", [10_000, 20_000, 500], [20_000, 45_000, 500]),
    ],
)
@pytest.mark.parametrize(
    "limits", [{"window": 5000}, {"exclude": 4000}, {"window": 9e3, "exclude": 0}]
)
def test_windows_and_exclusions_from_each_origin(origin, left, right, limits):
    is_cis = np.equal.outer(np.repeat([1, 2], 60), [1, 1, 2])
    distance = np.where(is_cis, POSITIONS[:, None] - POSITIONS[:, None].clip(left, right), np.nan)
    is_tested = ~(np.abs(distance) <= limits.get("exclude", -1))
    if "window" in limits:
        is_tested &= np.abs(distance) <= limits["window"]
    h = np.abs(np.corrcoef(CALLS.T, Y.T)[:P, P:]) * is_tested

    options = {"window_from": origin, "shrinkage": 1, **limits}
    pairs = pcs.edges("g.vcf", "genes.bed", threshold=0, **options)
    assert_array_equal(pairs["distance"], distance[is_tested])
    save(GENES.iloc[:, :5], "places.bed")
    y = pd.DataFrame(Y, ids(N)).add_prefix("g")
    table = pcs.leads("g.vcf", y, response_positions="places.bed", permutations=3000, **options)
    assert list(table["variable"]) == [f"rs{j}" for j in h.argmax(0)]
    assert_array_equal(table["tested"], is_tested.sum(0))
    assert_allclose(
        table["pvalue"], 1 - (1 - table["nominal_pvalue"]) ** table["tested"], atol=0.04
    )


def test_the_default_origin_warns_only_where_it_matters():
    for genes, kind in (GENES, "on the minus strand"), (GENES.drop(columns="strand"), "long"):
        with pytest.warns(pcs.PCSWarning, match=f"are {kind}.*window_from"):
            pcs.leads("g.vcf", save(genes, "genes.bed"), 5000, **QUICK)
    with pytest.raises(pcs.InputError, match="needs the strand"):
        pcs.leads("g.vcf", "genes.bed", 5000, window_from="tss", **QUICK)
    pcs.leads("g.vcf", save(GENES.assign(end=GENES["start"] + 1), "points.bed"), 5000, **QUICK)


def test_without_a_window_a_lead_still_has_its_distance():
    y = Y + 3 * CALLS[:, [12, 70, 70]]
    save(phenotype_bed(y, ["1", "1", "2"], [9999, 19_999, 499]), "genes.bed")
    assert "includes 2 cis leads" in run("leads g.vcf genes.bed --shrinkage 1 -o leads.csv")
    assert_array_equal(pd.read_csv("leads.csv")["distance"], [3000, np.nan, 10_500])


TOTAL = pd.DataFrame([["Total", 1, 2, "", "", *Y.sum(1)]], columns=GENES.columns)
LAYOUTS = {
    "genes.parquet": GENES,
    "reversed.bed": GENES.iloc[:, ::-1],
    "reversed.parquet": GENES.iloc[:, ::-1],
    "shuffled.bed.gz": GENES.sample(frac=1, axis=1, random_state=0),
    "named_first.tsv": GENES[["gene_id", *GENES.columns.drop("gene_id")]],
    "ucsc.txt": GENES.rename(columns={"#chr": "chrom", "start": "chromStart", "end": "chromEnd"}),
    "fourth.bed": GENES.rename(columns={"gene_id": "exon"}).assign(gene_id=[*"aab"]),
    "fourth.parquet": GENES.rename(columns={"gene_id": "exon"}).assign(name=[*"abc"]),
    "total.bed": pd.concat([GENES, TOTAL]),
}


@pytest.mark.filterwarnings("ignore:Left out the last row")
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_phenotype_bed_means_the_same_in_any_layout(name):
    options = {"window": 5000, "window_from": "tss", **QUICK}
    got = pcs.leads("g.vcf", save(LAYOUTS[name], name), **options)
    want = pcs.leads("g.vcf", "genes.bed", **options)
    pd.testing.assert_frame_equal(got.infer_objects(), want.infer_objects())


def test_numbers_in_the_fourth_column_are_ids_too():
    genes = GENES.rename(columns={"gene_id": "entrez_gene"}).assign(entrez_gene=[7157, 672, 1956])
    table = pcs.leads("g.vcf", save(genes, "genes.bed"), **QUICK)
    assert list(table["response"]) == ["7157", "672", "1956"]


def test_a_fault_in_a_table_of_positions_is_named():
    header, body = GENES.to_csv(sep="\t", index=False).split("\n", 1)
    with open("short.bed", "w") as file:
        file.write(header.replace("\tgene_id\tstrand", "") + "\n" + body)
    assert f"has {N + 3} fields, and its rows have {N + 5}" in run("screen g.vcf short.bed", 2)
    places = pd.DataFrame({"id": ["g0", "g1", "g2"], "chr": 1, "pos": ["near 5", 6, 7]})
    with pytest.raises(pcs.InputError, match="'near 5' at row 'g0', column 'pos'"):
        pcs.leads("g.vcf", "genes.bed", 10, response_positions=save(places, "places.tsv"))


def test_the_tables_of_the_eqtl_catalogue():
    sites = pd.DataFrame({"CHROM": np.repeat([1, 2], 60), "POS": POSITIONS, "REF": "A", "ALT": "G"})
    save(sites.join(pd.DataFrame(CALLS.T, columns=ids(N))), "dose.tsv")
    runs, genes = ids(N).str.replace("s", "RUN"), ["g0", "g1", "g2"]
    save(pd.DataFrame(Y.T, genes, runs).iloc[:, ::-1].reset_index(names="phenotype_id"), "y.tsv")
    save(pd.DataFrame({"sample_id": runs, "genotype_id": ids(N), "sex": "male"}), "samples.tsv")
    places = {"chromosome": [1, 1, 2], "phenotype_pos": [10_000, 45_000, 500], "strand": [1, -1, 1]}
    save(pd.DataFrame({"phenotype_id": genes, "group_id": "a", **places}), "places.tsv")
    tables = {"response_positions": "places.tsv", "sample_map": "samples.tsv"}
    got = pcs.leads("dose.tsv", "y.tsv", 5000, **tables, **QUICK)
    want = pcs.leads("g.vcf", "genes.bed", 5000, window_from="tss", **QUICK)
    names = want["chromosome"] + ":" + want["position"].astype(str) + ":A:G"
    pd.testing.assert_frame_equal(got, want.assign(variable=names), check_dtype=False)
