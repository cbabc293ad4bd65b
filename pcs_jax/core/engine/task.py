"""One block of X together with the kernels of the place where it lies."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from pcs_jax.core.algebra import EitherArray
from pcs_jax.core.engine import precision
from pcs_jax.core.engine.plan import size_class
from pcs_jax.core.native.filter import Coarse
from pcs_jax.core.records import (
    Block,
    BlockGram,
    Conversion,
    Counts,
    Incomplete,
    Products,
    RowScores,
    SegmentPeaks,
    Strongest,
)


class Kernels(Protocol):
    """The passes over one block, which `kernels.passes.Passes` defines.

    `HostPasses` runs them in C++. `DevicePasses` runs them in JAX, and leaves the results on the
    device until they are fetched.
    """

    @property
    def conversion(self) -> Conversion: ...

    @property
    def compiles_each_shape(self) -> bool:
        """Whether operands should be padded to a few sizes, since each new one costs a compile."""

    def gram(self, block: Block) -> BlockGram: ...

    def score(
        self, block: Block, factor: Any, targets: Any, delta: int | None, coarse: Coarse | None
    ) -> RowScores: ...

    def score_incomplete(
        self, block: Block, responses: Incomplete, top_count: int
    ) -> Strongest: ...

    def project(self, block: Block, matrix: Any) -> Products: ...

    def segment_peaks(
        self,
        block: Block,
        factor: Any,
        targets: Any,
        segments: np.ndarray,
        places: np.ndarray | None,
    ) -> SegmentPeaks: ...

    def hold(self, operand: np.ndarray) -> EitherArray:
        """A small matrix, in the type and the place that the kernels read it from."""

    def take(self, x: Any, columns: np.ndarray) -> EitherArray:
        """Some sorted columns of a block."""

    def blank(self, x: Any, is_blank: np.ndarray) -> EitherArray:
        """A block with zeros in the columns that a mask picks out."""

    def fetch(self, values: Any) -> Any:
        """A block, or a kernel's results, in NumPy. This waits for them."""

    def adopt(self, results: Any) -> Any:
        """Another place's results, where these kernels leave their own."""

    def widened(self, x: Any, width: int) -> tuple["Kernels", Any]:
        """Kernels that work in float64, and the block where they can read it."""

    def on_cpu(self, x: Any, width: int) -> tuple["Kernels", Any]:
        """The CPU's kernels, and the block where they can read it."""


class Operands(NamedTuple):
    """What a pass needs besides X, and how much work it does on each column."""

    shared: tuple[Any, ...] = ()  # small matrices that every block meets, and so are sent once
    responses: int = 0  # how many each column meets, which sizes the blocks
    gamma: np.ndarray | None = None  # a weight for each column
    square: bool = True  # whether an n x n matrix is summed or applied


class BrokenBlock(Exception):
    """Raised with the columns of a block that not even float64 can standardise."""


