"""The public functions under PCS_KERNELS=cuda, in the emulator; and what happens when it fails."""

import warnings

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import pcs_jax as pcs
from pcs_jax import stages
from pcs_jax.core.cuda import driver, guard, kernel, nvrtc
from pcs_jax.core.cuda.kernel import Kernel
from pcs_jax.core.records import Conversion
from tests import reference
from tests.native.test_native import awkward_values

N = 30
X, Y = reference.study(N, 400, 3, planted=1)
X = X.astype("f4")


def launches_of(emulator, call):
    """A call's result, and the kernels that it launches once its first use is over."""
    jax.block_until_ready(call())
    emulator.variable("launches").value = 0
    return jax.block_until_ready(call()), emulator.variable("launches").value


def test_a_screen_with_permutations(emulator):
    want = pcs.screen(X, Y, permutations=99, device="cpu")
    got, launches = launches_of(emulator, lambda: pcs.screen(X, Y, permutations=99))
    assert (got.kernels, launches) == ("cuda", 3)
    assert "with the cuda kernels" in str(got)
    assert_allclose(got.rho, reference.rho(X, Y), atol=2e-6)
    assert got.threshold == pytest.approx(want.threshold, abs=2e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(Filled|Variable|.*too small|.*X seems):pcs_jax.PCSWarning")
@pytest.mark.parametrize(
    ("stored", "options", "kernels"),
    [
        ("f4", {"covariates": Y[:, 2:] ** 2, "permutations": 2, "alpha": 0.4}, "cuda"),
        ("i1", {"statistic": "joint", "shrinkage": 1, "missing_code": -127}, "cuda"),
        ("u2", {"delta": 9}, "cuda and jax"),
        ("i4", {}, "jax"),
        ("u1", {"min_count": 2}, "jax"),
    ],
    ids=lambda value: value if isinstance(value, str) else " ".join(value),
)
def test_awkward_values_by_whichever_kernels_take_them(emulator, stored, options, kernels):
    rng = np.random.default_rng(0)
    x, y = awkward_values(rng, N, 400, np.dtype(stored)), rng.standard_normal((N, 9))
    with pytest.MonkeyPatch.context() as in_float64:
        in_float64.setattr("pcs_jax.core.engine.precision.SMALL_WORK", np.inf)
        want = pcs.screen(x, y, device="cpu", **options)
    got = pcs.screen(x, y, **options)
    assert (got.kernels, want.rho.dtype) == (kernels, np.float64)
    assert_allclose(got.rho, want.rho, atol=3e-6)
    assert got.threshold == pytest.approx(want.threshold, abs=3e-6)


@pytest.mark.slow
def test_scores_under_jit_and_vmap(emulator):
    program = jax.jit(lambda x, y: pcs.scores(x, y).rho)
    rho, launches = launches_of(emulator, lambda: program(X, Y))
    assert_allclose(rho, reference.rho(X, Y), atol=2e-6)
    assert launches == 2

    many = np.random.default_rng(1).standard_normal((20, N, 1))
    many[0, 0] = np.nan
    batched = jax.jit(jax.vmap(program, (None, 0)))
    rho, launches = launches_of(emulator, lambda: batched(X, many))
    assert_allclose(rho[1:], [reference.rho(X, y) for y in many[1:]], atol=2e-6)
    assert np.isnan(rho[0]).all()
    assert launches == 3


@pytest.mark.slow
def test_the_stages_under_vmap_grad_and_shard_map(emulator, monkeypatch):
    def staged(x, y, total=lambda gram: gram):
        design = stages.design(N)
        return stages.score(stages.whiten(design, total(stages.gram(design, x))), x, y)

    halves = np.stack(np.hsplit(X, 2))
    rho, launches = launches_of(emulator, lambda: jax.vmap(staged, (0, None))(halves, Y))
    assert_allclose(rho, [reference.rho(half, Y) for half in halves], atol=2e-6)
    assert launches == 4

    mesh = jax.sharding.Mesh(jax.devices()[:1], ("v",))
    local = jax.shard_map(
        lambda x: (
            staged(x, Y, lambda gram: jax.lax.psum(gram, "v")) + pcs.scores(x, Y, axis_name="v").rho
        ),
        mesh=mesh,
        in_specs=P(None, "v"),
        out_specs=P("v"),
    )
    rho, launches = launches_of(emulator, lambda: jax.jit(local)(X))
    assert_allclose(rho / 2, reference.rho(X, Y), atol=2e-6)
    assert launches >= 2

    def value_and_slope():
        return jax.jit(jax.value_and_grad(lambda y: staged(X, y)[0]))(Y)

    emulator.variable("launches").value = 0
    got = jax.block_until_ready(value_and_slope())
    assert emulator.variable("launches").value == 2
    monkeypatch.setenv("PCS_KERNELS", "jax")
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), got, value_and_slope())


