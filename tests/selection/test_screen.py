import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import pcs_jax as pcs
from tests import reference
from tests.reference import study

quiet = pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")


@quiet
@pytest.mark.usefixtures("float32")
def test_real_sets_match_float64(real_set):
    x, y = real_set
    result = pcs.screen(x, y)
    assert_allclose(result.rho, reference.rho(x, y), atol=2e-5)
    assert_allclose(result.weight, reference.h_and_weight(x, y)[1], atol=1e-3)


@quiet
@pytest.mark.usefixtures("float32")
def test_real_near_duplicates_cost_the_weakest_direction_of_g(data):
    with np.load(data / "sets" / "su.npz") as stored:
        x, y = stored["X"], (stored["Y"] == stored["Y"].flat[0]).astype(float)
    result, u = pcs.screen(x, y), reference.u_scores(x)
    assert "Left 1 direction" in str(result)
    weakest = linalg.helmert(len(x)).T @ np.linalg.eigh(u @ u.T).eigenvectors[:, 0]
    assert_allclose(result.rho, reference.rho(x, y, covariates=weakest), atol=2e-5)


@quiet
def test_riboflavin_check_values(data):
    stored = np.load(data / "sets" / "riboflavin.npz")
    x = pd.DataFrame(stored["X"], columns=stored["variables"])
    table = pcs.screen(x, stored["Y"], top_k=3).to_frame()
    assert list(table["variable"]) == ["YXLE_at", "YXLD_at", "YXLC_at"]
    assert_allclose(table["h"], [-0.29583, -0.29410, -0.29186], atol=1e-5)
    assert_allclose(table["weight"], [0.89777, 0.87649, 0.79769], atol=1e-5)
    assert [len(pcs.screen(x, stored["Y"], shrinkage=s).selected) for s in (0, 0.5, 1)] == [
        0,
        4,
        54,
    ]


@pytest.mark.usefixtures("precision")
@pytest.mark.parametrize("seed", range(3))
def test_scale_shift_and_order_change_nothing(seed):
    x, y = study(seed=seed, planted=1)
    rng = np.random.default_rng(seed)
    rows, columns = rng.permutation(30), rng.permutation(400)
    moved = (x * rng.uniform(-9, 9, 400) + rng.uniform(-1e9, 1e9, 400) / 1e3)[rows][:, columns]
    result = pcs.screen(moved, 3 * y[rows] + 1e6)
    assert_allclose(result.rho, reference.rho(x, y)[columns], atol=1e-5)
    assert columns[result.selected[0]] == 0


@pytest.mark.usefixtures("precision", "kernels")
def test_extreme_scales_and_constants_in_float32():
    x, y = study()
    x[:, 5] = 0.1
    scaled = (x * np.logspace(-25, 25, 400)).astype("f4")
    scaled[:, 5] = 0.1
    result = pcs.screen(scaled, y, top_k=399)
    assert_allclose(result.rho, reference.rho(x, y), atol=1e-5)
    assert (result.rho[5], result.weight[5], result.pvalue[5]) == (0, 0, 1)
    assert 5 not in result.selected
    assert result.threshold == pcs.threshold(0.05, n=30, p=399)


@pytest.mark.usefixtures("float32", "kernels")
@pytest.mark.parametrize("case", ["repeated samples", "p < n", "p = 1", "offset", "huge", "ragged"])
@pytest.mark.filterwarnings("ignore:Samples .* near-duplicates")
def test_awkward_matrices(case):
    x, y = study(p={"p < n": 7, "p = 1": 1, "ragged": 1025}.get(case, 400))
    emptied = None
    if case == "repeated samples":
        x[1], emptied = x[0], np.eye(30)[0] - np.eye(30)[1]
    given = {"offset": x + 1e10, "huge": x * 1e200}.get(case, x)
    assert_allclose(pcs.screen(given, y).rho, reference.rho(x, y, covariates=emptied), atol=1e-5)


