"""Ceilings on how often the host waits for a GPU, and on what it fetches and compiles.

A CPU device plays the GPU. `benchmarks.host_share` has the times.
"""

import gc
import pickle
import weakref

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from benchmarks.host_share import counted, job
from pcs_jax.core import records
from pcs_jax.core.engine.devices import passes
from pcs_jax.core.native import library
from tests import reference

pytestmark = pytest.mark.usefixtures("float32")
N, P = 24, 60_000


@pytest.fixture(autouse=True)
def gpu(pretend_gpu, monkeypatch):
    """A GPU whose blocks are narrow, so that a small study has several."""
    pretend_gpu()
    monkeypatch.setattr(records.Tuning, "tiling", lambda *_: records.Tiling(1 << 14, 4096))


def traffic_of(call):
    with counted() as traffic:
        call()
    return traffic


def test_a_screen_waits_five_times_and_compiles_six_programs():
    jax.clear_caches()
    first = traffic_of(job("plain", N, P, 1))
    assert 2 <= first.waits <= 5
    assert 2 <= first.compilations <= 6

    # XLA compiles for the shape of any array that it reads, which leaves the program that copies X.
    wider = traffic_of(job("plain", N, 2 * P + 1, 1))
    assert (wider.waits, wider.compilations) == (first.waits, 1)
    assert traffic_of(job("plain", N, P + 999, 1, is_resident=False)).compilations == 0


def test_no_figure_of_each_variable_is_fetched_until_it_is_read(monkeypatch):
    monkeypatch.setattr("pcs_jax.core.engine.plan._GPU_BLOCK_BYTES", 4 << 20)  # too large to copy
    x, y = reference.study(N, 10 * P, planted=1)
    x[:, ::7] = 1
    x[:, 0], sizes = y[:, 0], {}
    for p in P, 10 * P:
        resident = jax.device_put(x[:, :p].astype("f4"))
        with counted() as traffic:
            result = pcs.screen(resident, y, error_rate="fdr")
            assert "significant at a false discovery rate" in str(result)
            result.to_frame()
        sizes[p] = traffic.bytes_to_host
    assert sizes[10 * P] < sizes[P] + 1000

    kept = weakref.ref(resident)
    del resident
    gc.collect()
    assert kept() is None
    with counted() as traffic:
        assert type(result.rho) is np.ndarray
    assert (traffic.waits, traffic.bytes_to_host) == (1, 4 * 10 * P)


@pytest.mark.skipif(library.chosen() == "jax", reason="the native kernels were not built")
@pytest.mark.parametrize(("name", "p", "q"), [("refined", P, 1), ("leads", 10_000, 100)])
def test_longer_jobs_wait_at_most_fifty_times(name, p, q):
    assert 5 < traffic_of(job(name, N, p, q)).waits <= 50


@pytest.mark.filterwarnings("ignore::pcs_jax.PCSWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"error_rate": "fdr", "shrinkage": 1},  # more discoveries than the first shortlist holds
        {"top_k": 5000},
        pytest.param({"stepwise": True}, marks=pytest.mark.slow),
        pytest.param({"rank_by": "predictive", "top_k": 5}, marks=pytest.mark.slow),
        pytest.param({"permutations": 19, "rank_by": "weighted"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_scores_that_stay_on_the_device_give_the_cpus_result(options):
    x, y = reference.study(N, P)
    x[:, 20_000:20_600] += 3 * y * np.linspace(0.2, 1, 600)
    x[:, 5], x[:, 40_000], x[:, 16_384] = 2, y[:, 0] + 0.01 * x[:, 1], 7
    x = x.astype("f4")
    got, want = (
        pcs.screen(jax.device_put(x), y, **options),
        pcs.screen(x, y, device="cpu", **options),
    )
    assert "gpu" in got.device
    assert sorted(got.selected) == sorted(want.selected)
    tables = (
        result.to_frame().sort_values("variable", ignore_index=True) for result in (got, want)
    )
    pd.testing.assert_frame_equal(*tables, rtol=2e-2, atol=1e-5)
    assert got.inflation == pytest.approx(want.inflation, rel=1e-4)

    stored = pickle.dumps(got)
    assert b"jax._src" not in stored
    for result in pickle.loads(stored), got:
        assert_allclose(result.rho, want.rho, atol=1e-5)
        assert_allclose(result.weight, want.weight, atol=1e-4)


def test_equal_scores_keep_the_order_of_their_columns():
    x, y = reference.study(N, P)
    copies = np.arange(10, P, 150)
    x[:, copies] = y
    result = pcs.screen(jax.device_put(x.astype("f4")), y, shrinkage=1, top_k=200)
    order = np.lexsort([copies, -result.rho[copies]])
    assert_array_equal(result.selected, copies[order][:200])


def test_a_queued_pass_is_repeated_for_a_column_that_float32_cannot_do():
    (x, y), covariates = reference.study(N, P), reference.study(N, 1, seed=1)[0]
    x[:, 50_000] += 300 * covariates[:, 0]
    x = x.astype("f4")
    result = pcs.screen(jax.device_put(x), y, covariates=covariates)
    assert_allclose(result.rho, reference.rho(x, y, covariates=covariates), atol=3e-6)
    x[3, 50_001] = np.inf
    for shrinkage in 0, 1:
        with pytest.raises(pcs.InputError, match="variable 50001 in sample 3 is infinite"):
            pcs.screen(jax.device_put(x), y, shrinkage=shrinkage)


def test_running_out_of_device_memory_is_explained(monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    monkeypatch.setattr(passes, "program", exhausted)
    with pytest.raises(MemoryError, match=r"device ran out of memory .*9 bytes.*--device cpu"):
        pcs.screen(*reference.study(N, P))
