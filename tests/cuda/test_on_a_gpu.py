"""The fused kernels on a real GPU, against float64. The emulator rehearses it at a small size."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from tests import reference

pytestmark = pytest.mark.filterwarnings(
    "ignore::pcs_jax.errors.PCSWarning", "error:The CUDA kernels:pcs_jax.errors.PCSWarning"
)
PLACES = [
    pytest.param("gpu", marks=pytest.mark.gpu),
    pytest.param("emulator", marks=pytest.mark.slow),
]


@pytest.fixture(params=PLACES)
def p(request, monkeypatch):
    """A number of variables that no tile divides."""
    if request.param == "emulator":
        request.getfixturevalue("emulator")
        return 601
    request.getfixturevalue("a_real_gpu")
    monkeypatch.setenv("PCS_KERNELS", "cuda")
    return 200_001


@pytest.mark.parametrize(
    ("n", "q", "delta", "dtype"), [(100, 1, 1, "f4"), (60, 40, 5, "i1"), (300, 2, 2, "f4")]
)
def test_screen(p, n, q, delta, dtype):
    (x, y), covariates = reference.study(n, p, q), reference.study(n, 3, seed=1)[0]
    x, options = (9 * x).astype(dtype), {"covariates": covariates, "permutations": 19 * (q < 9)}
    result = pcs.screen(x, y, delta, device="gpu", **options)
    assert result.kernels == "cuda"
    assert_allclose(result.rho, reference.rho(x, y, delta, covariates=covariates), atol=1e-5)
    on_cpu = pcs.screen(x, y, delta, device="cpu", **options)
    assert result.threshold == pytest.approx(on_cpu.threshold, abs=1e-5)


def test_scores_repeat_to_the_bit(p):
    x, y = reference.study(100, p, 3)
    x = x.astype("f4")
    program = jax.jit(lambda x, y: pcs.scores(x, y).rho)
    assert "pcs_launch" in program.lower(x, y).as_text()
    first, second = (np.asarray(program(x, y)) for _ in range(2))
    assert_allclose(first, reference.rho(x, y), atol=1e-5)
    assert (first == second).all()
