"""Which kernels and which precision run, and that threads and forks change nothing."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from pcs_jax.core.engine import hardware
from pcs_jax.core.engine.hardware import find_hardware
from pcs_jax.core.native import library
from tests import reference
from tests.reference import study


@pytest.mark.parametrize("name", library.available())
def test_the_environment_chooses_and_the_summary_tells(name, monkeypatch):
    monkeypatch.setenv("PCS_KERNELS", name)
    x, y = study()
    result = pcs.screen(x, y, device="cpu")
    assert (result.device, result.kernels) == ("cpu", name)
    assert f"on cpu with the {name} kernels" in str(result)
    assert_allclose(result.rho, reference.rho(x, y))


@pytest.mark.parametrize("setting", ["tile=0", "tile=x", "tile=64,tile=128", "jax,avx2", "tf32"])
def test_a_bad_setting_is_refused(monkeypatch, setting):
    monkeypatch.setenv("PCS_KERNELS", setting)
    with pytest.raises(pcs.InputError, match="PCS_KERNELS"):
        pcs.screen(*study(), device="cpu")


def test_a_choice_that_cannot_run_is_refused(monkeypatch):
    monkeypatch.setenv("PCS_KERNELS", "sse9")
    with pytest.raises(pcs.InputError, match="PCS_KERNELS must be one of"):
        pcs.screen(*study(), device="cpu")
    monkeypatch.setenv("PCS_KERNELS", "avx512")
    for available, cause in (("portable", "jax"), "processor cannot"), (("jax",), "install lacks"):
        monkeypatch.setattr(library, "available", lambda names=available: names)
        with pytest.raises(pcs.InputError, match=cause):
            pcs.screen(*study(), device="cpu")


@pytest.mark.usefixtures("float32", "kernels")
@pytest.mark.parametrize("memory", [None, "3MB"])
def test_the_number_of_threads_changes_no_bit(memory, monkeypatch):
    x, y = study(p=150_000, q=2)
    results = []
    for cores in 1, 3, 16:
        monkeypatch.setattr(hardware, "usable_cores", lambda cores=cores: cores)
        results.append(pcs.screen(x, y, memory=memory))
    for result in results[1:]:
        assert_array_equal(result.rho, results[0].rho)
        assert_array_equal(result.weight, results[0].weight)


def passes_of(x, y, **options):
    """The result, and the name of each pass over all of X."""
    finished = []
    result = pcs.screen(x, y, progress=lambda *step: finished.append(step), **options)
    return result, [label for label, done in finished if done == 1]


@pytest.mark.usefixtures("float32")
def test_shrinkage_1_takes_one_pass():
    x, y = study()
    result, passes = passes_of(x, y, shrinkage=1)
    assert passes == ["Scoring"]
    assert_allclose(result.rho, np.abs(np.corrcoef(x.T, y.T)[-1, :-1]), atol=1e-6)


@pytest.mark.usefixtures("float32", "kernels")
def test_shrinkage_1_still_minds_covariates_and_bad_values():
    x, y = study()
    age = np.arange(30.0)
    x[:, 4] = age + 1e-4 * x[:, 4]
    result = pcs.screen(x, y, shrinkage=1, covariates=age)
    assert_allclose(result.rho, reference.rho(x, y, shrinkage=1, covariates=age), atol=1e-8)
    x[2, 9] = np.inf
    with pytest.raises(pcs.InputError, match="variable 9 in sample 2 is infinite"):
        pcs.screen(x, y, shrinkage=1)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(("factor", "dtype"), [(0, "f4"), (30, "f8")])
def test_a_sample_chooses_the_precision(factor, dtype, on_disk, tmp_path):
    x, y = study(p=5000)
    x += factor * x[:, :1]
    np.save(tmp_path / "x.npy", x)
    result, passes = passes_of(tmp_path / "x.npy" if on_disk else x, y)
    assert passes == ["Summing G", "Scoring"]
    assert result.rho.dtype == dtype
    assert_allclose(result.rho, reference.rho(x, y), atol=1e-5)


@pytest.mark.usefixtures("float32")
def test_without_a_sample_the_whole_of_g_decides():
    x, y = study(p=400)
    x += 30 * x[:, :1]
    result, passes = passes_of(x, y)
    assert passes == ["Summing G", "Summing G", "Scoring"]
    assert_allclose(result.rho, reference.rho(x, y), atol=1e-9)


FORKED = """
import multiprocessing, os, numpy as np, pcs_jax as pcs
x = np.random.default_rng(0).standard_normal((30, 200_000))
def attempt(call):
    try:
        return int(np.argmax(getattr(pcs, call)(x, x[:, 7]).rho))
    except pcs.InputError as error:
        return "spawn" in str(error) and "refused"
calls = ["screen", "scores"]
assert list(map(attempt, calls)) == [7, 7]
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map_async(attempt, calls).get(100))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.usefixtures("kernels")
@pytest.mark.slow
def test_a_forked_child_works_or_is_told_why_not():
    env = {**os.environ, "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", FORKED], env=env, capture_output=True, text=True)
    want = "refused refused" if library.chosen() == "jax" else "7 refused"
    assert done.stdout.strip() == want, done.stderr


@pytest.mark.usefixtures("float32", "kernels")
@pytest.mark.parametrize("options", [{"shrinkage": 1}, {"permutations": 19}])
def test_one_nearly_explained_variable_costs_only_its_block(options):
    x, y = study(p=9000)
    age = np.arange(30.0)
    x[:, 4004] = age + 1e-4 * (y[:, 0] + 0.1 * x[:, 4004])
    result, passes = passes_of(x, y, covariates=age, memory="1MB", **options)
    want = reference.rho(x, y, shrinkage=options.get("shrinkage", 0), covariates=age)
    assert result.rho.dtype == np.float32 and len(passes) == len(set(passes))
    assert_allclose(result.rho, want, atol=1e-5)
    lead = pcs.leads(x, y, permutations=0, shrinkage=1, covariates=age)
    assert lead["variable"][0] == 4004


def test_tf32_is_refused_on_a_gpu_that_lacks_it(monkeypatch):
    def gpu(capability):
        known = {"platform": "gpu", "device_kind": "Tesla", "memory_stats": dict}
        return (SimpleNamespace(compute_capability=capability, **known),)

    monkeypatch.setenv("PCS_KERNELS", "tf32x3")
    assert find_hardware(devices=gpu("10.0")).tuning.tensor_cores
    with pytest.raises(pcs.InputError, match="Take tf32x3 out"):
        find_hardware(devices=gpu("7.5"))
