"""Agreement with float64 on a real GPU: pytest -m gpu --require-gpu

Every test is also rehearsed at a smaller size, on a CPU device that is given a GPU's plan.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from pcs_jax import stages
from tests import reference
from tests.reference import study

pytestmark = pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")


@pytest.fixture(params=[pytest.param("gpu", marks=pytest.mark.gpu), "rehearsal"])
def p(request, monkeypatch, pretend_gpu):
    """A number of variables that suits the device, and that no tile divides."""
    if request.param == "rehearsal":
        request.getfixturevalue("float32")
        monkeypatch.setenv("PCS_KERNELS", "jax")
        pretend_gpu()
        return 3001
    request.getfixturevalue("a_real_gpu")
    return 200_001


def on_both(job, *arguments, **options):
    return [job(*arguments, device=device, **options) for device in ("gpu", "cpu")]


def assert_screened_on_the_gpu(x, y, tolerance=1e-5, **options):
    result = pcs.screen(x, y, device="gpu", **options)
    assert "gpu" in result.device
    assert_allclose(result.rho, reference.rho(x, y, **options), atol=tolerance)
    return result


@pytest.mark.parametrize(("q", "delta", "dtype"), [(1, 1, "f4"), (200, 5, "f8"), (20, 20, "i1")])
def test_screen(p, q, delta, dtype):
    x, y = study(100, p, q)
    result = assert_screened_on_the_gpu((9 * x).astype(dtype), y, delta=delta)
    assert result.rho.dtype == np.float32


@pytest.mark.parametrize("n", [pytest.param(2000, marks=pytest.mark.slow)])
def test_many_samples(p, n):
    """XLA does not split the sum over the variables when G is this large."""
    x, y = study(n, max(p // 4, 2 * n))
    x += 0.3 * x[:, :1]
    assert_screened_on_the_gpu(x.astype("f4"), y)


def test_an_ill_conditioned_x_gets_float64(p):
    x, y = study(100, p)
    x = (x + 30 * x[:, :1]).astype("f4")
    assert assert_screened_on_the_gpu(x, y, tolerance=1e-8).rho.dtype == np.float64
    assert_allclose(pcs.scores(x, y).rho, reference.rho(x, y), atol=1e-5)


def test_rare_genotypes(p):
    """Most variants have a few carriers, and some have none."""
    rng = np.random.default_rng(0)
    x = rng.binomial(2, rng.uniform(0.002, 0.03, p), (100, p)).astype("i1")
    assert_screened_on_the_gpu(x, rng.standard_normal(100), tolerance=1e-4)


def test_covariates_permutations_and_the_joint_statistic(p):
    x, y = study(100, p, 3, planted=2)
    options = {"covariates": np.arange(100) % 2, "permutations": 99, "statistic": "joint"}
    gpu, cpu = on_both(pcs.screen, x, y, **options)
    assert_allclose(gpu.rho, cpu.rho, atol=1e-5)
    assert gpu.threshold == pytest.approx(cpu.threshold, abs=1e-5)
    assert list(gpu.selected) == list(cpu.selected) and {0, 1} <= set(gpu.selected)


def test_missing_values_in_x_and_y(p):
    x, y = study(100, p, 3, planted=2)
    x[7, ::9] = y[:5, 0] = y[5:9, 1] = np.nan
    gpu, cpu = on_both(pcs.screen, x.astype("f4"), y)
    assert_allclose(gpu.rho, cpu.rho, atol=1e-5)
    assert gpu.warnings == cpu.warnings and {0, 1} <= set(gpu.selected)


@pytest.mark.parametrize("rank_by", ["refined", "predictive"])
def test_a_ranking_of_an_array_that_lies_on_the_device(p, rank_by):
    x, y = study(100, p, 3, planted=3)
    result = pcs.screen(jax.device_put(x.astype("f4")), y, top_k=3, rank_by=rank_by)
    assert "gpu" in result.device and set(result.selected) == {0, 1, 2}
    assert_allclose(result.rho, reference.rho(x.astype("f4"), y), atol=1e-5)


def test_stepwise(p):
    x, y = study(100, p)
    gpu, cpu = on_both(
        pcs.screen, x.astype("f4"), 2 * x[:, 5] - x[:, 9] + y[:, 0] / 2, stepwise=True
    )
    assert list(gpu.selected) == [5, 9]
    assert_allclose(gpu.rho, cpu.rho, atol=1e-5)


def test_edges(p):
    x, y = study(100, p, 20, planted=3)
    table, h = pcs.edges(x, y, threshold=0.4, device="gpu"), reference.h_matrix(x, y)
    assert_allclose(table["h"], h[table["variable"], table["response"]], atol=1e-5)
    assert (np.abs(h) > 0.40001).sum() <= len(table) <= (np.abs(h) > 0.39999).sum()


def test_leads(p):
    x, y = study(100, p, 4, planted=2)
    places = {"variable": np.arange(p) + 1, "response": [1, 50, p // 2, p]}
    positions = {
        f"{kind}_positions": pd.DataFrame({"chr": 1, "pos": at}).rename_axis("id")
        for kind, at in places.items()
    }
    gpu, cpu = on_both(pcs.leads, x.astype("f4"), y, window=p // 4, permutations=200, **positions)
    assert list(gpu["variable"][:2]) == [0, 1]
    pd.testing.assert_frame_equal(gpu, cpu, rtol=1e-3, atol=1e-5)


def test_evaluate(p):
    x, y = study(100, p, planted=1)
    gpu, cpu = on_both(pcs.evaluate, x.astype("f4"), y, max_k=2, folds=2, repeats=1, rank_by="rho")
    pd.testing.assert_frame_equal(gpu.to_frame(), cpu.to_frame(), atol=1e-5)


def test_fit_and_validate(p):
    x, y = study(200, p, planted=1)
    model = pcs.TwoStageRegressor(k=1, device="gpu").fit(x[:100], y[:100, 0])
    slope, intercept = np.polyfit(x[:100, 0], y[:100, 0], 1)
    errors = slope * x[100:, 0] + intercept - y[100:, 0]
    metrics = pcs.validate(model, x[100:], y[100:, 0]).to_frame().set_index("metric")
    assert metrics["estimate"]["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_scores_stay_on_the_device(p):
    x, y = study(100, p, 40)
    rho = pcs.scores(jax.device_put(x), y, 3).rho
    assert rho.devices() == {jax.devices()[0]}
    assert_allclose(rho, reference.rho(x, y, 3), atol=1e-5)


def test_a_stream_through_the_stages(p):
    x, y = study(100, p - 1, 2, planted=2)
    covariates, blocks = study(100, 2, seed=1)[0], jax.device_put(x.reshape(100, 4, -1))

    @jax.jit
    def best(blocks, y):
        design = stages.design(100, covariates=covariates)
        return stages.scan(design, lambda i: blocks[:, i], 4, y, k=5)

    top, want = best(blocks, y), reference.rho(x, y, covariates=covariates)
    assert_array_equal(top.index, np.argsort(-want)[:5])
    assert_allclose(top.rho, want[top.index], atol=1e-5)


def test_the_refining_stage(p):
    x, y = study(100, p // 10, 2, planted=2)
    gamma = jax.jit(lambda x, y: stages.refine(stages.design(100), x, y))(x, y)
    assert_allclose(gamma, reference.refine(x, y), rtol=1e-2, atol=1e-3)
