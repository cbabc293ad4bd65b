"""Every kernel through XLA's GPU compiler, which needs no GPU. docs/scale.md says how to run it."""

import math
import re

import jax
import numpy as np
import pytest

import pcs_jax as pcs
from benchmarks import hlo
from benchmarks.gpu_compiler import (
    A100,
    CARDS,
    H100,
    T4,
    array,
    compiled,
    embedded,
    engine,
    fused,
    spilled_bytes,
)
from pcs_jax import stages
from pcs_jax.core.engine.devices.passes import cut, gather, program
from pcs_jax.core.engine.devices.scores import Digest, digested
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.records import Block, Conversion, Counts, Incomplete, RowScores, Tuning

pytestmark = pytest.mark.gpu_compiler
N, P = 100, 1_000_000
CEILINGS = {(1, 1): (200, 5e9), (1000, 1): (450, 13.5e9), (1000, 5): (600, 20e9)}


@pytest.fixture(autouse=True, scope="module")
def no_disk_cache():
    """Only a real GPU could load the programs."""
    jax.config.update("jax_enable_compilation_cache", False)


def assert_within(found, q, delta, slack=1):
    launches, moved = CEILINGS[q, delta]
    assert 0 < found.cost.launches <= slack * launches
    assert 2 * N * P < found.cost.bytes <= slack * moved
    assert found.cost.largest_sort < 1e6
    assert found.temporary <= (found.planned or 1 << 30)


@pytest.mark.parametrize(("q", "delta"), CEILINGS)
@pytest.mark.parametrize("kind", [engine, embedded])
def test_launches_and_traffic(kind, q, delta):
    assert_within(kind(A100, N, P, q, delta), q, delta)


@pytest.mark.parametrize("kind", [engine, embedded])
def test_a_gpu_without_tf32(kind):
    assert_within(kind(T4, N, P, 1, 1), 1, 1, slack=1.5)


@pytest.mark.parametrize(("gpu", "q"), [(A100, 1), (H100, 1000)], ids=["A100", "H100"])
def test_fused_launches_and_traffic(gpu, q):
    cost = fused(gpu, N, P, q, 1).cost
    assert 2 <= cost.launches <= 90
    assert 8 * N * P < cost.bytes <= 1e9


@pytest.mark.parametrize("card", CARDS, ids=lambda card: f"sm_{card.architecture}")
def test_the_fused_kernels_compile_with_few_spills(card):
    for name in "gram", "score", "score_sets":
        assert spilled_bytes(card, name, N, delta=1) <= 16
    assert spilled_bytes(card, "gram", 512, delta=1, dtype="int8") <= 128


def stream(x, y):
    design = stages.design(len(x), y[:, 0] > 0, y[:, 1:])
    return stages.scan(design, lambda i: {"a": (x * i).astype("bfloat16")}, 50, y, 100, 0.1, 2)


def folds(x, y):
    return jax.vmap(lambda mask: pcs.scores(x, y, weights=mask, covariates=y[:, 1:]))(y.T > 0)


def training(x, y):
    design = stages.design(len(x))
    whitener = stages.whiten(design, stages.gram(design, x, stages.refine(design, x, y)))
    return stages.log_tail(stages.score(whitener, x, y), design.dof, q=3).sum()


def assert_small_study_within(jitted, gpu, launches, readings):
    """Of a 30 x 4,000 float32 X with 3 responses. `readings` bounds the bytes, in sizes of X."""
    mesh = gpu.mesh()
    x, y = array(mesh, (30, 4000)), array(mesh, (30, 3))
    cost = compiled(jitted, x, y).cost
    assert 0 < cost.launches <= launches
    assert 1 < cost.bytes / (4 * x.size) <= readings


@pytest.mark.parametrize(
    ("job", "gpu", "launches", "readings"),
    [
        (stream, A100, 4500, 2600),
        (folds, H100, 280, 100),
        (jax.value_and_grad(training), H100, 31_000, 7600),
    ],
    ids=["stream", "folds", "training"],
)
def test_the_stages(job, gpu, launches, readings):
    assert_small_study_within(jax.jit(job), gpu, launches, readings)


@pytest.mark.parametrize(
    ("q", "delta", "options"),
    [
        (1, 1, {"dtype": "int8"}),
        (1, 1, {"covariates": 10}),
        (1000, 5, {"covariates": 3, "dtype": "int8"}),
    ],
)
def test_the_same_with_options(q, delta, options):
    assert_within(engine(A100, N, P, q, delta, **options), q, delta, slack=1.6)


def test_the_counts_of_a_known_program():
    def three_steps(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: jax.numpy.sin(x), x)

    x = array(A100.mesh(), (1000, 1000))
    assert compiled(jax.jit(jax.numpy.sin), x).cost == hlo.Cost(1, 8_000_000)
    assert 24e6 <= compiled(jax.jit(three_steps), x).cost.bytes < 33e6  # with a copy of x
    assert compiled(jax.jit(jax.numpy.sort), x).cost.largest_sort >= 4e6


