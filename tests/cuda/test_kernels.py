"""The CUDA kernels' own source in the emulator, against float64."""

import jax
import ml_dtypes
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pcs_jax.core.cuda import calls, driver, kernel
from pcs_jax.core.cuda.kernel import Card, Kernel
from pcs_jax.core.records import Block, Conversion
from tests.cases import some_slow
from tests.native.test_native import awkward_values


def unit_columns(x, covariates, code):
    """z in float64, and the counts of usable columns, missing values and incomplete columns."""
    x = np.where(x == code, np.nan, x.astype(float))
    is_missing = np.isnan(x)
    d = np.where(is_missing, 0, x - np.fmax.reduce(x))
    d = np.where(is_missing, 0, d - d.sum(0) / np.maximum((~is_missing).sum(0), 1))
    before = np.linalg.norm(d, axis=0)
    d -= covariates @ (covariates.T @ d)
    length = np.linalg.norm(d, axis=0)
    usable = length > 1e-5 * before
    counts = usable.sum(), is_missing.sum(), is_missing.any(0).sum()
    return d * usable / np.where(usable, length, 1), counts


def awkward_block(rng, n, p, stored, covariate_count):
    if stored == "bfloat16":
        x = awkward_values(rng, n, p, np.dtype("f4")).astype(ml_dtypes.bfloat16)
    else:
        x = awkward_values(rng, n, p, np.dtype(stored))
    if stored == "float32":
        x[:, 1], x[:, 3], x[:, 4] = rng.standard_normal((3, n)) * [[1e-41], [1e37], [1]]
        x[:, 4] += 1e6
    x[:, 0] = rng.integers(100, size=n)  # which the first covariate explains
    known = np.linalg.qr(np.c_[np.ones(n), x[:, 0].astype(float), rng.standard_normal((n, 9))]).Q
    return x, known[:, 1 : 1 + covariate_count]


FIELDS = "n", "p", "q", "sets", "delta", "stored", "covariate_count", "width"
CASES = [
    (37, 301, 3, 5, 2, "float32", 2, None),
    (100, 200, 1, 20, 1, "int8", 0, None),
    (100, 131, 150, 1, 8, "float32", 10, 128),
    (5, 13, 2, 17, None, "uint8", 1, None),
    (16, 65, 9, 4, 7, "int16", 0, 16),
    (49, 257, 17, 2, None, "bfloat16", 1, 32),
    (141, 150, 4, 4, 3, "uint16", 3, None),
    (500, 70, 1, 1, 1, "float32", 1, None),  # whose tile a T4 cannot hold
]


@pytest.mark.parametrize(FIELDS, some_slow(CASES, quick=1))
def test_each_kernel_agrees_with_float64(
    emulator, n, p, q, sets, delta, stored, covariate_count, width
):
    rng, code = np.random.default_rng(n), -127 if stored == "int8" else None
    x, covariates = awkward_block(rng, n, p, stored, covariate_count)
    gamma = (1e8 * rng.exponential(size=p) ** 3 * (rng.random(p) > 0.1)).astype("f4")
    factor = (np.eye(n) + rng.uniform(-1, 1, (n, n)) / n).astype("f4")[1:] if n % 2 else None
    targets = (rng.standard_normal((sets, q, n)) / np.sqrt(n * q)).astype("f4")

    z, counts = unit_columns(x, covariates, code)
    gram = z * gamma.astype(float) @ z.T
    norm = np.linalg.norm(z if factor is None else factor @ z, axis=0)
    h = np.abs(targets @ z) / np.where(norm == 0, 1, norm)
    rho = np.linalg.norm(h, axis=1) if delta is None else np.sort(h, 1)[:, -delta]

    settings = driver.card(), Conversion(np.float32, True, code), x.dtype, n, delta or 0, width
    first, second, third = (
        Kernel.fitted(name, *settings) for name in ("gram", "score", "score_sets")
    )
    for each in first, second, third:
        driver.load(each)

    @jax.jit
    def run(block, factor, targets):
        scores = calls.score(second, block, factor, targets[0])
        both = [
            calls.score_sets(third, block, scores.norm, targets, keeps_scores=k) for k in (0, 1)
        ]
        return calls.gram(first, block), scores, *both

    block, runs = Block(x, covariates.astype("f4") if covariate_count else None, gamma), []
    for is_backwards in 0, 1:
        emulator.variable("runs_backwards").value = is_backwards
        with jax.enable_x64(True):
            runs.append(jax.device_get(run(block, factor, targets)))
    jax.tree.map(assert_array_equal, *runs)

    summed, scores, peaks, every_score = runs[0]
    assert_allclose(summed.lower, gram, rtol=0, atol=2e-6 * gram.diagonal().max())
    pairs = (scores.rho, rho[0]), (scores.norm, norm), (peaks, rho.max(1)), (every_score, rho)
    for got, want in pairs:
        assert_allclose(got, want, rtol=0, atol=2e-6)
    for found in summed.counts, scores.counts:
        assert (found.usable, found.missing, found.incomplete) == counts
        assert (found.broken, found.fragile > 0) == (0, covariate_count > 0)


@pytest.mark.slow
@pytest.mark.parametrize(("fill", "broken"), [(True, [1, 2, 3, 4]), (False, [1, 2, 3, 4, 69])])
def test_bad_values_break_their_columns_alone(emulator, fill, broken):
    x = np.random.default_rng(0).standard_normal((30, 70), "f4")
    x[0, 1], x[9, 2], x[:, 3], x[[3, 4], 4] = np.inf, -np.inf, np.inf, [np.inf, -np.inf]
    x[7, 69] = np.nan
    score = Kernel.fitted(
        "score", driver.card(), Conversion(np.float32, fill), x.dtype, 30, 1, None
    )
    driver.load(score)
    with jax.enable_x64(True):
        scores = jax.jit(calls.score, static_argnums=0)(score, Block(x), None, np.eye(30))
    scores = jax.device_get(scores)
    assert list(np.flatnonzero(np.isnan(scores.rho))) == broken
    assert scores.counts.broken == len(broken)


@pytest.mark.slow
def test_a_long_sum_in_g_keeps_its_digits(emulator):
    """Float32 would round each of these equal terms the same way."""
    x = np.tile(np.random.default_rng(0).standard_normal((16, 1), "f4"), 100_000)
    gram = Kernel.fitted("gram", driver.card(), Conversion(np.float32), x.dtype, 16, 1, None)
    driver.load(gram)
    with jax.enable_x64(True):
        summed = jax.jit(calls.gram, static_argnums=0)(gram, Block(x)).lower
    z = unit_columns(x[:, :1], np.zeros((16, 0)), None)[0]
    assert_allclose(np.asarray(summed) / x.shape[1], z @ z.T, rtol=0, atol=1e-6)


@pytest.mark.parametrize("card", [Card(75, 40, 64 << 10), Card(89, 58, 99 << 10)], ids=["T4", "L4"])
def test_the_tile_narrows_to_fit(card):
    for n in range(4, kernel.MOST_SAMPLES + 1):
        for name in "gram", "score", "score_sets":
            for width in None, 128:
                settings = Conversion(np.float32), np.dtype("f4"), n, kernel.LARGEST_DELTA, width
                fitted = Kernel.fitted(name, card, *settings)
                assert fitted.shared_bytes <= card.shared_bytes
                assert n > 100 or fitted.width >= 64
