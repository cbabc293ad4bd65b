"""Kernels over an array whose variables are split between devices."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array, NamedSharding
from jax.sharding import AbstractMesh, AxisType, Mesh
from jax.sharding import PartitionSpec as P

T = TypeVar("T")


def total(value: T, axis_name: Hashable) -> T:
    return value if axis_name is None else jax.lax.psum(value, axis_name)


def over_shards(
    kernel: Callable[..., T], split: tuple[Any, ...], whole: Any, *, sums: bool = False
) -> T:
    """Call `kernel(axis_name, *split, whole)`, under `shard_map` if x is sharded on a mesh.

    `split` holds x, and then any other arrays whose last axis is the variables. The first axis of
    each result is the variables too, unless the kernel `sums` over them.
    """
    x = split[0]
    sharding = jax.typeof(x).sharding
    if sharding.mesh.empty or AxisType.Manual in sharding.mesh.axis_types:
        return kernel(None, *split, whole)
    mesh = _mesh(x)
    is_explicit = AxisType.Explicit in mesh.axis_types
    # A trace cannot see how an automatic mesh has placed x.
    p = math.gcd(*(array.shape[-1] for array in jax.tree.leaves(split)))
    axes = sharding.spec[1] if is_explicit and p == x.shape[1] else _axes_that_divide(mesh, p)
    operands = (*split, whole)
    specs = (*jax.tree.map(lambda array: P(*[None] * (array.ndim - 1), axes), split), P())
    if is_explicit:
        operands = jax.sharding.reshard(operands, jax.tree.map(partial(NamedSharding, mesh), specs))
    local = partial(kernel, axes or None)
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=P() if sums else P(axes))(
        *operands
    )


def _mesh(x: Array) -> Mesh | AbstractMesh:
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    return sharding.mesh  # type: ignore[union-attr]


def _axes_that_divide(mesh: Mesh | AbstractMesh, p: int) -> tuple[str, ...]:
    axes: tuple[str, ...] = ()
    for name in reversed(mesh.axis_names):
        if p % math.prod(mesh.shape[axis] for axis in (name, *axes)) == 0:
            axes = (name, *axes)
    return axes
