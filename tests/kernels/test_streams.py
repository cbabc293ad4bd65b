"""What a stream gives besides its scores, forward selection, and how the stages read."""

import doctest

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from benchmarks.host_share import counted
from pcs_jax import stages
from tests import reference
from tests.cases import some_slow

N, P, WIDTH = 30, 250, 64
X, Y = (array.astype("f4") for array in reference.study(N, P, 3, planted=2))
X[:, -1] = 0.3 * X[:, -1] - Y[:, 2]
H = reference.h_matrix(X, Y)
BEST = np.argsort(-np.abs(H).max(1))[:20]


def columns(i):
    return i * WIDTH + jnp.arange(WIDTH)


LAST_BLOCKS = {
    "slid back": lambda i: jax.lax.dynamic_slice_in_dim(X, i * WIDTH, WIDTH, axis=1),
    "filled with NaN": lambda i: jnp.take(X, columns(i), axis=1),
    "the last column repeated": lambda i: jnp.asarray(X)[:, columns(i)],
    "padded": lambda i: jnp.pad(X, ((0, 0), (0, 6)), "wrap").reshape(N, 4, WIDTH)[:, i],
}


@pytest.mark.parametrize("last", some_slow(LAST_BLOCKS, quick=1))
def test_a_short_stream_gives_the_signed_h_of_the_whole(last):
    top = stages.scan(stages.design(N), LAST_BLOCKS[last], 4, Y, 20, size=P)
    response = np.abs(H[BEST]).argmax(1)
    assert_array_equal(top.index, BEST)
    assert_array_equal(top.response, response)
    assert_allclose(top.h, H[BEST, response], atol=1e-5)
    assert top.count == P
    assert_allclose(stages.h(top.whitener, X[:, BEST], Y), H[BEST], atol=1e-5)


@pytest.mark.slow
def test_equal_neighbours_do_not_pass_for_a_block_that_slid_back():
    x = X[:, :127].copy()
    x[:, 64], x[:, 126] = x[:, 63], Y[:, 0]
    top = stages.scan(
        stages.design(N), lambda i: jnp.asarray(x)[:, columns(i)], 2, Y, 1, 1, size=127
    )
    assert (top.index[0], top.count) == (126, 127)


def test_a_repeated_eager_scan_compiles_nothing_and_sees_new_values():
    def best_of(x, sign):
        def block(i):
            return sign * x.reshape(N, 2, -1)[:, i]

        return stages.scan(stages.design(N), block, 2, Y[:, 0], 1, shrinkage=1)

    x, moved = jnp.asarray(X), jnp.asarray(np.roll(X, 5, axis=1))
    first = best_of(x, 1)
    with counted() as traffic:
        second = best_of(moved, 1)
    assert (traffic.compilations, first.index[0], second.index[0]) == (0, 0, 5)
    assert best_of(x, -1).h == -first.h


def forward_by_least_squares(x, y, covariates, k):
    picks, scores = [], []
    for _ in range(k):
        rho = reference.rho(x, y, shrinkage=1, covariates=np.c_[covariates, x[:, picks]])
        rho[picks] = 0
        picks, scores = [*picks, rho.argmax()], [*scores, rho.max()]
    return picks, scores


@pytest.mark.quick_on_jax
@pytest.mark.usefixtures("kernels")
def test_forward_selection():
    keep, covariate = np.arange(N) > 2, Y[:, 2:]
    y = np.c_[3 * X[:, 9] - 2 * X[:, 200] + X[:, 70] + 0.1 * Y[:, 1], Y[:, 0] ** 2]
    picks, rho = forward_by_least_squares(X[keep], y[keep], covariate[keep], 5)
    found = jax.jit(stages.forward, static_argnums=3)(
        stages.design(N, keep, covariate), [X[:, :100], X[:, 100:]], y, 5
    )
    assert found.index.tolist() == picks
    assert_allclose(found.rho, rho, atol=1e-4)
    expected = [pcs.expected_discoveries(r, n=26 - i, p=P - i, q=2) for i, r in enumerate(rho)]
    assert_allclose(np.exp(found.log_pvalue), -np.expm1(-np.array(expected)), rtol=2e-2)


