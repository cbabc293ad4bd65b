"""Studies as they come: in several files, by visit, in sheets, long, or in a foreign format."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from tests.cli.test_commands import run
from tests.optional import bed_reader

pytestmark = pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
RNG = np.random.default_rng(0)
IDS = pd.Index([f"d{i}" for i in range(24)], name="id")
X = pd.DataFrame(RNG.binomial(2, 0.4, (24, 30)) * 1.0, IDS).add_prefix("rs")
X.iloc[3, 4] = np.nan
Y = (2 * X["rs27"] + 0.3 * RNG.standard_normal(24)).rename("y")
VISITS = pd.DataFrame({"sample": [f"v{i}" for i in range(60)], "donor": RNG.choice(IDS[:22], 60)})
VISITS["y"] = Y[VISITS["donor"]].to_numpy() + 0.3 * RNG.standard_normal(60)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y.to_csv("y.csv")


def write_chromosomes(ending):
    for number, start in (1, 0), (2, 10), (10, 20):
        part = X.iloc[:, start : start + 10].sample(frac=1, random_state=number)
        if ending == "bed" or (ending == "mixed" and number == 2):
            known = {"chromosome": [str(number)] * 10, "bp_position": np.arange(1, 11)}
            bed_reader.to_bed(
                f"chr{number}.bed",
                part.to_numpy(copy=True),
                {"iid": part.index, "sid": part.columns, **known},
            )
        else:
            (part if number == 10 else part.T).to_csv(f"chr{number}.csv")


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize(
    ("ending", "x"),
    [
        ("bed", "chr*.bed"),
        ("bed", ["chr{1..2}.bed", Path("chr10.bed")]),
        ("csv", "chr*.csv"),
        ("mixed", ["chr1.csv", "chr2.bed", "chr10.csv"]),
    ],
)
def test_several_files_are_one_x(ending, x):
    write_chromosomes(ending)
    got, want = (pcs.screen(own, Y, shrinkage=0.5, memory="80KB") for own in (x, X))
    assert list(got.variables) == list(X.columns)
    assert_allclose(got.rho, want.rho, atol=1e-9)
    assert ending != "bed" or got.to_frame()["chromosome"][0] == "10"


def test_several_files_on_the_command_line():
    write_chromosomes("bed")
    Path("run.toml").write_text('x = ["chr1.bed", "chr2.bed", "chr10.bed"]\ny = "y.csv"')
    for files in "chr1.bed chr10.bed chr2.bed y.csv", "--config run.toml", "chr*.bed y.csv":
        assert "Screened 30 variables" in run(f"screen {files} --shrinkage 1 --top-k 1 -o p.csv")
    run("fit p.csv chr*.bed y.csv -o m.json")
    run("predict m.json chr2.bed chr10.bed -o out.csv")
    assert pd.read_csv("out.csv", index_col=0)["y"].corr(Y) > 0.9
    assert "several kinds of file" in run("screen chr* y.csv", 2)
    assert "no file that matches" in run("screen part*.bed y.csv", 2)
    assert "twice" in run("screen chr1.bed ./chr1.bed y.csv", 2)


def test_a_sample_that_one_file_lacks_is_missing_in_that_file_alone():
    X.iloc[:, :10].assign(y=Y).to_csv("a.csv")
    X.iloc[2:, 10:].assign(y=Y).to_csv("b.csv")
    result = pcs.screen("[ab].csv", response="y")
    holed = X.copy()
    holed.iloc[:2, 10:] = np.nan
    assert_allclose(result.rho, pcs.screen(holed, Y).rho, atol=1e-9)
    assert "b.csv lacks 2 samples" in result.warnings[0]
    with pytest.raises(pcs.InputError, match="among X's files too"):
        pcs.screen("*.csv", "y.csv")


@pytest.mark.parametrize("shrinkage", [0, 1])
def test_a_subjects_row_serves_all_of_its_visits(shrinkage):
    age, dose = pd.Series(np.sin(np.arange(24)), IDS), np.cos(np.arange(60))
    donors, y, both = VISITS["donor"], VISITS["y"].to_numpy(), VISITS.assign(dose=dose)
    X.T.to_csv("x.csv")
    for given, covariates in [
        ({"Y": VISITS, "groups": "donor"}, None),
        ({"Y": VISITS, "groups": "donor", "sample_id": "donor", "response": "y"}, None),
        ({"Y": y, "groups": donors.to_numpy()}, None),
        ({"Y": pd.Series(y, donors), "groups": donors.to_numpy()}, None),
        ({"Y": VISITS, "groups": "donor", "covariates": age[::-1]}, age[donors].to_numpy()),
        ({"Y": VISITS, "groups": "donor", "covariates": both[::-1], "covariate": "dose"}, dose),
    ]:
        expanded = X.loc[donors].to_numpy()
        want = pcs.screen(expanded, y, 1, shrinkage, groups=donors.values, covariates=covariates)
        for x in X, "x.csv":
            assert_allclose(pcs.screen(x, shrinkage=shrinkage, **given).rho, want.rho, atol=1e-9)


def test_visits_from_evaluate_to_fit():
    X.to_csv("x.csv")
    VISITS.to_csv("visits.csv", index=False)
    shown = run(
        "evaluate x.csv visits.csv --groups donor --max-k 2 --panel p.csv --predictions o.csv"
    )
    assert set(pd.read_csv("o.csv")["sample"]) == set(VISITS["sample"])
    assert "60 samples" in run(shown.split("fit it: pcs ")[1].splitlines()[0])


def test_ids_that_fit_both_visits_and_subjects_are_refused():
    visits = pd.DataFrame({"sample": np.arange(1, 49), "donor": np.arange(48) // 2 + 1})
    visits["y"], x = np.sin(np.arange(48)), X.set_axis(pd.Index(np.arange(1, 25), name="id"))
    with pytest.raises(pcs.InputError, match="both the samples of Y and their groups"):
        pcs.screen(x, visits, groups="donor")
    assert [
        pcs.screen(x, visits, groups="donor", sample_id=own).n for own in ("donor", "sample")
    ] == [48, 24]


def test_a_family_named_after_a_member_is_not_a_subject():
    sheet = Y.to_frame().assign(family=IDS[np.arange(24) // 3 * 3])
    assert_allclose(
        pcs.screen(X, sheet, groups="family").rho, pcs.screen(X, Y, groups=np.arange(24) // 3).rho
    )
    with pytest.raises(pcs.InputError, match="repeats sample ids"):
        pcs.screen(X, sheet, groups="family", covariates=Y.set_axis(sheet["family"]) ** 2)


def test_a_sheet_can_be_named():
    with pd.ExcelWriter("study.xlsx") as book:
        X.to_excel(book, sheet_name="Data")
        Y[::-1].to_excel(book, sheet_name="My samples")
    result = pcs.screen("study.xlsx:Data", "study.xlsx:My samples")
    assert_allclose(result.rho, pcs.screen(X, Y).rho, atol=1e-9)
    assert not any("sheet" in warning for warning in result.warnings)
    with pytest.raises(pcs.InputError, match=r"no column named 'y'.*study\.xlsx:My samples"):
        pcs.screen("study.xlsx", response="y")
    with pytest.raises(pcs.InputError, match=r"no sheet 'Nope'. Name one of 'Data', 'My samples'"):
        pcs.screen("study.xlsx:Nope", Y)


@pytest.mark.parametrize(("variable", "value"), [("Assay", "NPX"), ("thing", "reading")])
@pytest.mark.parametrize("separator", ",;\t")
def test_a_long_table_is_refused_with_the_line_that_reshapes_it(variable, value, separator):
    long = (X + 0.5).assign(y=Y).reset_index().melt(["id", "y"], None, variable, value)
    long["LOD"] = long[variable].str.len() / 10
    long.to_csv("long.csv", sep=separator, index=False)
    for arguments in {"Y": "y.csv"}, {"response": "y"}:
        with pytest.raises(pcs.InputError, match="is a long table") as refusal:
            pcs.screen("long.csv", **arguments)
    eval(str(refusal.value).partition("pandas: ")[2])
    got = pcs.screen("wide.csv", response="y")
    assert_allclose(got.rho, pcs.screen(X[got.variables], Y).rho, atol=1e-9)


def test_repeated_measures_are_not_a_long_table():
    wide = pd.DataFrame(RNG.standard_normal((48, 3)), columns=list("aby"))
    wide = wide.assign(subject=np.repeat(IDS[:8], 6), week=np.tile(list("uvwxyz"), 8))
    assert len(pcs.screen(wide, response="y", groups="subject", covariate="week").rho) == 2
    crossover = wide.rename(columns={"week": "compound"})[["subject", "compound", "y"]]
    assert pcs.screen(X, crossover, response="y", groups="subject", covariate="compound").n == 48
    crossover.index = [f"v{i}" for i in range(48)]
    assert pcs.screen(X, crossover, response="y", groups="subject").n == 48


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g.bgen", b"\x14\0\0\0\x14\0\0\0\1\0\0\0\2\0\0\0bgen\t\0\0\x80", "BGEN .* plink2 --bgen"),
        ("g.hmp.txt", b"rs#\talleles\tchrom\tpos\n", "HapMap .* VCF"),
        ("s.adat", b"!Checksum\tabc\r\n^HEADER\r\n", "ADAT"),
        ("y.cls", b"4 2 1\n# a b\n0 0 1 1\n", "CLS"),
        ("saved.rds", gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "RDS .*readRDS"),
        ("x.RData", b"BZh", "RData"),
    ],
)
def test_a_foreign_format_is_named(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(pcs.InputError, match=message):
        pcs.screen(name, Y)


@pytest.mark.parametrize("extra", [-5, -2, -1, 1, 3])
def test_a_header_that_does_not_fit_its_rows(extra):
    names = ["id", *(f"g{j}" for j in range(30 + extra))]
    Path("x.csv").write_text(",".join(names) + "\n" + (X + 0.5).to_csv(header=False))
    with pytest.raises(pcs.InputError, match=f"header of x.csv has {31 + extra} fields, and its"):
        pcs.screen("x.csv", Y)
