"""Which column holds the ids, and what happens when that is ambiguous."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from pcs_jax.notes import Notes
from tests.io.common import SHEET, SHUFFLE, X, as_frame, check, load
from tests.optional import anndata, bed_reader, pl

NUMBERS = [5001, 5002, 5003, 5004, 5005, 5006]
Y = SHEET[["y"]]


def flat(frame, ids, name="sample", at=0, order=slice(None)):
    """With the ids in a column, the rows in this order, and a default index."""
    frame = frame.reset_index(drop=True)
    frame.insert(at, name, list(ids))
    return frame.iloc[order].reset_index(drop=True)


@pytest.mark.parametrize("ids", [X.index, NUMBERS, range(6), [f"00{i}" for i in range(6)]])
@pytest.mark.parametrize("form", ["frame", "polars", "csv", "numbered.csv", "parquet", "xlsx"])
def test_a_headed_column_counts_wherever_it_stands(save, ids, form):
    x, y = flat(X, ids, at=4), flat(Y, ids, "MouseID", 1, SHUFFLE)
    if form == "polars":
        x, y = pl.from_pandas(x), pl.from_pandas(y)
    elif form != "frame":
        numbered = form == "numbered.csv"
        x, y = save(f"x.{form}", x, index=numbered), save(f"y.{form}", y, index=numbered)
    study = load(x, y)
    check(study)
    assert list(study.y.names) == ["y"]
    assert "Paired 6 samples by MouseID in" in study.pairing


@pytest.mark.filterwarnings("ignore:covariates has no ids")
def test_the_summary_and_the_report_say_how_samples_were_paired(tmp_path):
    result = pcs.screen(
        flat(X, NUMBERS), flat(Y, NUMBERS, order=SHUFFLE), covariates=X.values[:, 0]
    )
    pcs.write_report(result, tmp_path / "page.html")
    for text in str(result), result.notes, (tmp_path / "page.html").read_text():
        assert text.count("Paired 6 samples by sample; the covariates by position.") == 1


def test_an_unnamed_integer_index_in_parquet_is_ids(save):
    x, y = X.set_axis([7, 3, 9, 20, 11, 4]), Y.set_axis([7, 3, 9, 20, 11, 4]).iloc[SHUFFLE]
    check(load(save("x.parquet", x), save("y.parquet", y)))


def test_anndata_in_zarr_pairs_by_a_column_of_obs(tmp_path):
    obs = pd.DataFrame({"sample_id": NUMBERS}, [str(i) for i in range(6)])
    data = anndata.AnnData(X.to_numpy(), obs, pd.DataFrame(index=X.columns))
    data.write_zarr(tmp_path / "x.zarr")
    check(load(tmp_path / "x.zarr", flat(Y, NUMBERS, order=SHUFFLE)))


def test_row_numbers_do_not_stand_in_for_ids_that_fail_to_match(save):
    x, y = save("x.csv", flat(X, X.index)), save("y.csv", flat(Y, list("uvwxyz")))
    with pytest.raises(pcs.InputError, match="no sample id in common"):
        load(x, y)
    check(load(x, y, sample_id="none"))


def test_row_numbers_from_0_and_from_1_are_not_shifted_into_a_match(save):
    x, y = save("x.csv", X.set_axis(range(6))), save("y.csv", Y.set_axis(range(1, 7)))
    with pytest.raises(pcs.InputError, match=r"from 0 and y.csv from 1"):
        load(x, y)


@pytest.mark.parametrize("names", [("sample", "subject"), ("tube", "well")])
def test_two_readings_that_disagree_need_sample_id(save, names):
    y = Y.assign(**{names[0]: X.index[::-1], names[1]: X.index}).iloc[SHUFFLE]
    x, y = save("x.csv", X), save("y.csv", y, index=False)
    with pytest.raises(pcs.InputError, match=r"two ways that disagree.*sample_id"):
        load(x, y, response="y")
    check(load(x, y, response="y", sample_id=names[1]))
    with pytest.raises(pcs.InputError, match="sample_id names 'nothing'"):
        load(x, y, sample_id="nothing")


def test_a_response_that_is_a_ranking_is_not_taken_for_ids(save):
    y = flat(Y, range(1, 7)).assign(rank=[3, 1, 2, 6, 5, 4]).iloc[SHUFFLE]
    study = load(save("x.csv", flat(X, range(1, 7)), index=False), save("y.csv", y, index=False))
    check(study)
    assert list(study.y.names) == ["y", "rank"]


def test_position_needs_one_side_without_ids(save):
    x, y = save("x.csv", X), save("y.csv", flat(Y, NUMBERS, "mouse"), index=False)
    with pytest.raises(pcs.InputError, match=r"no sample id in common.*'5001'.*'mouse'"):
        load(x, y, response="y")
    notes = Notes()
    assert load(X.to_numpy(), y, notes=notes, response="y").pairing.endswith("by position.")
    assert "'mouse' could hold ids" in notes.warnings[0]


@pytest.mark.parametrize(
    ("in_x", "in_y"), [("X{}", "{}"), ("a.{}", "a-{}"), ("X{}.b", "{} b"), ("{}", "{}.0")]
)
def test_ids_that_r_or_a_spreadsheet_respelled(save, in_x, in_y):
    x = X.set_axis([in_x.format(i) for i in NUMBERS]).T
    y = flat(Y, [in_y.format(i) for i in NUMBERS], order=SHUFFLE)
    notes = Notes()
    check(load(save("x.csv", x), save("y.csv", y, index=False), notes=notes))
    assert any("as R renames" in fact for fact in notes.facts) == (in_x != "{}")


def test_columns_that_r_numbered_are_not_taken_for_samples(save):
    x = X.set_axis([f"X{j}" for j in range(1, 10)], axis=1)
    y = save("y.csv", flat(Y, range(1, 7)), index=False)
    check(load(save("x.csv", x, index=False), y), x)


FAMILIES = {
    "none": ([0] * 6, NUMBERS),
    "the same": (X.index, X.index),
    "the same numbers": (range(1, 7), range(1, 7)),
    "real": (list("AABBCC"), X.index),
    "needed": (list("AABBCC"), [1, 2] * 3),
    "all": (list("ABCDEF"), [1] * 6),
}


@pytest.mark.parametrize("header", ["FID IID", "#FID\tIID", None])
@pytest.mark.parametrize("families", FAMILIES)
def test_plink_phenotypes_and_covariates(save, tmp_path, families, header):
    fid, iid = ([str(id_) for id_ in ids] for ids in FAMILIES[families])
    calls = np.arange(54).reshape(6, 9) % 3
    bed_reader.to_bed(tmp_path / "g.bed", calls.astype(float), {"fid": fid, "iid": iid})

    def sheet(name, values, order):
        lines = [f"{fid[i]} {iid[i]} {values[i]}\n" for i in order]
        return save(f"{name}.txt", "".join([f"{header} {name}\n", *lines][header is None :]))

    age = [30.5, 41.5, 20.5, 25.5, 60.5, 33.5]
    y, covariates = sheet("y", list(Y["y"]), SHUFFLE), sheet("age", age, range(5, -1, -1))
    study = load(tmp_path / "g.bed", y, covariates)
    assert_allclose(study.y.values, Y)
    assert_allclose(study.covariates.values[:, 0], age)
    assert study.covariates.values.shape == (6, 1)
    by = "IID" if families.startswith(("none", "the same")) else "FID and IID"
    assert study.pairing == f"Paired 6 samples by {by}."


def test_the_same_iid_in_another_family_is_another_sample(save, tmp_path):
    bed_reader.to_bed(tmp_path / "g.bed", np.eye(6), {"fid": list("AABBCC"), "iid": list("123456")})
    lines = "FID IID y\nA 1 .5\nA 2 1\nB 3 2\nB 4 3\nC 5 5\nD 6 8\n"
    assert load(tmp_path / "g.bed", save("y.txt", lines)).n == 5


def test_a_name_in_two_tables_is_taken_from_its_own(save):
    y, covariates = Y.assign(age=range(6)), Y.assign(y=0.0, age=[3.0, 1, 4, 1, 5, 9])
    study = load(X, y, covariates, response="y", covariate="age")
    check(study)
    assert_allclose(study.covariates.values[:, 0], covariates["age"])
    y, covariates = (save(n, t, header=False) for n, t in (("y.csv", Y), ("c.csv", covariates)))
    study = load(X, y, covariates, response="0")
    check(study)
    assert study.covariates.values.shape == (6, 2)
    with pytest.raises(pcs.InputError, match="no column named '1'"):
        load(X, y, covariates, response="1")


def test_id_columns_are_data_only_when_picked(save):
    y = save("y.csv", flat(Y, [1, 1, 2, 2, 3, 3], "subject").assign(sample=X.index), index=False)
    assert list(load(X, y).y.names) == ["y"]
    study = load(X, y, covariate="subject", categorical="subject")
    assert list(as_frame(study.covariates)["subject"]) == list("112233")


def test_a_single_table_needs_no_distinct_ids(save):
    check(load(save("all.csv", Y.join(X).set_axis(list("aabbcd")).rename_axis("id")), response="y"))


@pytest.mark.parametrize(
    ("name", "names", "at", "numbered"),
    [
        ("gene", X.columns, 0, True),
        ("locus", X.columns, 3, False),
        ("probe_id", range(900, 909), 6, False),
        ("Wavenumber (1/cm)", np.linspace(900, 920, 9), 6, False),
        ("Shift", np.linspace(920, 900, 9), 0, False),
    ],
)
def test_variable_names_are_found_in_any_column(save, name, names, at, numbered):
    x = save("x.csv", flat(X.T, names, name, at), index=numbered)
    check(load(x, Y.iloc[SHUFFLE]), X.set_axis([str(own) for own in names], axis=1))
