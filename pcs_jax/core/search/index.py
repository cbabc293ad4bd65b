"""FAISS indexes of the responses and their negatives, whose largest product is the largest |h|."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import faiss
import numpy as np

from pcs_jax.core.search.costs import IndexPlan, centroids
from pcs_jax.core.search.recipe import ADVICE, Recipe
from pcs_jax.errors import InputError

_BITS = 4  # bits in each part of a code, as the fast scan needs
_POINTS_FOR_A_CENTROID = 39  # the fewest with which FAISS will train one
_AMPLE_FOR_A_CENTROID = 64
_CODE_TRAINING_POINTS = 2048
_CANDIDATES_FOR_A_LINK = 4  # for each one after the first that `delta` asks for
_ROWS_AT_A_TIME = 16_384


@dataclass(frozen=True, eq=False)
class ResponseIndex:
    """A FAISS index of the responses. Point j is response j, and point q + j is its negative."""

    index: Any
    responses: np.ndarray  # (q, m)
    candidates: int  # neighbours that get their exact product
    description: str

    def strengths(self, directions: np.ndarray, *, all_cores: bool = False) -> np.ndarray:
        """Each row's exact |h| with its distinct candidates, sorted, and 0 where it has too few."""
        with _threads(None if all_cores else 1):
            _, labels = self.index.search(_padded(directions, self.index.d), self.candidates)
        found = np.sort(np.where(labels < 0, -1, labels % len(self.responses)), axis=1)
        # A label of -1 is a missing neighbour, and a response can come back more than once.
        is_new = (found >= 0) & (np.diff(found, prepend=-1, axis=1) != 0)
        h = np.stack([np.einsum("im,im->i", directions, self.responses[j]) for j in found.T], 1)
        return np.sort(np.where(is_new, np.abs(h), 0), axis=1)

    def searched_as(self, plan: IndexPlan) -> "ResponseIndex":
        """Reuse this index's lists and codes with the probes and candidates of `layout`."""
        self.index.nprobe = plan.probes
        return replace(self, candidates=plan.candidates, description=str(plan))


def from_plan(responses: np.ndarray, plan: IndexPlan, seed: int) -> ResponseIndex:
    q, m = responses.shape
    width = _in_equal_parts(m, plan.parts)
    quantizer = faiss.IndexFlatIP(width)
    quantizer.add(_padded(centroids(plan.lists, m, seed), width))
    inner = faiss.METRIC_INNER_PRODUCT
    coded: Any = faiss.IndexIVFPQ(quantizer, width, plan.lists, plan.parts, _BITS, inner)
    coded.by_residual = False  # so that every copy of a response has the same code
    sample = responses[np.random.default_rng(seed).integers(q, size=_CODE_TRAINING_POINTS // 2)]
    coded.pq.train(_padded(np.vstack([sample, -sample]), width))
    coded.is_trained = True
    _fill_lists(coded, responses, plan)

    index: Any = faiss.IndexIVFPQFastScan(coded)
    index.referenced_objects = [quantizer, coded]  # the index points into both
    index.nprobe = plan.probes
    return ResponseIndex(index, responses, plan.candidates, str(plan))


def _fill_lists(coded: Any, responses: np.ndarray, plan: IndexPlan) -> None:
    """Fill the inverted lists directly, since FAISS's `add` puts a point in one list only."""
    q, lists = len(responses), plan.lists
    # The responses' codes, and then their negatives'.
    codes = np.empty((2, q, coded.code_size), np.uint8)
    homes = np.empty((2, q, plan.copies), np.uint16)
    for start in range(0, q, _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        points = _padded(responses[rows], coded.d)
        codes[:, rows] = coded.pq.compute_codes(points), coded.pq.compute_codes(-points)
        _, homes[0, rows] = coded.quantizer.search(points, plan.copies)
    homes[1] = (homes[0] + lists // 2) % lists  # the opposite centroids
    members = np.argsort(homes.ravel(), kind="stable") // plan.copies
    ends = np.cumsum(np.bincount(homes.ravel(), minlength=lists))
    for number, ids in enumerate(np.split(members, ends[:-1])):
        in_list = codes.reshape(2 * q, -1)[ids]
        coded.invlists.add_entries(number, len(ids), faiss.swig_ptr(ids), faiss.swig_ptr(in_list))
    coded.ntotal = len(members)


def from_recipe(responses: np.ndarray, recipe: Recipe, delta: int, seed: int) -> ResponseIndex:
    """Build the index that a recipe names, or a flat one if too few responses would train it."""
    width = _in_equal_parts(responses.shape[1], recipe.parts)
    points = _padded(np.vstack([responses, -responses]), width)
    description = recipe.text
    try:
        index = faiss.index_factory(width, recipe.factory, faiss.METRIC_INNER_PRODUCT)
        if not _train(index, recipe.centroids, points, seed):
            description, index = "Flat", faiss.IndexFlatIP(width)
        elif recipe.parameters:
            space: Any = faiss.ParameterSpace()
            space.set_index_parameters(index, recipe.parameters)
        with _threads(1 if recipe.is_graph else None):  # a graph depends on insertion order
            index.add(points)
        index.search(points[:1], 1)  # which is when some settings are first looked at
    except RuntimeError as error:
        raise InputError(
            f"FAISS cannot build the index {description!r}: {str(error).rpartition(': ')[2]}. "
            + ADVICE
        ) from error
    candidates = recipe.candidates + _CANDIDATES_FOR_A_LINK * (delta - 1)
    return ResponseIndex(index, responses, min(candidates, len(points)), description)


def _train(index: faiss.Index, centroids: int, points: np.ndarray, seed: int) -> bool:
    """Train an index, and return False if there are too few points."""
    if index.is_trained:
        return True
    if len(points) < _POINTS_FOR_A_CENTROID * centroids:
        return False
    order = np.random.default_rng(seed).permutation(len(points))
    index.train(points[order[: max(_AMPLE_FOR_A_CENTROID * centroids, _CODE_TRAINING_POINTS)]])
    return True


def _in_equal_parts(m: int, parts: int) -> int:
    """The width to which vectors are padded, so that the parts of a code are equal."""
    return math.ceil(m / parts) * parts


def _padded(rows: np.ndarray, width: int) -> np.ndarray:
    out = np.zeros((len(rows), width), np.float32)
    out[:, : rows.shape[1]] = rows
    return out


@contextmanager
def _threads(number: int | None) -> Iterator[None]:
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(number or before)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)
