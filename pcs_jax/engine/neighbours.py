"""Approximate row scores for very many responses, by inner-product search with FAISS."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

import faiss
import numpy as np

from pcs_jax.errors import InputError

_SMALLEST_FOR_CODES = 1000  # responses; below this an index saves nothing


def choose_index(m: int, q: int) -> str:
    """A FAISS factory string for `q` responses in `m` dimensions."""
    if q < _SMALLEST_FOR_CODES:
        return "Flat"
    # Cells prune well only in few dimensions. In many, every code has to be scanned.
    if m <= 24 and q >= 10_000:
        cells = 2 ** round(math.log2(math.sqrt(q)))
        return f"IVF{cells},PQ{m}x4fs;nprobe=32,candidates=4"
    return f"PQ{m if m <= 24 else -(-m // 2)}x4fs"


@contextmanager
def _threads(number: int | None) -> Iterator[None]:
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(number or before)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


class ResponseIndex:
    """The responses and their negatives, so that the largest product is the largest |h|."""

    def __init__(self, v: np.ndarray, delta: int, description: str | None, seed: int) -> None:
        m, q = v.shape
        self.responses, self.delta = np.ascontiguousarray(v.T), delta
        self.description = description or choose_index(m, q)
        factory, _, settings = self.description.partition(";")
        extra = re.search(r"candidates=(\d+)", settings)
        self.candidates = min(2 * q, (max(int(extra[1]), 1) if extra else 10) + 4 * (delta - 1))
        parts = re.search(r"PQ(\d+)", factory)
        self.width = m + -m % max(int(parts[1]) if parts else 1, 1)  # PQ needs equal parts
        points = self._padded(np.vstack([self.responses, -self.responses]))
        try:
            self.index = faiss.index_factory(self.width, factory, faiss.METRIC_INNER_PRODUCT)
            if not self._train(points, seed):
                self.description, self.index = "Flat", faiss.IndexFlatIP(self.width)
            elif settings := re.sub(r"candidates=\d+", "", settings).strip(", "):
                faiss.ParameterSpace().set_index_parameters(self.index, settings)  # type: ignore[arg-type]
            with _threads(1 if "HNSW" in factory else None):  # a graph depends on insertion order
                self.index.add(points)
        except RuntimeError as error:
            raise InputError(
                f"FAISS cannot build the index {description!r}: {str(error).rpartition(': ')[2]}. "
                "Give a factory string and any settings, as in 'IVF256,PQ10x4fs;nprobe=32'."
            ) from error

    def _train(self, points: np.ndarray, seed: int) -> bool:
        """False if there are too few points: k-means wants 39 for each centroid."""
        if self.index.is_trained:
            return True
        cells = re.search(r"IVF(\d+)", self.description)
        codes = re.search(r"PQ\d+(?:x(\d+))?", self.description)
        centroids = max(int(cells[1]) if cells else 0, 2 ** int(codes[1] or 8) if codes else 0)
        if len(points) < 39 * centroids:
            return False
        order = np.random.default_rng(seed).permutation(len(points))
        self.index.train(points[order[: max(64 * centroids, 2048)]])
        return True

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        out = np.zeros((len(rows), self.width), np.float32)
        out[:, : rows.shape[1]] = rows
        return out

    def scores(self, directions: np.ndarray) -> np.ndarray:
        """The delta-th largest exact |h| among each row's candidates: never above the true one."""
        with _threads(1):  # the engine already runs a caller on each core
            labels = self.index.search(self._padded(directions), self.candidates)[1]
        q = len(self.responses)
        found = np.sort(np.where(labels < 0, -1, labels % q), axis=1)
        # A label of -1 is a missing neighbour, and a response can come back under both signs.
        counts = (found >= 0) & (np.diff(found, prepend=-1, axis=1) != 0)
        h = np.stack([np.einsum("im,im->i", directions, self.responses[j]) for j in found.T], 1)
        return np.sort(np.abs(h) * counts, axis=1)[:, -self.delta]