@pytest.mark.slow
def test_an_exported_program_keeps_xlas_passes(emulator):
    program = jax.jit(lambda x, y: pcs.scores(x, y).rho)
    assert driver.TARGET in program.lower(X, Y).as_text()
    assert driver.TARGET not in jax.export.export(program)(X, Y).mlir_module()


def plant(monkeypatch, file, old, new):
    sources = kernel.source_files()
    assert sources[file].count(old) == 1
    monkeypatch.setattr(
        kernel, "source_files", lambda: sources | {file: sources[file].replace(old, new)}
    )


FAULTS = {
    "no barrier in a sum": ("gram", "tile.cuh", "__syncthreads();\n    Pair all", "Pair all"),
    "no barrier after the store": (
        "gram",
        "tile.cuh",
        "__syncthreads();\n    if (kPre",
        "if (kPre",
    ),
    "one buffer for the sums": ("gram", "tile.cuh", "turn_ ^= 1;", ""),
    "two products of three": (
        "score",
        "products.cuh",
        "mma(part, a.low,",
        "if (0) mma(part, a.low,",
    ),
    "ragged columns count": ("gram", "tile.cuh", "is_usable = exists &&", "is_usable ="),
    "no barrier before the merge": ("score", "score.cu", "__syncthreads();", ""),
    "a lane is left out": ("score", "score.cu", "found[v].merge(found[v].of_lane(2));", ""),
    "peaks of one tile": ("score_sets", "score_sets.cu", "atomicMax(bits, __", "*bits = (__"),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_the_first_use_catches_a_planted_fault(emulator, monkeypatch, fault):
    name, *change = FAULTS[fault]
    plant(monkeypatch, *change)
    faulty = Kernel.fitted(name, driver.card(), Conversion(np.float32), X.dtype, N, 2, None)
    with pytest.warns(pcs.PCSWarning, match=f"the {name} kernel gave wrong values"):
        assert not guard.is_sound(faulty)


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "name", "broken", "reason"),
    [
        (driver, "libcuda", raising(OSError("libcuda.so.1: no such file")), "libcuda.so.1"),
        (nvrtc, "compile_kernel", raising(OSError("NVRTC was not found")), "NVRTC was not"),
        (nvrtc, "compile_kernel", lambda _: nvrtc.MachineCode(b"?", ""), "Data gave CUDA_ERROR"),
    ],
    ids=["no driver", "no compiler", "bad code"],
)
def test_on_a_failure_xlas_passes_run(emulator, monkeypatch, module, name, broken, reason):
    monkeypatch.setattr(module, name, broken)
    with pytest.warns(
        pcs.PCSWarning, match=f"CUDA kernels cannot be used, so XLA's run: .*{reason}"
    ):
        result = pcs.screen(X, Y)
    assert result.kernels == "jax"
    assert_allclose(result.rho, reference.rho(X, Y), atol=1e-5)
    with warnings.catch_warnings(action="error"):
        pcs.screen(X, Y)


def test_without_a_gpu_the_cpu_runs_and_says_so(monkeypatch):
    monkeypatch.setenv("PCS_KERNELS", "cuda")
    with pytest.warns(pcs.PCSWarning, match="asks for the CUDA kernels, but this runs on the cpu"):
        assert_allclose(pcs.screen(X, Y).rho, reference.rho(X, Y), atol=1e-9)
    for words in "width=32", "cuda,width=33", "cuda,width=32,width=64":
        monkeypatch.setenv("PCS_KERNELS", words)
        with pytest.raises(pcs.InputError, match="PCS_KERNELS"):
            pcs.screen(X, Y)
