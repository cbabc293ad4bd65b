"""The kernels that take a whole study in one call: arrays in, device arrays out."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from pcs_jax.core.kernels import method, operands
from pcs_jax.core.kernels.backend import Backend, computed
from pcs_jax.core.kernels.sharding import over_shards
from pcs_jax.core.kernels.states import Scores
from pcs_jax.core.kernels.whole import Arguments, Request, answer
from pcs_jax.errors import InputError, check_delta, check_sample_count


def u_scores(x: Any, *, weights: Any = None, covariates: Any = None) -> Float[Array, "m p"]:
    """The columns of `x`, (n, p), as unit vectors in the n - 1 dimensions that centring leaves.

    `weights` and `covariates` are as in `scores`. They confine the vectors to a subspace.
    """
    x = operands.matrix("x", x, weights)
    check_sample_count(len(x), "u_scores")
    design = operands.design(len(x), weights, covariates)
    return computed(_u_scores, _backend(x), (x, *design))


def h_matrix(
    x: Any, y: Any, shrinkage: ArrayLike = 0.0, *, weights: Any = None, covariates: Any = None
) -> Float[Array, "p q"]:
    """All of H, for `x` of shape (n, p) and `y` of shape (n,) or (n, q)."""
    x, *others = _arguments(x, y, shrinkage, weights, covariates)
    return over_shards(partial(_answer, backend=_backend(x), delta=None), (x,), others)[0]


def scores(
    x: Any,
    y: Any,
    delta: int = 1,
    shrinkage: ArrayLike = 0.0,
    *,
    weights: Any = None,
    covariates: Any = None,
    axis_name: Hashable = None,
) -> Scores:
    """Each variable's `delta`-th largest |h|, tile by tile, without ever holding H.

    `weights`, (n,), count each sample so many times, and a weight of 0 drops its row whatever it
    holds. `covariates`, (n, c), are adjusted for. A NaN or infinity in any other row gives NaN.

    An `x` whose columns are sharded stays where it is. Inside your own `shard_map`, pass the
    mesh axis that splits the variables as `axis_name`.
    """
    x, y, *others = _arguments(x, y, shrinkage, weights, covariates)
    check_delta(delta, y.shape[1])

    def kernel(mesh_axes: Hashable, x: Array, others: list[Any]) -> tuple[Array, Array]:
        return _answer(mesh_axes or axis_name, x, others, _backend(x), int(delta))

    return Scores(*over_shards(kernel, (x,), [y, *others]))


def _arguments(x: Any, y: Any, shrinkage: ArrayLike, weights: Any, covariates: Any) -> Arguments:
    x = operands.matrix("x", x, weights)
    n, rows = len(x), getattr(y, "shape", ())[:1]
    if rows and rows != (n,):
        hint = " Pass x.T: samples go in rows." if x.shape[1:] == rows else ""
        raise InputError(f"x has {n} samples and y has {rows[0]}.{hint}")
    design, held = operands.design(n, weights, covariates), operands.shrinkage(shrinkage)
    if held is not None:
        check_sample_count(n, "a shrinkage that is below 1 or traced")
    return Arguments(x, operands.responses(y, n, weights), held, *design)


def _backend(x: Array) -> Backend:
    return Backend.chosen(jnp.float64 if x.dtype == jnp.float64 else jnp.float32)


def _u_scores(backend: Backend, x: Array, weights: Array | None, covariates: Array | None) -> Array:
    return method.u_scores(backend, method.design(backend, weights, covariates, len(x)), x)


@jax.jit(static_argnames=("axis_name", "backend", "delta"))
def _answer(
    axis_name: Hashable, x: Array, others: list[Any], backend: Backend, delta: int | None
) -> tuple[Array, Any]:
    found = answer(Request(delta, axis_name), backend, Arguments(x, *others))
    return found.h, found.weight
