"""The cheapest index that finds links of a given strength, and what it would cost.

Each signed response goes in the lists of its `copies` nearest centroids, as a 4-bit code for each
of `parts` runs of dimensions. A variable scans the lists of its own `probes` nearest centroids.

Costs come from a fixed model and not from a clock, so that a run can be repeated exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_LIST_COUNTS = (256, 1024, 4096)
_COPIES = (1, 2, 4, 8)
_FEWEST_IN_A_LIST = 64  # codes are scanned 32 at a time
_MOST_PARTS = 256  # FAISS adds up a code's parts in 16 bits
# The fraction of links whose variable probes a list that holds their response.
_MEETING_RATE = 0.975
_SAMPLED_RESPONSES = 1000
_MOST_PROBED = 0.25  # an index that must probe a larger fraction of its lists is no use
_CODING_MARGIN = 2.5  # standard deviations of coding error by which a link must lead

# Nanoseconds on one AVX-512 core. The exact search loses ground with narrower vectors, and gains
# some with VNNI.
_EXACT_PRODUCT = 0.012  # a multiply-add, of which the 8-bit filter spares some
_EXACT_RANKING = 4  # finding the largest costs as much as this many more dimensions
_CENTROID_PRODUCT = 0.04
_CENTROID_RANKING = 3.0  # for each centroid
_SCANNED_PART = 0.04
_PROBE = 250.0
_QUERY = 2500.0  # the cost of a query's direction and look-up tables
_CANDIDATE = 1500.0  # keeping it, and its exact product
_STORED_COPY = 150.0
_ENCODED_PART = 40.0
SET_UP = 3e9  # importing FAISS, planning, training and checking


@dataclass(frozen=True)
class Size:
    m: int
    p: int
    q: int

    @property
    def exact_cost(self) -> float:
        return _EXACT_PRODUCT * (self.m + _EXACT_RANKING) * self.p * self.q

    @property
    def least_index_cost(self) -> float:
        """The fixed cost of a query, which every index pays before it scans any list."""
        return SET_UP + (_QUERY + _CANDIDATE) * self.p


@dataclass(frozen=True)
class IndexPlan:
    lists: int
    copies: int
    probes: int
    parts: int
    list_length: float  # the mean length of the lists that the study's variables probe
    candidates: int = 1  # neighbours that get their exact product

    def query_cost(self, m: int) -> float:
        scan = _PROBE + _SCANNED_PART * self.parts * self.list_length
        return _QUERY + self._centroid_cost(m) + self.probes * scan + self.candidates * _CANDIDATE

    def cost(self, size: Size) -> float:
        storing = 2 * (self.copies * _STORED_COPY + self.parts * _ENCODED_PART)
        building = size.q * (self._centroid_cost(size.m) + storing)
        return SET_UP + building + size.p * self.query_cost(size.m)

    def as_responses(self, m: int) -> int:
        """Express the cost of a query as a number of responses in the exact search."""
        return math.ceil(self.query_cost(m) / _EXACT_PRODUCT / m)

    def _centroid_cost(self, m: int) -> float:
        return self.lists * (_CENTROID_PRODUCT * m + _CENTROID_RANKING)

    def __str__(self) -> str:
        return (
            f"{self.lists} lists, of which {self.probes} are searched, with each response in "
            f"{self.copies} and {self.parts} 4-bit codes"
        )


def centroids(lists: int, m: int, seed: int) -> np.ndarray:
    """Random unit vectors, and then their negatives. Training them gains little on a sphere."""
    half = np.random.default_rng(seed).standard_normal((lists // 2, m), np.float32)
    half /= np.linalg.norm(half, axis=1, keepdims=True)
    return np.vstack([half, -half])


def cheapest_plan(
    size: Size, responses: np.ndarray, links: Links, directions: np.ndarray, seed: int
) -> IndexPlan | None:
    """The cheapest index that finds the `links`, for a sample of the variables' `directions`."""
    strength = float(links.directions[0] @ links.responses[0])
    parts = _parts(size, strength)
    sample = responses[:: max(1, size.q // _SAMPLED_RESPONSES)]
    plans = []
    for lists in _LIST_COUNTS:
        points = centroids(lists, size.m, seed)
        # How far down its variable's order of lists each home of a link's response stands.
        pulls = links.directions @ points.T
        homes = np.take_along_axis(pulls, _nearest(links.responses, points, max(_COPIES)), 1)
        places = 1 + (pulls[:, None, :] > homes[:, :, None]).sum(2)
        sample_homes = _nearest(np.vstack([sample, -sample]), points, max(_COPIES))
        for copies in _COPIES:
            probes = math.ceil(np.quantile(places[:, :copies].min(1), _MEETING_RATE))
            fractions = np.bincount(sample_homes[:, :copies].ravel(), minlength=lists) / len(sample)
            fills_its_lists = 2 * size.q * copies >= _FEWEST_IN_A_LIST * lists
            if fills_its_lists and probes < _MOST_PROBED * lists:
                length = size.q * fractions[_nearest(directions, points, probes)].mean()
                plans.append(IndexPlan(lists, copies, probes, parts, float(length)))
    return min(plans, key=lambda plan: plan.cost(size), default=None)


def _nearest(rows: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
    """For each row, the `count` points with the largest products, best first."""
    distances = -rows @ points.T
    best = np.argpartition(distances, count, axis=1)[:, :count]
    return np.take_along_axis(best, np.argsort(np.take_along_axis(distances, best, 1), axis=1), 1)


def _parts(size: Size, strength: float) -> int:
    """The shortest codes under which a true link still outranks the best of the other responses."""
    # About the largest of 2q products of random unit vectors.
    rival = math.sqrt(1 - (size.q / 4) ** (-2 / size.m)) if size.q > 4 else 0
    dimensions = math.ceil(size.m / _MOST_PARTS)
    while dimensions < size.m:
        # The fraction of a Gaussian's variance that 4 bits lose over one more dimension.
        loss = min(1.0, 1.5 * 2 ** (-8 / (dimensions + 1)))
        spread = math.sqrt(loss * (1 - loss) / size.m)
        if strength * (1 - loss) - _CODING_MARGIN * spread <= rival * math.sqrt(1 - loss):
            break
        dimensions += 1
    return math.ceil(size.m / dimensions)


class Links(NamedTuple):
    directions: np.ndarray  # (count, m), of imagined variables
    responses: np.ndarray  # (count, m): what each is linked to, with the link's sign


def simulate_links(
    responses: np.ndarray, strength: float, count: int, rng: np.random.Generator
) -> Links:
    """Unit vectors whose product with a random row of `responses` is exactly `strength`."""
    signs = rng.choice([-1, 1], (count, 1))
    targets = signs * responses[rng.integers(len(responses), size=count)].astype(np.float64)
    noise = rng.standard_normal(targets.shape)
    noise -= (noise * targets).sum(1, keepdims=True) * targets
    noise /= np.linalg.norm(noise, axis=1, keepdims=True)
    directions = strength * targets + np.sqrt(1 - strength**2) * noise
    return Links(directions.astype(np.float32), targets.astype(np.float32))
