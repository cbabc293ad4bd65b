"""The stages in one call over a whole array. Unlike a stream, it can repeat itself in float64."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from pcs_jax.core.algebra import FLOAT32_CONDITION
from pcs_jax.core.kernels import method
from pcs_jax.core.kernels.backend import Backend, moves, tangent, values
from pcs_jax.core.kernels.sharding import total
from pcs_jax.core.kernels.states import Gram, Whitener


@dataclass(frozen=True)
class Request:
    delta: int | None  # None asks for all of H
    axis_name: Hashable  # the mesh axis that splits the variables


class Arguments(NamedTuple):
    x: Array
    y: Array
    shrinkage: Array | None  # None for 1, which needs no G
    weights: Array | None
    covariates: Array | None


class Answer(NamedTuple):
    h: Array  # (p,) scores, or all of H
    whitener: Whitener
    weight: Array | None = None  # (p,), beside scores: D / mean(D)
    mean: Array | None = None  # the mean D, on the whitener's scale


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def answer(request: Request, backend: Backend, given: Arguments) -> Answer:
    return values(partial(_careful, request), backend, (given,))


def _composed(request: Request, backend: Backend, given: Arguments) -> Answer:
    return _second_half(request, backend, given, _first_half(request, backend, given))[0]


def _first_half(request: Request, backend: Backend, given: Arguments) -> Whitener:
    design = method.design(backend, given.weights, given.covariates, len(given.x))
    if given.shrinkage is None:
        return method.unwhitened(design)
    gram: Gram = total(method.gram(backend, design, given.x, None), request.axis_name)
    return method.whiten(backend, design, gram, given.shrinkage)


def _second_half(
    request: Request, backend: Backend, given: Arguments, whitener: Whitener
) -> tuple[Answer, Array]:
    """Whiten and score, and count the variables that the covariates nearly explain."""
    if request.delta is None:
        h, counts = method.h_matrix(backend, whitener, given.x, given.y)
        return Answer(h, whitener), counts.fragile
    rho, norm, _, counts = method.score(backend, whitener, given.x, given.y, request.delta)
    summed, usable = total((norm.sum(), (norm > 0).sum(dtype=norm.dtype)), request.axis_name)
    mean = jnp.where(summed == 0, 1, summed / jnp.maximum(usable, 1))
    rho = jnp.where(jnp.isnan(mean), jnp.nan, rho)  # one broken variable spoils all, as in G
    return Answer(rho, whitener, norm / mean, mean), counts.fragile


def _careful(request: Request, backend: Backend, given: Arguments) -> Answer:
    """Repeat in float64 if G is ill conditioned, or covariates nearly explain a variable."""
    if backend.dtype == backend.widest:
        return _composed(request, backend, given)

    def in_float64() -> Answer:
        return backend.narrowed(_composed(request, backend.widened(), given))

    whitener = _first_half(request, backend, given)
    needs_float64 = whitener.condition > FLOAT32_CONDITION
    if given.covariates is None:
        if given.shrinkage is None:
            return _second_half(request, backend, given, whitener)[0]
        return jax.lax.cond(
            _anywhere(needs_float64),
            in_float64,
            lambda: backend.narrowed(_second_half(request, backend, given, whitener)[0]),
        )
    found, fragile = _second_half(request, backend, given, whitener)
    needs_float64 |= total(fragile, request.axis_name) > 0
    return jax.lax.cond(_anywhere(needs_float64), in_float64, lambda: backend.narrowed(found))


@partial(answer.defjvp, symbolic_zeros=True)
def _answer_jvp(
    request: Request, backend: Backend, primals: tuple[Arguments], tangents: tuple[Arguments]
) -> tuple[Answer, Answer]:
    (given,), (change,) = primals, tangents
    found = answer(request, backend, given)
    if request.delta is None or moves(change._replace(y=None)):  # type: ignore[arg-type]
        return found, tangent(partial(_composed, request), backend, primals, tangents)

    # Only the responses move, so G and D stay, and the derivative needs neither again.
    def of_responses(backend: Backend, y: Array) -> Answer:
        targets = method.targets(backend, found.whitener, y)
        plain = replace(found.whitener, _matrix=None)
        products = method.second_pass(backend, plain, given.x, targets, request.delta).rho
        assert found.weight is not None and found.mean is not None
        return found._replace(
            h=products / jnp.where(found.weight == 0, 1, found.weight * found.mean)
        )

    return found, tangent(of_responses, backend, (given.y,), (change.y,))


@custom_vmap
def _anywhere(flag: Array) -> Array:
    """Reduce a flag over the batch under `vmap`, so that `cond` still runs only one branch."""
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False
