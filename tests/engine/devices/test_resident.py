"""A JAX array is screened where it lies, with every option that a host array has."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from tests.reference import study

pytestmark = pytest.mark.usefixtures("kernels")


def test_dropped_samples_picked_columns_and_edges():
    x, y = study(p=700, q=2, planted=2)
    x, y[4] = x.astype("f4"), np.nan
    x[7, 650] = np.nan
    with pytest.warns(pcs.PCSWarning):
        got, want = (pcs.screen(a, y, top_k=30, covariate="5") for a in (jnp.asarray(x), x))
        graphs = [pcs.edges(a, y, threshold=0.4) for a in (jnp.asarray(x), x)]
    assert (got.n, len(got.rho), got.warnings) == (29, 699, want.warnings)
    assert_allclose(got.to_frame().astype(float), want.to_frame().astype(float), atol=1e-9)
    assert_allclose(*graphs)


def test_a_bad_value_is_named():
    x, y = study(p=700)
    x[7, 650] = np.inf
    with pytest.raises(pcs.InputError, match="variable 650 in sample 7 is infinite"):
        pcs.screen(jnp.asarray(x), y)
