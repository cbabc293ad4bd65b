"""How a definition is computed: its values by the fastest kernels, and its derivatives by JAX's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from pcs_jax.core.algebra import DType, Solver, dot
from pcs_jax.core.cuda import driver
from pcs_jax.core.cuda.passes import FusedPasses
from pcs_jax.core.kernels import linalg
from pcs_jax.core.kernels.deferred import Target, deferred
from pcs_jax.core.kernels.linalg import standard_promotion, unbatched
from pcs_jax.core.kernels.normalize import arithmetical
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.native import library, xla
from pcs_jax.core.records import Conversion, Tuning, rounding

_TILE_BYTES = 1 << 30  # for its temporaries, unless the user has chosen its width
_WIDENED_BYTES = 1 << 30  # for a copy of x in a type that the native kernels read


@dataclass(frozen=True)
class Backend:
    dtype: DType  # the type in which the passes work
    kernels: str  # for a CPU
    tuning: Tuning
    target: Target | None = None  # without one, everything can be differentiated

    @classmethod
    def chosen(cls, dtype: DType) -> "Backend":
        return cls(jnp.dtype(dtype), library.chosen(), library.tuning())

    @property
    def widest(self) -> DType:
        """The widest float type that the platform has, in which the n x n algebra is done."""
        return jnp.dtype("float64") if self.target and self.target.has_float64 else self.dtype

    def widened(self) -> "Backend":
        return replace(self, dtype=self.widest)

    def passes(self, x: Array, responses: int = 0) -> tuple[Passes | xla.XlaPasses, Array]:
        """Choose the fastest passes that can read `x`, and convert `x` to a type that they read."""
        plain = self.jax_passes(len(x), responses)
        if self.tuning.cuda and self.target == Target(driver.PLATFORM, exported=False):
            return FusedPasses(plain.conversion, plain.tiling, self.tuning.width), x
        if self.target == Target("cpu", exported=False):
            readable = arithmetical(x)
            fits = readable.itemsize == x.itemsize or readable.nbytes <= _WIDENED_BYTES
            if fits and xla.can_run(self.kernels, readable.dtype):
                return xla.XlaPasses(self.kernels, self.dtype, rounding(x.dtype)), readable
        return plain, x

    def jax_passes(self, n: int, responses: int) -> Passes:
        if self.target:
            tiling = self.tuning.tiling(self.target.platform)
        else:
            tiling = self.tuning.tiling(jax.default_backend())._replace(fuses=False)
        if self.tuning.tile is None:
            tiling = tiling.within(_TILE_BYTES // tiling.column_bytes(n, responses, self.dtype))
        return Passes(Conversion(self.dtype), tiling)

    def solve(self, gram: Array, basis: Array) -> Solver:
        if self.target:
            return unbatched(partial(linalg.solve, summed_in=self.dtype))(gram, basis)
        inverse, _ = linalg.inverse_and_null(gram)
        return Solver(dot(inverse, basis), jnp.ones_like(gram[0, 0]))

    def factor(self, matrix: Array) -> Array:
        """A whitener's triangular factor, for the native passes alone. It has no derivative."""
        return unbatched(Solver.factor)(Solver(matrix)) if self.target else jnp.zeros_like(matrix)

    def narrowed(self, results: Any) -> Any:
        """Cast every float to the type in which the passes work."""
        whole = f"int{jnp.finfo(self.dtype).bits}"

        def narrow(leaf: Array) -> Array:
            return leaf.astype(self.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else whole)

        return jax.tree.map(narrow, results)


# A Backend, then pytrees of arrays, then static arguments.
Definition = Callable[..., Any]


@jax.jit(static_argnames=("definition", "backend", "static"))
def computed(definition: Definition, backend: Backend, operands: tuple, static: tuple = ()) -> Any:
    """Evaluate a stage's definition, with a rule for its derivatives."""
    return _computed(
        lambda backend, *operands: definition(backend, *operands, *static), backend, operands
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _computed(definition: Definition, backend: Backend, operands: tuple) -> Any:
    return values(definition, backend, operands)


@partial(_computed.defjvp, symbolic_zeros=True)
def _computed_jvp(
    definition: Definition, backend: Backend, primals: tuple, tangents: tuple
) -> tuple[Any, Any]:
    found = _computed(definition, backend, *primals)
    return found, tangent(definition, backend, *primals, *tangents)


def values(definition: Definition, backend: Backend, operands: tuple) -> Any:
    """Compute the values with the kernels and the precision that suit the platform."""

    @standard_promotion()
    def on(target: Target, *operands: Any) -> Any:
        return backend.narrowed(definition(replace(backend, target=target), *operands))

    return deferred(on, *operands)


@standard_promotion()
def tangent(definition: Definition, backend: Backend, operands: tuple, tangents: tuple) -> Any:
    """Differentiate through the JAX kernels, holding fixed the arrays whose tangents are zero."""
    leaves, structure = jax.tree.flatten(operands)
    moving = {i: change for i, change in enumerate(jax.tree.leaves(tangents)) if moves(change)}

    def of_moving(moved: dict[int, Array]) -> Any:
        operands = jax.tree.unflatten(
            structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        return backend.narrowed(definition(backend, *operands))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


def moves(tangents: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))
