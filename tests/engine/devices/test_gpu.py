"""Agreement with float64 on a real GPU: pytest -m gpu."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from tests import reference
from tests.reference import study

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(jax.default_backend() != "gpu", reason="no GPU")]


@pytest.mark.parametrize(("q", "delta", "dtype"), [(1, 1, "f4"), (200, 5, "f8"), (20, 20, "i1")])
def test_screen(q, delta, dtype):
    x, y = study(100, 200_001, q)
    x = (9 * x).astype(dtype)
    result = pcs.screen(x, y, delta, device="gpu")
    assert "gpu" in result.device
    assert_allclose(result.rho, reference.rho(x, y, delta), atol=1e-5)


def test_options_agree_with_the_cpu():
    x, y = study(100, 100_000, 3, planted=2)
    options = {"covariates": np.arange(100) % 2, "permutations": 99, "statistic": "joint"}
    gpu, cpu = (pcs.screen(x, y, device=device, **options) for device in ("gpu", "cpu"))
    assert_allclose(gpu.rho, cpu.rho, atol=1e-5)
    assert list(gpu.selected) == list(cpu.selected)


def test_a_device_array_is_screened_where_it_lies():
    x, y = study(100, 50_001, 3)
    result = pcs.screen(jax.device_put(x.astype("f4")), y, rank_by="refined")
    assert "gpu" in result.device
    assert_allclose(result.rho, reference.rho(x.astype("f4"), y), atol=1e-5)


def test_kernels_stay_on_the_device():
    x, y = study(100, 50_001, 40)
    rho = pcs.scores(jax.device_put(x), y, 3).rho
    assert {device.platform for device in rho.devices()} == {"gpu"}
    assert_allclose(rho, reference.rho(x, y, 3), atol=1e-5)
