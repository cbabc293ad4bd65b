"""The native passes on NumPy arrays. Each runs on the calling thread, without the GIL."""

from ctypes import Structure, byref, c_int64
from dataclasses import dataclass

import numpy as np

from pcs_jax.native import interface
from pcs_jax.native.filter import Coarse
from pcs_jax.native.library import load
from pcs_jax.records import (
    Block,
    Conversion,
    Counts,
    Gram,
    Incomplete,
    Products,
    RowScores,
    Strongest,
)


@dataclass(frozen=True)
class HostPasses:
    """The twin of `passes.Passes`, which describes the methods."""

    kernels: str
    conversion: Conversion

    def hold(self, operand: np.ndarray) -> np.ndarray:
        """A small matrix as the kernels read it. Holding it first spares each block the copy."""
        dtype = np.int32 if operand.dtype.kind == "i" else self.conversion.dtype
        return np.require(operand, dtype, ["C_CONTIGUOUS", "ALIGNED"])

    def take(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Some rising columns of a block."""
        first, last = columns[[0, -1]]
        return x[:, first : last + 1] if last - first == len(columns) - 1 else x[:, columns]

    def blank(self, x: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
        """A block with zeros in some columns."""
        return np.where(is_blank, x.dtype.type(0), x)

    def fetch(self, x: np.ndarray) -> np.ndarray:
        return x

    def gram(self, block: Block) -> Gram:
        n = len(block.x)
        gamma = None if block.gamma is None else self.hold(block.gamma)
        lower = np.zeros((n, n), self.conversion.dtype)
        job = interface.GramJob(gamma=interface.address(gamma), matrix=interface.address(lower))
        return Gram(lower, self._run("pcs_gram", block, job))

    def score(
        self,
        block: Block,
        factor: np.ndarray | None,
        targets: np.ndarray,
        delta: int | None,
        coarse: Coarse | None = None,
    ) -> RowScores:
        """With `coarse`, made from this factor and these targets, float32 skips most products."""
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
        return RowScores(rho, norm, peaks, self._run("pcs_score", block, job))

    def score_incomplete(self, block: Block, responses: Incomplete, leaders: int) -> Strongest:
        held = [None if operand is None else self.hold(operand) for operand in responses]
        (parts, longest), p = responses.parts.shape, block.x.shape[1]
        out, least = (np.empty(shape, self.conversion.dtype) for shape in ((parts, leaders, p), p))
        job = interface.IncompleteJob(
            *map(interface.address, held),
            units=responses.seen.shape[1],
            patterns=len(responses.seen),
            removed_rows=len(responses.removed),
            q=len(responses.targets),
            parts=parts,
            longest=longest,
            leaders=leaders,
            out=interface.address(out),
            least=interface.address(least),
        )
        return Strongest(out, least, self._run("pcs_score_incomplete", block, job))

    def project(self, block: Block, matrix: np.ndarray) -> Products:
        matrix = self.hold(matrix)
        out = np.empty((len(matrix), block.x.shape[1]), self.conversion.dtype)
        job = interface.ProjectJob(
            matrix=interface.address(matrix), rows=len(matrix), out=interface.address(out)
        )
        return Products(out, self._run("pcs_project", block, job))

    def _run(self, function: str, block: Block, job: Structure) -> Counts:
        x = _readable(block.x)
        covariates = None if block.covariates is None else self.hold(block.covariates.T)
        columns = interface.block(x, block.x.dtype, self.conversion, covariates)
        sums = (c_int64 * len(Counts._fields))()
        if not getattr(load(self.kernels), function)(byref(columns), byref(job), sums):
            raise MemoryError("There is no room for the kernels' scratch.")
        return Counts(*sums)


def _readable(x: np.ndarray) -> np.ndarray:
    """`x` itself, or a copy if the kernels lack its type or it is contiguous along neither axis."""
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