def test_three_samples():
    x, y = study(n=3)
    assert_allclose(pcs.screen(x, y).rho, reference.rho(x, y), atol=1e-9)


def test_response_equal_to_a_column():
    x, _ = study()
    result = pcs.screen(x, x[:, 7], shrinkage=1)
    assert result.selected[0] == 7
    assert 1 - 1e-12 < result.rho[7] <= 1
    assert -np.inf < result.log10_pvalue[7] < -150


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        jnp.asarray,
        np.ndarray.tolist,
        lambda x: x.astype(">f8"),
        lambda x: x.astype("i1"),
        lambda x: x.astype("f2"),
        lambda x: x.astype("i8") + 2**60,
        lambda x: jnp.asarray(x, jnp.bfloat16),
        lambda x: x > 0,
        lambda x: x[:, ::-1].copy()[:, ::-1],
        lambda x: pd.DataFrame(x).astype("Int64"),
        lambda x: x.astype(np.longdouble),
        lambda x: x.astype("u8") + np.uint64(2**63 - 1),
        lambda x: x.astype("u4") + 2**31,
    ],
)
@pytest.mark.usefixtures("kernels")
def test_any_real_type_and_order(convert):
    x, y = study()
    x = (x > 0).astype(float)
    assert_allclose(pcs.screen(convert(x), y).rho, reference.rho(x, y), atol=1e-9)


def test_table_and_pvalues():
    x, y = study(q=3, planted=2)
    y[:, 1] *= -1
    result = pcs.screen(x, y)
    h, table = reference.h_matrix(x, y), result.to_frame()
    rho = np.abs(h).max(1)
    p0 = 2 * stats.t.sf(rho * np.sqrt(28 / (1 - rho**2)), 28)
    assert_allclose(result.pvalue, -np.expm1(-400 * stats.binom.sf(0, 3, p0)), rtol=1e-6)
    assert set(result.selected) == set(np.flatnonzero(result.pvalue <= 0.05)) == {0, 1}
    assert list(table["response"]) == list(table["variable"])
    assert_allclose(table["h"], h[result.selected, result.selected])
    assert_array_equal(pickle.loads(pickle.dumps(result)).pvalue, result.pvalue)


def test_an_empty_selection_keeps_its_columns_and_advises():
    x, y = study()
    empty, full = pcs.screen(x, y, alpha=1e-9), pcs.screen(x, y, top_k=40)
    assert not len(empty.to_frame())
    assert list(empty.to_frame().dtypes.items()) == list(full.to_frame().dtypes.items())
    assert all(word in str(empty) for word in ("top_k", "shrinkage", f"{empty.rho.max():.4f}"))
    assert_allclose(full.to_frame()["h"], reference.h_matrix(x, y)[full.selected, 0])


def test_weighted_ranking_and_ties():
    x, y = study(planted=1)
    x[:, [300, 100]] = x[:, :1]
    h, weight = reference.h_and_weight(x, y)
    assert list(pcs.screen(x, y, top_k=2).selected) == [0, 100]
    got = pcs.screen(x, y, top_k=20, rank_by="weighted").selected
    assert list(got[3:]) == list(np.argsort(-np.abs(h[:, 0]) * weight)[3:20])


def test_frames_are_matched_by_index():
    x, y = study(planted=1)
    frame = pd.DataFrame(x, [f"s{i}" for i in range(30)], [f"g{j}" for j in range(400)])
    result = pcs.screen(frame, pd.Series(y[:, 0], frame.index, name="yield")[::-1])
    assert list(result.to_frame().loc[0, ["variable", "response"]]) == ["g0", "yield"]
    with pytest.warns(pcs.PCSWarning, match="by their row numbers"):
        assert_allclose(pcs.screen(pd.DataFrame(x), pd.DataFrame(y)[::-1]).rho, result.rho)
    assert_allclose(pcs.screen(frame, pd.DataFrame(y)).rho, result.rho)


