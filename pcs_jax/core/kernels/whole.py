"""The stages in one call over a whole array. Unlike a stream, it can repeat itself in float64."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from pcs_jax.core.algebra import FLOAT32_CONDITION, Solver
from pcs_jax.core.kernels import method
from pcs_jax.core.kernels.backend import Backend, moves, tangent, values
from pcs_jax.core.kernels.sharding import total
from pcs_jax.core.kernels.states import Design, Gram, Whitener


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
    """The stages in one precision."""
    design = method.design(backend, given.weights, given.covariates, len(given.x))
    whitener = method.unwhitened(design)
    if given.shrinkage is not None:
        gram: Gram = total(method.gram(backend, design, given.x, None), request.axis_name)
        whitener = method.whiten(backend, design, gram, given.shrinkage)
    found, _ = _second_pass(
        request, backend, given, whitener, method.targets(backend, whitener, given.y)
    )
    return _answer(request, whitener, *found)


def _careful(request: Request, backend: Backend, given: Arguments) -> Answer:
    """Repeat a pass in float64 if G is ill conditioned, or covariates nearly explain a variable.

    Only the passes are compiled twice. All else is in float64 from the start.
    """
    if backend.dtype == backend.widest or (given.shrinkage is None and given.covariates is None):
        return _composed(request, backend, given)
    wide = backend.widened()
    design = method.design(wide, given.weights, given.covariates, len(given.x))
    whitener = method.unwhitened(design)
    if given.shrinkage is not None:
        solver, needs_float64 = _solve_carefully(request, backend, given, design)
        whitener = method.whitener_of(wide, design, solver)
    targets = method.targets(wide, whitener, given.y)

    def second_pass(chosen: Backend) -> tuple[Any, Array]:
        return backend.narrowed(_second_pass(request, chosen, given, whitener, targets))

    if given.shrinkage is None:  # no first pass has looked at the variables
        narrow, fragile = second_pass(backend)
        needs_float64 = _anywhere(total(fragile, request.axis_name) > 0)
        found = jax.lax.cond(needs_float64, lambda: second_pass(wide)[0], lambda: narrow)
    else:
        found, _ = jax.lax.cond(
            needs_float64, partial(second_pass, wide), partial(second_pass, backend)
        )
    return _answer(request, whitener, *found)


class Attempt(NamedTuple):
    solver: Solver
    is_float64: Array
    is_solved: Array


def _solve_carefully(
    request: Request, backend: Backend, given: Arguments, design: Design
) -> tuple[Solver, Array]:
    """Invert G, and if need be sum it in float64 and invert it again. Say whether that was done."""
    wide, shrinkage = backend.widened(), given.shrinkage
    assert shrinkage is not None

    def first_pass(chosen: Backend) -> tuple[Array, Array]:
        summed, counts = method.first_pass(chosen, design, given.x, None)
        return total((summed, counts.fragile), request.axis_name)

    def attempt(last: Attempt) -> Attempt:
        summed, fragile = jax.lax.cond(
            last.is_float64, partial(first_pass, wide), partial(first_pass, backend)
        )
        solver = method.solve(wide, design, summed, shrinkage)
        again = ~last.is_float64 & _anywhere((solver.condition > FLOAT32_CONDITION) | (fragile > 0))
        return Attempt(solver, last.is_float64 | again, ~again)

    zeros, no = jnp.zeros((len(given.x),) * 2, wide.dtype), jnp.zeros((), bool)
    first = Attempt(Solver(zeros, zeros[0, 0]), no, no)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # In `shard_map`, the start must vary over the devices as a result does.
        first = jax.tree.map(jnp.zeros_like, attempt(first))
    last = jax.lax.while_loop(lambda last: ~last.is_solved, attempt, first)
    return last.solver, last.is_float64


def _second_pass(
    request: Request, backend: Backend, given: Arguments, whitener: Whitener, targets: Array
) -> tuple[tuple[Array, Array | None], Array]:
    """Give H, or the scores and their norms; and count the variables that need float64."""
    if request.delta is None:
        h, counts = method.h_matrix(backend, whitener, given.x, given.y)
        return (h, None), counts.fragile
    rho, norm, _, counts = method.score_targets(backend, whitener, given.x, targets, request.delta)
    return (rho, norm), counts.fragile


def _answer(request: Request, whitener: Whitener, h: Array, norm: Array | None) -> Answer:
    if norm is None:
        return Answer(h, whitener)
    summed, usable = total((norm.sum(), (norm > 0).sum(dtype=norm.dtype)), request.axis_name)
    mean = jnp.where(summed == 0, 1, summed / jnp.maximum(usable, 1))
    rho = jnp.where(jnp.isnan(mean), jnp.nan, h)  # one broken variable spoils all, as in G
    return Answer(rho, whitener, norm / mean, mean)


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
