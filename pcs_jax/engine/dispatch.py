"""Bringing each block together with the native kernels. `devices.dispatch` does it for JAX's."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from pcs_jax.algebra import EitherArray
from pcs_jax.engine import precision
from pcs_jax.engine.hardware import Hardware, has_float64
from pcs_jax.engine.plan import Plan, make_plan, size_class
from pcs_jax.io.source import Source
from pcs_jax.native.filter import Coarse
from pcs_jax.native.host import HostPasses
from pcs_jax.records import Block, Conversion, Incomplete, RowScores, Strongest
from pcs_jax.threads import in_order

if TYPE_CHECKING:
    from pcs_jax.engine.devices.passes import DevicePasses

T = TypeVar("T")


class Operands(NamedTuple):
    """What a pass needs besides X."""

    shared: tuple[Any, ...] = ()  # small matrices that every block meets, and so are sent once
    responses: int = 0  # how many each column meets, which sizes the blocks
    gamma: np.ndarray | None = None  # a weight for each column
    square: bool = True  # an n x n matrix is summed or applied


class BrokenBlock(Exception):
    """Its argument is the columns of a block that not even float64 can standardise."""


@dataclass(frozen=True, eq=False)
class Task:
    """A block, with the kernels of the place where it lies. `Passes` describes the methods.

    They take and give NumPy arrays, and repeat in float64 what float32 cannot do.
    """

    passes: "HostPasses | DevicePasses"
    block: Block  # on a device, its x may be padded beyond `width`
    columns: slice  # those of the source
    width: int
    held: dict[int, Any]  # the shared operands as `passes` holds them, by their identities

    def part(self, columns: np.ndarray) -> "Task":
        """Some rising columns of the block."""
        x = self.passes.take(self.block.x, columns)
        return replace(self, block=self.block._replace(x=x), width=len(columns))

    def blanked(self, is_blank: np.ndarray) -> "Task":
        """With some columns made constant, and so unusable."""
        if not is_blank.any():
            return self
        return replace(self, block=self.block._replace(x=self.passes.blank(self.block.x, is_blank)))

    def values(self) -> np.ndarray:
        stored = self.passes.fetch(self.block.x)[:, : self.width]
        return as_floats(stored, self.passes.conversion.missing_code)

    def gram(self) -> np.ndarray:
        return self._run("gram").lower

    def score(
        self,
        factor: np.ndarray | None,
        targets: np.ndarray,
        delta: int | None,
        coarse: Coarse | None = None,
    ) -> RowScores:
        """Only the native kernels take `coarse`."""
        static = {"delta": delta} | ({"coarse": coarse} if coarse else {})
        rho, norm, peaks, counts = self._run("score", factor, targets, **static)
        return RowScores(rho[: self.width], norm[: self.width], peaks, counts)

    def score_incomplete(self, responses: Incomplete, leaders: int) -> Strongest:
        h, least, counts = self._run("score_incomplete", responses, leaders=leaders)
        return Strongest(h[..., : self.width], least[: self.width], counts)

    def correlations(self, responses: Incomplete) -> np.ndarray:
        """(q, width): |h| of each of some responses that have their own units."""
        q = len(responses.targets)
        if not isinstance(self.passes, HostPasses):
            responses = _padded(responses)  # each shape compiles
        each_alone = np.arange(len(responses.targets))[:, None]
        h, least, _ = self.score_incomplete(responses._replace(parts=each_alone), leaders=1)
        again = np.flatnonzero(precision.are_remainders_coarse(least, self.passes.conversion.dtype))
        if len(again):
            h = np.array(h)
            h[:, 0, again] = self.part(again)._widened().correlations(responses)
        return h[:q, 0]

    def project(self, matrix: np.ndarray) -> np.ndarray:
        rows = len(matrix)
        if id(matrix) not in self.held and not isinstance(self.passes, HostPasses):
            matrix = np.pad(matrix, ((0, size_class(rows) - rows), (0, 0)))  # each shape compiles
        values = self._run("project", matrix).values[:rows, : self.width]
        return values.astype(self.passes.conversion.dtype, copy=False)

    def _run(self, method: str, *operands: Any, **static: Any) -> Any:
        passes, conversion = self.passes, self.passes.conversion
        covariates, *held = (
            _held(passes, operand, self.held) for operand in (self.block.covariates, *operands)
        )
        found = getattr(passes, method)(self.block._replace(covariates=covariates), *held, **static)
        if precision.is_block_coarse(found.counts, conversion.dtype):
            return self._widened()._run(method, *operands, **static)
        if found.counts.broken:
            raise BrokenBlock(self.columns)
        return found

    def _widened(self) -> "Task":
        passes, x = self.passes, self.block.x
        passes = replace(passes, conversion=passes.conversion.widened())
        if not isinstance(passes, HostPasses) and not has_float64(passes.device):
            passes, x = passes.on_cpu(x, self.width)
        return replace(self, passes=passes, block=self.block._replace(x=x), held={})


def as_floats(stored: np.ndarray, missing_code: int | None) -> np.ndarray:
    """In float64, with NaN for missing values. A column may have been shifted."""
    shifted = stored
    if stored.dtype.kind in "iu" and stored.dtype.itemsize == 8:
        # These may differ by less than float64 can tell.
        shifted = (stored - stored.min(0)).astype(np.uint64)
    values = shifted.astype(np.float64)
    if missing_code is not None:
        values[stored == missing_code] = np.nan
    return values


def _held(passes: "HostPasses | DevicePasses", operand: Any, already: dict[int, Any]) -> Any:
    if id(operand) in already:
        return already[id(operand)]
    if isinstance(operand, Incomplete):
        return Incomplete(*(_held(passes, field, already) for field in operand))
    return None if operand is None else passes.hold(operand)


def _padded(responses: Incomplete) -> Incomplete:
    """With more patterns like the last, and more rows of zeros."""

    def pad(array: np.ndarray, mode: Any = "constant") -> np.ndarray:
        more = size_class(len(array)) - len(array)
        return np.pad(array, [(0, more)] + [(0, 0)] * (array.ndim - 1), mode)

    zeros = "removed", "removed_from", "targets", "pattern_of"
    padded = {name: pad(getattr(responses, name)) for name in zeros}
    return responses._replace(seen=pad(responses.seen, "edge"), **padded)


@dataclass(frozen=True, eq=False)
class Dispatcher:
    source: Source
    hardware: Hardware
    conversion: Conversion
    covariates: np.ndarray | None

    def each_task(self, call: Callable[[Task], T], operands: Operands) -> Iterator[tuple[slice, T]]:
        """`call` for each block, on the worker threads, with its results in a fixed order."""
        plan = make_plan(
            self.hardware, self.source, operands.responses, self.conversion.dtype, operands.square
        )
        passes = HostPasses(self.hardware.kernels, self.conversion)
        return stream(self.source, plan, self._worker(passes, call, operands))

    def each_stored(self, work: Callable[[Any, slice], T]) -> Iterator[tuple[slice, T]]:
        """`work` on each block where it lies. One on a device may be padded."""
        return stream(
            self.source, make_plan(self.hardware, self.source, 0, np.float64, square=False), work
        )

    def fetch(self, values: EitherArray, width: int) -> np.ndarray:
        """Bring to the host what `work` has, or has made, less any padding beyond `width`."""
        return values

    def _worker(
        self, passes: "HostPasses | DevicePasses", call: Callable[[Task], T], operands: Operands
    ) -> Callable[[EitherArray, slice], T]:
        held = {
            id(operand): _held(passes, operand, {})
            for operand in (self.covariates, *operands.shared)
        }

        def work(x: EitherArray, columns: slice) -> T:
            gamma = None if operands.gamma is None else operands.gamma[columns]
            block = Block(x, self.covariates, gamma)
            return call(Task(passes, block, columns, columns.stop - columns.start, held))

        return work


def stream(
    source: Source, plan: Plan, work: Callable[[np.ndarray, slice], T]
) -> Iterator[tuple[slice, T]]:
    """Yield each block's columns and `work(values, columns)`, in column order.

    Each thread reads its own block, or else others read slabs ahead of them.
    """
    p = source.shape[1]

    def read(start: int, width: int) -> tuple[np.ndarray, int]:
        return source.read(start, min(start + width, p), plan.slab), start

    def process(values: np.ndarray, start: int) -> tuple[slice, T]:
        columns = slice(start, start + values.shape[1])
        return columns, work(values, columns)

    def read_and_process(start: int) -> tuple[slice, T]:
        return process(*read(start, plan.block))

    if not plan.reads_ahead or p <= plan.block:
        tasks = [partial(read_and_process, start) for start in range(0, p, plan.block)]
        threads = plan.workers if len(tasks) > 1 else 1
        yield from in_order(tasks, threads, ahead=2 * threads + 1)
        return

    reads = (partial(read, start, plan.slab) for start in range(0, p, plan.slab))
    with closing(in_order(reads, plan.workers, ahead=plan.workers)) as slabs:
        blocks = (
            partial(process, slab[:, offset : offset + plan.block], start + offset)
            for slab, start in slabs
            for offset in range(0, slab.shape[1], plan.block)
        )
        # Blocks that wait their turn keep their slabs alive, so only one may.
        yield from in_order(blocks, plan.workers, ahead=plan.workers + 1)
