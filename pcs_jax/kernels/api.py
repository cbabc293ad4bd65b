"""The kernels that users embed: whole arrays in, device arrays out."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from jaxtyping import Array, Float

from pcs_jax import forks
from pcs_jax.errors import InputError, check_delta, check_fraction, check_sample_count
from pcs_jax.kernels.linalg import dot, helmert
from pcs_jax.kernels.native import library
from pcs_jax.kernels.normalize import standardize
from pcs_jax.kernels.whole import Request, answer, total


class Scores(NamedTuple):
    """Each variable's score, and its weight D / mean(D). Both are 0 for a constant variable."""

    rho: Float[Array, "*batch p"]
    weight: Float[Array, "*batch p"]


def u_scores(x: Any) -> Float[Array, "m p"]:
    """The columns of `x`, (n, p), as unit vectors in the n - 1 dimensions that centring leaves."""
    x = _matrix("x", x)
    return _u_scores(x, _working_dtype(x))


def h_matrix(x: Any, y: Any, shrinkage: Any = 0.0) -> Float[Array, "p q"]:
    """All of H, for `x` of shape (n, p) and `y` of shape (n,) or (n, q)."""
    x, y = _operands(x, y, shrinkage)
    return _over_shards(_h_matrix, x, y, shrinkage, _request(shrinkage, None, None))


def scores(
    x: Any, y: Any, delta: int = 1, shrinkage: Any = 0.0, *, axis_name: Hashable = None
) -> Scores:
    """Each variable's `delta`-th largest |h|, tile by tile, without ever holding H.

    An `x` whose columns are sharded stays where it is. Inside your own `shard_map`, pass the
    mesh axis that splits the variables as `axis_name`. A NaN or infinity in gives NaN out.
    """
    x, y = _operands(x, y, shrinkage)
    check_delta(delta, y.shape[1])
    return _over_shards(_scores, x, y, shrinkage, _request(shrinkage, int(delta), axis_name))


def _request(shrinkage: Any, delta: int | None, axis_name: Hashable) -> Request:
    needs_gram = isinstance(shrinkage, jax.Array) or bool(shrinkage < 1)
    return Request(delta, axis_name, library.chosen(), needs_gram)


def _matrix(name: str, x: Any) -> Array:
    forks.check_can_run("JAX")
    if not isinstance(x, jax.Array):
        x = np.asarray(x)
        if x.dtype.kind in "iuf" and x.dtype.itemsize >= (8 if x.dtype.kind == "f" else 4):
            # JAX may narrow this to float32, which would lose the data under a large offset.
            x = x.astype(np.float64)
            x -= x[:1] if x.ndim else 0
    if x.ndim != 2 or not x.size or x.dtype.kind in "cOSUMm":
        raise InputError(
            f"{name} must be a real matrix of samples by variables, not {x.dtype} {x.shape}."
        )
    check_sample_count(len(x))
    x = jnp.asarray(x)
    return x.astype("uint8") if x.dtype == bool else x


def _operands(x: Any, y: Any, shrinkage: Any) -> tuple[Array, Array]:
    y = y if isinstance(y, jax.Array) else np.asarray(y)
    x, y = _matrix("x", x), _matrix("y", y[:, None] if y.ndim == 1 else y)
    if len(x) != len(y):
        hint = " Pass x.T: samples go in rows." if x.shape[1] == len(y) else ""
        raise InputError(f"x has {len(x)} samples and y has {len(y)}.{hint}")
    if not isinstance(shrinkage, jax.Array):
        check_fraction("shrinkage", shrinkage)
    return x, y


def _working_dtype(x: Array) -> Any:
    return jnp.promote_types(x.dtype, jnp.float32)


@partial(jax.jit, static_argnames="dtype")
def _u_scores(x: Array, dtype: Any) -> Array:
    return dot(helmert(len(x), dtype), standardize(x, dtype).z)


def _over_shards(
    kernel: Callable[..., Any], x: Array, y: Array, shrinkage: Any, request: Request
) -> Any:
    """Run `kernel` on each device's own columns, if `x` lives on a mesh."""
    sharding = jax.typeof(x).sharding
    mesh = sharding.mesh
    if mesh.empty or AxisType.Manual in mesh.axis_types:
        return kernel(x, y, shrinkage, request)
    if AxisType.Explicit in mesh.axis_types:
        axes = sharding.spec[1]
        x, y = jax.sharding.reshard((x, y), _on_mesh(x, P(None, axes), P()))
    else:
        # A trace cannot see how an automatic mesh has placed x, so use every axis that fits.
        axes = ()
        for name in reversed(mesh.axis_names):
            if x.shape[1] % np.prod([mesh.shape[axis] for axis in (name, *axes)]) == 0:
                axes = (name, *axes)
    local = partial(kernel, request=replace(request, axis_name=axes or None))
    specs = P(None, axes), P(), P()
    return jax.shard_map(local, mesh=_mesh(x), in_specs=specs, out_specs=P(axes))(
        x, y, jnp.asarray(shrinkage)
    )


def _mesh(x: Array) -> Any:
    return (jax.typeof(x) if isinstance(x, jax.core.Tracer) else x).sharding.mesh  # type: ignore[union-attr]


def _on_mesh(x: Array, *specs: P) -> tuple[Any, ...]:
    return tuple(jax.NamedSharding(_mesh(x), spec) for spec in specs)


@partial(jax.jit, static_argnames="request")
def _h_matrix(x: Array, y: Array, shrinkage: Any, request: Request) -> Array:
    dtype = _working_dtype(x)
    return answer(request, x, _u_scores(y, dtype), jnp.asarray(shrinkage, dtype)).h


@partial(jax.jit, static_argnames="request")
def _scores(x: Array, y: Array, shrinkage: Any, request: Request) -> Scores:
    dtype = _working_dtype(x)
    v = _u_scores(y, dtype)
    rho, norm, _ = answer(request, x, v, jnp.asarray(shrinkage, dtype))
    usable = total((norm > 0).astype(dtype).sum(), request.axis_name)
    mean = total(norm.sum(), request.axis_name) / jnp.maximum(usable, 1)
    # Taking the largest skips NaN, which must not pass for a score.
    broken = jnp.isnan(v.sum() + mean)
    rho = jnp.where(broken, jnp.nan, jnp.minimum(rho, 1))
    return Scores(rho, norm / jnp.where(mean == 0, 1, mean))
