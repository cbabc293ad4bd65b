"""Where a study runs on a machine that has a GPU, and how much of the card it takes."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pcs_jax as pcs
from pcs_jax.core.engine import hardware, placement, plan, plugins
from pcs_jax.core.native import library
from pcs_jax.core.source import Source
from tests import reference


@pytest.fixture
def with_a_gpu(pretend_gpu, monkeypatch):
    pretend_gpu()
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setattr(plugins, "may_have_accelerator", lambda: True)
    monkeypatch.setattr(placement, "usable_cores", lambda: 16)


def dense(n, p):
    return Source(np.broadcast_to(np.float32(0), (n, p)))


def calls(n, p):
    store = SimpleNamespace(shape=(p, n), packed=np.broadcast_to(np.uint8(0), (p, n // 4)))
    return Source(store, transposed=True)


@pytest.mark.usefixtures("with_a_gpu")
@pytest.mark.parametrize(
    ("x", "responses", "is_whitened", "where"),
    [
        (dense(100, 10**6), 1, True, "cpu"),
        (dense(100, 10**6), 20_000, True, "gpu"),
        (dense(2000, 10**6), 1, True, "gpu"),
        (dense(2000, 10**6), 1, False, "cpu"),
        (calls(400_000, 10**7), 10, False, "cpu"),
        (calls(400_000, 10**7), 1000, False, "gpu"),
        (calls(4000, 10**6), 1, True, "gpu"),
        (Source(sparse.csc_array((10**6, 10**5))), 100, False, "cpu"),
    ],
)
def test_the_rule(x, responses, is_whitened, where):
    assert placement.quickest(x, responses, is_whitened, None).platform == where


@pytest.mark.usefixtures("with_a_gpu")
def test_the_summary_says_where_and_the_option_overrides_the_rule():
    x, y = reference.study()
    chosen, forced = pcs.screen(x, y), pcs.screen(x, y, device="gpu")
    assert (chosen.device, forced.device[:3]) == ("cpu", "gpu")
    assert "--device gpu" in str(chosen)
    assert "--device gpu" not in str(forced)
    assert_allclose(chosen.rho, forced.rho, atol=1e-9)


@pytest.mark.skipif(library.chosen() == "jax", reason="the native kernels were not built")
def test_a_small_study_starts_no_device_even_if_jax_is_imported():
    script = """
import os, jax, numpy as np, pcs_jax as pcs
from pcs_jax.core.engine import plugins
os.environ.pop("JAX_PLATFORMS", None)
plugins.may_have_accelerator = lambda: True
x = np.random.default_rng(0).standard_normal((30, 400))
assert pcs.screen(x, x[:, 7]).selected[0] == 7
jax.config.update("jax_num_cpu_devices", 3)  # which raises once JAX has started its devices
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("held", "stays"), [(0, True), (50 << 30, False), (60 << 30, False)])
def test_x_is_streamed_if_it_does_not_fit_beside_what_the_user_holds(held, stays):
    stats = {"bytes_limit": 60 << 30, "bytes_in_use": held}
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    gpu, x = hardware.find_hardware(devices=(card,)), dense(100, 2 * 10**7)
    assert plan.fits_on_devices(gpu, x, plan.make_plan(gpu, x, 1, np.float32)) == stays
