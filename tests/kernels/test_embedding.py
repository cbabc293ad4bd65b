"""Awkward inputs, and the strict settings that a host program may have."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from benchmarks import precision
from pcs_jax.core.kernels import passes
from tests import reference
from tests.reference import study

X, Y = study(p=200, q=2)
COUNTS = np.rint(100 * (X - X.min()))


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize(
    ("given", "meant"),
    [
        pytest.param(X * 1e-60, X, id="tiny float64"),
        pytest.param(X * 1e200, X, id="huge float64"),
        pytest.param((X * 1e-37).astype("f4"), X, id="tiny float32"),
        pytest.param(jax.device_put((X * 1e-37).astype("f4")), X, id="the same on a device"),
        pytest.param(COUNTS.astype("u8") + np.uint64(2**63 - 300), COUNTS, id="uint64"),
        pytest.param(X.astype(">f4"), X, id="big-endian float32"),
        pytest.param(COUNTS.astype(">i4"), COUNTS, id="big-endian int32"),
        pytest.param(np.ma.masked_array(X), X, id="nothing masked"),
    ],
)
def test_extreme_and_unusual_arrays(given, meant):
    assert_allclose(pcs.scores(given, Y).rho, reference.rho(meant, Y), atol=1e-5)
    assert_allclose(pcs.u_scores(given), reference.u_scores(meant), atol=1e-5)


def test_a_mask_is_never_dropped():
    for x, y in (np.ma.masked_greater(X, 2), Y), (X, np.ma.masked_greater(Y[:, 0], 1)):
        with pytest.raises(pcs.InputError, match="masked values"):
            pcs.scores(x, y)


STRICT = """
import jax, numpy as np, pcs_jax as pcs
x = np.random.default_rng(0).standard_normal((20, 700))
y = x[:, 7] + 0.1 * x[:, 8]
for given in x, (9 * x).astype("i1"), x.astype("f2"):
    assert np.argmax(jax.device_get(pcs.scores(given, y, shrinkage=0.5).rho)) == 7
on_device = jax.device_put((x.astype("f4"), y.astype("f4")))
pcs.h_matrix(*on_device), pcs.u_scores(x), pcs.log_pvalue([0.5, 0.9], n=20, p=700)
for argnums in 0, 1:
    jax.jit(jax.grad(lambda x, y: pcs.scores(x, y).rho.sum(), argnums))(*on_device)
for given in x, on_device[0]:
    assert pcs.screen(given, y, covariates=np.arange(20.0), rank_by="refined").selected[0] == 7
"""


@pytest.mark.slow
@pytest.mark.usefixtures("kernels")
def test_a_transfer_guard_and_strict_promotion(monkeypatch):
    monkeypatch.setenv("JAX_TRANSFER_GUARD", "disallow")
    monkeypatch.setenv("JAX_NUMPY_DTYPE_PROMOTION", "strict")
    monkeypatch.setenv("JAX_NUMPY_RANK_PROMOTION", "raise")
    command = [sys.executable, "-W", "error::UserWarning", "-c", STRICT]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("rows", "count"), [(2, 2), (33, 3), (1100, 2), (70, 8), (40, 9)])
@pytest.mark.slow
def test_the_largest_values_are_those_of_a_sort(rows, count):
    values = np.random.default_rng(0).integers(0, rows, (2, rows, 9)).astype("f4")  # with ties
    for method in passes.largest, passes._by_insertion:  # only a GPU chooses the second
        assert_array_equal(method(jnp.asarray(values), count), -np.sort(-values, axis=1)[:, :count])


@pytest.fixture
def emulated_tensor_cores():
    with precision.emulated_tensor_cores():
        yield


@pytest.mark.usefixtures("emulated_tensor_cores", "float32")
@pytest.mark.slow
def test_tensor_cores_keep_the_accuracy(monkeypatch):
    x, y = study(50, 2000, 3)
    x = (x + 1e3).astype("f4")
    result = pcs.screen(x, y)
    assert "TF32" in result.device and result.rho.dtype == "f4"
    assert_allclose(result.rho, reference.rho(x, y), atol=1e-5)
    with monkeypatch.context() as patch:
        patch.setattr("pcs_jax.core.native.library._words", lambda: ["jax", "tile=496"])
        assert (pcs.screen(x, y).rho != result.rho).any()


@pytest.mark.slow
@pytest.mark.usefixtures("emulated_tensor_cores")
def test_tensor_cores_on_real_data(real_set):
    x, y = real_set[0].astype("f4"), real_set[1]
    assert_allclose(pcs.scores(x, y).rho, reference.rho(x, y), atol=1e-4)
