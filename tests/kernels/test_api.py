import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from tests import reference
from tests.cases import some_slow
from tests.reference import study


def test_u_scores_use_the_helmert_basis():
    x, _ = study()
    assert_allclose(pcs.u_scores(x), reference.u_scores(x), atol=1e-6)


@pytest.mark.parametrize(
    ("n", "p", "q", "delta", "shrinkage"),
    some_slow(
        [
            (30, 1300, 1, 1, 0),
            (50, 513, 45, 3, 0.5),
            (20, 7, 2, 2, 0),
            (3, 1, 1, 1, 0),
            (12, 90, 2500, 5, 0),
            (12, 90, 70, 30, 1),
        ],
        quick=2,
    ),
)
@pytest.mark.quick_on_jax
@pytest.mark.usefixtures("kernels")
def test_scores_match_the_reference(n, p, q, delta, shrinkage):
    x, y = study(n, p, q)
    got = pcs.scores(x, y, delta, shrinkage)
    assert_allclose(got.rho, reference.rho(x, y, delta, shrinkage=shrinkage), atol=1e-5)
    assert_allclose(got.weight, reference.h_and_weight(x, y, shrinkage)[1], rtol=1e-4)


@pytest.mark.slow
def test_float32_scores_hold_on_real_data(real_set):
    x, y = real_set
    assert_allclose(pcs.scores(x.astype("f4"), y).rho, reference.rho(x.astype("f4"), y), atol=1e-4)


def test_full_shrinkage_is_pearson_correlation():
    x, y = study(q=3)
    assert_allclose(pcs.h_matrix(x, y, 1.0), np.corrcoef(x.T, y.T)[:400, 400:], atol=1e-5)


@pytest.mark.slow
def test_h_times_weight_is_the_min_norm_coefficient():
    x, y = study()
    coef = np.linalg.lstsq((x - x.mean(0)) / x.std(0), y - y.mean(), rcond=1e-10)[0][:, 0]
    scaled = np.asarray(pcs.h_matrix(x, y)[:, 0] * pcs.scores(x, y).weight)
    assert_allclose(scaled / np.abs(scaled).max(), coef / np.abs(coef).max(), atol=1e-5)


@pytest.mark.usefixtures("kernels")
def test_awkward_columns():
    x, y = study()
    x[:, 3], x[1] = 0.1, x[0]
    x[1, 3] = 0.1
    want = reference.rho(x, y)
    assert_allclose(pcs.scores(x + 1e9, y).rho, want, atol=1e-5)
    got = pcs.scores((x * np.logspace(-25, 25, 400)).astype("f4"), y)
    assert_allclose(got.rho, want, atol=1e-5)
    assert got.rho[3] == got.weight[3] == 0


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.usefixtures("kernels")
def test_nan_never_passes_for_a_score(side):
    operands = study(q=4)
    operands[side][2, 1] = np.nan
    assert np.isnan(pcs.scores(*operands, delta=2).rho).all()


@pytest.mark.parametrize("delta", some_slow([5, 2, 40], quick=1))
def test_tied_responses_each_count(delta):
    x, y = study(q=20)
    y = np.c_[y, -y, y[:, :5]]
    assert_allclose(pcs.scores(x, y, delta).rho, reference.rho(x, y, delta), atol=1e-5)


def test_jit_and_vmap():
    x, y = study(q=6)
    batched = jax.jit(jax.vmap(lambda y, s: pcs.scores(x, y, 2, s), in_axes=(1, 0)))
    got = batched(y.reshape(30, 2, 3), jnp.array([0.0, 0.5])).rho
    assert_allclose(got[0], reference.rho(x, y[:, :3], 2), atol=1e-5)
    assert_allclose(got[1], reference.rho(x, y[:, 3:], 2, shrinkage=0.5), atol=1e-5)


@pytest.mark.parametrize(
    ("p", "delta", "shrinkage"), some_slow([(600, 1, 0.0), (5, 2, 0.0), (40, 1, 1.0)], quick=1)
)
def test_gradients_match_differences_of_the_reference(p, delta, shrinkage):
    x, y = study(12, p, 3)
    dx, dy = study(12, p, 3, seed=1)
    x[:, 2], dx[:, 2] = 0.1, 0

    def loss(x, y):
        got = pcs.scores(x, y, delta, shrinkage)
        return got.rho.sum() + (got.weight**2).sum()

    def exact(t):
        h, weight = reference.h_and_weight(x + t * dx, y + t * dy, shrinkage)
        return np.sort(np.abs(h))[:, -delta].sum() + (weight**2).sum()

    gx, gy = jax.jit(jax.grad(loss, (0, 1)))(x, y)
    assert np.isfinite(gx).all()
    want = (exact(1e-6) - exact(-1e-6)) / 2e-6
    assert_allclose((gx * dx).sum() + (gy * dy).sum(), want, rtol=2e-3)


