"""Bringing each block together with its kernels: on the host, or on the device that it goes to."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from pcs_jax.data.source import Source
from pcs_jax.engine.devices import resident
from pcs_jax.engine.devices.passes import DevicePasses, Stager
from pcs_jax.engine.hardware import Hardware
from pcs_jax.engine.plan import Plan, make_plan
from pcs_jax.engine.stream import stream
from pcs_jax.kernels.passes import Block, Conversion, Passes
from pcs_jax.native.host import HostPasses

T = TypeVar("T")
BlockPasses = HostPasses | DevicePasses


@dataclass(frozen=True, eq=False)
class Operands:
    """What a pass needs besides X."""

    matrices: tuple[np.ndarray | None, ...] = ()  # small ones, which every block meets
    responses: int = 0  # how many each column meets, which sizes the blocks
    gamma: np.ndarray | None = None  # a weight for each column


class Task(NamedTuple):
    """One block, and what it needs, all in the same place."""

    passes: BlockPasses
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
        passes, small = self._passes(plan), (self.covariates, *operands.matrices)
        held = {
            device: [None if matrix is None else own.hold(matrix) for matrix in small]
            for device, own in passes.items()
        }

        def work(x: Any, columns: slice) -> T:
            device = None if self.hardware.native else x.device
            covariates, *matrices = held[device]
            gamma = None if operands.gamma is None else operands.gamma[columns]
            return call(Task(passes[device], Block(x, covariates, gamma), columns, matrices))

        return self._each_block(plan, work)

    def each_stored(self, work: Callable[[Any, slice], T]) -> Iterator[tuple[slice, T]]:
        """`work` on each block where it lies. One on a device may be padded."""
        plan = make_plan(self.hardware, self.source, 0, np.float64)
        if resident.is_resident(self.source):
            return resident.each_block(self.source, plan, work)
        return stream(self.source, plan, work)

    def _passes(self, plan: Plan) -> dict[jax.Device | None, BlockPasses]:
        """For each device; the native passes have none."""
        if self.hardware.native:
            return {None: HostPasses(self.hardware.kernels, self.conversion)}
        passes = Passes(self.conversion, plan.tiling)
        return {device: DevicePasses(passes, device) for device in self.hardware.devices}

    def _each_block(self, plan: Plan, work: Callable[[Any, slice], T]) -> Iterator[tuple[slice, T]]:
        if self.hardware.native:
            return stream(self.source, plan, work)
        if resident.is_resident(self.source):
            return resident.each_block(self.source, plan, work)
        stager = Stager()

        def send_and_work(values: np.ndarray, columns: slice) -> T:
            device = plan.device_for(columns, self.hardware.devices)
            return work(stager.send(values, plan.width, device), columns)

        return stream(self.source, plan, send_and_work)
