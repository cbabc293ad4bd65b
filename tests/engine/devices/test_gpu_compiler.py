"""Every kernel through XLA's GPU compiler, which needs no GPU. docs/scale.md says how to run it."""

import jax
import numpy as np
import pytest

import pcs_jax as pcs
from benchmarks import hlo
from benchmarks.gpu_compiler import A100, H100, T4, array, compiled, embedded, engine
from pcs_jax import stages
from pcs_jax.engine.devices.passes import Window, cut, gather, program
from pcs_jax.kernels.passes import Passes
from pcs_jax.records import Block, Conversion, Incomplete, Tuning

pytestmark = pytest.mark.gpu_compiler
N, P = 100, 1_000_000
CEILINGS = {(1, 1): (200, 5e9), (1000, 1): (450, 13.5e9), (1000, 5): (600, 20e9)}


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


def stream(x, y):
    design = stages.design(len(x), y[:, 0] > 0, y[:, 1:])
    return stages.scan(design, lambda i: {"a": (x * i).astype("bfloat16")}, 50, y, 100, 0.1, 2)


def folds(x, y):
    return jax.vmap(lambda mask: pcs.scores(x, y, weights=mask, covariates=y[:, 1:]))(y.T > 0)


def training(x, y):
    design = stages.design(len(x))
    whitener = stages.whiten(design, stages.gram(design, x, stages.refine(design, x, y)))
    return stages.log_tail(stages.score(whitener, x, y), design.dof, q=3).sum()


@pytest.mark.parametrize("gpu", [A100, H100], ids=lambda gpu: gpu.name)
@pytest.mark.parametrize("job", [stream, folds, jax.value_and_grad(training)])
def test_the_stages(gpu, job):
    mesh = gpu.mesh()
    text = jax.jit(job).lower(array(mesh, (30, 4000)), array(mesh, (30, 3))).compile().as_text()
    assert "cublas" in text or "triton" in text
    assert "pcs_gram" not in text


@pytest.mark.parametrize(
    ("q", "delta", "options"),
    [
        (1, 1, {"dtype": "int8"}),
        (1, 1, {"covariates": 10}),
        (1000, 5, {"covariates": 3, "dtype": "int8"}),
    ],
)
def test_the_same_with_options(q, delta, options):
    assert_within(engine(A100, N, P, q, delta, **options), q, delta, slack=1.5)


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
        part = Window(x, indices(), indices(n), p, axis=0)
        block = Block(part, floats(n, 20), floats(p))
        for method, operands, static in [
            (Passes.gram, (), ()),
            (Passes.project, (floats(7, n),), ()),
            (Passes.score, (None, floats(50, 2, n)), (None,)),
            (Passes.score, (floats(n, n), floats(1, 5000, n)), (20,)),
            (Passes.score_incomplete, (responses,), (2,)),
        ]:
            assert compiled(program, method, passes, block, operands, static).cost.launches < 100
        assert compiled(cut, part, indices()).cost.launches
        assert compiled(gather, x, indices(p), None, 0).cost.launches


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: pcs.log_pvalue(pcs.h_matrix(x, y), n=30, p=4000),
        jax.grad(lambda x, y: pcs.scores(x, y, 2).rho.sum(), argnums=0),
        jax.grad(lambda x, y: pcs.scores(x, y).rho.sum(), argnums=1),
        lambda x, y: jax.vmap(pcs.scores, (None, 1))(x, y),
    ],
)
def test_the_embedded_kernels(kernel):
    mesh = A100.mesh()
    assert compiled(jax.jit(kernel), array(mesh, (30, 4000)), array(mesh, (30, 3))).cost.launches


def test_sharded_variables_stay_where_they_are():
    mesh = A100.mesh(devices=4)
    x, y = array(mesh, (N, P), "float32", None, "variables"), array(mesh, (N, 1))
    text = jax.jit(pcs.scores).lower(x, y).compile().as_text()
    assert "all-reduce" in text and "all-gather" not in text
    assert hlo.Module(text).cost().bytes < CEILINGS[1, 1][1] / 4 * 1.1


def test_a_gram_alone_crosses_between_devices():
    def top(x, y):
        design = stages.design(N)
        return stages.score(stages.whiten(design, stages.gram(design, x)), x, y)

    mesh = H100.mesh(devices=4)
    x, y = array(mesh, (N, P), "float32", None, "variables"), array(mesh, (N, 1))
    text = jax.jit(top).lower(x, y).compile().as_text()
    assert "all-reduce" in text and "all-gather" not in text


@pytest.mark.parametrize("platforms", [("cpu", "cuda"), ("cuda", "tpu", "cpu")])
def test_a_program_that_was_exported_for_several_platforms(platforms):
    shapes = [jax.ShapeDtypeStruct((30, size), "float32") for size in (4000, 3)]
    exported = jax.export.export(jax.jit(pcs.scores), platforms=platforms)(*shapes)
    mesh = A100.mesh()
    operands = [array(mesh, shape.shape) for shape in shapes]
    text = jax.jit(exported.call).lower(*operands).compile().as_text()
    assert "cusolver" in text and "lapack" not in text
