"""The JAX passes on one device, and sending it blocks. Every transfer here is explicit."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pcs_jax.core.engine.hardware import find_cpu, has_float64
from pcs_jax.core.engine.plan import size_class
from pcs_jax.core.kernels.linalg import standard_promotion
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.native.host import HostPasses
from pcs_jax.core.records import (
    Block,
    BlockGram,
    Conversion,
    Incomplete,
    Products,
    RowScores,
    Strongest,
    Tiling,
)
from pcs_jax.core.source import staged_dtype

_ALIGNMENT = 64  # JAX's CPU client shares a buffer aligned like this, and copies any other


@jax.jit(static_argnames=("method", "passes", "static"))
def program(
    method: Callable[..., Any], passes: Passes, block: Block, operands: tuple, static: tuple
) -> Any:
    """Compile a method of `Passes`. Its `static` arguments come last."""
    if isinstance(block.x, Window):
        block = block._replace(x=block.x.values())
    with standard_promotion():
        return method(passes, block, *operands, *static)


def full_width(device: jax.Device) -> AbstractContextManager:
    """Enable 64-bit types on this thread, if the device has them."""
    return jax.enable_x64(has_float64(device))


def send(values: ArrayLike, device: jax.Device) -> Array:
    with full_width(device):
        return jax.device_put(values, device)


@dataclass(frozen=True)
class DevicePasses:
    """Runs `Passes` on blocks that are already on `device`, and returns NumPy arrays.

    A block may end in columns of zeros, which count for nothing, so that few widths are compiled.
    """

    conversion: Conversion
    tiling: Tiling
    device: jax.Device
    compiles_each_shape = True

    def hold(self, operand: np.ndarray) -> Array:
        """Send a small matrix to the device, once for all the blocks."""
        is_index = operand.dtype.kind == "i"
        return send(operand if is_index else operand.astype(self.conversion.dtype), self.device)

    def take(self, x: Array | Window, columns: np.ndarray) -> Array:
        """Gather the columns of a block at some sorted indices."""
        array, start, rows, axis = x, 0, None, 1
        if isinstance(x, Window):
            array, start, rows, axis = x.array, jax.device_get(x.start), x.rows, x.axis
        assert isinstance(array, Array)
        at = np.full(size_class(len(columns)), array.shape[axis])
        at[: len(columns)] = start + columns
        with full_width(self.device):
            return gather(array, send(at, self.device), rows, axis)

    def blank(self, x: Array | Window, is_blank: np.ndarray) -> Array:
        """Set some columns of a block to zero."""
        with full_width(self.device):
            values = x.values() if isinstance(x, Window) else x
            is_blank = np.pad(is_blank, (0, values.shape[1] - len(is_blank)))
            return jnp.where(send(is_blank, self.device), 0, values)

    def fetch(self, x: Array | Window) -> np.ndarray:
        return jax.device_get(x.values() if isinstance(x, Window) else x)

    def widened(self, x: Array | Window, width: int) -> tuple[HostPasses | DevicePasses, Any]:
        """The passes in float64, and the block. Both move to the CPU if the device lacks it."""
        conversion = self.conversion.widened()
        if has_float64(self.device):
            return replace(self, conversion=conversion), x
        cpu, values = find_cpu(), self.fetch(x)
        if cpu.native:
            return HostPasses(cpu.kernels, conversion), values[:, :width]
        passes = DevicePasses(conversion, Tiling.default("cpu"), cpu.devices[0])
        return passes, send(values, passes.device)

    def gram(self, block: Block) -> BlockGram:
        if block.gamma is not None:
            padding = 0 if isinstance(block.x, Window) else block.x.shape[1] - len(block.gamma)
            block = block._replace(gamma=self.hold(np.pad(block.gamma, (0, padding))))
        return self._call(Passes.gram, block)

    def score(
        self, block: Block, factor: Array | None, targets: Array, delta: int | None, coarse: object
    ) -> RowScores:
        """The second pass. `coarse` is for the native kernels alone, and is ignored."""
        return self._call(Passes.score, block, factor, targets, static=(delta,))

    def score_incomplete(self, block: Block, responses: Incomplete, top_count: int) -> Strongest:
        return self._call(Passes.score_incomplete, block, responses, static=(top_count,))

    def project(self, block: Block, matrix: Array) -> Products:
        return self._call(Passes.project, block, matrix)

    def _call(
        self, method: Callable[..., Any], block: Block, *operands: object, static: tuple = ()
    ) -> Any:
        with full_width(self.device):
            return jax.device_get(
                program(method, Passes(self.conversion, self.tiling), block, operands, static)
            )


def padded(values: np.ndarray, width: int, out: np.ndarray | None = None) -> np.ndarray:
    """A row-major copy of a block in a type that devices have, padded with zeros to `width`."""
    n, p = values.shape
    if out is None:
        out = _aligned(n * width, staged_dtype(values.dtype)).reshape(n, width)
    out[:, :p] = values
    out[:, p:] = 0
    return out


def _aligned(length: int, dtype: np.dtype) -> np.ndarray:
    size = length * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    to_next_boundary = -raw.ctypes.data % _ALIGNMENT
    return raw[to_next_boundary : to_next_boundary + size].view(dtype)


class Stager(threading.local):
    """Sends blocks to a device through one host buffer for each thread.

    A thread must therefore finish with one block before it sends the next.
    """

    buffer: np.ndarray | None = None

    def send(self, values: np.ndarray, width: int, device: jax.Device) -> Array:
        self.buffer = padded(values, width, self.buffer)
        return send(self.buffer, device)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Window:
    """A range of a resident matrix's columns, which a kernel reads without a copy."""

    array: Array
    start: Array
    rows: Array | None  # the samples that are wanted, if not all are
    width: int = field(metadata={"static": True})
    axis: int = field(metadata={"static": True})  # along which the variables run

    @property
    def device(self) -> jax.Device:
        return self.array.device

    def values(self) -> Array:
        block = jax.lax.dynamic_slice_in_dim(self.array, self.start, self.width, self.axis)
        return _samples_in_rows(block, self.rows, self.axis)


@jax.jit
def cut(window: Window, count: Array) -> Array:
    """Copy a range of columns, with zeros after the first `count`."""
    block = window.values()
    return jnp.where(jnp.arange(window.width) < count, block, jnp.zeros_like(block))


@jax.jit(static_argnames="axis")
def gather(array: Array, at: Array, rows: Array | None, axis: int) -> Array:
    """Copy scattered columns, with zeros for any index beyond the end."""
    return _samples_in_rows(jnp.take(array, at, axis, mode="fill", fill_value=0), rows, axis)


def _samples_in_rows(block: Array, rows: Array | None, axis: int) -> Array:
    block = block if axis == 1 else block.T
    return block if rows is None else block[rows]