@pytest.mark.parametrize(
    ("gpu", "dtype", "tensor_cores"), [(H100, np.float32, True), (A100, np.float64, False)]
)
def test_the_other_passes(gpu, dtype, tensor_cores):
    mesh, n, p = gpu.mesh(), 30, 5000

    def floats(*shape):
        return array(mesh, shape, dtype)

    def indices(*shape):
        return array(mesh, shape, "int64")

    passes = Passes(Conversion(dtype, True, min_count=2), Tuning(None, tensor_cores).tiling("gpu"))
    responses = Incomplete(
        floats(n, n),
        floats(2, n),
        floats(2, n),
        indices(2),
        floats(5, n),
        indices(5),
        indices(1, 5),
    )
    with jax.enable_x64(True):
        x = array(mesh, (2 * p, 2 * n))
        block = Block(array(mesh, (n, p)), floats(n, 20), floats(p))
        for method, operands, static in [
            (Passes.gram, (), ()),
            (Passes.project, (floats(7, n),), ()),
            (Passes.score, (None, floats(50, 2, n)), (None,)),
            (Passes.score, (floats(n, n), floats(1, 5000, n)), (20,)),
            (Passes.score_incomplete, (responses,), (2,)),
            (Passes.segment_peaks, (floats(n, n), floats(64, n), indices(p), indices(p)), (256,)),
        ]:
            assert compiled(program, method, passes, block, operands, static).cost.launches < 100
        assert 0 < compiled(cut, x, indices(2), indices(n), p, 0).cost.launches < 5
        assert 0 < compiled(gather, x, indices(p), None, 0).cost.launches < 5


def test_a_shortlist_sorts_a_small_part_of_the_scores():
    mesh = A100.mesh()
    with jax.enable_x64(True):
        digest = jax.tree.map(lambda a: array(mesh, a.shape, a.dtype), Digest.empty(256, 1, "f4"))
        whole, each = array(mesh, (), "int64"), array(mesh, (10 * P,))
        scores = RowScores(each, each, array(mesh, (1,)), Counts(*[whole] * 5))
        cost = compiled(digested, digest, scores, whole).cost
    assert cost.launches < 60
    assert cost.largest_sort < each.size / 2  # in bytes


@pytest.mark.parametrize("n", [100, 2000])
def test_no_float32_sum_in_g_is_long(n):
    """Every product that the compiler leaves must give a part of G for each 4,096 columns."""
    passes = Passes(Conversion(np.float32), Tuning().tiling("gpu"))
    for has_float64 in True, False:
        with jax.enable_x64(has_float64):
            block = Block(array(A100.mesh(), (n, 16 * 4096)))
            text = program.lower(Passes.gram, passes, block, (), ()).compile().as_text()
        products = re.findall(r"f32\[([\d,]+)\].*(?: dot\(|__cublas)", text)
        assert products
        assert all(math.prod(map(int, shape.split(","))) >= 16 * n * n for shape in products)


@pytest.mark.parametrize(
    ("kernel", "launches", "readings"),
    [
        (lambda x, y: pcs.log_pvalue(pcs.h_matrix(x, y), n=30, p=4000), 100, 25),
        (jax.grad(lambda x, y: pcs.scores(x, y, 2).rho.sum(), argnums=0), 600, 115),
        (jax.grad(lambda x, y: pcs.scores(x, y).rho.sum(), argnums=1), 200, 33),
        (lambda x, y: jax.vmap(pcs.scores, (None, 1))(x, y), 95, 25),
    ],
    ids=["p-values of h", "gradient in x", "gradient in y", "vmap"],
)
def test_the_embedded_kernels(kernel, launches, readings):
    assert_small_study_within(jax.jit(kernel), A100, launches, readings)


def staged(x, y):
    design = stages.design(N)
    return stages.score(stages.whiten(design, stages.gram(design, x)), x, y)


@pytest.mark.parametrize(
    ("job", "gpu", "kernels"), [(pcs.scores, A100, ""), (staged, H100, "cuda")]
)
def test_little_more_than_g_crosses_between_devices(job, gpu, kernels, monkeypatch):
    monkeypatch.setenv("PCS_KERNELS", kernels)
    mesh = gpu.mesh(devices=4)
    x, y = array(mesh, (N, P), "float32", None, "variables"), array(mesh, (N, 1))
    program = hlo.Module(jax.jit(job).lower(x, y).compile().as_text())
    assert 4 * N * N <= program.exchanged_bytes() < 20 * N * N  # `scores` may sum G in two types
    assert program.cost().bytes < CEILINGS[1, 1][1] / 4 * (0.25 if kernels else 1.1)


@pytest.mark.parametrize("platforms", [("cpu", "cuda"), ("cuda", "tpu", "cpu")])
def test_a_program_that_was_exported_for_several_platforms(platforms):
    shapes = [jax.ShapeDtypeStruct((30, size), "float32") for size in (4000, 3)]
    exported = jax.export.export(jax.jit(pcs.scores), platforms=platforms)(*shapes)
    assert_small_study_within(jax.jit(exported.call), A100, launches=80, readings=20)