@pytest.mark.slow
def test_second_derivatives_and_forward_mode():
    x, y = study(8, 40)
    dx, dy = study(8, 40, seed=1)

    def loss(x, y):
        return (pcs.scores(x, y).rho ** 2).sum()

    def exact(s, t):
        return (reference.rho(x + s * dx, y + t * dy) ** 2).sum()

    e = 1e-4
    slope = jax.jvp(lambda y: loss(x, y), (y,), (dy,))[1]
    assert_allclose(slope, (exact(0, e) - exact(0, -e)) / (2 * e), rtol=1e-3)
    hessian = jax.jit(jax.hessian(loss, 1))(x, y).reshape(8, 8)
    want = (exact(0, e) - 2 * exact(0, 0) + exact(0, -e)) / e**2
    assert_allclose(dy.T @ hessian @ dy, want, rtol=1e-3)
    mixed = jax.jit(lambda x: jax.jvp(lambda x: jax.grad(loss, 1)(x, y), (x,), (dx,))[1])(x)
    want = (exact(e, e) - exact(e, -e) - exact(-e, e) + exact(-e, -e)) / (4 * e * e)
    assert_allclose((mixed * dy).sum(), want, rtol=2e-3)


@pytest.mark.usefixtures("kernels")
@pytest.mark.slow
def test_an_ill_conditioned_float32_study_gets_float64():
    x, y = study(q=2)
    x[1] = x[0] + 1e-4 * x[1]  # a condition number of about 4e8
    x = x.astype("f4")
    want = reference.h_matrix(x, y)
    assert_allclose(pcs.h_matrix(x, y), want, atol=1e-4)
    batched = jax.jit(jax.vmap(lambda y: pcs.scores(x, y).rho, 1, 1))(y)
    assert_allclose(batched, np.abs(want), atol=1e-4)
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_a_batch_of_studies_and_a_named_batch_of_columns():
    x, y = study()
    halves = np.stack(np.hsplit(x, 2)).astype("f4")
    apart = jax.vmap(lambda x: pcs.scores(x, y).rho)(halves)
    assert_allclose(apart, [reference.rho(half, y) for half in halves], atol=1e-5)
    together = jax.vmap(lambda x: pcs.scores(x, y, axis_name="v").rho, axis_name="v")(halves)
    assert_allclose(together.ravel(), reference.rho(x, y), atol=1e-5)


@pytest.mark.slow
def test_an_exported_program_stands_alone():
    x, y = (a.astype("f4") for a in study())
    exported = jax.export.export(jax.jit(lambda x, y: pcs.scores(x, y).rho))(x, y)
    assert "custom_call @pcs_" not in exported.mlir_module()
    assert_allclose(exported.call(x, y), reference.rho(x, y), atol=1e-5)


@pytest.mark.slow
def test_without_jit_and_with_64_bit_types():
    x, y = study()
    with jax.disable_jit():
        assert_allclose(pcs.scores(x, y).rho, reference.rho(x, y), atol=1e-5)
    with jax.enable_x64(True):
        assert_allclose(pcs.scores(x, y).rho, reference.rho(x, y), atol=1e-12)


@pytest.mark.slow
def test_scores_never_hold_h():
    x, y = (jax.ShapeDtypeStruct((20, size), "float32") for size in (200_000, 5000))
    memory = jax.jit(pcs.scores).lower(x, y).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 20 * 200_000 * 4


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: pcs.u_scores(x, weights=y[:, 0] ** 2, covariates=y),
        pcs.h_matrix,
        lambda x, y: pcs.log_pvalue(pcs.scores(x, y, 3).rho, n=30, p=400, q=5, delta=3),
        jax.grad(lambda x, y: pcs.scores(x, y).rho.sum()),
    ],
)
def test_kernels_lower_for_cuda_at_full_precision(kernel):
    assert_full_precision(jax.export.export(jax.jit(kernel), platforms=["cuda"])(*study(q=5)))


@pytest.mark.slow
def test_the_loops_of_scores_have_constant_bounds_on_cuda():
    program = jax.jit(lambda x, y: pcs.scores(x, y, 2))
    x, y = (jax.ShapeDtypeStruct((20, size), "float32") for size in (50_000, 9000))
    assert_static_loops(jax.export.export(program, platforms=["cuda"])(x, y))


def test_a_loose_product_or_a_traced_bound_would_be_noticed():
    with pytest.raises(AssertionError):
        assert_full_precision(jax.export.export(jax.jit(jnp.dot), platforms=["cuda"])(*np.eye(2)))
    program = jax.jit(lambda turns: jax.lax.fori_loop(0, turns, lambda i, total: total + i, 0))
    with pytest.raises(AssertionError):
        assert_static_loops(jax.export.export(program, platforms=["cuda"])(3))


def assert_static_loops(exported):
    """With any other bound than a constant, the host would wait for the device on every turn."""
    functions = exported.mlir_module().split("func.func")
    loop = r"(?s)stablehlo\.while.*?compare +LT, %\w+, (%\w+)"
    bounds = [(bound, function) for function in functions for bound in re.findall(loop, function)]
    assert bounds
    for bound, function in bounds:
        assert f"{bound} = stablehlo.constant" in function


def assert_full_precision(exported):
    products = re.findall(r"stablehlo\.dot_general.*", exported.mlir_module())
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: pcs.scores(x.T, y), "x.T"),
        (lambda x, y: pcs.scores(x, y, delta=2), "delta"),
        (lambda x, y: pcs.scores(x, y, shrinkage=2), "shrinkage"),
        (lambda x, y: pcs.h_matrix(x[:2], y[:2]), "3 samples"),
        (lambda x, y: pcs.u_scores(x * 1j), "real matrix"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pcs.InputError, match=message):
        call(*study())
