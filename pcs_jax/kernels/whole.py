"""Both passes over a whole array inside a trace: the values, and their derivatives.

Values come from the fastest kernels, in float64 where G is ill conditioned. Derivatives come
from the JAX kernels, in the precision of the input.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from pcs_jax.algebra import FLOAT32_CONDITION, DType, Solver, dot, shrunk_gram
from pcs_jax.kernels.deferred import Target, deferred
from pcs_jax.kernels.linalg import (
    helmert,
    pseudo_inverse,
    safe_rsqrt,
    solve,
    standard_promotion,
    unbatched,
)
from pcs_jax.kernels.passes import Passes
from pcs_jax.native import xla
from pcs_jax.records import Block, Conversion, Tuning

_TILE_BYTES = 1 << 30  # for its temporaries, unless the user has chosen its width

TracedPasses = Passes | xla.XlaPasses
Tangents = Sequence[Array | SymbolicZero]


@dataclass(frozen=True)
class Request:
    delta: int | None  # None asks for all of H
    axis_name: Hashable  # of the mesh axis that splits the variables
    kernels: str  # for a CPU
    tuning: Tuning
    needs_gram: bool  # shrinkage 1 does not


class Answer(NamedTuple):
    h: Array  # (p,) scores, or all of H
    norm: Array  # (p,): D up to scale
    solver: Array  # (m, n), on the same scale


def total(value: Array, axis_name: Hashable) -> Array:
    return value if axis_name is None else jax.lax.psum(value, axis_name)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def answer(request: Request, x: Array, v: Array, shrinkage: Array) -> Answer:
    """For the responses' U-scores `v`, which also give the working type."""
    return Answer(*deferred(partial(_fastest, request), x, v, shrinkage))


@standard_promotion()
def _fastest(request: Request, target: Target, x: Array, v: Array, shrinkage: Array) -> Answer:
    native = target.platform == "cpu" and not target.exported
    native = native and xla.can_run(request.kernels, x.dtype)
    widest = v.dtype if target.platform == "other" else jnp.float64  # a TPU has no float64

    def first_pass(dtype: DType) -> Solver:
        passes: TracedPasses = _jax(request, target.platform, dtype, len(x))
        if native:
            passes = xla.XlaPasses(request.kernels, dtype)
        return _solver(request, passes, x, shrinkage.astype(widest), unbatched(solve))

    def second_pass(solver: Solver, dtype: DType) -> Answer:
        if native and request.delta is not None:
            passes: TracedPasses = xla.XlaPasses(request.kernels, dtype)
            factor = unbatched(Solver.factor)(solver)
        else:
            passes, factor = (
                _jax(request, target.platform, dtype, len(x), v.shape[1]),
                solver.matrix,
            )
        found = _answer(request, passes, x, v.astype(dtype), solver, factor.astype(dtype))
        return Answer(*(part.astype(v.dtype) for part in found))

    solver = first_pass(v.dtype)
    if v.dtype == widest or not request.needs_gram:
        return second_pass(solver, v.dtype)
    return jax.lax.cond(
        _anywhere(solver.condition > FLOAT32_CONDITION),
        lambda: second_pass(first_pass(widest), widest),
        lambda: second_pass(solver, v.dtype),
    )


def _defined(request: Request, x: Array, v: Array, shrinkage: Array) -> Answer:
    """The same answer in the form that JAX can differentiate."""
    passes = _differentiable(request, x, v)
    solver = _solver(
        request, passes, x, shrinkage, lambda gram, basis: Solver(dot(pseudo_inverse(gram), basis))
    )
    return _answer(request, passes, x, v, solver, solver.matrix)


def _jax(request: Request, platform: str, dtype: DType, n: int, responses: int = 0) -> Passes:
    tiling = request.tuning.tiling(platform)
    if request.tuning.tile is None:
        tiling = tiling.within(_TILE_BYTES // tiling.column_bytes(n, responses, dtype))
    return Passes(Conversion(dtype), tiling)


def _differentiable(request: Request, x: Array, v: Array) -> Passes:
    passes = _jax(request, jax.default_backend(), v.dtype, len(x), v.shape[1])
    return replace(passes, tiling=passes.tiling._replace(fuses=False))


def _solver(
    request: Request,
    passes: TracedPasses,
    x: Array,
    shrinkage: Array,
    invert: Callable[..., Solver],
) -> Solver:
    """The small matrices take the type of `shrinkage`."""
    basis = helmert(len(x), shrinkage.dtype)
    if not request.needs_gram:
        return Solver(basis)
    lower = passes.gram(Block(x)).lower.astype(basis.dtype)
    return invert(shrunk_gram(total(lower, request.axis_name), basis, shrinkage), basis)


def _answer(
    request: Request, passes: TracedPasses, x: Array, v: Array, solver: Solver, factor: Array
) -> Answer:
    if request.delta is None:
        assert isinstance(passes, Passes)  # the native ones give scores alone
        w = passes.project(Block(x), factor).values
        squares = (w * w).sum(0)
        inverse = safe_rsqrt(squares)
        return Answer(dot((w * inverse).T, v), squares * inverse, solver.matrix)
    targets = solver.targets(v).astype(v.dtype)[None]
    scored = passes.score(Block(x), factor if request.needs_gram else None, targets, request.delta)
    return Answer(scored.rho, scored.norm, solver.matrix)


@partial(answer.defjvp, symbolic_zeros=True)
@standard_promotion()
def _answer_jvp(
    request: Request, primals: Sequence[Array], tangents: Tangents
) -> tuple[Answer, Answer]:
    x, v, _ = primals
    found = answer(request, *primals)
    x_fixed, v_fixed, shrinkage_fixed = (isinstance(t, SymbolicZero) for t in tangents)
    only_v_moves = x_fixed and shrinkage_fixed and not v_fixed
    if request.delta is None or not only_v_moves:
        return found, _partial_jvp(partial(_defined, request), primals, tangents)

    # Only the responses move, so G and D stay, and the derivative needs neither again.
    def score(v: Array) -> Array:
        targets = Solver(found.solver).targets(v)[None]
        rho = _differentiable(request, x, v).score(Block(x), None, targets, request.delta).rho
        return rho / jnp.where(found.norm == 0, 1, found.norm)

    _, change = jax.jvp(score, (v,), (tangents[1],))
    return found, Answer(change, jnp.zeros_like(found.norm), jnp.zeros_like(found.solver))


def _partial_jvp(
    function: Callable[..., Answer], primals: Sequence[Array], tangents: Tangents
) -> Answer:
    """The tangent of `function`, holding fixed the arguments whose tangents are zero."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def of_moving(*values: Array) -> Answer:
        moved = dict(zip(moving, values, strict=True))
        return function(*(moved.get(i, primal) for i, primal in enumerate(primals)))

    _, change = jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])
    return change


@custom_vmap
def _anywhere(flag: Array) -> Array:
    """Under `vmap`, one flag for the whole batch, so that `cond` still runs only one branch."""
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False
