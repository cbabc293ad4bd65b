"""Bringing each block together with the native kernels. `devices.dispatch` does it for JAX's."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from pcs_jax.algebra import EitherArray
from pcs_jax.engine.hardware import Hardware
from pcs_jax.engine.plan import Plan, make_plan
from pcs_jax.io.source import Source
from pcs_jax.native.host import HostPasses
from pcs_jax.records import Block, Conversion
from pcs_jax.threads import in_order

if TYPE_CHECKING:
    from pcs_jax.engine.devices.passes import DevicePasses

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Operands:
    """What a pass needs besides X."""

    matrices: tuple[np.ndarray | None, ...] = ()  # small ones, which every block meets
    responses: int = 0  # how many each column meets, which sizes the blocks
    gamma: np.ndarray | None = None  # a weight for each column


class Task(NamedTuple):
    """One block, and what it needs, all in the same place."""

    passes: "HostPasses | DevicePasses"
    block: Block
    columns: slice  # those of the source; on a device the block may be padded beyond them
    matrices: list[Any]  # as `passes` holds them


@dataclass(frozen=True, eq=False)
class Dispatcher:
    source: Source
    hardware: Hardware
    conversion: Conversion
    covariates: np.ndarray | None

    def each_task(self, call: Callable[[Task], T], operands: Operands) -> Iterator[tuple[slice, T]]:
        """`call` for each block, on the worker threads, with its results in a fixed order."""
        plan = make_plan(self.hardware, self.source, operands.responses, self.conversion.dtype)
        passes = HostPasses(self.hardware.kernels, self.conversion)
        return stream(self.source, plan, self._worker(passes, call, operands))

    def each_stored(self, work: Callable[[Any, slice], T]) -> Iterator[tuple[slice, T]]:
        """`work` on each block where it lies. One on a device may be padded."""
        return stream(self.source, make_plan(self.hardware, self.source, 0, np.float64), work)

    def fetch(self, values: EitherArray, width: int) -> np.ndarray:
        """Bring to the host what `work` has, or has made, less any padding beyond `width`."""
        return values

    def _worker(
        self, passes: "HostPasses | DevicePasses", call: Callable[[Task], T], operands: Operands
    ) -> Callable[[EitherArray, slice], T]:
        small = (self.covariates, *operands.matrices)
        covariates, *matrices = [None if own is None else passes.hold(own) for own in small]

        def work(x: EitherArray, columns: slice) -> T:
            gamma = None if operands.gamma is None else operands.gamma[columns]
            return call(Task(passes, Block(x, covariates, gamma), columns, matrices))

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
