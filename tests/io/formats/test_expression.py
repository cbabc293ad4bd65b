"""GEO, GCT, Matrix Market and AnnData."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import io, sparse

import pcs_jax as pcs
from tests.io.common import SHEET, X, check, load
from tests.optional import anndata, h5py


def line(*cells):
    return "\t".join(map(str, cells)) + "\n"


def test_geo_keeps_channels_and_its_own_fields_apart(tmp_path):
    statuses = ["", "status: case", "status: case", *["status: control"] * 3]
    (tmp_path / "series.txt").write_text(
        line("!Series_title", "Two channels")
        + line("!Sample_status", *["Public on Jan 01 2020"] * 6)
        + line("!Sample_characteristics_ch1", *(f"y: {y}" for y in SHEET["y"]))
        + line("!Sample_characteristics_ch1", *statuses)
        + line("!Sample_characteristics_ch2", *(f"y: {i}" for i in range(6)))
        + line("!series_matrix_table_begin")
        + X.T.rename_axis("ID_REF").to_csv(sep="\t")
        + line("!series_matrix_table_end")
    )
    study = load(tmp_path / "series.txt", response=["y", "y_ch2", "status"])
    check(study)
    assert_array_equal(study.y.values[:, 1:].T, [range(6), [np.nan, 0, 0, 1, 1, 1]])


def test_gct_has_a_code_for_missing_values_in_its_notes(tmp_path):
    header, body = X.T.rename_axis("id").to_csv(sep="\t").split("\n", 1)
    notes = line("y", *SHEET["y"][:5], -666) + line("group", *SHEET["group"][:5], -666)
    (tmp_path / "x.gct").write_text(f"#1.3\n9\t6\t0\t2\n{header}\n{notes}{body}")
    check(load(tmp_path / "x.gct", response=["y", "group"]), X[:5])


@pytest.mark.parametrize(("prefix", "end"), [("", ""), ("GSM1_", ".gz")])
def test_10x(tmp_path, prefix, end):
    def opened(name):
        return (gzip.open if end else open)(tmp_path / f"{prefix}{name}{end}", "wb")

    counts = (X.clip(0) * 9).round()
    with opened("matrix.mtx") as matrix, opened("barcodes.tsv") as barcodes:
        io.mmwrite(matrix, sparse.coo_matrix(counts.T.astype(int)))
        barcodes.write("\n".join(X.index).encode())
    with opened("features.tsv") as features:
        features.write("".join(line(gene, "SYMBOL", "Gene Expression") for gene in X).encode())
    check(load(tmp_path, SHEET[::-1]), counts)
    with opened("barcodes.tsv") as barcodes:
        barcodes.write(b"S0\n")
    with pytest.raises(pcs.InputError, match="6 barcodes, but the file beside it lists 1"):
        load(tmp_path / f"{prefix}matrix.mtx{end}", SHEET)


def test_the_layers_of_an_h5ad_are_not_read(tmp_path):
    data = anndata.AnnData(X.to_numpy(), SHEET.copy(), pd.DataFrame(index=X.columns))
    data.write_h5ad(tmp_path / "x.h5ad")
    with h5py.File(tmp_path / "x.h5ad", "a") as file:
        file["layers"].create_dataset("vast", (10**8, 10**8), "f4", chunks=True)
    check(load(tmp_path / "x.h5ad", response="y"))
