"""The native passes on NumPy arrays. Each runs on the calling thread, without the GIL."""

from collections.abc import Callable
from ctypes import CDLL, Structure, byref, c_int64
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pcs_jax.core.native import interface
from pcs_jax.core.native.filter import Coarse
from pcs_jax.core.native.library import load
from pcs_jax.core.records import (
    LEAD_TIE,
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

T = TypeVar("T")


@dataclass(frozen=True)
class HostPasses:
    """The two passes on NumPy arrays, in C++. `kernels.passes.Passes` describes the methods."""

    kernels: str
    conversion: Conversion
    compiles_each_shape = False

    def hold(self, operand: np.ndarray) -> np.ndarray:
        """Convert a small matrix to the layout that the kernels read, once for all the blocks."""
        dtype = np.int32 if operand.dtype.kind == "i" else self.conversion.dtype
        return np.require(operand, dtype, ["C_CONTIGUOUS", "ALIGNED"])

    def take(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Gather the columns of a block at some sorted indices."""
        first, last = columns[[0, -1]]
        return x[:, first : last + 1] if last - first == len(columns) - 1 else x[:, columns]

    def blank(self, x: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
        """Set some columns of a block to zero."""
        return np.where(is_blank, x.dtype.type(0), x)

    def fetch(self, values: T) -> T:
        return values

    def adopt(self, results: T) -> T:
        return results

    def on_cpu(self, x: np.ndarray, width: int) -> tuple["HostPasses", np.ndarray]:
        return self, x

    def widened(self, x: np.ndarray, width: int) -> tuple["HostPasses", np.ndarray]:
        """The passes in float64, and the block, which needs no change."""
        return replace(self, conversion=self.conversion.widened()), x

    def gram(self, block: Block) -> BlockGram:
        n = len(block.x)
        gamma = None if block.gamma is None else self.hold(block.gamma)
        lower = np.zeros((n, n), self.conversion.dtype)
        job = interface.GramJob(gamma=interface.address(gamma), matrix=interface.address(lower))
        return BlockGram(lower, self._run(self._library.pcs_gram, block, job))

    def score(
        self,
        block: Block,
        factor: np.ndarray | None,
        targets: np.ndarray,
        delta: int | None,
        coarse: Coarse | None = None,
    ) -> RowScores:
        """The second pass. With the 8-bit filter `coarse`, float32 skips most of the products."""
        factor = None if factor is None else self.hold(factor)
        targets = self.hold(targets)
        sets, q, _ = targets.shape
        rho, norm = np.empty((2, block.x.shape[1]), self.conversion.dtype)
        peaks = np.empty(sets, self.conversion.dtype)
        job = interface.ScoreJob(
            factor=interface.address(factor),
            factor_rows=0 if factor is None else len(factor),
            targets=interface.address(targets),
            sets=sets,
            q=q,
            delta=delta or 0,
            rho=interface.address(rho),
            kept_sets=1,
            norm=interface.address(norm),
            peaks=interface.address(peaks),
            coarse=coarse.address if coarse and self.conversion.dtype == np.float32 else None,
        )
        return RowScores(rho, norm, peaks, self._run(self._library.pcs_score, block, job))

    def score_incomplete(self, block: Block, responses: Incomplete, top_count: int) -> Strongest:
        held = [None if operand is None else self.hold(operand) for operand in responses]
        (parts, longest), p = responses.parts.shape, block.x.shape[1]
        out, least = (
            np.empty(shape, self.conversion.dtype) for shape in ((parts, top_count, p), p)
        )
        job = interface.IncompleteJob(
            *map(interface.address, held),
            units=responses.seen.shape[1],
            patterns=len(responses.seen),
            removed_rows=len(responses.removed),
            q=len(responses.targets),
            parts=parts,
            longest=longest,
            top_count=top_count,
            out=interface.address(out),
            least=interface.address(least),
        )
        return Strongest(out, least, self._run(self._library.pcs_score_incomplete, block, job))

    def project(self, block: Block, matrix: np.ndarray) -> Products:
        matrix = self.hold(matrix)
        out = np.empty((len(matrix), block.x.shape[1]), self.conversion.dtype)
        job = interface.ProjectJob(
            matrix=interface.address(matrix), rows=len(matrix), out=interface.address(out)
        )
        return Products(out, self._run(self._library.pcs_project, block, job))

    def segment_peaks(
        self,
        block: Block,
        factor: np.ndarray | None,
        targets: np.ndarray,
        segments: np.ndarray,
        places: np.ndarray | None,
    ) -> SegmentPeaks:
        products, counts = self.project(block, targets)
        if factor is not None:
            norm = self.score(block, factor, targets[:1, None], delta=1).norm
            products /= np.where(norm > 0, norm, np.inf)
        order = np.argsort(segments, kind="stable")
        h, starts = np.abs(products.T[order]), np.flatnonzero(np.diff(segments[order], prepend=-1))
        peaks = np.maximum.reduceat(h, starts)
        if places is None:
            return SegmentPeaks(peaks, None, counts)
        tied = np.where(h >= peaks[segments[order]] - LEAD_TIE, places[order, None], places.max())
        return SegmentPeaks(peaks, np.minimum.reduceat(tied, starts), counts)

    @property
    def _library(self) -> CDLL:
        return load(self.kernels)

    def _run(self, kernel: Callable[..., bool], block: Block, job: Structure) -> Counts:
        """Call a C++ kernel, which writes its results where the `job` points."""
        x = _readable(block.x)
        covariates = None if block.covariates is None else self.hold(block.covariates.T)
        columns = interface.block(x, block.x.dtype, self.conversion, covariates)
        sums = (c_int64 * len(Counts._fields))()
        if not kernel(byref(columns), byref(job), sums):
            raise MemoryError("There is no room for the kernels' scratch.")
        return Counts(*sums)


def _readable(x: np.ndarray) -> np.ndarray:
    """Return `x`, or a copy if the kernels lack its type or it is contiguous along neither axis."""
    dtype = x.dtype.newbyteorder("=")
    if dtype.kind == "b":
        x = x.view(np.uint8)
        dtype = x.dtype
    elif dtype == np.uint64:
        # Flipping the top bit takes 2**63 from every value, which changes no score.
        x = (x ^ np.uint64(1 << 63)).view(np.int64)
        dtype = x.dtype
    elif dtype not in interface.TYPES:
        dtype = np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)
    has_contiguous_axis = x.itemsize in x.strides
    if x.dtype == dtype and x.flags.aligned and has_contiguous_axis:
        return x
    return np.array(x, dtype)
