"""A block that is still part of a larger array on a device."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array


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
