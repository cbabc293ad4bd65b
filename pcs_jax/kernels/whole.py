"""Both passes over a whole array inside a trace: the values, and their derivatives.

Values come from the fastest kernels, in float64 where G is ill conditioned. Derivatives come
from the JAX kernels, in the precision of the input.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from pcs_jax.algebra.matrices import DType, dot
from pcs_jax.algebra.records import Block, Conversion, Tiling
from pcs_jax.algebra.solver import FLOAT32_CONDITION, Solver, shrunk_gram, solve_any
from pcs_jax.kernels.deferred import Target, deferred
from pcs_jax.kernels.linalg import helmert, safe_rsqrt, solve
from pcs_jax.kernels.passes import Passes
from pcs_jax.native import xla

TracedPasses = Passes | xla.XlaPasses
Tangents = Sequence[Array | SymbolicZero]


@dataclass(frozen=True)
class Request:
    delta: int | None  # None asks for all of H
    axis_name: Hashable  # of the mesh axis that splits the variables
    kernels: str  # for a CPU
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


def _fastest(request: Request, target: Target, x: Array, v: Array, shrinkage: Array) -> Answer:
    native = target.platform == "cpu" and not target.exported
    native = native and xla.can_run(request.kernels, x.dtype)
    widest = v.dtype if target.platform == "other" else jnp.float64  # a TPU has no float64

    def first_pass(dtype: DType) -> Solver:
        passes = xla.XlaPasses(request.kernels, dtype) if native else _jax(target.platform, dtype)
        return _solver(request, passes, x, shrinkage.astype(widest), solve)

    def second_pass(solver: Solver, dtype: DType) -> Answer:
        if native and request.delta is not None:
            passes: TracedPasses = xla.XlaPasses(request.kernels, dtype)
            factor = solver.factor()
        else:
            passes, factor = _jax(target.platform, dtype), solver.matrix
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
    passes = _jax(jax.default_backend(), v.dtype)
    solver = _solver(request, passes, x, shrinkage, solve_any)
    return _answer(request, passes, x, v, solver, solver.matrix)


def _jax(platform: str, dtype: DType) -> Passes:
    return Passes(Conversion(dtype), Tiling.default(platform))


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
        w = passes.project(Block(x), factor)
        squares = (w * w).sum(0)
        inverse = safe_rsqrt(squares)
        return Answer(dot((w * inverse).T, v), squares * inverse, solver.matrix)
    targets = solver.targets(v).astype(v.dtype)[None]
    scored = passes.score(Block(x), factor if request.needs_gram else None, targets, request.delta)
    return Answer(scored.rho, scored.norm, solver.matrix)


@partial(answer.defjvp, symbolic_zeros=True)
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
        passes = _jax(jax.default_backend(), v.dtype)
        rho = passes.score(Block(x), None, targets, request.delta).rho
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
