import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from pcs_jax.core.checks.shapes import _gaussian_quantile
from pcs_jax.core.stats.beta import log_betainc, log_betaincinv
from tests.optional import mpmath

SIZES = [0.5, 1, 1.5, 5, 49, 400.5, 3000, 100_000]
LEVELS = np.r_[10.0 ** -np.array([100, 30, 12, 6, 3]), np.linspace(0.02, 0.98, 25), 1 - 1e-6]


@pytest.mark.parametrize("a", SIZES)
def test_against_scipy_where_that_does_not_underflow(a):
    for b in SIZES:
        x = special.betaincinv(a, b, LEVELS)
        x = np.r_[x[x > 1e-300], (a + 1) / (a + b + 2) * np.array([1 - 1e-12, 1, 1 + 1e-12])]
        tolerance = 1e-13 * (a + b)  # the logs of the gamma functions cancel
        assert_allclose(np.exp(log_betainc(a, b, np.log(x))), special.betainc(a, b, x), tolerance)


@pytest.mark.parametrize(
    ("a", "b", "log_x"),
    [(49, 0.5, -30), (3000, 0.5, -0.5), (5, 9996, -900), (1, 1e6, -5000), (400.5, 20, -3)],
)
def test_far_tails_against_arbitrary_precision(a, b, log_x):
    with mpmath.workdps(50):
        want = mpmath.log(mpmath.betainc(a, b, 0, mpmath.exp(log_x), regularized=True))
    assert_allclose(log_betainc(a, b, log_x), float(want), rtol=1e-12)
    assert_allclose(log_betaincinv(a, b, float(want)), log_x, rtol=1e-11)


def test_the_inverse_against_scipy():
    for a, b, level in itertools.product(SIZES, SIZES, [1e-30, 1e-8, 0.05, 0.5, 0.7, 1 - 1e-9]):
        log_x = log_betaincinv(a, b, np.log(level))
        assert_allclose(np.exp(log_x), special.betaincinv(a, b, level), rtol=1e-8)
        assert_allclose(-np.expm1(log_x), special.betainccinv(b, a, level), rtol=1e-8)


def test_the_ends():
    assert_array_equal(log_betainc(9, 0.5, [-np.inf, 0, np.nan]), [-np.inf, 0, np.nan])
    assert [log_betaincinv(9, 0.5, end) for end in (-np.inf, 0)] == [-np.inf, 0]
    assert log_betainc(9, 0.5, np.empty((0, 3))).shape == (0, 3)


def test_a_value_does_not_depend_on_its_neighbours():
    log_x = np.log(np.random.default_rng(0).random(40_000)) / 20
    together = log_betainc(49, 0.5, log_x)
    assert_array_equal([log_betainc(49, 0.5, own) for own in log_x[::400]], together[::400])


def test_the_gaussian_quantile_beyond_underflow():
    log_p0 = -np.array([0, 0.1, 5, 100, 699, 701, 3000, 1e5])
    assert_allclose(_gaussian_quantile(log_p0), -special.ndtri_exp(log_p0 - np.log(2)), rtol=1e-5)
