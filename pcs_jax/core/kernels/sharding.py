"""Kernels over an array whose variables are split between devices."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, NamedSharding
from jax.sharding import AbstractMesh, AxisType, Mesh
from jax.sharding import PartitionSpec as P

from pcs_jax.errors import InputError

T = TypeVar("T")


def total(value: T, axis_name: Hashable) -> T:
    return value if axis_name in (None, ()) else jax.lax.psum(value, axis_name)


def gathered(values: T, axis_name: Hashable) -> T:
    """Concatenate every device's arrays, in the order of the devices, and give each the result."""
    is_mine = jnp.arange(jax.lax.axis_size(axis_name)) == jax.lax.axis_index(axis_name)

    def of_all(mine: Array) -> Array:  # a sum, since JAX takes a gather's result to vary
        placed = jnp.where(is_mine.reshape(-1, *[1] * mine.ndim), mine[None], 0)
        return jax.lax.psum(placed, axis_name).reshape(-1, *mine.shape[1:])

    return jax.tree.map(of_all, values)


def check_axes_are_named(x: Any, study: Any, axis_name: Hashable, remedy: str) -> None:
    """Refuse an x that a `shard_map` has split over an axis that `axis_name` leaves out.

    An axis that also splits the rest of the `study`, such as y, holds a batch of whole studies.
    """

    def varying(tree: Any) -> set[Hashable]:
        types = map(jax.typeof, jax.tree.leaves(tree))
        return {axis for each in types for axis in each.manual_axis_type.varying}

    named = set(axis_name) if isinstance(axis_name, tuple) else {axis_name}
    if named and (unnamed := varying(x) - varying(study) - named):
        axes = ", ".join(sorted(map(repr, unnamed)))
        raise InputError(
            f"x varies over the mesh axis {axes}, so each device would see only its own variables. "
            f"{remedy}"
        )


NAME_THE_AXIS = (
    "Give that axis as axis_name, or axis_name=() if each device has a study of its own."
)


def explicit_axes(array: Array) -> tuple[Any, ...]:
    """For each dimension, the explicit mesh axes that split it, or None."""
    return tuple(jax.typeof(array).sharding.spec)


def resharded(array: Array, *axes: Any) -> Array:
    """An array of a mesh with explicit axes, split over these `axes`: by default, over none."""
    return jax.sharding.reshard(array, NamedSharding(_mesh(array), P(*axes)))


def replicated(array: Array) -> Array:
    """An array that can be sliced and joined at will, as one split over explicit axes cannot."""
    return resharded(array) if any(explicit_axes(array)) else array


def over_shards(
    kernel: Callable[..., T],
    split: tuple[Any, ...],
    whole: Any,
    static: tuple = (),
    *,
    sums: bool = False,
) -> T:
    """Call `kernel(axis_name, *split, whole, *static)`, under `shard_map` if x is on a mesh.

    `split` holds x, and then any other arrays whose last axis is the variables. The first axis of
    each result is the variables too, unless the kernel `sums` over them. Programs are kept by the
    kernel's identity, so it should not be a closure.
    """
    arrays = jax.tree.leaves(split)
    x = next((array for array in arrays if not jax.typeof(array).sharding.mesh.empty), None)
    if x is None or AxisType.Manual in jax.typeof(x).sharding.mesh.axis_types:
        return kernel(None, *split, whole, *static)
    mesh, p = _mesh(x), math.gcd(*(array.shape[-1] for array in arrays))
    # A trace cannot see how an automatic mesh has placed x.
    is_known = AxisType.Explicit in mesh.axis_types and p == x.shape[-1]
    axes = explicit_axes(x)[-1] if is_known else _axes_that_divide(mesh, p)
    return _mapped(kernel, mesh, axes or None, split, whole, static, sums)


@jax.jit(static_argnames=("kernel", "mesh", "axes", "static", "sums"))
def _mapped(
    kernel: Callable[..., T],
    mesh: Mesh | AbstractMesh,
    axes: Hashable,
    split: tuple[Any, ...],
    whole: Any,
    static: tuple,
    sums: bool,
) -> T:
    operands = (*split, whole)
    specs = (*jax.tree.map(lambda array: P(*[None] * (array.ndim - 1), axes), split), P())
    if AxisType.Explicit in mesh.axis_types:
        operands = jax.sharding.reshard(operands, jax.tree.map(partial(NamedSharding, mesh), specs))

    def local(*operands: Any) -> T:
        return kernel(axes, *operands, *static)

    out_specs = P() if sums else P(axes)
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=out_specs)(*operands)


def _mesh(x: Array) -> Mesh | AbstractMesh:
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    return sharding.mesh  # type: ignore[union-attr]


def _axes_that_divide(mesh: Mesh | AbstractMesh, p: int) -> tuple[str, ...]:
    axes: tuple[str, ...] = ()
    for name in reversed(mesh.axis_names):
        if p % math.prod(mesh.shape[axis] for axis in (name, *axes)) == 0:
            axes = (name, *axes)
    return axes
