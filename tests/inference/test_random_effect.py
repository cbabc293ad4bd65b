"""Groups and kinship."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import pcs_jax as pcs
from tests import reference
from tests.cli.test_commands import run

GROUPS = np.repeat(np.arange(14), [1, 1, 2, 3, 4, 5, 6, 1, 2, 3, 4, 5, 6, 5])
N, IDS = len(GROUPS), [f"s{i}" for i in range(len(GROUPS))]
TOGETHER = np.equal.outer(GROUPS, GROUPS).astype(float)
AT_THE_BOUND = pytest.mark.filterwarnings("ignore:The variance component .* is at its bound")


def clustered(seed=0, p=300, spreads=(0.8, 1.5, 3)):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, p)) + rng.normal(size=(14, p))[GROUPS]
    return x, rng.normal(size=(N, len(spreads))) + rng.normal(size=(14, len(spreads)))[
        GROUPS
    ] * spreads


@pytest.mark.filterwarnings("ignore:Y has")
@pytest.mark.usefixtures("precision", "kernels")
@pytest.mark.parametrize("shrinkage", [0, 0.5, 1])
def test_each_response_is_whitened_by_its_own_component(shrinkage):
    x, y = clustered()
    y[::7, 1] = np.nan
    result = pcs.screen(x, y, shrinkage=shrinkage, groups=GROUPS, top_k=4)
    components = [
        reference.restricted_component(TOGETHER, column, np.arange(99) / 100) for column in y.T
    ]
    assert_array_equal(result.variance_share, components)
    assert len(set(components)) == 3
    h = []
    for column, component in zip(y.T, components, strict=True):
        own, m = reference.h_in_basis(x, column, reference.whitener(TOGETHER, component), shrinkage)
        h.append(reference.restated(own, m, N - 1))
    h = np.column_stack(h)
    assert_allclose(result.rho, np.abs(h).max(1), atol=2e-5)
    edges = pcs.edges(x, y, threshold=0.35, shrinkage=shrinkage, kinship=TOGETHER)
    assert_allclose(edges["h"], h[np.abs(h) > 0.35], atol=2e-5)


def test_effects_are_those_of_generalised_least_squares():
    x, y = clustered(spreads=[2])
    c = np.sin(np.arange(N))
    result = pcs.screen(x, y, covariates=c, groups=GROUPS, top_k=3)
    white = reference.whitener(TOGETHER, result.variance_share[0], c)
    for row in result.to_frame().itertuples():
        u, v = white @ x[:, row.variable], white @ y[:, 0]
        slope = u @ v / (u @ u)
        se = np.sqrt(np.sum((v - slope * u) ** 2) / (N - 3) / (u @ u))
        assert_allclose([row.effect, row.se], [slope, se])


@pytest.mark.usefixtures("precision")
def test_a_class_of_each_subject_is_tested_between_subjects():
    x, y = clustered(spreads=[1])
    means, status = pd.DataFrame(x).groupby(GROUPS).mean().to_numpy(), np.arange(14) % 2
    result = pcs.screen(x, np.array(["ill", "well"])[status][GROUPS], 1, 1, groups=GROUPS)
    want = pcs.screen(means, status, shrinkage=1)
    assert_allclose(result.log10_pvalue, want.log10_pvalue, atol=1e-4)
    assert "between the 14 groups" in str(result)
    both = pcs.screen(x, np.column_stack([status[GROUPS], y]), 1, 1, groups=GROUPS)
    within = pcs.screen(x, y, 1, 1, groups=GROUPS).rho
    assert_allclose(
        both.rho, np.maximum(reference.restated(want.rho, 13, N - 1), within), atol=2e-5
    )
    three = (np.arange(14) % 3).astype(str)
    joint = pcs.screen(x, three[GROUPS], 1, 1, groups=GROUPS, statistic="joint", categorical="0")
    want = pcs.screen(means, three, 1, 1, statistic="joint", categorical="0")
    assert_allclose(joint.rho, want.rho, atol=2e-5)


def test_groups_of_one_are_independent_samples():
    x, y = reference.study(q=2)
    assert_allclose(pcs.screen(x, y, groups=np.arange(30)).pvalue, pcs.screen(x, y).pvalue)


@pytest.mark.parametrize(
    "options", [{"groups": GROUPS}, {"kinship": "estimate"}, {"groups": GROUPS, "permutations": 19}]
)
@AT_THE_BOUND
@pytest.mark.slow
def test_type_i_errors(options):
    studies = [clustered(seed, spreads=[1.5]) for seed in range(40)]
    assert sum(len(pcs.screen(*study, 1, 1, **options).selected) > 0 for study in studies) <= 6
    with pytest.warns(pcs.PCSWarning, match="tight clusters"):
        assert sum(len(pcs.screen(*study, 1, 1).selected) > 0 for study in studies[:10]) > 6


@pytest.mark.parametrize("shrinkage", [0, 1])
@AT_THE_BOUND
def test_an_estimated_kinship_is_g_and_takes_no_further_pass(shrinkage):
    x, y = clustered()
    passes, u = [], linalg.helmert(N).T @ reference.u_scores(x)
    result = pcs.screen(
        x, y[:, 2], 1, shrinkage, kinship="estimate", progress=lambda *step: passes.append(step)
    )
    assert_allclose(result.rho, pcs.screen(x, y[:, 2], 1, shrinkage, kinship=u @ u.T).rho)
    assert [name for name, done in passes if done == 1] == ["Summing G", "Scoring"]


def write_kinship(folder, form, k, ids):
    """As PLINK 2, GCTA, GEMMA and pandas write it."""
    path, lower = folder / f"k.{form.split()[0]}", np.tril_indices(len(k))
    for kind in "rel", "grm":
        (folder / f"k.{kind}.id").write_text("#FID\tIID\n" + "".join(f"0\t{i}\n" for i in ids))
    if form == "rel triangle":
        path.write_text("".join("\t".join(map(str, k[i, : i + 1])) + "\n" for i in range(len(k))))
    elif form in ("rel", "rel square0", "cXX.txt"):
        np.savetxt(path, np.tril(k) if "0" in form else k, delimiter="\t")
    elif form == "grm":
        np.savetxt(path, np.column_stack([lower[0] + 1, lower[1] + 1, 99 + 0 * k[lower], k[lower]]))
    elif form == "csv":
        pd.DataFrame(k, ids, ids).iloc[:, ::-1].to_csv(path)
    else:
        (k if form == "rel.bin" else k[lower].astype("f4")).tofile(path)
    return path


@pytest.mark.parametrize(
    "form", ["rel", "rel triangle", "rel square0", "rel.bin", "grm.bin", "grm", "cXX.txt", "csv"]
)
def test_kinship_files(tmp_path, form):
    x, y = clustered()
    order = np.arange(N) if form == "cXX.txt" else np.random.default_rng(0).permutation(N)
    path = write_kinship(tmp_path, form, TOGETHER[np.ix_(order, order)], np.array(IDS)[order])
    with pytest.warns(pcs.PCSWarning, match="in common"):
        got = pcs.screen(pd.DataFrame(x, IDS), pd.DataFrame(y, IDS)[:2:-1], kinship=path)
    assert_allclose(got.rho, pcs.screen(x[3:], y[3:], kinship=TOGETHER[3:, 3:]).rho)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinship": np.tril(TOGETHER)}, "not symmetric"),
        ({"kinship": TOGETHER - 0.5 * np.eye(N)}, "not positive semi-definite"),
        ({"kinship": TOGETHER[:, 1:]}, "must be square"),
        ({"kinship": TOGETHER[1:, 1:]}, "48 samples and kinship has 47"),
        ({"kinship": pd.DataFrame(TOGETHER, IDS, IDS).iloc[1:, 1:]}, r"lacks 1 sample \('s0'\)"),
        ({"kinship": TOGETHER, "groups": GROUPS}, "cannot be combined"),
        ({"groups": GROUPS, "delta": 2}, "cannot be pooled"),
        ({"groups": GROUPS, "statistic": "joint"}, "cannot be pooled"),
        ({"groups": GROUPS * 0}, "say nothing"),
        ({"groups": "cage"}, "no column named 'cage'"),
    ],
)
def test_refusals(options, message):
    x, y = clustered()
    with pytest.raises(pcs.InputError, match=message):
        pcs.screen(pd.DataFrame(x, IDS), y, **options)


def test_groups_by_name_by_series_and_from_the_command_line(tmp_path):
    x, y = clustered()
    want = pcs.screen(x, y, groups=GROUPS, error_rate="fdr")
    x, sheet = pd.DataFrame(x, IDS), pd.DataFrame(y, IDS, list("abc")).assign(subject=GROUPS)[::-1]
    assert_allclose(pcs.screen(x, sheet, groups="subject").rho, want.rho)
    assert_allclose(pcs.screen(x, y, groups=sheet["subject"]).rho, want.rho)
    x.to_csv(tmp_path / "x.csv")
    sheet.rename_axis("sample").reset_index().iloc[:, ::-1].to_csv(tmp_path / "y.csv", index=False)
    files = f"{tmp_path}/x.csv {tmp_path}/y.csv --all -o {tmp_path}/out.csv"
    assert "Allowed for 14 groups" in run(f"screen {files} --groups subject --error-rate fdr")
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["qvalue"], want.qvalue)


def test_the_estimators_screen_on_whole_groups():
    x, y = clustered(spreads=[2])
    model = pcs.TwoStageRegressor(k=3, n_screen=30).fit(x, y[:, 0], groups=GROUPS)
    rows = model.selector_.screened_rows_
    assert 27 <= len(rows) <= 30
    assert_array_equal(rows, np.flatnonzero(np.isin(GROUPS, GROUPS[rows])))
    assert_allclose(
        model.selector_.result_.rho, pcs.screen(x[rows], y[rows], groups=GROUPS[rows]).rho
    )
    kinship = pd.DataFrame(TOGETHER, IDS, IDS).iloc[::-1, ::-1]
    selector = pcs.PCSSelector(k=3).fit(pd.DataFrame(x, IDS), y, kinship=kinship)
    assert_allclose(selector.result_.rho, pcs.screen(x, y, groups=GROUPS).rho)


@pytest.mark.parametrize("shrinkage", [0, 1])
def test_covariates_do_not_look_like_clusters(shrinkage):
    x, y = reference.study(n=60, p=20_000, q=2)
    assert not pcs.screen(x, y[:, 0], 1, shrinkage, covariates=np.exp(y[:, 1])).warnings


@pytest.mark.parametrize("shrinkage", [0, 1])
def test_near_duplicates_are_pointed_out_and_factors_are_not(shrinkage):
    x, y = reference.study(n=60)
    x += reference.study(n=60, p=4, seed=1)[0] @ reference.study(n=4, seed=2)[0]
    assert not pcs.screen(x, y, 1, shrinkage).warnings
    x[7] = x[31] + 0.1 * reference.study(n=1, seed=3)[0]
    with pytest.warns(pcs.PCSWarning, match="Samples '7', '31' are near-duplicates"):
        pcs.screen(x, y, 1, shrinkage)


def test_near_duplicates_push_the_component_to_its_bound_with_a_warning():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((150, 3000))
    y = x @ rng.standard_normal(3000) * np.sqrt(0.6 / 3000) + np.sqrt(0.4) * rng.standard_normal(
        150
    )
    assert pcs.screen(x, y, kinship="estimate").variance_share[0] < 0.98
    x, y = (np.concatenate([v, v[:10] + 1e-3 * rng.standard_normal(v[:10].shape)]) for v in (x, y))
    with pytest.warns(pcs.PCSWarning, match="at its bound, 98%.*duplicates"):
        pcs.screen(x, y, kinship="estimate")
