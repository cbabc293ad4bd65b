"""The JAX passes on one device, and sending it blocks. Every transfer here is explicit."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pcs_jax.engine.hardware import find_cpu, has_float64
from pcs_jax.engine.plan import size_class
from pcs_jax.io.source import staged_dtype
from pcs_jax.kernels.linalg import standard_promotion
from pcs_jax.kernels.passes import Passes
from pcs_jax.native.host import HostPasses
from pcs_jax.records import (
    Block,
    Conversion,
    Gram,
    Incomplete,
    Products,
    RowScores,
    Strongest,
    Tiling,
)

_ALIGNMENT = 64  # JAX's CPU client shares a buffer aligned like this, and copies any other


@jax.jit(static_argnames=("method", "passes", "static"))
def program(
    method: Callable[..., Any], passes: Passes, block: Block, operands: tuple, static: tuple
) -> Any:
    """A method of `Passes`, whose `static` arguments come last."""
    if isinstance(block.x, Window):
        block = block._replace(x=block.x.values())
    with standard_promotion():
        return method(passes, block, *operands, *static)


def full_width(device: jax.Device) -> AbstractContextManager:
    """With 64-bit types on, if the device has them. The setting is per thread."""
    return jax.enable_x64(has_float64(device))


def send(values: ArrayLike, device: jax.Device) -> Array:
    with full_width(device):
        return jax.device_put(values, device)


@dataclass(frozen=True)
class DevicePasses:
    """`Passes` with results in NumPy, for blocks that are on `device` already.

    A block may end in columns of zeros, which count for nothing, so that few widths are compiled.
    """

    conversion: Conversion
    tiling: Tiling
    device: jax.Device

    def hold(self, operand: np.ndarray) -> Array:
        """A small matrix, sent once for all the blocks."""
        is_index = operand.dtype.kind == "i"
        return send(operand if is_index else operand.astype(self.conversion.dtype), self.device)

    def take(self, x: Array | Window, columns: np.ndarray) -> Array:
        """Some rising columns of a block."""
        array, start, rows, axis = x, 0, None, 1
        if isinstance(x, Window):
            array, start, rows, axis = x.array, jax.device_get(x.start), x.rows, x.axis
        assert isinstance(array, Array)
        at = np.full(size_class(len(columns)), array.shape[axis])
        at[: len(columns)] = start + columns
        with full_width(self.device):
            return gather(array, send(at, self.device), rows, axis)

    def blank(self, x: Array | Window, is_blank: np.ndarray) -> Array:
        """A block with zeros in some columns."""
        with full_width(self.device):
            values = x.values() if isinstance(x, Window) else x
            is_blank = np.pad(is_blank, (0, values.shape[1] - len(is_blank)))
            return jnp.where(send(is_blank, self.device), 0, values)

    def fetch(self, x: Array | Window) -> np.ndarray:
        return jax.device_get(x.values() if isinstance(x, Window) else x)

    def on_cpu(self, x: Array | Window, width: int) -> tuple[HostPasses | DevicePasses, Any]:
        """The same passes there, and the block."""
        cpu, values = find_cpu(), self.fetch(x)
        if cpu.native:
            return HostPasses(cpu.kernels, self.conversion), values[:, :width]
        passes = DevicePasses(self.conversion, Tiling.default("cpu"), cpu.devices[0])
        return passes, send(values, passes.device)

    def gram(self, block: Block) -> Gram:
        if block.gamma is not None:
            padding = 0 if isinstance(block.x, Window) else block.x.shape[1] - len(block.gamma)
            block = block._replace(gamma=self.hold(np.pad(block.gamma, (0, padding))))
        return self._call(Passes.gram, block)

    def score(
        self, block: Block, factor: Array | None, targets: Array, delta: int | None
    ) -> RowScores:
        return self._call(Passes.score, block, factor, targets, static=(delta,))

    def score_incomplete(self, block: Block, responses: Incomplete, leaders: int) -> Strongest:
        return self._call(Passes.score_incomplete, block, responses, static=(leaders,))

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
    """A row-major copy in a type that devices have, with zeros up to `width`."""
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
    """Sends blocks through one buffer a thread, so a thread must finish with each in turn."""

    buffer: np.ndarray | None = None

    def send(self, values: np.ndarray, width: int, device: jax.Device) -> Array:
        self.buffer = padded(values, width, self.buffer)
        return send(self.buffer, device)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Window:
    """Opened inside a kernel, it is read where it lies."""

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
    """A copy, with zeros after the first `count` columns."""
    block = window.values()
    return jnp.where(jnp.arange(window.width) < count, block, jnp.zeros_like(block))


@jax.jit(static_argnames="axis")
def gather(array: Array, at: Array, rows: Array | None, axis: int) -> Array:
    """A copy of scattered columns, with zeros for any beyond the end."""
    return _samples_in_rows(jnp.take(array, at, axis, mode="fill", fill_value=0), rows, axis)


def _samples_in_rows(block: Array, rows: Array | None, axis: int) -> Array:
    block = block if axis == 1 else block.T
    return block if rows is None else block[rows]
