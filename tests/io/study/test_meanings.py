"""What a study's columns were taken for, which samples were chosen, and how they were paired."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold, permutation_test_score

import pcs_jax as pcs
from pcs_jax.io import paths
from pcs_jax.io.text import file
from tests.cli.test_commands import run
from tests.genomes import ids
from tests.optional import bed_reader

N = 48
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((N, 30)), ids(N)).add_prefix("g")
SHEET = pd.DataFrame(
    {
        "y": X["g7"] + 0.3 * RNG.standard_normal(N),
        "kind": np.resize([*"ABC"], N),
        "run": np.resize([1, 2, 3, 4], N),
    }
)
Y, WANT = SHEET["y"], pcs.screen(X, SHEET["y"]).rho


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_summary_says_what_each_column_was_taken_for():
    said = str(pcs.screen(X, SHEET, response="kind=A", covariate="y"))
    assert "'kind' for 2 classes: 'not A' (32), 'A' (16). The rest are 'B', 'C'." in said
    assert "Took the covariate 'y' for a number." in said
    assert "a difference in risk" in said


@pytest.mark.parametrize(
    "top",
    [
        "id\ty\tkind\trun\n#q2:types\tnumeric\tcategorical\tcategorical\n",
        "id\ty\tkind\trun\nstring\tcontinuous\tdiscrete\tdiscrete\nmeta\tclass\n",
        "#STRING\tNUMBER\tSTRING\tSTRING\n#1\t1\t1\t1\nid\ty\tkind\trun\n",
    ],
    ids=["QIIME 2", "Orange", "cBioPortal"],
)
def test_a_declared_type_is_used(top):
    Path("sheet.tsv").write_text(top + SHEET.to_csv(sep="\t", header=False))
    picks = {"response": "y", "covariate": "run"}
    want = pcs.screen(X, SHEET, **picks, categorical="run")
    assert_allclose(pcs.screen(X, "sheet.tsv", **picks).rho, want.rho)


@pytest.mark.parametrize(
    ("columns", "options", "warning"),
    [
        ({"kind": np.resize(["A", "B", "Unknown"], N)}, {"response": "kind=A"}, "'Unknown' seems"),
        ({"day": [f"May {i % 40}" for i in range(N)]}, {"covariate": "day"}, "40 classes in 48"),
        ({}, {"covariate": "run"}, "'run' was fitted as one slope"),
        ({"x": 200_000_000_000 + SHEET["run"]}, {"covariate": "x"}, "'x' was fitted as one slope"),
        ({"y": np.arange(N) // 6 % 2, "mouse": np.arange(N) // 6}, {}, "groups='mouse'"),
    ],
)
def test_a_reading_that_is_probably_wrong_is_named(columns, options, warning):
    with pytest.warns(pcs.PCSWarning, match=warning):
        pcs.screen(X, SHEET.assign(**columns), **{"response": "y"} | options)


def test_a_discovery_that_numbers_the_rows_is_named():
    x = X.assign(order=1000 + 7 * np.arange(N))
    with pytest.warns(pcs.PCSWarning, match="'order' seems only to number"):
        pcs.screen(x, np.arange(N) < N / 2, shrinkage=1)


def test_missing_values_that_go_with_the_response_are_named():
    is_case = np.arange(N) % 2 == 0
    x = X.mask(np.random.default_rng(1).random(X.shape) < 0.2).assign(g3=X["g3"].mask(is_case))
    with pytest.warns(pcs.PCSWarning) as caught:
        pcs.screen(x, is_case, shrinkage=1)
    assert any("missing values of 'g3' go with" in str(each.message) for each in caught)


@pytest.mark.parametrize("cell", ["<LOD", "< 0.05", "BLQ", "Undetermined"])
def test_a_value_below_a_limit_is_not_advised_to_be_missing(cell):
    with pytest.raises(pcs.InputError, match="Put a number there") as raised:
        pcs.screen(X.astype(object).mask(X.iat[2, 2] == X, cell), Y)
    assert "NA" not in str(raised.value)


@pytest.mark.parametrize(
    "where", [["kind=a,B", "run=1,2.0,3"], {"kind": ["A", "B"], "run": [1, 2, 3]}]
)
def test_where_gives_the_screen_of_those_samples(where):
    kept = SHEET["kind"].isin(["A", "B"]) & (SHEET["run"] < 4)
    kinship = pd.DataFrame(np.corrcoef(X), X.index, X.index)
    result = pcs.screen(X, SHEET[::-1], response="y", where=where, kinship=kinship)
    assert_allclose(result.rho, pcs.screen(X[kept], Y[kept], kinship=kinship).rho)
    assert "Kept the 24 of 48 samples where" in str(result)


def test_where_in_every_command():
    X.join(SHEET[["y", "kind"]]).to_csv("all.csv")
    Path("panel.txt").write_text("g7\n")
    assert "on 1 variable and 32 samples" in run(
        "fit panel.txt all.csv --response y --where kind=A,B -o m.json"
    )
    assert "on 16 samples" in run("validate m.json all.csv --where kind=C")
    assert "Wrote 16 predictions" in run("predict m.json all.csv --where kind=C -o p.csv")
    assert "--where=kind=A,B" in run("evaluate all.csv --response y --where kind=A,B --max-k 2")
    assert "never that. Its values are 'A'" in run("screen all.csv --response y --where kind=D", 2)


def test_a_column_of_one_value_is_no_longer_a_response():
    assert list(pcs.screen(X, SHEET[["y", "kind"]], where="kind=A").responses) == ["y"]


def test_a_sample_map_is_used_although_the_ids_match_without_it():
    patients = np.random.default_rng(2).permutation(N) + 1
    links = pd.DataFrame({"sample_id": np.arange(1, N + 1), "patient_id": patients})
    x, y = X.set_axis(links["sample_id"]), Y.set_axis(links["patient_id"]).sort_index()
    assert_allclose(pcs.screen(x, y, sample_map=links).rho, WANT)
    with pytest.warns(pcs.PCSWarning, match="47 samples in common"):
        assert_allclose(pcs.screen(x, y, sample_map=links[1:]).rho, pcs.screen(X[1:], Y[1:]).rho)
    with pytest.warns(pcs.PCSWarning, match="sample_map was not used"):
        pcs.screen(X, Y, sample_map=links.astype(str).add("x"))


@pytest.mark.parametrize("job", [pcs.screen, pcs.PCSSelector(2).fit, pcs.TwoStageRegressor(2).fit])
def test_a_fresh_index_against_a_shuffled_one_is_doubted(job):
    x = X.set_axis(np.random.default_rng(3).permutation(N))
    with pytest.warns(pcs.PCSWarning, match="paired by their row numbers"):
        job(x, Y.reset_index(drop=True))


def test_an_index_that_undoes_a_permutation_test_is_warned_of_and_the_remedy_works():
    options = {"groups": np.arange(N) // 24, "cv": GroupKFold(2), "n_permutations": 3}
    model = pcs.TwoStageRegressor(1)
    with pytest.warns(pcs.PCSWarning, match=r"y was put in the order of X.*y\.to_numpy\(\)"):
        permutation_test_score(model, X, Y, **options)
    score, shuffled, _ = permutation_test_score(model, X, Y.to_numpy(), **options)
    assert shuffled.max() < 0.2 < score


def test_ids_pair_although_their_categories_differ():
    x = X.set_axis(pd.CategoricalIndex(X.index))
    y = Y.set_axis(pd.CategoricalIndex(Y.index, [*Y.index, "dropped"]))[::-1]
    with pytest.warns(pcs.PCSWarning, match="y was put in the order of X"):
        assert_allclose(pcs.PCSSelector(1).fit(x, y).result_.rho, WANT)


def test_the_selector_finds_numbered_columns_by_name():
    x = X.set_axis(1100 + 2 * np.arange(30), axis=1)
    selector = pcs.PCSSelector(1).fit(x, Y)
    assert list(selector.get_feature_names_out()) == ["1114"]
    assert_array_equal(selector.transform(x.iloc[:, ::-1]), x[[1114]])


@pytest.mark.parametrize("name", ["D:\\runs\\{}.raw", "/data/{}.d/", "{}.fastq.gz", "{}.mzML"])
def test_a_sample_is_matched_by_the_name_of_its_file(name):
    assert_allclose(pcs.screen(X.rename(name.format), Y[::-1]).rho, WANT)


def test_two_different_endings_do_not_match():
    with pytest.raises(pcs.InputError, match="no sample id in common"):
        pcs.screen(X.rename("{}.tumour".format), Y.rename("{}.normal".format))


@pytest.mark.parametrize("name", ["Ref", "End"])
@pytest.mark.parametrize("has_ids", [True, False])
def test_a_sample_may_be_named_like_an_annotation(name, has_ids):
    X.rename({"s1": name}).T.to_csv("x.csv")
    y = Y.rename({"s1": name}) if has_ids else Y.to_numpy()
    assert_allclose(pcs.screen("x.csv", y).rho, WANT)


@pytest.mark.parametrize("title", ["id", "sample", "line"])
def test_a_sheet_may_have_coordinates(title):
    sites = {"chr": "chr1", "start": 100 * np.arange(N), "end": 100 * np.arange(N) + 20}
    SHEET.assign(**sites).rename_axis(title).to_csv("sheet.csv")
    assert_allclose(pcs.screen(X, "sheet.csv", response="y").rho, WANT)


def test_a_measurement_may_be_headed_id():
    X.rename(columns={"g7": "ID"}).rename_axis("sample").to_csv("x.csv")
    assert list(pcs.screen("x.csv", Y).to_frame()["variable"]) == ["ID"]


def test_frames_and_arrays_of_other_libraries():
    import jax.numpy as jnp
    import polars
    from jax.experimental import sparse

    lazy = polars.from_pandas(X.reset_index()).lazy()
    assert_allclose(pcs.screen(lazy, Y[::-1]).rho, WANT)
    short = jnp.asarray(X.to_numpy(), "bfloat16")
    assert list(pcs.TwoStageRegressor(1).fit(short, Y.to_numpy()).get_support(True)) == [7]
    with pytest.raises(pcs.InputError, match="SciPy sparse"):
        pcs.screen(sparse.BCOO.fromdense(jnp.eye(N)), Y)


def test_a_dask_frame_keeps_its_ids():
    frame = pytest.importorskip("dask.dataframe").from_pandas(X, 3)
    assert_allclose(pcs.screen(frame, Y[::-1]).rho, WANT)


def test_a_tensor_in_bfloat16_with_a_gradient():
    tensor = pytest.importorskip("torch").tensor(X.to_numpy(), requires_grad=True).bfloat16()
    assert_allclose(pcs.screen(tensor, Y.to_numpy()).rho, WANT, atol=0.02)
    assert list(pcs.PCSSelector(1).fit(tensor, Y.to_numpy()).get_support(True)) == [7]


def test_an_output_cannot_replace_a_companion():
    bed_reader.to_bed("g.bed", (X.to_numpy() > 0) * 2.0, {"iid": X.index})
    Y.to_csv("y.csv")
    assert "already an input" in run("screen g.bed y.csv --report g.bim", 2)


def test_an_x_that_changes_between_the_passes_is_refused():
    np.save("x.npy", X), np.save("new.npy", -X)

    def replace_once(*_):
        if os.path.exists("new.npy"):
            os.replace("new.npy", "x.npy")

    with pytest.raises(pcs.InputError, match="changed during the run"):
        pcs.screen("x.npy", Y.to_numpy(), progress=replace_once)


def test_each_limit_is_refused_at_once(monkeypatch):
    X.to_csv("x1.csv"), X.to_csv("x2.csv")
    monkeypatch.setattr(paths, "_MOST_FILES", 1)
    monkeypatch.setattr(file, "MAX_CELLS_IN_A_LINE", 20)
    labels = (np.arange(3000) // 2).astype(str).astype(object) + "a"
    for job, options in [
        (pcs.screen, {"permutations": 10**9}),
        (pcs.evaluate, {"repeats": 10**6}),
        (pcs.screen, {"X": np.ones((3000, 2)), "Y": labels}),
        (pcs.screen, {"X": "x*.csv"}),
        (pcs.screen, {"X": "x1.csv"}),
    ]:
        with pytest.raises(pcs.InputError, match="limit"):
            job(**{"X": X, "Y": Y} | options)


def test_an_empty_truth_in_a_config_is_refused():
    Path("run.toml").write_text('equal_var = ""')
    assert "equal_var is empty" in run("screen x.csv y.csv --config run.toml", 2)


def test_numpy_numbers_among_the_options_can_be_saved():
    pcs.leads(X, Y, permutations=np.int64(20), alpha=np.float32(0.1)).to_parquet("leads.parquet")
    assert pd.read_parquet("leads.parquet").attrs["options"]["permutations"] == 20
