import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import pcs_jax as pcs
from pcs_jax.core.search import costs, sweep
from pcs_jax.core.search.costs import simulate_links
from pcs_jax.core.search.recipe import Recipe
from tests import reference
from tests.reference import study


@pytest.mark.parametrize(
    ("q", "delta", "described"),
    [
        (3, 3, "Flat"),
        (3, 1, "IVF64,PQ4"),
        (1500, 1, "PQ15x4fs"),
        (1500, 3, "IVF64,Flat;nprobe=1"),
        (1500, 60, "IVF64,PQ4x4fs;nprobe=1,candidates=60"),
    ],
)
def test_scores_are_never_overstated_and_the_selected_are_exact(q, delta, described):
    x, y = study(q=q, planted=2)
    y[:, 1] *= -1
    exact = reference.rho(x, y, delta)
    got, again = (
        pcs.screen(x, y, delta, top_k=5, search="faiss", faiss_index=described) for _ in "12"
    )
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


@pytest.fixture
def eager_index(monkeypatch):
    """Makes an index seem worth it in a study that is small enough for a test."""
    monkeypatch.setattr(costs, "_EXACT_PRODUCT", 300.0)


def linked_study(n, p, q, strength, links=1, seed=0):
    """The first 200 variables each have `links` responses with exactly that Pearson correlation."""
    x, y = study(n, p, q, seed)
    x, y = (reference.u_scores(a) for a in (x, y))
    for i in range(200 * links):
        noise = y[:, i] - (y[:, i] @ x[:, i % 200]) * x[:, i % 200]
        noise *= np.sqrt(1 - strength**2) / np.linalg.norm(noise)
        y[:, i] = (-1) ** i * strength * x[:, i % 200] + noise
    return linalg.helmert(n).T @ x, linalg.helmert(n).T @ y


@pytest.mark.usefixtures("eager_index")
@pytest.mark.parametrize("delta", [1, 2])
@pytest.mark.slow
def test_the_tuned_index_finds_links_at_the_threshold_and_says_how_often(delta):
    n, p, q = 30, 40_000, 10_000
    strength = pcs.threshold(0.05, n=n, p=p, q=q, delta=delta) + 1e-3
    x, y = linked_study(n, p, q, strength, delta)
    exact, got = (pcs.screen(x, y, delta, 1, search=search) for search in ("exact", "faiss"))
    assert "lists" in got.notes[-1]
    assert set(got.selected) <= set(exact.selected)
    assert (got.rho <= exact.rho + 1e-6).all()
    assert_allclose(got.rho[got.selected], exact.rho[got.selected], atol=1e-6)
    assert 0.94 < got.hit_rate < 1
    assert np.isin(range(200), got.selected).mean() > got.hit_rate - 0.04
    assert f"finds {got.hit_rate:.1%} of links" in str(got)
    assert got.recall == pytest.approx(np.mean(got.rho > exact.rho - 1e-5), abs=0.07)


@pytest.mark.usefixtures("eager_index")
@pytest.mark.slow
def test_top_k_and_edges_through_the_tuned_index():
    x, y = linked_study(30, 40_000, 10_000, 0.92, links=2)
    got = pcs.screen(x, y, shrinkage=1, top_k=200, search="faiss")
    assert np.mean(got.selected < 200) > 0.97
    exact, found = (
        pcs.edges(x, y, threshold=0.91, shrinkage=1, search=search) for search in ("exact", "faiss")
    )
    assert found.attrs["hit_rate"] > 0.94
    assert len(found) > 0.94 * len(exact)
    assert_allclose(found, exact[exact["variable"].isin(found["variable"])], atol=1e-6)


@pytest.mark.parametrize("parts", [None, 3000])
@pytest.mark.slow
def test_strong_links_are_found_among_thousands_of_samples(parts):
    responses = reference.u_scores(study(3001, 1, 8500 if parts is None else 700)[1]).T.astype("f4")
    links, index = simulate_links(responses, 0.9, 200, np.random.default_rng(0)), sweep.indexes()
    if parts is None:
        size = costs.Size(3000, 10**6, len(responses))
        chosen = costs.cheapest_plan(size, responses, links, links.directions, 0)
        built = index.from_plan(responses, chosen, 0)
    else:
        built = index.from_recipe(responses, Recipe.parse(f"PQ{parts}x4fs"), delta=1, seed=0)
    assert np.mean(built.strengths(links.directions)[:, -1] > 0.899) > 0.93


def test_where_no_index_can_win_the_exact_search_runs():
    x, y = study(q=1500)
    got = pcs.screen(x, y, search="faiss")
    assert_array_equal(got.rho, pcs.screen(x, y).rho)
    assert (got.recall, got.hit_rate) == (1, 1)
    assert "so the exact search ran" in str(got)
    assert pcs.screen(x, y).hit_rate is None


@pytest.mark.parametrize(
    "text",
    ["HNSW1", "IVF4,Flat;nprobe=0", "IVF0,Flat", "PQ0", "PQ2x40", "HNSW8;efSearch=-1", "", 3],
)
def test_a_bad_index_is_refused(text):
    with pytest.raises(pcs.InputError, match="faiss_index cannot be"):
        pcs.screen(*study(), search="faiss", faiss_index=text)
