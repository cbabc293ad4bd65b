"""Scores that stay on the devices. Only their sums and a shortlist of the best come to the host."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax.core.algebra import DType, EitherArray
from pcs_jax.core.engine.devices.transfers import fetch, send, using
from pcs_jax.core.engine.scores import AllScores, Index
from pcs_jax.core.records import Counts, RowScores

# The lengths of shortlist that are compiled. For more variables than that, all are fetched.
_SHORTLISTS = (256, 4096, 65_536)
_LOOKED_UP = 1024  # columns that can be looked up on the devices at once
_GROUP = 64  # neighbouring columns, whose largest score stands for them in a first selection
_NO_SCORE = -1  # in a shortlist that has more places than there are usable variables


class Digest(NamedTuple):
    """What the host needs to know of some blocks' scores."""

    columns: EitherArray  # the shortlist, best first
    rho: EitherArray
    norm: EitherArray
    peaks: EitherArray
    counts: EitherArray  # the fields of `Counts`
    sums: EitherArray  # of the norms, and of rho squared

    @classmethod
    def empty(cls, length: int, sets: int, dtype: DType) -> "Digest":
        shortlist = (
            np.zeros(length, int),
            np.full(length, _NO_SCORE, dtype),
            np.zeros(length, dtype),
        )
        return cls(
            *shortlist, np.zeros(sets, dtype), np.zeros(len(Counts._fields), int), np.zeros(2)
        )

    @classmethod
    def join(cls, digests: list["Digest"]) -> "Digest":
        """Join the digests of several devices, on the host."""
        columns, rho, norm, peaks, counts, sums = map(np.stack, zip(*digests, strict=True))
        best = np.lexsort([columns.ravel(), -rho.ravel()])[: rho.shape[1]]
        best = best[rho.take(best) != _NO_SCORE]
        shortlist = columns.take(best).astype(int), rho.take(best), norm.take(best)
        return cls(*shortlist, peaks.max(0), counts.sum(0), sums.sum(0))


@jax.jit
def digested(digest: Digest, scores: RowScores, start: Array) -> Digest:
    """Add a block, whose first column is `start`, to a digest of earlier columns."""
    length, wide = len(digest.rho), digest.sums.dtype
    rho, norm, peaks = (values.astype(digest.rho.dtype) for values in scores[:3])
    key = jnp.where(norm > 0, rho, _NO_SCORE)
    at = _candidates(key, length)
    # Among equal scores `top_k` takes the first, which is the earliest column.
    best_rho, best = jax.lax.top_k(jnp.append(digest.rho, _at(key, at, _NO_SCORE)), length)
    return Digest(
        columns=jnp.append(digest.columns, start + at.astype(start.dtype))[best],
        rho=best_rho,
        norm=jnp.append(digest.norm, _at(norm, at, 0))[best],
        peaks=jnp.maximum(digest.peaks, peaks),
        counts=digest.counts + jnp.stack(scores.counts).astype(digest.counts.dtype),
        sums=digest.sums + jnp.stack([norm.sum(dtype=wide), (rho * rho).sum(dtype=wide)]),
    )


def _candidates(key: Array, k: int) -> Array:
    """Sorted indices that include those of the `k` largest keys, found without sorting them all."""
    groups = jnp.pad(key, (0, -len(key) % _GROUP), constant_values=_NO_SCORE).reshape(-1, _GROUP)
    _, best = jax.lax.top_k(groups.max(1), min(k, len(groups)))
    return (_GROUP * jnp.sort(best).astype(int)[:, None] + jnp.arange(_GROUP)[None]).ravel()


def _at(values: Array, indices: Array, beyond_the_end: float) -> Array:
    return values.at[indices].get(mode="fill", fill_value=beyond_the_end)


@jax.jit
def _looked_up(scores: RowScores, indices: Array) -> tuple[Array, Array]:
    return scores.rho[indices], scores.norm[indices]


@jax.jit
def _counted(rho: Array, level: Array) -> Array:
    return jnp.count_nonzero(rho >= level)


def fetched(parts: Iterable[tuple[slice, RowScores]]) -> Iterator[tuple[slice, RowScores]]:
    """Bring each block's scores to the host as it comes, less their padding."""
    for columns, scores in parts:
        (rho, norm, peaks, counts), width = fetch(scores), columns.stop - columns.start
        yield columns, RowScores(rho[:width], norm[:width], peaks, counts)


