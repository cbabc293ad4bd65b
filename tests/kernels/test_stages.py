"""The stages, and weights and covariates on the kernels, against NumPy on the rows that count."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pcs_jax as pcs
from pcs_jax import stages
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.native import library
from tests import reference
from tests.cases import some_slow
from tests.reference import study

N, P = 30, 600
X, Y = (array.astype("f4") for array in study(N, P, 3, planted=2))
_rng = np.random.default_rng(1)
C = np.c_[_rng.standard_normal((N, 2)), np.arange(N) < 3].astype("f4")
KEEP = (np.arange(N) >= 3) & (np.arange(N) % 7 != 0)  # which empties the last covariate


def staged(x, y, delta=1, shrinkage=0.0, **known):
    design = stages.design(len(y), **known)
    return stages.score(stages.whiten(design, stages.gram(design, x), shrinkage), x, y, delta)


def whole(x, y, delta=1, shrinkage=0.0, **known):
    return pcs.scores(x, y, delta, shrinkage, **known).rho


either_door = pytest.mark.parametrize("rho_of", [staged, whole])


def either_kernels(test):
    chosen = pytest.mark.parametrize(
        "kernels", some_slow(["native", "jax"], quick=1), indirect=True
    )
    return pytest.mark.usefixtures("kernels")(chosen(test))


def spoiled(array, value=np.nan):
    return np.where(KEEP[:, None], array, np.array(value, array.dtype))


@either_door
@pytest.mark.parametrize(("delta", "shrinkage"), some_slow([(2, 0.3), (1, 1)], quick=1))
@pytest.mark.usefixtures("kernels")
def test_a_weight_of_zero_drops_a_row_whatever_it_holds(rho_of, delta, shrinkage):
    x = X + 10 * C[:, :1]
    x[KEEP, 5] = 4
    want = reference.rho(x[KEEP], Y[KEEP], delta, shrinkage=shrinkage, covariates=C[KEEP])
    traced = jax.jit(partial(rho_of, delta=delta, shrinkage=shrinkage))
    got = traced(spoiled(x), spoiled(Y, np.inf), weights=KEEP, covariates=spoiled(C))
    assert_allclose(got, want, atol=1e-5)
    assert got[5] == 0


@either_door
@pytest.mark.slow
def test_folds_by_vmap_agree_with_screen(rho_of):
    masks = np.arange(N) % 3 != np.arange(3)[:, None]
    got = jax.jit(jax.vmap(lambda mask: rho_of(X, Y, weights=mask, covariates=C[:, :2])))(masks)
    for rho, mask in zip(got, masks, strict=True):
        assert_allclose(rho, pcs.screen(X[mask], Y[mask], covariates=C[mask, :2]).rho, atol=1e-5)


@either_door
@either_kernels
@pytest.mark.slow
def test_whole_weights_are_repeated_rows(rho_of):
    weights = np.arange(N) % 4
    rows = np.repeat(np.arange(N), weights)
    want = reference.rho(X[rows], Y[rows], covariates=C[rows])
    assert_allclose(rho_of(X, Y, weights=weights * 1e-60, covariates=C), want, atol=1e-5)


@pytest.mark.slow
def test_h_and_u_scores_take_the_same_design():
    known = {"weights": KEEP, "covariates": C}
    want = reference.h_matrix(X[KEEP], Y[KEEP], covariates=C[KEEP])
    assert_allclose(pcs.h_matrix(spoiled(X), Y, **known), want, atol=1e-5)
    u, want = np.asarray(pcs.u_scores(spoiled(X), **known)), reference.u_scores(X[KEEP], C[KEEP])
    assert_allclose(u.T @ u, want.T @ want, atol=1e-5)
    u = np.asarray(pcs.u_scores(spoiled(X), weights=KEEP))
    assert_allclose(u[u.any(1)], reference.u_scores(X[KEEP]), atol=1e-5)


@pytest.mark.slow
def test_redundant_covariates_cost_nothing():
    more = np.c_[C, 0.3 * C[:, 0] - C[:, 1] + 7, np.ones(N), 1 - C[:, 2]].astype("f4")
    assert stages.design(N, covariates=more).dof == N - 4
    assert stages.design(N, KEEP, more).dof == KEEP.sum() - 3
    assert stages.design(N, covariates=np.empty((N, 0))).dof == N - 1
    assert_allclose(staged(X, Y, covariates=more), reference.rho(X, Y, covariates=C), atol=1e-5)


@either_kernels
@either_door
@pytest.mark.slow
def test_a_variable_that_the_covariates_explain_is_set_aside(rho_of):
    calls = np.random.default_rng(0).integers(0, 3, (N, P), "i1")
    got = rho_of(calls, Y, covariates=calls[:, :2])
    assert_allclose(got, reference.rho(calls, Y, covariates=calls[:, :2]), atol=1e-5)
    assert not got[:2].any()


@either_kernels
@pytest.mark.slow
def test_scores_repeat_in_float64_under_dominant_covariates():
    x = X + 3000 * C[:, :1]
    assert_allclose(whole(x, Y, covariates=C), reference.rho(x, Y, covariates=C), atol=1e-5)


@pytest.mark.parametrize(
    "given",
    some_slow(
        [
            np.where(KEEP[:, None], X.astype(float) + 1e9, -1e300),
            X.astype(float) * 1e-200,
            X * np.logspace(-25, 25, P, dtype="f4"),
        ],
        quick=1,
    ),
)
@either_kernels
def test_offsets_and_scales(given):
    assert_allclose(staged(given, Y, weights=KEEP), reference.rho(X[KEEP], Y[KEEP]), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "kernels"),
    [("float8_e4m3fn", "native"), ("int4", "jax"), ("bfloat16", "jax"), ("bool", "native")],
    indirect=["kernels"],
)
def test_short_types(dtype, kernels):
    x = jnp.asarray(np.clip(X + 3, 0, 7) if dtype != "bool" else X > 0).astype(dtype)
    exact = np.asarray(x).astype(float)
    for got in staged(x, Y), whole(np.asarray(x), Y), np.abs(pcs.h_matrix(x, Y)).max(1):
        assert_allclose(got, reference.rho(exact, Y), atol=1e-5)
    assert_allclose(pcs.screen(x, Y).rho, reference.rho(exact, Y), atol=1e-5)
    assert_allclose(pcs.u_scores(x), reference.u_scores(exact), atol=1e-5)


def test_grams_add_and_count():
    x, gamma = X.copy(), np.arange(P) % 3
    x[:, 9] = 1
    design = stages.design(N)
    parts = zip(np.hsplit(x, 3), np.split(gamma, 3), strict=True)
    summed = sum(stages.gram(design, *part) for part in parts) + stages.gram(design)
    assert summed.count == P - 1
    u, v = reference.u_scores(x), reference.u_scores(Y)
    directions = np.linalg.solve((u * gamma) @ u.T, u)
    want = np.abs(v.T @ directions).max(0) / np.linalg.norm(directions, axis=0).clip(1e-30)
    assert_allclose(stages.score(stages.whiten(design, summed), x, Y), want, atol=1e-5)


def layers(i):
    """Two layers of a network, in different types and shapes."""
    values = jax.lax.dynamic_slice_in_dim(X, i * 100, 100, axis=1) * 1.1
    return {"a": values[:, :40].reshape(N, 5, 8).astype("bfloat16"), "b": values[:, 40:]}


@pytest.mark.parametrize(("shrinkage", "delta"), some_slow([(0.0, 1), (1, 2)], quick=1))
@either_kernels
def test_a_stream_agrees_with_screen(shrinkage, delta):
    made = [np.asarray(a, "f4").reshape(N, -1) for i in range(6) for a in layers(i).values()]
    result = pcs.screen(np.hstack(made), Y, delta, shrinkage=shrinkage, covariates=C[:, :2])
    design = stages.design(N, covariates=C[:, :2])
    top = jax.jit(lambda y: stages.scan(design, layers, 6, y, 50, shrinkage, delta))(Y)
    assert_array_equal(top.index, np.argsort(-result.rho)[:50])
    assert_allclose(top.rho, result.rho[top.index], atol=1e-5)
    assert_allclose(np.exp(top.log_pvalue), result.pvalue[top.index], rtol=2e-3)
    assert top.count == P


def test_empty_places_ties_and_a_short_last_block():
    x = np.c_[X[:, :3], X[:, :2], np.zeros(N, "f4")]
    blocks = jnp.asarray(x.reshape(N, 2, 3))
    top = stages.scan(stages.design(N), lambda i: blocks[:, i], 2, Y[:, 0], 7, shrinkage=1)
    assert top.index[:2].tolist() == [0, 3] and top.index[5:].tolist() == [-1, -1]
    assert top.count == 5 and (top.rho[5:] == -np.inf).all() and not top.log_pvalue[5:].any()


@pytest.mark.slow
def test_a_stream_holds_no_array_of_all_the_variables():
    def block(i):
        return jax.random.normal(jax.random.fold_in(jax.random.key(0), i), (N, 10_000))

    program = jax.jit(lambda y: stages.scan(stages.design(N), block, 10_000, y, 100))
    assert program.lower(Y).compile().memory_analysis().temp_size_in_bytes < 2e7
    with pytest.raises(pcs.InputError, match="jax_enable_x64"):
        jax.eval_shape(lambda y: stages.scan(stages.design(N), block, 10**6, y, 100), Y)


@pytest.mark.quick_on_jax
@pytest.mark.usefixtures("kernels")
def test_the_stages_run_the_chosen_kernels(monkeypatch):
    """The JAX kernels are made to give NaN, which shows only if they run."""
    monkeypatch.setattr(Passes, "_multiply", lambda _, a, b: jnp.nan * jnp.matmul(a, b))
    x = X[:, :77]  # no other test has traced this shape
    got = jax.jit(partial(staged, weights=KEEP, covariates=C))(x, Y)
    if library.chosen() == "jax":
        assert np.isnan(got).all()
    else:
        assert_allclose(got, reference.rho(x[KEEP], Y[KEEP], covariates=C[KEEP]), atol=1e-5)


@pytest.mark.parametrize("dof", [2, 17, 500])
def test_log_tail_is_students(dof):
    rho = np.array([0.01, 0.3, -0.6, 0.95], "f4")
    own = 2 * stats.t.sf(np.abs(rho) * np.sqrt((dof - 1) / (1 - rho.astype(float) ** 2)), dof - 1)
    assert_allclose(stages.log_tail(rho, dof), np.log(own), rtol=1e-4, atol=1e-6)
    got = jax.jit(partial(stages.log_tail, delta=2))(rho[:3], dof, 9)
    assert_allclose(got, stats.binom.logsf(1, 9, own[:3]), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_what_is_no_score_is_never_significant():
    rho = jnp.array([-jnp.inf, jnp.inf, jnp.nan, 3])
    for got in stages.log_tail(rho, 20), pcs.log_pvalue(rho, n=21, p=100):
        assert got[0] == 0 and np.isnan(got[1:]).all()
    assert jax.grad(partial(pcs.log_pvalue, n=21, p=100))(-jnp.inf) == 0
    n, p, q = jnp.array([[2, 9, 9], [9, 0, 9], [9, 9, 1]])
    assert np.isnan(pcs.log_pvalue(0.9, n=n, p=p, q=q, delta=2)).all()


@either_door
@pytest.mark.slow
def test_what_a_trace_hides_gives_nan(rho_of):
    traced, ones = jax.jit(rho_of), np.ones(N, "f4")
    assert np.isfinite(traced(X, Y, shrinkage=0.5, weights=ones)).all()
    for shrinkage in -0.01, 1.5, np.nan:
        assert np.isnan(traced(X, Y, shrinkage=shrinkage, weights=ones)).all()
    for weights in np.r_[-1, ones[1:]], -ones, 0 * ones, np.r_[1, 1, 0 * ones[2:]]:
        assert np.isnan(traced(X, Y, shrinkage=0.5, weights=weights.astype("f4"))).all()
    for x, y in (spoiled(X), Y), (X, spoiled(Y)):
        assert np.isnan(traced(x, y, shrinkage=0.5, weights=ones)).all()


def conditioned(condition):
    """X with one pair of samples so close that G has about this condition number."""
    x = X.astype(float)
    x[1] = x[0] + np.sqrt(4.6 / condition) * x[1]
    return x.astype("f4")


def condition_of(x, **known):
    design = stages.design(len(x), **known)
    return stages.whiten(design, stages.gram(design, x)).condition


@pytest.mark.slow
def test_the_condition_shows_a_corrected_batch():
    for x in X, conditioned(1e3), conditioned(1e5):
        u = reference.u_scores(x)
        assert 0.6 < condition_of(x) / np.linalg.cond(u @ u.T) < 1.05
    batch = np.arange(N) < 12
    corrected = X - np.where(batch[:, None], X[batch].mean(0), X[~batch].mean(0))
    assert condition_of(corrected) == np.inf
    assert condition_of(corrected, covariates=batch) < 10


@either_kernels
def test_fewer_variables_than_samples():
    assert_allclose(staged(X[:, :9], Y), reference.rho(X[:, :9], Y), atol=1e-5)


@either_door
@pytest.mark.parametrize("condition", [1e5, 4e4])
@pytest.mark.slow
def test_float32_gradients_hold_when_g_is_ill_conditioned(rho_of, condition):
    x, slope = conditioned(condition), jax.jit(jax.grad(lambda x, y: rho_of(x, y).sum()))
    got = np.asarray(slope(x, Y[:, 0]))
    with jax.enable_x64(True):
        want = np.asarray(slope(x.astype(float), Y[:, 0].astype(float)))
    assert np.linalg.norm(got - want) < 0.02 * np.linalg.norm(want)


def assert_gradients(loss, exact, operands, rtol):
    """Along one random direction in all the operands, against a central difference."""
    rng = np.random.default_rng(0)
    changes = [rng.standard_normal(operand.shape) for operand in operands]
    slopes = jax.jit(jax.grad(loss, range(len(operands))))(*operands)
    ends = [
        exact(*(a + t * b for a, b in zip(operands, changes, strict=True))) for t in (1e-6, -1e-6)
    ]
    got = sum(np.vdot(slope, change) for slope, change in zip(slopes, changes, strict=True))
    assert_allclose(got, (ends[0] - ends[1]) / 2e-6, rtol=rtol)


@pytest.mark.slow
@either_door
def test_gradients_pass_a_mask_and_reach_the_covariates(rho_of):
    assert_gradients(
        lambda x, y, c: rho_of(x, y, weights=KEEP, covariates=c).sum(),
        lambda x, y, c: reference.rho(x[KEEP], y[KEEP], covariates=c[KEEP]).sum(),
        [spoiled(X), spoiled(Y), spoiled(C[:, :2])],
        rtol=2e-3,
    )


@pytest.mark.slow
@either_door
def test_the_gradient_in_the_weights(rho_of):
    def exact(weights):
        centred = (a - weights @ a / weights.sum() for a in (X, Y))
        u, v = (
            a / np.linalg.norm(a, axis=0) for a in (np.sqrt(weights)[:, None] * a for a in centred)
        )
        directions = np.linalg.pinv(u @ u.T, rtol=1e-10) @ u
        return (np.abs(v.T @ directions).max(0) / np.linalg.norm(directions, axis=0)).sum()

    weights = np.linspace(0.5, 2, N, dtype="f4")
    assert_gradients(lambda w: rho_of(X, Y, weights=w).sum(), exact, [weights], rtol=2e-3)


@pytest.mark.slow
def test_the_gradient_of_a_stream():
    def loss(x, y):
        return stages.scan(stages.design(N), lambda i: x.reshape(N, 6, -1)[:, i], 6, y, 5).rho.sum()

    assert_gradients(loss, lambda x, y: np.sort(reference.rho(x, y))[-5:].sum(), [X, Y], rtol=2e-3)


@either_kernels
@pytest.mark.slow
def test_refine_is_the_refined_ranking():
    gamma = stages.refine(stages.design(N, KEEP, C), [spoiled(X[:, :99]), X[:, 99:]], Y)
    assert_allclose(gamma, reference.refine(X[KEEP], Y[KEEP], C[KEEP]), rtol=1e-3, atol=1e-4)
    result = pcs.screen(X[KEEP], Y[KEEP], covariates=C[KEEP, :2], rank_by="refined", top_k=8)
    assert_array_equal(np.argsort(-gamma)[:8], result.selected)


@pytest.mark.slow
def test_the_gradient_of_refine():
    assert_gradients(
        lambda x, y: stages.refine(stages.design(N), x, y)[0],
        lambda x, y: reference.refine(x, y)[0],
        [X[:, :100], Y],
        rtol=1e-2,
    )


@pytest.mark.slow
def test_exports_are_serialised_for_several_platforms():
    def program(x, y):
        design = stages.design(N, covariates=C)
        gram = stages.gram(design, x)
        top = stages.scan(design, lambda _: x, 1, y, 3)
        return pcs.scores(x, y), top, stages.whiten(design, gram), gram

    x = conditioned(1e7)  # which `scores` must repeat in float64
    platforms = "cuda", "cpu", "tpu"
    stored = jax.export.export(jax.jit(program), platforms=platforms)(x, Y).serialize()
    exported = jax.export.deserialize(stored)
    scores, top, _, gram = exported.call(x, Y)
    assert "@pcs_" not in exported.mlir_module()
    assert_allclose(scores.rho, reference.rho(x, Y), atol=1e-4)
    assert isinstance(top, stages.Top) and gram.count == P


@pytest.mark.slow
def test_a_program_for_a_tpu_has_no_float64():
    def program(x, y):
        design = stages.design(N, KEEP, C)
        top = stages.scan(design, lambda _: x, 1, y, 3)
        return pcs.scores(x, y, covariates=C), top, stages.refine(design, x, y)

    def float64_arrays(platform):
        text = jax.export.export(jax.jit(program), platforms=[platform])(X, Y).mlir_module()
        return len(re.findall(r"tensor<[\dx]*f64>", text))

    assert float64_arrays("tpu") == 0 < float64_arrays("cuda")


@pytest.mark.slow
def test_64_bit_types_give_float64():
    x, y = study(N, P, 3)
    with jax.enable_x64(True):
        want = reference.rho(x[KEEP], y[KEEP], covariates=C[KEEP])
        assert_allclose(staged(x, y, weights=KEEP, covariates=C), want, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stages.design(2), "3 samples"),
        (lambda: stages.design(N, KEEP[1:]), "one value for each sample"),
        (lambda: stages.design(N, -np.ones(N)), "not negative"),
        (lambda: stages.design(N, np.arange(N) < 2), "weight above 0"),
        (lambda: stages.design(N, covariates=C.T), "covariates.T"),
        (lambda: stages.design(N, covariates=["a"] * N), "real"),
        (lambda: stages.gram(stages.design(N), {"deep": X.T}), r"x\['deep'\] has shape"),
        (lambda: stages.gram(stages.design(N), []), "no array"),
        (lambda: stages.gram(stages.design(N), X, np.ones(3)), "each variable"),
        (lambda: stages.whiten(stages.design(N), stages.gram(stages.design(9))), "9 samples"),
        (lambda: staged(X, Y, shrinkage=2), "shrinkage"),
        (lambda: staged(X, Y, delta=4), "delta"),
        (lambda: stages.scan(stages.design(N), layers, 0, Y, 3), "blocks"),
        (lambda: stages.log_tail(0.5, 1), "dof"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pcs.InputError, match=message):
        call()
