"""The pass that is filtered in bytes, against the one that computes every product."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import pcs_jax as pcs
from pcs_jax.core.native import filter as filtering
from pcs_jax.core.native.host import HostPasses
from pcs_jax.core.records import Block, Conversion
from tests import reference
from tests.cases import some_slow
from tests.native.test_native import WIDTHS

WIDE = [width for width in WIDTHS if width != "portable"]
KINDS = ["gaussian", "ties", "spikes", "near-identical", "flat", "genotypes", "zeros"]
SIZES = [(101, 1, 530), (64, 300, 1), (259, 4, 131), (50, 1, 2100)]  # n, sets and q
pytestmark = pytest.mark.skipif(not WIDE, reason="there is no filter without AVX2")


def hard_study(kind, n, p, q):
    rng = np.random.default_rng(n)
    x, y = rng.standard_normal((n, p)), rng.standard_normal((n, q))
    if kind == "ties":
        y[:, 1::2], x[:, :9] = -y[:, : q - 1 : 2], y[:, :9]
    elif kind == "spikes":
        x[rng.integers(n, size=p), np.arange(p)] = rng.choice([-1e4, 30], p)
        y[rng.integers(n, size=q), np.arange(q)] = rng.choice([1e4, -30], q)
    elif kind == "near-identical":
        y = y[:, :1] + y * np.geomspace(1e-7, 1e-2, q)
    elif kind == "flat":  # equal sizes and signs, which fill the sums to their limits
        x, y = np.sign(x), np.sign(y)
        y[:, 0] = x[:, 0] = np.where(np.arange(n) < n // 2, 1, -1)
        y[:, 1:20] = x[:, 1:20]
    elif kind == "genotypes":
        x, y = rng.binomial(2, rng.uniform(0, 0.3, p) ** 2, (n, p)), np.exp(2 * y)
    elif kind == "zeros":
        x[:, ::3] = y[:, ::3] = 0
    return x, y


def check_against_the_whole_pass(kernels, x, y, sets, shrinkage):
    """It returns the fraction of the variables that the filter itself scored."""
    (n, _), u = x.shape, reference.u_scores(x)
    gram = (1 - shrinkage) * u @ u.T * (n - 1) / np.square(u).sum() + shrinkage * np.eye(n - 1)
    solver = np.linalg.solve(gram, linalg.helmert(n))
    factor = np.linalg.cholesky(solver.T @ solver + 1 / n).T if shrinkage < 1 else None
    targets = (reference.u_scores(y).T @ solver).reshape(sets, -1, n)
    passes, block = HostPasses(kernels, Conversion(np.float32, True)), Block(x.astype("f4"))
    coarse = filtering.Coarse(kernels, factor, targets)
    want, got = (passes.score(block, factor, targets, 1, given) for given in (None, coarse))
    for filtered, whole in zip(got[:3], want[:3], strict=True):
        assert_allclose(filtered, whole, rtol=1e-6, atol=1e-5)
    h = np.abs(reference.h_matrix(block.x, y, shrinkage=shrinkage)).reshape(-1, *targets.shape[:2])
    assert_allclose(got.rho, h[:, 0].max(1), atol=1e-5)
    assert_allclose(got.peaks, h.max((0, 2)), atol=1e-5)
    # Where it gives up, the whole pass reads the targets again, and now finds zeros.
    return np.mean(passes.score(block, factor, 0 * targets, 1, coarse).rho == got.rho)


def check_hard_study(kernels, kind, n, sets, q):
    x, y = hard_study(kind, n, 333, sets * q)
    for shrinkage in 1, 0.3:
        filtered = check_against_the_whole_pass(kernels, x, y, sets, shrinkage)
        if sets == 1 and kind in ("gaussian", "near-identical"):
            assert (filtered > 0.9) == (kind == "gaussian")


@pytest.mark.parametrize(("n", "sets", "q"), some_slow(SIZES, quick=2))
@pytest.mark.parametrize("kind", KINDS)
def test_it_loses_nothing(kind, n, sets, q, monkeypatch):
    for width, with_vnni in itertools.product(WIDE, [False, True]):
        monkeypatch.setattr(filtering, "WITH_VNNI", with_vnni)
        check_hard_study(width, kind, n, sets, q)


def test_on_real_variables(real_set):
    x = real_set[0]
    for width, shrinkage in itertools.product(WIDE, [1, 0.3]):
        check_against_the_whole_pass(width, x[:, :1500], x[:, -400:], 1, shrinkage)


@pytest.mark.usefixtures("float32")
@pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
@pytest.mark.parametrize("shrinkage", [0, 1])
def test_screens_permutations_and_leads_use_it(shrinkage, monkeypatch):
    monkeypatch.setenv("PCS_KERNELS", WIDE[0])  # the portable kernels have no filter
    x, y = reference.study(60, 2500, 200, planted=3)
    jobs = [
        lambda: pcs.screen(x, y, shrinkage=shrinkage).rho,
        lambda: pcs.screen(x, y[:, 5], shrinkage=shrinkage, permutations=300).threshold,
        lambda: pcs.leads(x, y[:, :9], shrinkage=shrinkage)["pvalue"],
    ]
    for job in jobs:
        made = []
        with monkeypatch.context() as patch:
            patch.setattr("pcs_jax.core.engine.engine.Coarse", lambda *a, log=made: log.append(a))
            want = job()
        assert made and filtering.Coarse(*made[0]).address
        assert_allclose(np.log(job()), np.log(want), rtol=1e-4, atol=1e-5)
