"""A model meets data that were saved another way."""

import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from tests.cli.test_commands import run
from tests.optional import bed_reader, pl
from tests.reference import study

RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, 0.4, (30, 4)).astype(float)
TRAIT = 2 * CALLS[:, 1] - CALLS[:, 3]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cohort(name, calls, counted="AAAA", other="GGGG"):
    properties = {"allele_1": list(counted), "allele_2": list(other), "pheno": TRAIT.astype(str)}
    bed_reader.to_bed(
        f"{name}.bed", calls, {"iid": [f"{name}{i}" for i in range(30)], **properties}
    )


def predictions(line):
    shown = run(f"predict m.json {line} -o out.csv")
    return pd.read_csv("out.csv").iloc[:, 1], shown


def test_alleles_are_aligned_or_refused(tmp_path):
    swapped = CALLS * [1, -1, 1, 1] + [0, 2, 0, 0]
    cohort("first", CALLS)
    cohort("swapped", swapped, "AGAA", "GAGG")
    cohort("other", CALLS, "ATAA", "GCGG")
    (tmp_path / "panel.txt").write_text("sid2\nsid4\n")
    run("fit panel.txt first.bed first.bed swapped.bed --response phenotype -o m.json")
    assert_allclose(pcs.load_model("m.json").coef_, [2, -1])
    got, shown = predictions("swapped.bed")
    assert_allclose(got, TRAIT, atol=1e-9)
    assert "counts the other allele of 1 variant ('sid2')" in shown
    assert "alleles T/C in other.bed, but A/G" in run("predict m.json other.bed", 2)

    pedigree = pd.DataFrame(0, range(30), ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"])
    raw = pedigree.assign(IID=range(30), sid2_G=swapped[:, 1], sid4_A=swapped[:, 3])
    raw.to_csv("g.raw", sep=" ", index=False)
    assert_allclose(predictions("g.raw")[0], TRAIT, atol=1e-9)


def test_spectra_are_matched_by_wavelength_and_older_panels_by_row(tmp_path):
    x, _ = study(n=20, p=12)
    samples = [f"s{i}" for i in range(20)]
    spectra = pd.DataFrame(x.T, pd.Index(np.linspace(900, 927.5, 12), name="nm"), samples)
    spectra.to_csv("x.csv")
    spectra[::-1].to_csv("descending.csv")
    pd.Series(3 * x[:, 7], samples, name="y").to_csv("y.csv")
    for name in "917.5", "7":
        (tmp_path / "panel.txt").write_text(name)
        shown = run("fit panel.txt x.csv y.csv -o m.json")
        assert ("by row number" in shown) == (name == "7")
        assert_allclose(predictions("descending.csv")[0], 3 * x[:, 7])


def frames():
    x, y = study(planted=1)
    return pd.DataFrame(x[:, :9]).add_prefix("g"), pd.Series(y[:, 0], name="y")


def test_fit_extend_and_score_pair_rows_alike():
    x, y = (frame.set_axis([f"s{i}" for i in range(30)]) for frame in frames())
    want = pcs.TwoStageRegressor(k=1).fit(x[:20], y[:20]).extend(x[20:], y[20:])
    with pytest.warns(pcs.PCSWarning, match="y was put in the order of X") as caught:
        got = pcs.TwoStageRegressor(k=1).fit(x[:20], y[:20][::-1]).extend(x[20:], y[20:][::-1])
        score = got.score(x, y[::-1])
    assert len(caught) == 3
    assert_allclose(got.coef_, want.coef_)
    assert score == pytest.approx(want.score(x.to_numpy(), y.to_numpy()))


def test_a_default_index_goes_by_position_with_a_warning():
    x, y = frames()
    y = y.set_axis(y.index[::-1])
    model = pcs.TwoStageRegressor(k=1)
    for method in model.fit, model.extend, model.score:
        with pytest.warns(pcs.PCSWarning, match="paired by position"):
            method(x, y)
    assert model.score(x, y.to_numpy()) > 0.9


@pytest.mark.parametrize("convert", [lambda frame: pl.from_pandas(frame), pa.Table.from_pandas])
def test_polars_and_arrow_columns_are_matched_by_name(convert):
    x, y = frames()
    want = pcs.TwoStageRegressor(k=3).fit(x, y)
    for model in want, pcs.TwoStageRegressor(k=3).fit(convert(x), y):
        assert_allclose(model.predict(convert(x.iloc[:, ::-1])), want.predict(x))
    with pytest.raises(ValueError, match="same order"):
        pcs.PCSSelector(k=3).fit(convert(x), y).transform(convert(x.iloc[:, ::-1]))


def test_a_column_of_ids_is_never_in_the_panel():
    x, y = frames()
    x.insert(0, "sample_id", y.rank().astype(int))
    assert list(pcs.TwoStageRegressor(k=1).fit(x, y).get_feature_names_out()) == ["g0"]


def test_a_classifier_sees_through_unicode_forms():
    x, y = frames()
    composed, decomposed = (unicodedata.normalize(form, "élevé") for form in ("NFC", "NFD"))
    first, later = (np.where(y > 0, label, "bas") for label in (composed, decomposed))
    model = pcs.TwoStageClassifier(k=1).fit(x, first).extend(x, later)
    assert list(model.classes_) == ["bas", composed]
    assert model.score(x, later) > 0.8


@pytest.mark.parametrize("names", [["g0", "g1", "g2", "g3"], ["900", "902.5", "905", "907.5"]])
def test_a_single_new_sample_either_way_round(tmp_path, names):
    x = pd.DataFrame(CALLS + 0.25, pd.Index([f"s{i}" for i in range(30)], name="id"), names)
    x.assign(y=TRAIT).to_csv("x.csv")
    (tmp_path / "panel.txt").write_text(f"{names[1]}\n{names[3]}")
    run("fit panel.txt x.csv x.csv --response y -o m.json")
    one = x[5:6]
    for table in (
        one,
        one.T,
        one.T[::-1],
        one.iloc[:, [3, 1]],
        one.T.iloc[[3, 1]],
        one.T.rename_axis("gene"),
    ):
        table.to_csv("new.csv")
        got = predictions("new.csv")[0]
        assert_allclose(got, TRAIT[5:6], atol=1e-9)
        assert list(pd.read_csv("out.csv")["sample"]) == ["s5"]
    for values in one.to_numpy(), one.to_numpy()[0], one.to_numpy().T:
        np.save("new.npy", values)
        np.savetxt("new.txt", values)
        for file in "new.npy", "new.txt":
            assert_allclose(predictions(file)[0], TRAIT[5:6], atol=1e-9)