@pytest.mark.usefixtures("precision", "kernels")
def test_missing_values_take_the_mean():
    x, y = study(q=3)
    x[:, 9] = 0.1
    x[[3, 4, 0], [390, 390, 9]], x[:, 11] = np.nan, np.nan
    with pytest.warns(pcs.PCSWarning) as caught:
        result = pcs.screen(x + 1e6, y)
    assert [str(w.message) for w in caught] == list(result.warnings)
    assert "33 missing values in 3 variables" in result.warnings[0]
    x[:, 9] = x[:, 11] = 0
    x = np.where(np.isnan(x), np.nanmean(x, 0), x)
    assert_allclose(result.rho, reference.rho(x, y), atol=1e-5)


def test_a_sample_with_no_response_is_dropped():
    x, y = study(n=31)
    y[4], x[4, 0] = np.nan, np.inf
    with pytest.warns(pcs.PCSWarning, match="Dropped 1 sample with no response: '4'"):
        result = pcs.screen(x, y)
    assert_allclose(result.rho, reference.rho(np.delete(x, 4, 0), np.delete(y, 4, 0)))


def spoiled(a, value):
    frame = pd.DataFrame(a, [f"s{i}" for i in range(len(a))]).add_prefix("v")
    frame.iloc[4, -1] = value
    return frame


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: {"X": spoiled(x, -np.inf)}, "variable 'v399' in sample 's4' is infinite"),
        (lambda x, y: {"Y": spoiled(y, np.inf)}, "response 'v0' in sample .* is infinite"),
        (
            lambda x, y: {"X": spoiled(x, np.nan), "missing": "error"},
            "'v399' in sample 's4' is miss",
        ),
        (lambda x, y: {"Y": spoiled(y, np.nan), "missing": "error"}, "response 'v0'.* is missing"),
        (lambda x, y: {"Y": y * 0 + 0.1}, "constant"),
        (lambda x, y: {"X": x * 0}, "Every variable is constant"),
        (lambda x, y: {"X": x.T}, "transpose"),
        (lambda x, y: {"X": pd.DataFrame(x.T), "Y": pd.DataFrame(y)}, "transpose"),
        (lambda x, y: {"Y": y[1:]}, "30 samples and Y has 29"),
        (lambda x, y: {"X": x[:2], "Y": y[:2]}, "at least 3"),
        (lambda x, y: {"X": np.broadcast_to(1.0, (10**5, 10**6)), "Y": np.arange(10**5)}, "limit"),
        (lambda x, y: {"X": x * 1j}, "complex"),
        (lambda x, y: {"X": x[:, :0]}, "shape"),
        (lambda x, y: {"X": pd.DataFrame(x).assign(site="a")}, "text .'site'"),
        (lambda x, y: {"Y": [*y[1:, 0], "oops"]}, "'oops' at row 30"),
        (lambda x, y: {"Y": [f"s{i}" for i in range(30)]}, "like an id"),
        (lambda x, y: {"Y": None}, "no response"),
    ],
)
def test_bad_data(change, message):
    x, y = study()
    with pytest.raises(pcs.InputError, match=message):
        pcs.screen(**{"X": x, "Y": y, **change(x, y)})


@pytest.mark.parametrize(
    "options",
    [
        {"delta": 2},
        {"delta": 0},
        {"alpha": 1},
        {"alpha": np.nan},
        {"top_k": 0},
        {"top_k": 2.5},
        {"shrinkage": -0.1},
        {"rank_by": "best"},
        {"missing": "drop"},
        {"permutations": -1},
        {"permutations": 99, "error_rate": "fdr"},
        {"statistic": "joint", "search": "faiss"},
        {"permutations": 99, "search": "faiss"},
        {"faiss_index": "Flat"},
        {"memory": "lots"},
        {"memory": 100},
        {"device": "tpu"},
        {"samples_in": "both"},
    ],
)
def test_bad_options(options):
    with pytest.raises(pcs.InputError, match=f"(?i){next(iter(options))}"):
        pcs.screen(*study(), **options)
