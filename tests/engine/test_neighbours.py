import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from tests import reference
from tests.reference import study


@pytest.mark.parametrize(
    ("q", "delta", "index"),
    [(3, 3, None), (3, 1, "IVF64,PQ4"), (1500, 1, None), (1500, 3, "IVF64,Flat;nprobe=1"),
     (1500, 60, "IVF64,PQ4x4fs;nprobe=1,candidates=60")],
)  # fmt: skip
def test_scores_are_never_overstated_and_the_selected_are_exact(q, delta, index):
    x, y = study(q=q, planted=2)
    y[:, 1] *= -1
    exact = reference.rho(x, y, delta)
    got, again = (pcs.screen(x, y, delta, top_k=5, search="faiss", faiss_index=index) for _ in "12")
    assert (got.rho <= exact + 1e-9).all()
    assert_allclose(got.rho[got.selected], exact[got.selected])
    assert_allclose(got.weight, reference.h_and_weight(x, y)[1])
    assert_array_equal(got.rho, again.rho)
    assert got.recall == pytest.approx(np.mean(got.rho > exact - 1e-5), abs=0.07)
    if delta == 1:
        assert set(got.selected[:2]) == {0, 1}
        assert got.recall > 0.8


def test_a_bad_index_is_explained():
    with pytest.raises(pcs.InputError, match="factory string"):
        pcs.screen(*study(), search="faiss", faiss_index="Nonsense")
