"""Each vector width against the JAX kernels, on seeded blocks of every awkward kind."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import pcs_jax as pcs
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.native import library
from pcs_jax.core.native.host import HostPasses
from pcs_jax.core.records import Block, Conversion, Incomplete, Tiling
from tests import reference
from tests.cases import some_slow
from tests.reference import study

WIDTHS = [name for name in library.available() if name != "jax"]
TYPES = ["f4", "f8", "i1", "u1", "i2", "u2", "i4", "i8"]
LAYOUTS = {
    "rows": lambda x: x,
    "columns": np.asfortranarray,
    "inside a wider array": lambda x: np.pad(x, ((0, 0), (3, 2)))[:, 3:-2],
    "inside a taller array": lambda x: np.asfortranarray(np.pad(x, ((1, 4), (0, 0))))[1:-4],
    "rows upwards": lambda x: x[::-1].copy()[::-1],
    "columns backwards": lambda x: np.asfortranarray(x[:, ::-1])[:, ::-1],
    "every other value": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
}
pytestmark = pytest.mark.skipif(not WIDTHS, reason="the native kernels were not built")


class Case:
    """A random block with its small matrices, and what the JAX kernels make of it."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        stored = np.dtype(TYPES[seed % 8])
        working = (np.float32, np.float64)[seed // 8 % 2]
        n = [5, 16, 17, 31, 49, 141][seed % 6]
        p = int(rng.choice([1, 15, 64, 65, 257, 513, 1100]))
        self.delta = [1, None, 2, 7, 33][seed % 5]
        q = (self.delta or 1) + int(rng.integers(9))
        self.conversion = Conversion(working, True, -127 if stored == "i1" else None)
        self.tolerance = 3e-5 if working == np.float32 else 1e-11

        known = np.linalg.qr(np.c_[np.ones(n), rng.standard_normal((n, min(n - 4, seed % 9)))])[0]
        self.basis = linalg.null_space(known.T).T
        covariates = known[:, 1:].astype(working) if known.shape[1] > 1 else None
        gamma = rng.uniform(0, 2, p).astype(working) if seed % 3 else None
        self.block = Block(awkward_values(rng, n, p, stored), covariates, gamma)
        mixing = np.eye(len(self.basis)) + rng.uniform(-1, 1, (len(self.basis),) * 2) / n
        self.factor = np.linalg.qr(mixing @ self.basis, mode="r").astype(working)
        self.factor = self.factor if seed % 7 else None
        responses = rng.standard_normal((int(rng.integers(1, 4)), q, len(self.basis)))
        self.targets = (responses @ self.basis / np.sqrt(n * q)).astype(working)

        def passes(block, factor, targets):
            as_on_a_gpu = seed % 3 == 2 or seed == 0
            defined = Passes(self.conversion, Tiling(256, 16, as_on_a_gpu))
            scores = defined.score(block, factor, targets, self.delta)
            return defined.gram(block), scores, defined.project(block, targets[0]).values

        with jax.enable_x64(True):
            results = jax.jit(passes)(self.block, self.factor, self.targets)
        self.gram, self.scores, self.products = jax.device_get(results)

    def in_basis(self, lower):
        whole = np.tril(lower) + np.tril(lower, -1).T
        return self.basis @ whole @ self.basis.T / self.block.x.shape[1]


def awkward_values(rng, n, p, stored):
    """Full ranges, large offsets, extreme scales, constant columns and missing values."""
    if stored.kind == "f":
        x = (rng.standard_normal((n, p)) + rng.choice([0, 30], p)).astype(stored)
        x *= rng.choice([1, 1, 1, 1e-27, 1e27], p).astype(stored)
    else:
        limits = np.iinfo(stored)
        x = rng.integers(limits.min, limits.max, (n, p), stored, endpoint=True)
        x[:, ::3] = limits.max - rng.integers(0, 50, x[:, ::3].shape, stored)
    x[:, 5::11] = x[0, 5::11]
    if stored.kind == "f" or stored == "i1":
        absent = np.nan if stored.kind == "f" else -127
        x[rng.random((n, p)) < 0.03] = x[0, 2::9] = x[:, 13::40] = absent
    return x


@pytest.mark.parametrize("seed", some_slow(range(16), quick=3))  # each type, in both precisions
def test_every_width_and_layout_agrees_with_jax(seed):
    c = Case(seed)
    for width in WIDTHS:
        native = HostPasses(width, c.conversion)
        for name, arrange in LAYOUTS.items():
            block, where = c.block._replace(x=arrange(c.block.x)), f"{width}, {name}"
            close = {"atol": c.tolerance, "rtol": 0, "err_msg": where}
            gram = native.gram(block)
            assert_allclose(c.in_basis(gram.lower), c.in_basis(c.gram.lower), **close)
            scores = native.score(block, c.factor, c.targets, c.delta)
            for got, want in zip(scores[:3], c.scores[:3], strict=True):
                assert_allclose(got, want, **close)
            assert_allclose(native.project(block, c.targets[0]).values, c.products, **close)
            assert gram.counts == scores.counts == c.scores.counts, where


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("order", "CF")
def test_bad_values_break_their_columns_alone(width, order):
    x = np.asarray(study(p=70)[0], "f4", order)
    x[0, 1], x[9, 2], x[:, 3], x[[3, 4], 4] = np.inf, -np.inf, np.inf, [np.inf, -np.inf]
    x[7, 69] = np.nan
    for fill, broken in (True, [1, 2, 3, 4]), (False, [1, 2, 3, 4, 69]):
        native = HostPasses(width, Conversion(np.float32, fill))
        scores = native.score(Block(x), None, np.eye(30)[None], 1)
        assert list(np.flatnonzero(np.isnan(scores.rho))) == broken
        assert scores.counts.broken == len(broken)


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize(("stored", "delta"), some_slow([("f4", 1), ("i1", 3)], quick=1))
def test_scores_lower_to_the_chosen_kernels(width, stored, delta, monkeypatch):
    monkeypatch.setenv("PCS_KERNELS", width)
    x, y = study(23, 2501, 6)
    x, y = (9 * x).astype(stored), y.reshape(23, 2, 3)
    program = jax.jit(jax.vmap(lambda x, y: pcs.scores(x, y, delta).rho, (None, 1))).lower(x, y)
    assert f"pcs_score_{width}" in program.as_text()
    got, again = (program.compile()(x, y) for _ in range(2))
    assert_allclose(got, [reference.rho(x, y[:, j], delta) for j in range(2)], atol=1e-5)
    assert_array_equal(got, again)


@pytest.mark.parametrize("seed", some_slow(range(8), quick=2))
def test_incomplete_responses_agree_with_jax(seed):
    rng, dtype = np.random.default_rng(seed), (np.float32, np.float64)[seed % 2]
    n, q, top_count = [17, 40][seed // 2 % 2], 7, 1 + seed % 3
    x = awkward_values(rng, n, 150, np.dtype("f4"))
    seen = (rng.random((3, n)) < 0.8).astype(dtype)
    pattern_of = np.arange(q) % 3
    responses = Incomplete(
        matrix=(np.eye(n) + rng.uniform(-1, 1, (n, n)) / n).astype(dtype) if seed % 4 else None,
        seen=seen,
        removed=seen / np.sqrt(seen.sum(1, keepdims=True)),
        removed_from=np.arange(3),
        targets=(rng.standard_normal((q, n)) * seen[pattern_of] / np.sqrt(n)).astype(dtype),
        pattern_of=pattern_of,
        parts=np.array([[0, 1, 2, 3], [4, 5, 6, q]]),
    )
    conversion = Conversion(dtype, True)
    with jax.enable_x64(True):
        defined = Passes(conversion, Tiling(256, 16)).score_incomplete
        want = jax.jit(defined, static_argnums=2)(Block(x), responses, top_count)
    for width in WIDTHS:
        got = HostPasses(width, conversion).score_incomplete(Block(x), responses, top_count)
        for own, wanted in zip(got[:2], want[:2], strict=True):
            assert_allclose(own, wanted, atol=3e-5 if dtype == np.float32 else 1e-11)
