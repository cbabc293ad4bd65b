import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcs_jax as pcs
from pcs_jax.core.stats import rates
from pcs_jax.core.stats.law import NullLaw
from tests.optional import mpmath

CHECKS = [
    (0.5, 100, 10**6, 1, 1, 0.1180492, 0.1180492, -0.95331886),
    (0.6, 100, 10**6, 1000, 1, 0.04192525, 0.04192525, -1.3865965),
    (0.8, 20, 10**4, 20, 2, 9.986182e-4, 9.98893e-4, -3.0008173),
    (0.45, 50, 10**5, 100, 5, 8.53222e-3, 9.265623e-3, -2.0707894),
    (0.999, 500, 10**6, 1, 1, 0, 0, -667.54407),
]


@pytest.mark.parametrize(("rho", "n", "p", "q", "delta", "expected", "xi", "log10"), CHECKS)
def test_check_values(rho, n, p, q, delta, expected, xi, log10):
    size = {"n": n, "p": p, "q": q, "delta": delta}
    assert_allclose(pcs.expected_discoveries(rho, **size), expected, rtol=1e-6)
    assert_allclose(pcs.xi(rho, **size), xi, rtol=1e-6)
    assert_allclose(NullLaw(n - 1, p, q, delta).log_familywise(rho) / np.log(10), log10, rtol=1e-7)
    assert_allclose(pcs.log_pvalue(rho, **size) / np.log(10), log10, rtol=2e-5)


@pytest.mark.parametrize(
    ("n", "p", "q", "delta", "critical", "threshold"),
    [
        (20, 1e4, 1, 1, 0.853234, 0.833061),
        (20, 1e4, 1000, 1, 0.940905, 0.925472),
        (100, 1e6, 100, 3, 0.401457, 0.387412),
    ],
)
def test_thresholds(n, p, q, delta, critical, threshold):
    assert_allclose(pcs.critical_threshold(n=n, p=p, q=q, delta=delta), critical, atol=1e-6)
    assert_allclose(pcs.threshold(0.05, n=n, p=p, q=q, delta=delta), threshold, atol=1e-6)


@pytest.mark.parametrize("n", [3, 4])
def test_no_phase_transition_in_tiny_studies(n):
    assert pcs.critical_threshold(n=n, p=1000) == 1


@pytest.mark.parametrize(("m", "rank", "rho"), [(2000, 1, 0.8), (300, 40, 0.9995), (50, 3, 0.4)])
def test_far_tail_against_arbitrary_precision(m, rank, rho):
    with mpmath.workdps(40):
        want = mpmath.betainc((m - rank) / 2, rank / 2, 0, 1 - rho**2, regularized=True)
        assert_allclose(NullLaw(m, 1, rank=rank).log_p0(rho), float(mpmath.log(want)), rtol=1e-10)


@pytest.mark.parametrize(
    ("n", "p", "q", "delta"),
    [(3, 1, 1, 1), (2000, 10**10, 1, 1), (40, 3, 50_000, 20), (9, 100, 4, 4)],
)
@pytest.mark.slow
def test_traceable_pvalue_agrees_with_the_host(n, p, q, delta):
    rho = np.linspace(0, 1, 201, dtype="f4")[:-1]
    size = {"n": n, "p": p, "q": q, "delta": delta}
    want = NullLaw(n - 1, p, q, delta).log_familywise(rho)
    assert_allclose(pcs.log_pvalue(rho, **size), want, rtol=1e-4, atol=2e-4)
    with jax.enable_x64(True):
        assert_allclose(pcs.log_pvalue(rho.astype("f8"), **size), want, rtol=1e-8, atol=1e-9)
    slope = jax.grad(lambda r: pcs.log_pvalue(r, **size).sum())(np.append(rho, 1).astype("f4"))
    assert np.isfinite(slope).all()


def test_sizes_may_be_traced():
    got = jax.jit(pcs.log_pvalue)(0.6, n=100, p=10**6, q=1000)
    assert_allclose(got / np.log(10), -1.3865965, rtol=1e-4)


def test_benjamini_hochberg_against_scipy():
    tails = np.random.default_rng(0).random(200).round(2) ** 3
    assert_allclose(rates.benjamini_hochberg(tails), stats.false_discovery_control(tails))


def test_ties_count_against_the_discovery():
    peaks = np.array([0.5, 0.7 - 1e-7, 0.2])
    assert_allclose(rates.permutation_pvalues(np.array([0.8, 0.7, 0]), peaks), [0.25, 0.5, 1])
    assert 0.7 < rates.permutation_threshold(0.25, peaks) < 0.701
    assert rates.permutation_threshold(0.2, peaks) == np.inf


@pytest.mark.parametrize("size", [{"n": 2}, {"p": 0}, {"delta": 2}, {"n": 10.5}])
def test_sizes_are_checked(size):
    for function in pcs.expected_discoveries, pcs.threshold, pcs.log_pvalue:
        with pytest.raises(pcs.InputError):
            function(0.5, **{"n": 10, "p": 10, **size})
