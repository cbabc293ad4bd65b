"""The kernels that users embed: whole arrays in, device arrays out."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from pcs_jax import forks
from pcs_jax.algebra.matrices import DType, dot
from pcs_jax.errors import InputError, check_delta, check_fraction, check_sample_count
from pcs_jax.kernels.linalg import helmert
from pcs_jax.kernels.normalize import standardize
from pcs_jax.kernels.shards import over_shards
from pcs_jax.kernels.whole import Request, answer, total
from pcs_jax.native import library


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
    return over_shards(_h_matrix, x, y, shrinkage, _request(shrinkage, delta=None, axis_name=None))


def scores(
    x: Any, y: Any, delta: int = 1, shrinkage: ArrayLike = 0.0, *, axis_name: Hashable = None
) -> Scores:
    """Each variable's `delta`-th largest |h|, tile by tile, without ever holding H.

    An `x` whose columns are sharded stays where it is. Inside your own `shard_map`, pass the
    mesh axis that splits the variables as `axis_name`. A NaN or infinity in gives NaN out.
    """
    x, y = _operands(x, y, shrinkage)
    check_delta(delta, y.shape[1])
    return over_shards(_scores, x, y, shrinkage, _request(shrinkage, int(delta), axis_name))


def _request(shrinkage: ArrayLike, delta: int | None, axis_name: Hashable) -> Request:
    needs_gram = isinstance(shrinkage, jax.Array) or bool(shrinkage != 1)
    return Request(delta, axis_name, library.chosen(), needs_gram)


def _matrix(name: str, x: Any) -> Array:
    forks.check_can_run("JAX")
    if not isinstance(x, jax.Array):
        x = np.asarray(x)
    if x.ndim != 2 or not x.size or x.dtype.kind in "cOSUMm":
        raise InputError(
            f"{name} must be a real matrix of samples by variables, not {x.dtype} {x.shape}."
        )
    check_sample_count(len(x))
    if isinstance(x, np.ndarray) and _is_too_fine_for_float32(x.dtype):
        x = x.astype(np.float64)
        x -= x[:1]  # JAX may narrow it, which would lose the data under a large offset
    x = jnp.asarray(x)
    return x.astype("uint8") if x.dtype == bool else x


def _is_too_fine_for_float32(dtype: np.dtype) -> bool:
    if dtype.kind in "iu":
        return dtype.itemsize >= 4
    return dtype.kind == "f" and dtype.itemsize >= 8


def _operands(x: Any, y: Any, shrinkage: ArrayLike) -> tuple[Array, Array]:
    if not isinstance(y, jax.Array):
        y = np.asarray(y)
    if y.ndim == 1:
        y = y[:, None]
    x, y = _matrix("x", x), _matrix("y", y)
    if len(x) != len(y):
        hint = " Pass x.T: samples go in rows." if x.shape[1] == len(y) else ""
        raise InputError(f"x has {len(x)} samples and y has {len(y)}.{hint}")
    if not isinstance(shrinkage, jax.Array):
        check_fraction("shrinkage", shrinkage)
    return x, y


def _working_dtype(x: Array) -> DType:
    return jnp.promote_types(x.dtype, jnp.float32)


@partial(jax.jit, static_argnames="dtype")
def _u_scores(x: Array, dtype: DType) -> Array:
    return dot(helmert(len(x), dtype), standardize(x, dtype).z)


@partial(jax.jit, static_argnames="request")
def _h_matrix(x: Array, y: Array, shrinkage: ArrayLike, request: Request) -> Array:
    dtype = _working_dtype(x)
    return answer(request, x, _u_scores(y, dtype), jnp.asarray(shrinkage, dtype)).h


@partial(jax.jit, static_argnames="request")
def _scores(x: Array, y: Array, shrinkage: ArrayLike, request: Request) -> Scores:
    dtype = _working_dtype(x)
    v = _u_scores(y, dtype)
    rho, norm, _ = answer(request, x, v, jnp.asarray(shrinkage, dtype))
    usable = total((norm > 0).astype(dtype).sum(), request.axis_name)
    mean = total(norm.sum(), request.axis_name) / jnp.maximum(usable, 1)
    # Taking the largest skips NaN, which must not pass for a score.
    broken = jnp.isnan(v.sum() + mean)
    rho = jnp.where(broken, jnp.nan, jnp.minimum(rho, 1))
    return Scores(rho, norm / jnp.where(mean == 0, 1, mean))
