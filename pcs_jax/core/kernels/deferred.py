"""A call that is traced only when JAX lowers it, with 64-bit types on if the platform has them.

By then the platform is known, so the call can choose its kernels. And no transformation is left
to narrow a float64 again, so it can use that precision inside a float32 program.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import AbstractValue
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir


class Target(NamedTuple):
    platform: str  # "cpu", "gpu" or "other"
    exported: bool  # the program may run in a process that lacks this package

    @property
    def has_float64(self) -> bool:
        return self.platform != "other"  # a TPU has none, and nor has Metal


Deferrable = Callable[..., Sequence[Array]]  # a Target, then arrays

_deferred = Primitive("pcs_deferred")
_deferred.multiple_results = True


def deferred(function: Callable[..., Any], *operands: Any) -> Any:
    """Call `function(target, *operands)` once JAX lowers the program and the platform is known.

    The operands are pytrees, and there is no derivative. The structure, shapes and types of the
    results must not depend on the target.
    """
    leaves, given = jax.tree.flatten(operands)
    structures = []

    def flat(target: Target, *leaves: Array) -> list[Array]:
        results, structure = jax.tree.flatten(function(target, *jax.tree.unflatten(given, leaves)))
        structures.append(structure)
        return results

    results = _deferred.bind(*leaves, function=flat)  # which traces it, for the shapes
    return jax.tree.unflatten(structures[0], results)


@_deferred.def_impl
def _run(*operands: Array, function: Deferrable) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_deferred.bind, function=function))(*operands)


@_deferred.def_abstract_eval
def _shapes(*avals: AbstractValue, function: Deferrable) -> list[AbstractValue]:
    target = Target("other", exported=True)
    with jax.enable_x64(_needs_64_bits(target, avals)):
        return jax.make_jaxpr(partial(function, target))(*avals).out_avals


def _needs_64_bits(target: Target, avals: Sequence[Any]) -> bool:
    types = (aval.dtype for aval in avals)
    is_given = any(value.itemsize == 8 for value in (jnp.result_type(float), *types))
    return target.has_float64 or is_given


def _batch(
    axis: Any, operands: Sequence[Array], dims: Sequence[int | None], *, function: Deferrable
) -> tuple[list[Array], Sequence[int | None]]:
    def batched(target: Target, *operands: Array) -> Sequence[Array]:
        each = partial(function, target)
        return jax.vmap(each, tuple(dims), axis_name=axis.name, axis_size=axis.size)(*operands)

    if all(dim is None for dim in dims):
        results = _deferred.bind(*operands, function=function)
        return results, [None] * len(results)
    results = _deferred.bind(*operands, function=batched)
    return results, [0] * len(results)


def _lower(platform: str, context: Any, *operands: Any, function: Deferrable) -> Any:
    target = Target(platform, context.module_context.lowering_parameters.for_export)
    with jax.enable_x64(_needs_64_bits(target, context.avals_in)):
        if context.dim_var_values:
            # A program for several platforms hands an index to each function, as a default int.
            index = mlir.ir.RankedTensorType.get((), mlir.dtype_to_ir_type(jnp.result_type(int)))
            indices = [stablehlo.convert(index, value) for value in context.dim_var_values]
            # JAX would reuse code that it made for another platform, or another width of that int.
            module = context.module_context.replace(
                lowering_cache={}, cached_primitive_lowerings={}
            )
            context = context.replace(dim_var_values=indices, module_context=module)
        return mlir.lower_fun(partial(function, target))(context, *operands)


batching.fancy_primitive_batchers[_deferred] = _batch
mlir.register_lowering(_deferred, partial(_lower, "other"))
for _platform in "cpu", "gpu":
    mlir.register_lowering(_deferred, partial(_lower, _platform), platform=_platform)