@dataclass(frozen=True, eq=False)
class Task:
    """Runs the kernels on a block, and repeats in float64 whatever float32 cannot do."""

    kernels: Kernels
    block: Block  # on a device, its x may be padded beyond `width`
    columns: slice  # the source's columns in this block
    width: int
    held: dict[int, Any]  # the shared operands as the kernels hold them, by `id`
    is_queued: bool = False  # if so nothing waits, and the caller must look at the pass's counts

    def gram(self) -> BlockGram:
        """The block's part of G, left where it was computed."""
        part = self.kernels.gram(self._block())
        if self._needs_float64(part.counts):
            return self.kernels.adopt(self._widened().gram())
        return part

    def score(
        self,
        factor: np.ndarray | None,
        targets: np.ndarray,
        delta: int | None,
        coarse: Coarse | None = None,
    ) -> RowScores:
        """The block's scores with any padding, left where they were computed.

        `coarse` lets the native kernels skip most of the products.
        """
        operands = self._hold(factor), self._hold(targets)
        scores = self.kernels.score(self._block(), *operands, delta, coarse)
        if self._needs_float64(scores.counts):
            return self.kernels.adopt(self._widened().score(factor, targets, delta, coarse))
        return scores

    def score_incomplete(self, responses: Incomplete, top_count: int) -> Strongest:
        """The `top_count` largest |h| of each column, against responses with missing values."""
        found = self.kernels.score_incomplete(self._block(), self._hold(responses), top_count)
        h, least, counts = self.kernels.fetch(found)
        if self._needs_float64(counts):
            return self._widened().score_incomplete(responses, top_count)
        return Strongest(h[..., : self.width], least[: self.width], counts)

    def correlations(self, responses: Incomplete) -> np.ndarray:
        """(q, width): every |h| against some responses with missing values."""
        q = len(responses.targets)
        if self.kernels.compiles_each_shape:
            responses = _padded(responses)
        each_alone = np.arange(len(responses.targets))[:, None]
        h, least, _ = self.score_incomplete(responses._replace(parts=each_alone), top_count=1)
        dtype = self.kernels.conversion.dtype
        if len(again := np.flatnonzero(precision.remainders_need_float64(least, dtype))):
            h = np.array(h)
            h[:, 0, again] = self.part(again)._widened().correlations(responses)
        return h[:q, 0]

    def project(self, matrix: np.ndarray) -> np.ndarray:
        """`matrix` @ z, for the block's unit columns z."""
        found = self.kernels.project(self._block(), self._hold_rows(matrix))
        values, counts = self.kernels.fetch(found)
        if self._needs_float64(counts):
            values = self._widened().project(matrix)
        return values[: len(matrix), : self.width].astype(self.kernels.conversion.dtype, copy=False)

    def segment_peaks(
        self,
        factor: np.ndarray | None,
        targets: np.ndarray,
        segments: np.ndarray,
        places: np.ndarray | None = None,
    ) -> SegmentPeaks:
        """The largest |h| in each segment against each row of `targets`.

        `segments` numbers each column's segment from 0. `Passes.segment_peaks` describes `places`.
        """
        operands = self._hold(factor), self._hold_rows(targets), segments, places
        found = self.kernels.segment_peaks(self._block(), *operands)
        peaks, leads, counts = self.kernels.fetch(found)
        if self._needs_float64(counts):
            return self._widened().segment_peaks(factor, targets, segments, places)
        wanted = np.s_[: segments.max() + 1, : len(targets)]
        return SegmentPeaks(peaks[wanted], None if leads is None else leads[wanted], counts)

    def values(self) -> np.ndarray:
        """The block's values on the host, as `as_floats` gives them."""
        stored = self.kernels.fetch(self.block.x)[:, : self.width]
        return as_floats(stored, self.kernels.conversion.missing_code)

    def part(self, columns: np.ndarray) -> Self:
        """A task over some sorted columns of the block."""
        x = self.kernels.take(self.block.x, columns)
        return replace(self, block=self.block._replace(x=x), width=len(columns))

    def on_cpu(self) -> Self:
        """The same task on the CPU, for work in steps too small to be worth a wait each."""
        return self._moved(*self.kernels.on_cpu(self.block.x, self.width))

    def _block(self) -> Block:
        return self.block._replace(covariates=self._hold(self.block.covariates))

    def _hold(self, operand: Any) -> Any:
        return hold(self.kernels, operand, self.held)

    def _hold_rows(self, matrix: np.ndarray) -> Any:
        """Hold a matrix, padded with rows of zeros to a usual size if that saves compiling."""
        if self.kernels.compiles_each_shape and id(matrix) not in self.held:
            matrix = np.pad(matrix, ((0, size_class(len(matrix)) - len(matrix)), (0, 0)))
        return self._hold(matrix)

    def _needs_float64(self, counts: Counts) -> bool:
        """Whether to repeat a kernel in float64. It raises if float64 has failed too."""
        if self.is_queued:
            return False
        counts = self.kernels.fetch(counts)
        if precision.block_needs_float64(counts, self.kernels.conversion.dtype):
            return True
        if counts.broken:
            raise BrokenBlock(self.columns)
        return False

    def _widened(self) -> Self:
        return self._moved(*self.kernels.widened(self.block.x, self.width))

    def _moved(self, kernels: Kernels, x: Any) -> Self:
        return replace(self, kernels=kernels, block=self.block._replace(x=x), held={})


def hold(kernels: Kernels, operand: Any, already: dict[int, Any]) -> Any:
    """An operand as the kernels read it, taken from `already` if it has been prepared before."""
    if id(operand) in already:
        return already[id(operand)]
    if isinstance(operand, Incomplete):
        return Incomplete(*(hold(kernels, field, already) for field in operand))
    return None if operand is None else kernels.hold(operand)


def as_floats(stored: np.ndarray, missing_code: int | None) -> np.ndarray:
    """Stored values in float64, with NaN where missing. A column may be shifted by a constant."""
    shifted = stored
    if stored.dtype.kind in "iu" and stored.dtype.itemsize == 8:
        # Large 64-bit integers may differ by less than float64 can tell.
        shifted = (stored - stored.min(0)).astype(np.uint64)
    values = shifted.astype(np.float64)
    if missing_code is not None:
        values[stored == missing_code] = np.nan
    return values


def _padded(responses: Incomplete) -> Incomplete:
    """The responses padded to standard sizes, with rows of zeros and copies of the last pattern."""

    def pad(array: np.ndarray, mode: Any = "constant") -> np.ndarray:
        more = size_class(len(array)) - len(array)
        return np.pad(array, [(0, more)] + [(0, 0)] * (array.ndim - 1), mode)

    return responses._replace(
        seen=pad(responses.seen, "edge"),
        removed=pad(responses.removed),
        removed_from=pad(responses.removed_from),
        targets=pad(responses.targets),
        pattern_of=pad(responses.pattern_of),
    )