@pytest.mark.slow
def test_forward_selection_ends_when_nothing_is_left():
    x = np.c_[X[:, :2], X[:, 0], np.ones(N, "f4")]
    found = stages.forward(stages.design(N), x, Y[:, 0], 4)
    assert found.index.tolist() == [0, 1, -1, -1]
    assert (found.rho[2:] == -np.inf).all() and not found.log_pvalue[2:].any()
    few = stages.forward(stages.design(5), X[:5], Y[:5, 2] ** 2, 5)
    assert (few.index >= 0).tolist() == [True, True, True, False, False]


def test_a_count_passes_two_billion():
    def doubled(gram):
        for _ in range(25):
            gram += gram
        return gram

    gram = stages.gram(stages.design(N), X)
    assert (gram.count, gram.count.dtype) == (P, np.int32)
    assert doubled(gram).count == P << 25
    assert jax.jit(lambda gram: doubled(gram).count)(gram) == float(P << 25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pcs_jax.PCSWarning")
def test_the_jax_kernels_keep_their_digits_over_a_million_samples(monkeypatch):
    monkeypatch.setenv("PCS_KERNELS", "jax")
    rng = np.random.default_rng(0)
    x, keep = (rng.random((10**6, 3)) < 0.3).astype("f4"), rng.random(10**6) < 0.9
    want = np.corrcoef(x[keep].T)[0]
    assert_allclose(pcs.h_matrix(x, x[:, 0], 1, weights=keep)[:, 0], want, atol=1e-5)
    x = x[keep]
    assert_allclose(pcs.scores(x, x[:, 0], shrinkage=1).rho, np.abs(want), atol=1e-5)
    assert_allclose(pcs.screen(x, x[:, 0], shrinkage=1).rho, np.abs(want), atol=1e-5)


def test_states_print_their_shapes():
    design = stages.design(N)
    assert repr(design) == "Design(known=f32[30,1], root=None, dof=i32[])"
    assert f"design={design}, matrix=None" in repr(stages.whiten(design, None, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda design: stages.gram(X, design), "design must be a Design.*an array.*order"),
        (lambda design: stages.gram(design, design), "x must hold arrays, not a Design"),
        (lambda design: stages.whiten(stages.gram(design), design), "not a Gram.*order"),
        (lambda design: stages.whiten(design, X), "gram must be a Gram"),
        (lambda design: stages.score(design, X, Y), "from stages.whiten, and not a Design"),
        (lambda design: stages.h(X, Y, design), "whitener must be a Whitener"),
        (lambda design: stages.scan(design, 4, columns, Y, 3), "block must be a function"),
        (lambda design: stages.scan(design, lambda i: X, 2, Y, 3, size=P), "251 to 500"),
        (lambda design: stages.scan(design, lambda i: [X, X], 1, Y, 3, size=P), "one array"),
        (
            lambda design: stages.forward(design, X, {"a": Y}, 3),
            "y must be one array, not a pytree",
        ),
        (lambda design: pcs.scores([X, X[:, :9]], Y), "x must be one array, not a pytree"),
        (lambda design: pcs.scores(Y[:, 0], X), "x comes before y"),
    ],
)
def test_a_misplaced_argument_is_named(call, message):
    with pytest.raises(pcs.InputError, match=message):
        call(stages.design(N))


PUBLIC = [pcs.u_scores, pcs.h_matrix, pcs.scores, pcs.log_pvalue]
PUBLIC += [vars(stages)[name] for name in stages.__all__ if name.islower()]


@pytest.mark.slow
@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__name__)
def test_the_example_in_a_docstring(function):
    parser, runner, names = doctest.DocTestParser(), doctest.DocTestRunner(), {}
    for example in parser.get_examples(stages.__doc__):
        exec(example.source, names)
    result = runner.run(parser.get_doctest(function.__doc__, names, function.__name__, None, 0))
    assert result.attempted and not result.failed
