"""The kernels that take a whole study in one call: arrays in, device arrays out."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from pcs_jax.core.kernels import method, operands
from pcs_jax.core.kernels.backend import Backend, computed
from pcs_jax.core.kernels.sharding import NAME_THE_AXIS, check_axes_are_named, over_shards
from pcs_jax.core.kernels.states import Scores
from pcs_jax.core.kernels.whole import Arguments, Request, answer
from pcs_jax.errors import InputError, check_delta, check_sample_count


def u_scores(x: Any, *, weights: Any = None, covariates: Any = None) -> Float[Array, "m p"]:
    """The variables as unit vectors, in the n - 1 dimensions that centring leaves.

        u = B x / |B x|

    B is the Helmert matrix, so the product of two u is their variables' correlation.

    Args:
        x: (n, p), with a row for each sample.
        weights: (n,), as in `scores`.
        covariates: (n, c), as in `scores`. They and the weights confine u to a subspace.

    Returns:
        (n - 1, p), with zeros for a constant variable.

    Example:
        >>> import numpy as np, pcs_jax as pcs
        >>> x = np.random.default_rng(0).standard_normal((30, 200))
        >>> u = pcs.u_scores(x)
        >>> u.shape, np.allclose(u.T @ u, np.corrcoef(x.T), atol=1e-3)
        ((29, 200), True)
    """
    x = operands.matrix("x", x, weights)
    check_sample_count(len(x), "u_scores")
    design = operands.design(len(x), weights, covariates)
    return computed(_u_scores, _backend(x), (x, *design))


def h_matrix(
    x: Any, y: Any, shrinkage: ArrayLike = 0.0, *, weights: Any = None, covariates: Any = None
) -> Float[Array, "p q"]:
    """The signed h of every variable with every response.

        h = (G⁺ u)' v / |G⁺ u|,  where G is the sum of u u' over the columns of x

    Since G depends on all the variables, this is not for a few chosen columns. Use `stages.h` for
    those.

    Args:
        x: (n, p), with a row for each sample.
        y: (n,) or (n, q).
        shrinkage: from 0 to 1, as in `scores`.
        weights: (n,), as in `scores`.
        covariates: (n, c), as in `scores`.

    Returns:
        (p, q), from -1 to 1.

    Example:
        >>> import numpy as np, pcs_jax as pcs
        >>> x = np.random.default_rng(0).standard_normal((30, 200))
        >>> h = pcs.h_matrix(x, np.c_[x[:, 7], -x[:, 8]])
        >>> h.shape, int(h[:, 0].argmax()), int(h[:, 1].argmin())
        ((200, 2), 7, 8)
    """
    x, *others = _arguments(x, y, shrinkage, weights, covariates)
    _check_axes(x, others, None, "Add up G with psum, and use stages.h.")
    return over_shards(_answer, (x,), others, (_backend(x), None, None))[0]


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
    """Every variable's score, tile by tile, without ever holding H.

        h = (G⁺ u)' v / |G⁺ u|,  where G is the sum of u u' over the columns of x
        rho = the delta-th largest |h| over the responses

    Here u and v are a variable and a response, centred and of length 1. It works in float32 unless
    x is float64, and repeats itself in float64 where that is needed. A NaN or an infinity in a row
    that has weight gives NaN.

    Args:
        x: (n, p), with a row for each sample. If its columns are sharded, they stay where they are.
        y: (n,) or (n, q).
        delta: how many responses a variable must predict. It is static.
        shrinkage: from 0, the published method, to 1, which gives plain correlations.
        weights: (n,), how many times each sample counts. A 0 drops its row, whatever that holds.
        covariates: (n, c), to adjust for.
        axis_name: inside your own `shard_map`, the mesh axis that splits the variables. Give `()`
            if each device has a study of its own.

    Returns:
        `Scores`, with `rho` and `weight` of shape (p,).

    Example:
        >>> import numpy as np, pcs_jax as pcs
        >>> x = np.random.default_rng(0).standard_normal((30, 200))
        >>> rho, weight = pcs.scores(x, x[:, 7] + 0.2 * x[:, 8])
        >>> rho.shape, int(rho.argmax())
        ((200,), 7)
    """
    x, y, *others = _arguments(x, y, shrinkage, weights, covariates)
    check_delta(delta, y.shape[1])
    _check_axes(x, [y, *others], axis_name, NAME_THE_AXIS)
    return Scores(*over_shards(_answer, (x,), [y, *others], (_backend(x), int(delta), axis_name)))


def _check_axes(x: Array, others: list[Any], axis_name: Hashable, remedy: str) -> None:
    if Arguments(x, *others).shrinkage is not None:  # otherwise each variable stands alone
        check_axes_are_named(x, others, axis_name, remedy)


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


@jax.jit(static_argnames=("mesh_axes", "backend", "delta", "axis_name"))
def _answer(
    mesh_axes: Hashable,
    x: Array,
    others: list[Any],
    backend: Backend,
    delta: int | None,
    axis_name: Hashable,
) -> tuple[Array, Any]:
    found = answer(Request(delta, mesh_axes or axis_name), backend, Arguments(x, *others))
    return found.h, found.weight
