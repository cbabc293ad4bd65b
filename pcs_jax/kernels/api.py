"""The kernels that users embed: whole arrays in, device arrays out."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import NamedSharding
from jax.sharding import AbstractMesh, AxisType, Mesh
from jax.sharding import PartitionSpec as P
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from pcs_jax.algebra import DType, dot
from pcs_jax.errors import InputError, check_delta, check_fraction, check_sample_count
from pcs_jax.kernels.linalg import helmert, on_device, standard_promotion
from pcs_jax.kernels.normalize import standardize
from pcs_jax.kernels.whole import Request, answer, total
from pcs_jax.native import library
from pcs_jax.threads import check_can_run


class Scores(NamedTuple):
    """Each variable's score, and its weight D / mean(D). Both are 0 for a constant variable."""

    rho: Float[Array, "*batch p"]
    weight: Float[Array, "*batch p"]


def u_scores(x: Any) -> Float[Array, "m p"]:
    """The columns of `x`, (n, p), as unit vectors in the n - 1 dimensions that centring leaves."""
    x = _matrix("x", x)
    return _u_scores(x, _working_dtype(x))


def h_matrix(x: Any, y: Any, shrinkage: ArrayLike = 0.0) -> Float[Array, "p q"]:
    """All of H, for `x` of shape (n, p) and `y` of shape (n,) or (n, q)."""
    x, y = _operands(x, y, shrinkage)
    request = _request(shrinkage, delta=None, axis_name=None)
    return over_shards(_h_matrix, x, y, on_device(shrinkage), request)


def scores(
    x: Any, y: Any, delta: int = 1, shrinkage: ArrayLike = 0.0, *, axis_name: Hashable = None
) -> Scores:
    """Each variable's `delta`-th largest |h|, tile by tile, without ever holding H.

    An `x` whose columns are sharded stays where it is. Inside your own `shard_map`, pass the
    mesh axis that splits the variables as `axis_name`. A NaN or infinity in gives NaN out.
    """
    x, y = _operands(x, y, shrinkage)
    check_delta(delta, y.shape[1])
    request = _request(shrinkage, int(delta), axis_name)
    return over_shards(_scores, x, y, on_device(shrinkage), request)


def _request(shrinkage: ArrayLike, delta: int | None, axis_name: Hashable) -> Request:
    needs_gram = isinstance(shrinkage, jax.Array) or bool(shrinkage != 1)
    return Request(delta, axis_name, library.chosen(), library.tuning(), needs_gram)


def _matrix(name: str, x: Any) -> Array:
    check_can_run("JAX")
    x = _array(name, x)
    if x.ndim != 2 or not x.size or x.dtype.kind in "cOSUMm":
        raise InputError(
            f"{name} must be a real matrix of samples by variables, not {x.dtype} {x.shape}."
        )
    check_sample_count(len(x))
    return x if isinstance(x, jax.Array) else jax.device_put(_safe_to_narrow(x))


def _array(name: str, x: Any) -> Array | np.ndarray:
    if np.ma.is_masked(x):
        raise InputError(
            f"{name} has masked values, which the kernels cannot leave out. Fill them, or use "
            "screen."
        )
    return x if isinstance(x, jax.Array) else np.asarray(x)


def _safe_to_narrow(x: np.ndarray) -> np.ndarray:
    """JAX may cut 64 bits to 32, which would lose data under an offset, or at an extreme scale."""
    if x.dtype.kind in "iu" and x.dtype.itemsize >= 4:
        return (x - x.min(0)).astype(f"u{x.dtype.itemsize}").astype(np.float64)
    if x.dtype.kind != "f" or x.dtype.itemsize < 8:
        return x.astype(x.dtype.newbyteorder("="), copy=False) if not x.dtype.isnative else x
    with np.errstate(all="ignore"):
        _, exponent = np.frexp(np.maximum(x.max(0), -x.min(0)))
        x = np.ldexp(x, -exponent)
        x -= x[:1].copy()
    return x.astype(np.float64, copy=False)


def _operands(x: Any, y: Any, shrinkage: ArrayLike) -> tuple[Array, Array]:
    y = _array("y", y)
    if y.ndim == 1:
        y = y.reshape(-1, 1)
    x, y = _matrix("x", x), _matrix("y", y)
    if len(x) != len(y):
        hint = " Pass x.T: samples go in rows." if x.shape[1] == len(y) else ""
        raise InputError(f"x has {len(x)} samples and y has {len(y)}.{hint}")
    if not isinstance(shrinkage, jax.Array):
        check_fraction("shrinkage", shrinkage)
    return x, y


def _working_dtype(x: Array) -> DType:
    return jnp.float64 if x.dtype == jnp.float64 else jnp.float32


@partial(jax.jit, static_argnames="dtype")
@standard_promotion()
def _u_scores(x: Array, dtype: DType) -> Array:
    return dot(helmert(len(x), dtype), standardize(_numbers(x), dtype).z)


def _numbers(x: Array) -> Array:
    return x.astype("uint8") if x.dtype == bool else x


@partial(jax.jit, static_argnames="request")
@standard_promotion()
def _h_matrix(x: Array, y: Array, shrinkage: ArrayLike, request: Request) -> Array:
    dtype = _working_dtype(x)
    return answer(request, _numbers(x), _u_scores(y, dtype), jnp.asarray(shrinkage, dtype)).h


@partial(jax.jit, static_argnames="request")
@standard_promotion()
def _scores(x: Array, y: Array, shrinkage: ArrayLike, request: Request) -> Scores:
    dtype = _working_dtype(x)
    v = _u_scores(y, dtype)
    rho, norm, _ = answer(request, _numbers(x), v, jnp.asarray(shrinkage, dtype))
    usable = total((norm > 0).astype(dtype).sum(), request.axis_name)
    mean = total(norm.sum(), request.axis_name) / jnp.maximum(usable, 1)
    # Taking the largest skips NaN, which must not pass for a score.
    broken = jnp.isnan(v.sum() + mean)
    rho = jnp.where(broken, jnp.nan, jnp.minimum(rho, 1))
    return Scores(rho, norm / jnp.where(mean == 0, 1, mean))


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
