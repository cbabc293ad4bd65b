"""Bringing each block together with its kernels, where either of them is on a device."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from pcs_jax.algebra import EitherArray
from pcs_jax.engine.devices import resident
from pcs_jax.engine.devices.passes import DevicePasses, Stager
from pcs_jax.engine.dispatch import Dispatcher, Operands, Task, stream
from pcs_jax.engine.plan import make_plan

T = TypeVar("T")


class DeviceDispatcher(Dispatcher):
    def each_task(self, call: Callable[[Task], T], operands: Operands) -> Iterator[tuple[slice, T]]:
        if self.hardware.native:
            return super().each_task(call, operands)
        plan = make_plan(self.hardware, self.source, operands.responses, self.conversion.dtype)
        passes, devices = partial(DevicePasses, self.conversion, plan.tiling), self.hardware.devices
        workers = {own: self._worker(passes(own), call, operands) for own in devices}

        def work(x: jax.Array, columns: slice) -> T:
            return workers[x.device](x, columns)

        if self.source.is_resident:
            return resident.each_block(self.source, plan, work)
        stager = Stager()

        def send_and_work(values: np.ndarray, columns: slice) -> T:
            return work(stager.send(values, plan.width, plan.device_for(columns, devices)), columns)

        return stream(self.source, plan, send_and_work)

    def each_stored(self, work: Callable[[Any, slice], T]) -> Iterator[tuple[slice, T]]:
        if not self.source.is_resident:
            return super().each_stored(work)

        def in_full_width(x: jax.Array, columns: slice) -> T:
            with jax.enable_x64(True):
                return work(x, columns)

        plan = make_plan(self.hardware, self.source, 0, np.float64)
        return resident.each_block(self.source, replace(plan, in_place=False), in_full_width)

    def fetch(self, values: EitherArray, width: int) -> np.ndarray:
        if isinstance(values, jax.Array):
            values = jax.lax.slice_in_dim(values, 0, width, axis=-1)
        return jax.device_get(values)
