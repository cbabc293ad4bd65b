"""Codes for missing values, labels, and values that do not mean what they seem to."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pcs_jax as pcs
from tests import reference
from tests.io.common import SHEET, X, as_frame, check, load

nan = np.nan


def warned_of(x, y, covariates=None):
    with warnings.catch_warnings(action="ignore", category=pcs.PCSWarning):
        said = pcs.screen(x, y, covariates=covariates).warnings
    return " ".join(warning for warning in said if "the p-values" not in warning)


def test_plink_codes_are_missing_values_only_in_plink_files(save):
    sheet = pd.DataFrame(
        {
            "y": SHEET["y"],
            "status": [1, 2, 0, -9, 1, 2],
            "flag": [0, 1, 0, -9, 1, 0],
            "site": ["a", "NONE", "b", "a", "b", "a"],
        }
    )
    y = as_frame(load(X, save("y.txt", sheet.rename_axis("#IID"), sep="\t")).y)
    assert_array_equal(y["status"], [1, 2, nan, nan, 1, 2])
    assert_array_equal(y["flag"], [0, 1, 0, nan, 1, 0])
    assert list(y["site"].cat.categories) == ["a", "b"]
    covariates = load(X, SHEET["y"], sheet[["status"]].rename_axis("IID")).covariates
    assert_array_equal(covariates.values[:, 0], [1, 2, 0, 1, 2])
    assert_array_equal(load(X, save("y.csv", sheet)).y.values[:, 1], sheet["status"])


@pytest.mark.parametrize("code", [-9, -99, -999])
def test_a_lone_code_is_pointed_out_and_can_be_declared(save, code):
    y = SHEET[["y"]].assign(age=[30, 41, code, 25, 60, 33])
    assert (
        f"other values of 'age'. If it means a missing value, say so with missing_code={code}"
        in warned_of(X, y)
    )
    assert_array_equal(load(X, y, missing_code=code).y.values[:, 1], [30, 41, nan, 25, 60, 33])
    assert "of 'g3'" in warned_of(save("x.csv", X.replace(X.iloc[2, 3], code).T), SHEET)
    assert not warned_of(X, SHEET.assign(y=np.array([1, 0.5, -1, -2, 2, -0.7]) * -code))


@pytest.mark.parametrize("form", [np.float32, np.int16, sparse.csc_matrix, "npy"])
def test_missing_code_in_x(tmp_path, form):
    x, y = reference.study()
    x = (10 * x).round()
    x[3, 5], x[4, 399] = -999, 777
    np.save(tmp_path / "x.npy", x)
    given = tmp_path / "x.npy" if form == "npy" else form(x)
    with pytest.warns(pcs.PCSWarning, match="2 missing values"):
        result = pcs.screen(given, y, missing_code=[-999, "777"])
    x[np.abs(x) > 700] = nan
    assert_allclose(result.rho, reference.rho(np.where(np.isnan(x), np.nanmean(x, 0), x), y))


def test_a_word_can_be_a_missing_code(save):
    y = load(X, save("y.csv", SHEET.replace({1: "<LOD", "a": "?!"})), missing_code=["<LOD"]).y
    assert_array_equal(y.values[:, 0], [0.5, nan, 2, 3, 5, 8])


def test_summary_rows_of_a_count_table_are_left_out(save):
    check(load(save("x.tsv", X.assign(__no_feature=1, N_unmapped=2).T, sep="\t"), SHEET))


def test_raw_counts_of_uneven_depth():
    rng = np.random.default_rng(0)
    depth, genes, y = rng.uniform(1, 3, (30, 1)), rng.lognormal(3, 1, 200), rng.normal(size=30)
    counts = rng.poisson(depth * genes)
    assert "raw counts of uneven depth" in warned_of(counts, y)
    assert not warned_of(counts, y, np.log(counts.sum(1)))
    assert not warned_of(np.log1p(counts / depth), y)
    assert not warned_of(rng.negative_binomial(2, 2 / (2 + genes), (30, 200)), y)
    assert not warned_of(rng.binomial(2, 0.3 * depth, (30, 200)), y)


def test_labels_that_differ_only_in_unicode_form_are_one_class():
    composed, decomposed = (unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD"))
    y = load(X, [composed, decomposed, "Bern", "Bern", decomposed, composed]).y
    assert list(y.labels[0]) == ["Bern", composed]


@pytest.mark.parametrize(
    ("usual", "lone", "warned"),
    [
        ("north", "north.", True),
        ("control", "contol", True),
        ("day1", "day2", False),
        ("female", "male", False),
        ("A", "B", False),
    ],
)
def test_a_lone_near_copy_of_a_class(usual, lone, warned):
    assert ("count as different" in warned_of(X, [usual, usual, lone, "x", "x", "x"])) == warned


def test_no_values_at_all_is_empty_and_not_constant():
    x, y = reference.study(q=2)
    with pytest.raises(pcs.InputError, match="X is empty"):
        pcs.screen(x * nan, y)
    for empty in y[:, 0] * nan, y * [1, nan]:
        with pytest.raises(pcs.InputError, match=r"response '[01]' is empty"):
            pcs.screen(x, empty)
