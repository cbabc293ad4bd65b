"""The stages in one call over a whole array. Unlike a stream, it can repeat itself in float64."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from pcs_jax.algebra import FLOAT32_CONDITION
from pcs_jax.kernels import method
from pcs_jax.kernels.backend import Backend, moves, tangent, values
from pcs_jax.kernels.sharding import total
from pcs_jax.kernels.states import Gram, Whitener


@dataclass(frozen=True)
class Request:
    delta: int | None  # None asks for all of H
    axis_name: Hashable  # of the mesh axis that splits the variables


class Study(NamedTuple):
    x: Array
    y: Array
    shrinkage: Array | None  # None for 1, which needs no G
    weights: Array | None
    covariates: Array | None


class Answer(NamedTuple):
    h: Array  # (p,) scores, or all of H
    whitener: Whitener
    weight: Array | None = None  # (p,), beside scores: D / mean(D)
    mean: Array | None = None  # of D, on the whitener's scale


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def answer(request: Request, backend: Backend, study: Study) -> Answer:
    return values(partial(_careful, request), backend, (study,))


def _composed(request: Request, backend: Backend, study: Study) -> Answer:
    return _second_half(request, backend, study, _first_half(request, backend, study))[0]


def _first_half(request: Request, backend: Backend, study: Study) -> Whitener:
    design = method.design(backend, study.weights, study.covariates, len(study.x))
    if study.shrinkage is None:
        return method.unwhitened(design)
    gram: Gram = total(method.gram(backend, design, study.x, None), request.axis_name)
    return method.whiten(backend, design, gram, study.shrinkage)


def _second_half(
    request: Request, backend: Backend, study: Study, whitener: Whitener
) -> tuple[Answer, Array]:
    """With the number of variables that the covariates nearly explain."""
    if request.delta is None:
        h, counts = method.h_matrix(backend, whitener, study.x, study.y)
        return Answer(h, whitener), counts.fragile
    rho, norm, _, counts = method.score(backend, whitener, study.x, study.y, request.delta)
    summed, usable = total((norm.sum(), (norm > 0).sum(dtype=norm.dtype)), request.axis_name)
    mean = jnp.where(summed == 0, 1, summed / jnp.maximum(usable, 1))
    rho = jnp.where(jnp.isnan(mean), jnp.nan, rho)  # one broken variable spoils all, as in G
    return Answer(rho, whitener, norm / mean, mean), counts.fragile


def _careful(request: Request, backend: Backend, study: Study) -> Answer:
    """In float64 where G is ill conditioned, or the covariates leave little of a variable."""
    if backend.dtype == backend.widest:
        return _composed(request, backend, study)

    def in_float64() -> Answer:
        return backend.narrowed(_composed(request, backend.widened(), study))

    whitener = _first_half(request, backend, study)
    is_coarse = whitener.condition > FLOAT32_CONDITION
    if study.covariates is None:
        if study.shrinkage is None:
            return _second_half(request, backend, study, whitener)[0]
        return jax.lax.cond(
            _anywhere(is_coarse),
            in_float64,
            lambda: backend.narrowed(_second_half(request, backend, study, whitener)[0]),
        )
    found, fragile = _second_half(request, backend, study, whitener)
    is_coarse |= total(fragile, request.axis_name) > 0
    return jax.lax.cond(_anywhere(is_coarse), in_float64, lambda: backend.narrowed(found))


@partial(answer.defjvp, symbolic_zeros=True)
def _answer_jvp(
    request: Request, backend: Backend, primals: tuple[Study], tangents: tuple[Study]
) -> tuple[Answer, Answer]:
    (study,), (change,) = primals, tangents
    found = answer(request, backend, study)
    if request.delta is None or moves(change._replace(y=None)):  # type: ignore[arg-type]
        return found, tangent(partial(_composed, request), backend, primals, tangents)

    # Only the responses move, so G and D stay, and the derivative needs neither again.
    def of_responses(backend: Backend, y: Array) -> Answer:
        targets = method.targets(backend, found.whitener, y)
        plain = replace(found.whitener, _matrix=None)
        products = method.second_pass(backend, plain, study.x, targets, request.delta).rho
        assert found.weight is not None and found.mean is not None
        return found._replace(
            h=products / jnp.where(found.weight == 0, 1, found.weight * found.mean)
        )

    return found, tangent(of_responses, backend, (study.y,), (change.y,))


@custom_vmap
def _anywhere(flag: Array) -> Array:
    """Under `vmap`, one flag for the whole batch, so that `cond` still runs only one branch."""
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False
