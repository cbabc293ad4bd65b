"""Sharing a machine with other calls and other programs."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pcs_jax as pcs
from pcs_jax import threads
from pcs_jax.core.native import library
from tests.optional import anndata
from tests.reference import study

needs_two_cores = pytest.mark.skipif(threads.usable_cores() < 2, reason="one core")


def threads_started(x, y):
    before, seen = threading.active_count(), []
    pcs.screen(x, y, memory="3MB", progress=lambda *_: seen.append(threading.active_count()))
    return max(seen) - before


@needs_two_cores
def test_limits_on_threads_are_respected(monkeypatch):
    x, y = study(p=100_000)
    assert threads_started(x, y) > 0
    with threadpool_limits(1):
        assert threads_started(x, y) == 0
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads_started(x, y) == 0


@needs_two_cores
@pytest.mark.slow
def test_joblibs_workers_divide_the_cores():
    cores = threads.usable_cores()
    assert joblib.Parallel(cores)([joblib.delayed(threads.usable_cores)()] * cores) == [1] * cores


@pytest.mark.parametrize(
    ("layer", "its_threads", "cores"),
    [("disabled", 1, 96), ("pthreads", 64, 96), ("pthreads", 8, 8)],
)
def test_a_limit_that_blas_was_built_with_is_not_ours(monkeypatch, layer, its_threads, cores):
    blas = SimpleNamespace(internal_api="openblas", threading_layer=layer, num_threads=its_threads)
    monkeypatch.setattr(threads, "_controller", lambda _: SimpleNamespace(lib_controllers=[blas]))
    monkeypatch.setattr(joblib, "cpu_count", lambda: 96)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert threads.usable_cores() == cores


def test_calls_that_end_in_the_order_they_began_restore_blas():
    before, both, first_ended = threadpool_info(), threading.Barrier(2), threading.Event()

    def second():
        both.wait()
        with threads.quiet_blas(1):
            both.wait()
            first_ended.wait()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(second)
        with threads.quiet_blas(1):
            both.wait(), both.wait()
        first_ended.set()
    assert threadpool_info() == before


def test_concurrent_calls_leave_the_process_as_it_was(tmp_path):
    x, y = study(p=300)
    anndata.AnnData(x).write_h5ad(tmp_path / "x.h5ad")

    def work(_):
        pcs.screen(tmp_path / "x.h5ad", y, shrinkage=1)
        pcs.evaluate(x, y, max_k=2, repeats=1)

    def state():
        return list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]

    work(None)  # imports may add filters and libraries
    before = state()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(8)))
    assert state() == before


IMPORTS = """
import sys
from pcs_jax.cli import app
app(sys.argv[1:], standalone_mode=False)
print(sorted({"jax", "sklearn", "matplotlib", "faiss"} & set(sys.modules)))
"""


@pytest.mark.skipif(library.chosen() == "jax", reason="the native kernels were not built")
def test_commands_import_only_what_they_need(tmp_path):
    x, y = study()
    np.save(tmp_path / "x.npy", x), np.save(tmp_path / "y.npy", y)
    pcs.save_model(pcs.TwoStageRegressor(k=3).fit(x, y), tmp_path / "model.json")
    for command in ["screen", "x.npy", "y.npy"], ["predict", "model.json", "x.npy"]:
        said = subprocess.check_output([sys.executable, "-c", IMPORTS, *command], cwd=tmp_path)
        assert said.splitlines()[-1] == b"[]"