class DeviceScores(AllScores):
    """The scores of `p` columns. Making it takes one wait.

    Each of the `parts` is a block's columns, and its padded scores, which may still be computing.
    """

    def __init__(self, parts: Iterable[tuple[slice, RowScores]], p: int, dtype: DType) -> None:
        self._parts = sorted(parts, key=lambda part: part[0].start)
        self._p, self._dtype = p, dtype
        self._digest = self._digest_with(_SHORTLISTS[0])
        self.peaks = self._digest.peaks.astype(float)
        self.counts = Counts(*self._digest.counts.tolist())

    def __reduce__(self) -> tuple[Any, ...]:
        return AllScores, (self.rho, self.norm, self.peaks, self.counts)

    @property
    def p(self) -> int:
        return self._p

    @cached_property
    def rho(self) -> np.ndarray:  # type: ignore[override]
        return self._joined([scores.rho for _, scores in self._parts])

    @cached_property
    def norm(self) -> np.ndarray:  # type: ignore[override]
        return self._joined([scores.norm for _, scores in self._parts])

    def on_host(self) -> AllScores:
        return AllScores(self.rho, self.norm, self.peaks, self.counts)

    def rho_at(self, columns: Index) -> np.ndarray:
        found = self._look_up(columns)
        return self.rho[columns] if found is None else found[0]

    def norm_at(self, columns: Index) -> np.ndarray:
        found = self._look_up(columns)
        return self.norm[columns] if found is None else found[1]

    def are_scored(self, columns: np.ndarray) -> np.ndarray:
        return self.are_usable(columns)

    def best(self, k: int) -> np.ndarray:
        return self._digest.columns[:k] if self._shortlists(k) else super().best(k)

    def at_least(self, level: float) -> np.ndarray:
        if level > 0 and self._shortlists(self.count_at_least(level)):
            return np.sort(self._digest.columns[self._digest.rho >= level])
        return super().at_least(level)

    def count_at_least(self, level: float) -> int:
        if level <= 0:
            return self.p
        listed = int(np.count_nonzero(self._digest.rho >= level))
        if listed < len(self._digest.rho) or listed == self.counts.usable:
            return listed
        counts = []
        for _, scores in self._parts:
            with using(scores.rho.device):
                counts.append(
                    _counted(scores.rho, send(np.array(level, self._dtype), scores.rho.device))
                )
        return sum(map(int, fetch(counts)))

    def sum_of_norms(self) -> float:
        return float(self._digest.sums[0])

    def sum_of_squares(self) -> float:
        return float(self._digest.sums[1])

    def _digest_with(self, length: int) -> Digest:
        """Digest each device's parts there, with a shortlist of this `length`, and wait once."""
        digests: dict[jax.Device, Digest] = {}
        for columns, scores in self._parts:
            device = scores.rho.device
            if device not in digests:
                digests[device] = send(Digest.empty(length, len(scores.peaks), self._dtype), device)
            with using(device):
                start = send(np.int64(columns.start), device)
                digests[device] = digested(digests[device], scores, start)
        return Digest.join(fetch(list(digests.values())))

    def _shortlists(self, k: int) -> bool:
        """Lengthen the shortlist to the best `k`, unless they are too many; say if it has them."""
        k = min(k, self.counts.usable)
        if len(self._digest.columns) < k <= _SHORTLISTS[-1]:
            self._digest = self._digest_with(min(length for length in _SHORTLISTS if length >= k))
        return k <= len(self._digest.columns)

    def _look_up(self, columns: Index) -> np.ndarray | None:
        """(2, columns): rho and the norm. It is None if fetching every variable's is as cheap."""
        if isinstance(columns, slice):
            return None
        listed = self._digest
        order = np.argsort(listed.columns)
        places = np.searchsorted(listed.columns, columns, sorter=order)
        if (places < len(order)).all() and (listed.columns[order[places]] == columns).all():
            return np.stack([listed.rho, listed.norm])[:, order[places]]
        if len(columns) > _LOOKED_UP:
            return None
        wanted, looked_up = [], []
        for span, scores in self._parts:
            if len(inside := np.flatnonzero((span.start <= columns) & (columns < span.stop))):
                indices = np.resize(columns[inside] - span.start, _LOOKED_UP)
                with using(scores.rho.device):
                    looked_up.append(_looked_up(scores, send(indices, scores.rho.device)))
                wanted.append(inside)
        found = np.empty((2, len(columns)), self._dtype)
        for inside, both in zip(wanted, fetch(looked_up), strict=True):
            found[:, inside] = np.stack(both)[:, : len(inside)]
        return found

    def _joined(self, blocks: list[Array]) -> np.ndarray:
        """Fetch one array for each part, and join them without their padding."""
        joined = np.empty(self.p, self._dtype)
        for (columns, _), block in zip(self._parts, fetch(blocks), strict=True):
            joined[columns] = block[: columns.stop - columns.start]
        return joined
