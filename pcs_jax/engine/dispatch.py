"""Bringing each block together with the native kernels. `devices.dispatch` does it for JAX's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from pcs_jax.algebra.matrices import EitherArray
from pcs_jax.algebra.records import Block, Conversion
from pcs_jax.data.source import Source
from pcs_jax.engine.hardware import Hardware
from pcs_jax.engine.plan import make_plan
from pcs_jax.engine.stream import stream
from pcs_jax.native.host import HostPasses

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
