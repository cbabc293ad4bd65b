"""The JAX passes on one device. Each is queued there, and its results stay there."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax.core.cuda.kernel import Name
from pcs_jax.core.cuda.passes import FusedPasses
from pcs_jax.core.engine.devices.transfers import fetch, send, using
from pcs_jax.core.engine.hardware import Hardware, find_cpu, has_float64
from pcs_jax.core.engine.plan import size_class
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.native.host import HostPasses
from pcs_jax.core.native.library import CUDA, JAX
from pcs_jax.core.records import (
    Block,
    BlockGram,
    Conversion,
    Incomplete,
    Products,
    RowScores,
    SegmentPeaks,
    Strongest,
    Tiling,
)


@jax.jit(static_argnames=("method", "passes", "static"))
def program(
    method: Callable[..., Any], passes: Passes, block: Block, operands: tuple, static: tuple
) -> Any:
    """Compile a method of `Passes`. Its `static` arguments come last."""
    return method(passes, block, *operands, *static)


@dataclass(frozen=True)
class DevicePasses:
    """Runs `Passes` on blocks that are already on `device`.

    A block may end in columns of zeros, which count for nothing, so that few widths are compiled.
    """

    passes: Passes
    device: jax.Device
    ran: set[str]  # which gains the name of each kind of kernel that is called
    compiles_each_shape = True

    @classmethod
    def of(
        cls,
        hardware: Hardware,
        conversion: Conversion,
        tiling: Tiling,
        device: jax.Device,
        ran: set[str],
    ) -> Self:
        if hardware.uses_cuda:
            return cls(FusedPasses(conversion, tiling, hardware.tuning.width), device, ran)
        return cls(Passes(conversion, tiling), device, ran)

    @property
    def conversion(self) -> Conversion:
        return self.passes.conversion

    def gram(self, block: Block) -> BlockGram:
        if block.gamma is not None:
            block = block._replace(gamma=self._hold_padded(block.gamma, block.x))
        return self._call(type(self.passes).gram, block, is_fused=self._fuses("gram", block))

    def score(
        self, block: Block, factor: Array | None, targets: Array, delta: int | None, coarse: object
    ) -> RowScores:
        """The second pass. `coarse` is for the native kernels alone, and is ignored."""
        method, is_fused = type(self.passes).score, self._fuses("score", block, delta)
        return self._call(method, block, factor, targets, static=(delta,), is_fused=is_fused)

    def score_incomplete(self, block: Block, responses: Incomplete, top_count: int) -> Strongest:
        return self._call(Passes.score_incomplete, block, responses, static=(top_count,))

    def project(self, block: Block, matrix: Array) -> Products:
        return self._call(Passes.project, block, matrix)

    def segment_peaks(
        self,
        block: Block,
        factor: Array | None,
        targets: Array,
        segments: np.ndarray,
        places: np.ndarray | None,
    ) -> SegmentPeaks:
        """Run `Passes.segment_peaks`. The results may have extra rows, for no segment."""
        count = size_class(segments.max() + 1) if segments.any() else 1
        held_places = None if places is None else self._hold_padded(places, block.x, places.max())
        operands = factor, targets, self._hold_padded(segments, block.x, count), held_places
        return self._call(Passes.segment_peaks, block, *operands, static=(count,))

    def hold(self, operand: np.ndarray) -> Array:
        """Send a small matrix to the device, once for all the blocks."""
        is_index = operand.dtype.kind == "i"
        return send(operand if is_index else operand.astype(self.conversion.dtype), self.device)

    def fetch(self, values: Any) -> Any:
        return fetch(values)

    def adopt(self, results: Any) -> Any:
        return send(results, self.device)

    def take(self, x: Array, columns: np.ndarray) -> Array:
        """Gather the columns of a block at some sorted indices."""
        at = np.full(size_class(len(columns)), x.shape[1])
        at[: len(columns)] = columns
        with using(self.device):
            return gather(x, send(at, self.device), None, 1)

    def blank(self, x: Array, is_blank: np.ndarray) -> Array:
        """Set some columns of a block to zero."""
        is_blank = np.pad(is_blank, (0, x.shape[1] - len(is_blank)))
        with using(self.device):
            return jnp.where(send(is_blank[None], self.device), 0, x)

    def widened(self, x: Array, width: int) -> tuple[HostPasses | DevicePasses, Any]:
        """The passes in float64, and the block. Both move to the CPU if the device lacks it."""
        wide = replace(self, passes=replace(self.passes, conversion=self.conversion.widened()))
        return (wide, x) if has_float64(self.device) else wide.on_cpu(x, width)

    def on_cpu(self, x: Array, width: int) -> tuple[HostPasses | DevicePasses, Any]:
        """The CPU's passes, and a copy of the block there."""
        cpu, values = find_cpu(), fetch(x)
        if cpu.native:
            return HostPasses(cpu.kernels, self.conversion), values[:, :width]
        passes = DevicePasses(
            Passes(self.conversion, Tiling.default("cpu")), cpu.devices[0], self.ran
        )
        return passes, send(values, passes.device)

    def _hold_padded(self, values: np.ndarray, x: Array, padding: int = 0) -> Array:
        """Send one value for each column of a block."""
        return self.hold(np.pad(values, (0, x.shape[1] - len(values)), constant_values=padding))

    def _fuses(self, name: Name, block: Block, delta: int | None = 1) -> bool:
        return isinstance(self.passes, FusedPasses) and bool(self.passes.kernel(name, block, delta))

    def _call(
        self,
        method: Callable[..., Any],
        block: Block,
        *operands: object,
        static: tuple = (),
        is_fused: bool = False,
    ) -> Any:
        self.ran.add(CUDA if is_fused else JAX)
        with using(self.device):
            return program(method, self.passes, block, operands, static)


def sum_on_devices(parts: Iterable[BlockGram]) -> list[BlockGram]:
    """Sum each device's parts of G there, in their order, and wait once for all the sums."""
    sums: dict[jax.Device, BlockGram] = {}
    for part in parts:
        device = part.lower.device
        with using(device):
            sums[device] = added(sums[device], part) if device in sums else part
    return fetch(list(sums.values()))


@jax.jit
def added(a: BlockGram, b: BlockGram) -> BlockGram:
    return jax.tree.map(jnp.add, a, b)


@jax.jit(static_argnames=("width", "axis"))
def cut(array: Array, span: Array, rows: Array | None, width: int, axis: int) -> Array:
    """Copy the columns from `span[0]` up to `span[1]`, and pad them with zeros to `width`."""
    start, stop = span
    size = min(width, array.shape[axis])
    first = jnp.minimum(start, array.shape[axis] - size)  # a slice may not pass the end
    block = _samples_in_rows(jax.lax.dynamic_slice_in_dim(array, first, size, axis), rows, axis)
    block = jax.lax.dynamic_slice_in_dim(
        jnp.pad(block, [(0, 0), (0, width)]), start - first, width, 1
    )
    return jnp.where(jnp.arange(width)[None] < stop - start, block, jnp.zeros_like(block))


@jax.jit(static_argnames="axis")
def gather(array: Array, at: Array, rows: Array | None, axis: int) -> Array:
    """Copy scattered columns, with zeros for any index beyond the end."""
    return _samples_in_rows(jnp.take(array, at, axis, mode="fill", fill_value=0), rows, axis)


def _samples_in_rows(block: Array, rows: Array | None, axis: int) -> Array:
    block = block if axis == 1 else block.T
    return block if rows is None else block[rows]
