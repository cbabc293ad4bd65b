"""Running a kernel on each device's own columns of a sharded array."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
from jax import Array, NamedSharding
from jax.sharding import AbstractMesh, AxisType, Mesh
from jax.sharding import PartitionSpec as P
from jax.typing import ArrayLike

from pcs_jax.kernels.whole import Request

T = TypeVar("T")


def over_shards(
    kernel: Callable[..., T], x: Array, y: Array, shrinkage: ArrayLike, request: Request
) -> T:
    """`kernel` of the other arguments, under `shard_map` if `x` lives on a mesh."""
    sharding = jax.typeof(x).sharding
    if sharding.mesh.empty or AxisType.Manual in sharding.mesh.axis_types:
        return kernel(x, y, shrinkage, request)
    mesh = _mesh(x)
    if AxisType.Explicit in mesh.axis_types:
        axes = sharding.spec[1]
        x = jax.sharding.reshard(x, NamedSharding(mesh, P(None, axes)))
        y = jax.sharding.reshard(y, NamedSharding(mesh, P()))
    else:  # a trace cannot see how an automatic mesh has placed x
        axes = _axes_that_divide(mesh, x.shape[1])
    local = partial(kernel, request=replace(request, axis_name=axes or None))
    mapped = jax.shard_map(local, mesh=mesh, in_specs=(P(None, axes), P(), P()), out_specs=P(axes))
    return mapped(x, y, shrinkage)


def _mesh(x: Array) -> Mesh | AbstractMesh:
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    return sharding.mesh  # type: ignore[union-attr]


def _axes_that_divide(mesh: Mesh | AbstractMesh, p: int) -> tuple[str, ...]:
    axes: tuple[str, ...] = ()
    for name in reversed(mesh.axis_names):
        if p % math.prod(mesh.shape[axis] for axis in (name, *axes)) == 0:
            axes = (name, *axes)
    return axes
