"""Orientation, matching by id, and picking columns, in every format."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pcs_jax as pcs
from pcs_jax.notes import Notes
from tests import reference
from tests.io.common import SHEET, X, as_frame, check, load
from tests.optional import anndata, bed_reader


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("transposed", [(0, 0), (1, 0), (1, 1)])
def test_ids_settle_orientation_and_order(save, suffix, transposed):
    x, y = (
        frame.T if t else frame
        for frame, t in zip((X, SHEET[["y"]][::-1]), transposed, strict=True)
    )
    check(load(save(f"x.{suffix}", x), save(f"y.{suffix}", y)))


@pytest.mark.parametrize("transposed", [False, True])
def test_one_table_holds_everything(save, transposed):
    table = SHEET.join(X)
    path = save("all.csv", table.T if transposed else table)
    for y in None, path:
        study = load(path, y, response="y", covariate="Group")
        check(study)
        assert list(as_frame(study.covariates)["group"]) == list("aabbab")
    notes = Notes()
    check(load(path, response="y", notes=notes))
    assert "text ('group'), left out" in notes.warnings[0]


def test_loose_ids_and_partial_overlap(save):
    sheet = SHEET.set_axis([" s0", "S1 ", "s2", "S3", "S4", "other"])[::-1]
    notes = Notes()
    study = load(save("x.csv", X.T), save("y.csv", sheet), notes=notes, covariate="group")
    check(study, X[:5])
    assert list(study.y.names) == ["y"]
    assert "1 only in x.csv ('S5') and 1 only in y.csv ('other')" in notes.warnings[0]


def test_numeric_ids_under_an_unknown_header(save):
    ids = pd.Index([101, 102, 103, 104, 105, 106], name="mouse")
    y = save("y.csv", SHEET.set_axis(ids)[["y"]][::-1])
    check(load(save("x.csv", X.set_axis(ids)), y))
    check(load(save("x.csv", X.set_axis(ids).T.rename_axis("gene")), y))


def test_ids_in_a_later_column(save):
    sheet = SHEET.assign(tube=X.index)[["group", "y", "tube"]][::-1]
    check(load(save("x.csv", X), save("y.csv", sheet, index=False), response="y"))


def test_covariates_follow_the_ids_of_y_when_x_has_none(save):
    study = load(X.to_numpy(), save("y.csv", SHEET["y"]), save("c.csv", SHEET["group"][::-1]))
    assert list(as_frame(study.covariates)["group"]) == list("aabbab")


def test_a_square_table_without_ids_needs_the_flag(save):
    x, y = save("x.csv", X.iloc[:, :6], index=False, header=False), SHEET["y"].to_numpy()
    with pytest.raises(pcs.InputError, match="--samples-in"):
        load(x, y)
    assert_allclose(load(x, y, samples_in="columns").x.source.read(), X.iloc[:, :6].T)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X, SHEET.set_axis(list("uvwxyz")), "no sample id in common.*'S0'.*'u'"),
        (X.set_axis([f"00{i}" for i in range(6)]), SHEET.reset_index(drop=True), "'000'.*'0'"),
        (X, SHEET.rename({"S1": "S0"}), "y.csv repeats sample ids: 'S0'. x.csv has 'S0'"),
        (X.replace(X.iloc[2, 3], "oops"), SHEET, "'oops' at row 'S2', column 'g3' of x.csv"),
        (X.replace(X.iloc[2, 3], "oops").T, SHEET, "'oops' at row 'g3', column 'S2' of x.csv"),
        (X, SHEET.replace(0.5, "<LOD"), "'<LOD' at row 'S0', column 'y' of y.csv"),
    ],
)
def test_refusals(save, x, y, message):
    with pytest.raises(pcs.InputError, match=message):
        load(save("x.csv", x), save("y.csv", y))


def test_an_unknown_name_lists_the_columns(save):
    with pytest.raises(pcs.InputError, match=r"no column named 'z'.*'y', 'group'"):
        load(X, save("y.csv", SHEET), response="z")


def test_none_is_a_label_among_words_and_a_missing_value_among_numbers(save):
    sheet = SHEET.assign(y=[1, "None", 2, 3, 4, 5], group=["none", "drug"] * 3, batch=[1, 2, 3] * 2)
    y = as_frame(load(X, save("y.csv", sheet), categorical="batch").y)
    assert list(y.isna().sum()) == [1, 0, 0]
    assert list(y.dtypes == "category") == [False, True, True]


def test_labels_that_differ_only_in_case_are_pointed_out():
    notes = Notes()
    load(X, ["ctl", "Ctl", "ctl", "drug", "drug", "drug"], notes=notes)
    assert "'Ctl', 'ctl' count as different classes" in notes.warnings[0]


def test_repeated_names_stay_apart(save):
    x = save("x.csv", X.set_axis([*"aab", "a#2", *"cdefg"], axis=1).T)
    names = load(x, SHEET).x.columns
    assert names.is_unique
    assert list(names[:3]) == ["a", "a#2", "b"]


@pytest.mark.parametrize("format_", ["bed", "featureCounts"])
def test_annotation_columns_are_not_samples(save, format_):
    place = {"start": range(9), "end": range(10, 19)}
    if format_ == "bed":
        front, top = {"#chr": [*"11223344X"], **place, "phenotype_id": X.columns}, ""
    else:
        front = {"Geneid": X.columns, "Chr": "1;1", **place, "Strand": "+;-", "Length": 5}
        top = '# Program:featureCounts; Command:"featureCounts" "-a" "genes.gtf"\n'
    table = pd.concat([pd.DataFrame(front), X.T.reset_index(drop=True)], axis=1)
    if top:
        table = table.rename(columns=lambda name: f"out/{name}.bam" if name in X.index else name)
    path = save("x.bed", top + table.to_csv(sep="\t", index=False))
    check(load(path, SHEET[::-1]))
    check(load(path, SHEET["y"].to_numpy()))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_h5ad(tmp_path, form):
    data = anndata.AnnData(form(X.to_numpy()), SHEET.copy(), pd.DataFrame(index=X.columns))
    data.write_h5ad(tmp_path / "x.h5ad")
    check(load(tmp_path / "x.h5ad", response="y"))
    check(load(data, response="y"))


def test_plink_with_missing_calls(tmp_path):
    x, y = reference.study()
    x = np.digitize(x, [0, 1]).astype(float)
    x[[1, 2], [5, 399]] = np.nan
    bed_reader.to_bed(path := tmp_path / "g.bed", x, properties={"pheno": [*y[:, 0].astype(str)]})
    with pytest.warns(pcs.PCSWarning, match="2 missing values in 2 variables"):
        result = pcs.screen(path, response="phenotype")
    assert_allclose(result.rho, reference.rho(np.where(np.isnan(x), np.nanmean(x, 0), x), y))
    with pytest.raises(pcs.InputError, match="'sid6' in sample 'iid2' is missing"):
        pcs.screen(path, y, missing="error")
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(pcs.InputError, match="truncated"):
        pcs.screen(path, y)


@pytest.mark.parametrize("by_variant", [True, False])
def test_plink_calls_are_those_that_bed_reader_wrote(tmp_path, by_variant):
    calls = np.random.default_rng(0).choice([0, 1, 2, np.nan], (6, 11))
    major = "SNP" if by_variant else "individual"
    with bed_reader.create_bed(tmp_path / "g.bed", *calls.shape, major=major) as file:
        for line in calls.T if by_variant else calls:
            file.write(line)
    source = load(tmp_path / "g.bed", np.arange(6)).x.source
    assert_allclose(source.read_floats(), calls)
    rows, columns = np.array([5, 0, 3]), np.array([5, 6, 10])
    assert_allclose(source.take(rows, columns).read_floats(), calls[rows][:, columns])


def test_a_missing_extra_is_named(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(pcs.InputError, match="pip install python-calamine"):
        load(save("x.xlsx", X), SHEET)


@pytest.mark.parametrize(
    ("x", "y", "options", "shape", "name", "first"),
    [
        ("geo/GSE42872_series_matrix.txt.gz", None, {"response": "title"}, (6, 33297), None, None),
        ("gct/all_aml_train.gct", np.arange(38), {}, (38, 7129), "AFFX-BioB-5_at", -214),
        ("gct/test.gct", None, {"response": "condition"}, (7, 5), "1415670_at", 2000.9),
        ("matrixeqtl/SNP.txt", "matrixeqtl/GE.txt", {}, (16, 15), "Snp_01", 2),
        ("r_tables/counts.rpkm", "r_tables/mouse_exp_design.csv", {}, (12, 38828), None, 19.265),
        (
            "plink/mouse_hs1940.bed",
            "plink/mouse_hs1940.pheno.txt",
            {"response": "0"},
            (1410, 12226),
            "rs3683945",
            None,
        ),
        ("plink/mouse_hs1940.bed", None, {"response": "phenotype"}, (1410, 12226), None, None),
        ("h5ad/10x_pbmc68k_reduced.h5ad", None, {"response": "phase"}, (700, 765), "HES4", None),
    ],
)
def test_real_files(data, x, y, options, shape, name, first):
    files = data / "files"
    study = load(files / x, files / y if isinstance(y, str) else y, **options)
    assert study.x.shape == shape
    assert name in (None, study.x.columns[0])
    assert first in (None, study.x.source.read(0, 1)[0, 0])


def test_geo_values_and_its_empty_table(data):
    path = data / "files/geo/GSE42872_series_matrix.txt.gz"
    want = pd.read_csv(path, sep="\t", comment="!", index_col=0)
    assert_allclose(load(path, np.arange(6)).x.source.read(), want.T, rtol=1e-14)
    with pytest.raises(pcs.InputError, match="is empty"):
        load(data / "files/geo/GSE99709_series_matrix.txt.gz", response="title")
