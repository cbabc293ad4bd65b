"""The user's arguments as device arrays. What a trace hides is checked later, and gives NaN."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax.core.kernels.linalg import on_device
from pcs_jax.core.kernels.states import State
from pcs_jax.errors import MIN_SAMPLES, InputError, check_fraction, check_sample_count
from pcs_jax.threads import check_can_run


def matrix(name: str, x: Any, weights: Any = None) -> Array:
    """Check and convert a samples-by-variables argument. Rows of weight 0 may hold anything."""
    x = _array(name, x)
    if x.ndim != 2 or not x.size:
        hint = " Check the order of the arguments: x comes before y." if x.ndim == 1 else ""
        raise InputError(
            f"{name} must be a real matrix of samples by variables, not {x.dtype} {x.shape}.{hint}"
        )
    check_sample_count(len(x), needs_square=None)
    return x if isinstance(x, Array) else jax.device_put(_safe_to_narrow(x, weights))


def columns(name: str, x: Any, n: int, weights: Any = None) -> Array:
    """Convert a vector, or an array with further axes, to a matrix with a row for each sample."""
    x = _array(name, x)
    if not x.ndim or len(x) != n:
        hint = f" Pass {name}.T: samples go in rows." if x.shape[1:] == (n,) else ""
        raise InputError(f"{name} has shape {x.shape}, and there are {n} samples.{hint}")
    return matrix(name, x.reshape(n, -1), weights)


def responses(y: Any, n: int, weights: Any = None) -> Array:
    y = _array("y", y)
    return columns("y", y, n, weights) if y.ndim <= 2 else matrix("y", y)


def check_is_data(name: str, value: Any) -> None:
    if isinstance(value, State) or callable(value):
        raise InputError(
            f"{name} must hold arrays, not a {type(value).__name__}. Check the order of the "
            "arguments."
        )


def state(name: str, value: Any, kind: type[State]) -> None:
    """Refuse an argument that is not the state that belongs in its place."""
    if not isinstance(value, kind):
        stage = {"Whitener": "whiten"}.get(kind.__name__, kind.__name__.lower())
        found = "an array" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise InputError(
            f"{name} must be a {kind.__name__}, from stages.{stage}, and not {found}. Check the "
            "order of the arguments."
        )


def design(n: int, weights: Any, covariates: Any) -> tuple[Array | None, Array | None]:
    check_can_run("JAX")
    check_sample_count(n, needs_square=None)
    if weights is not None:
        weights = nonnegative("weights", weights, n, "sample")
    held = weights
    if isinstance(weights, np.ndarray):
        if np.count_nonzero(weights) < MIN_SAMPLES:
            raise InputError(
                f"Screening needs at least {MIN_SAMPLES} samples with a weight above 0."
            )
        held = jax.device_put(weights / weights.max())
    if covariates is None or np.shape(covariates) == (n, 0):
        return held, None
    return held, columns("covariates", covariates, n, weights)


def nonnegative(name: str, values: Any, size: int, each: str) -> Any:
    values = _array(name, values)
    if values.shape != (size,):
        raise InputError(
            f"{name} must have one value for each {each}, so shape ({size},), not {values.shape}."
        )
    if isinstance(values, Array):
        return values
    values = values.astype(np.float64)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} must be finite and not negative. Give 0 to leave a {each} out.")
    return values


def shrinkage(value: Any) -> Array | None:
    """Check the shrinkage. The result is None if it is known to be 1, which needs no G."""
    if isinstance(value, Array):
        if value.size != 1:
            raise InputError(f"shrinkage must be one number, not {value.shape}. Use vmap for more.")
        return value.reshape(())
    check_fraction("shrinkage", value)
    return None if value == 1 else on_device(float(value))


def _is_on_host(values: Any) -> bool:
    return not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(values))


def _array(name: str, x: Any) -> Array | np.ndarray:
    check_can_run("JAX")
    check_is_data(name, x)
    holds_matrices = isinstance(x, list | tuple) and any(
        np.ndim(leaf) > 1 for leaf in jax.tree.leaves(x)
    )
    if isinstance(x, Mapping) or holds_matrices:
        raise InputError(
            f"{name} must be one array, not a pytree. Join its arrays with jnp.hstack. Only the x "
            "of the stages may be a pytree."
        )
    if np.ma.is_masked(x):
        raise InputError(
            f"{name} has masked values, which the kernels cannot leave out. Fill them, give their "
            "samples a weight of 0, or use screen."
        )
    x = np.asarray(x) if _is_on_host(x) else on_device(x)
    is_real = any(jnp.issubdtype(x.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))
    if not is_real or x.dtype.kind == "m":
        raise InputError(f"{name} must be a real matrix or vector, not {x.dtype} {x.shape}.")
    return x


def _safe_to_narrow(x: np.ndarray, weights: Any) -> np.ndarray:
    """Prepare 64-bit values so that they survive JAX's cut to 32 bits.

    The cut would lose data under a large offset, or at an extreme scale.
    """
    if x.dtype.itemsize < (4 if x.dtype.kind in "iu" else 8):
        return x if x.dtype.isnative else x.astype(x.dtype.newbyteorder("="))
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(weights))
    if not is_traced and np.shape(weights) == x.shape[:1]:
        weights = np.asarray(jax.device_get(weights))
        x = np.where(weights[:, None] == 0, x[weights.argmax()], x)
    if x.dtype.kind in "iu":
        return (x - x.min(0)).astype(f"u{x.dtype.itemsize}").astype(np.float64)
    with np.errstate(all="ignore"):
        finite = np.isfinite(x)
        low, high = x.min(0, where=finite, initial=np.inf), x.max(0, where=finite, initial=-np.inf)
        _, exponent = np.frexp(np.maximum(high, -low))
        # The point of the range that is nearest to 0 is safe even if a dropped row holds -999.
        x = np.ldexp(x, -exponent) - np.ldexp(np.clip(0, low, high), -exponent)
    return x.astype(np.float64, copy=False)
