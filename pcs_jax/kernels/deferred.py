"""A call that is traced only when JAX lowers it, with 64-bit types on.

By then the platform is known, so the call can choose its kernels. And no transformation is left
to narrow a float64 again, so it can use that precision inside a float32 program.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.core import AbstractValue
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


class Target(NamedTuple):
    platform: str  # "cpu", "gpu" or "other"
    exported: bool  # the program may run in a process that lacks this package


Deferrable = Callable[..., tuple[Array, ...]]  # a Target, then arrays

_deferred = Primitive("pcs_deferred")
_deferred.multiple_results = True


def deferred(function: Deferrable, *operands: Array) -> list[Array]:
    """`function(target, *operands)`, whose shapes must not depend on the target. No derivative."""
    return _deferred.bind(*operands, function=function)


@_deferred.def_impl
def _run(*operands: Array, function: Deferrable) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(deferred, function))(*operands)


@_deferred.def_abstract_eval
def _shapes(*avals: AbstractValue, function: Deferrable) -> list[AbstractValue]:
    with jax.enable_x64(True):
        return jax.make_jaxpr(partial(function, Target("other", exported=True)))(*avals).out_avals


def _batch(
    axis: Any, operands: Sequence[Array], dims: Sequence[int | None], *, function: Deferrable
) -> tuple[list[Array], Sequence[int | None]]:
    def batched(target: Target, *operands: Array) -> tuple[Array, ...]:
        each = partial(function, target)
        return jax.vmap(each, tuple(dims), axis_name=axis.name, axis_size=axis.size)(*operands)

    if all(dim is None for dim in dims):
        results = deferred(function, *operands)
        return results, [None] * len(results)
    results = deferred(batched, *operands)
    return results, [0] * len(results)


def _lower(platform: str, context: Any, *operands: Any, function: Deferrable) -> Any:
    target = Target(platform, context.module_context.lowering_parameters.for_export)
    with jax.enable_x64(True):
        return mlir.lower_fun(partial(function, target))(context, *operands)


batching.fancy_primitive_batchers[_deferred] = _batch
mlir.register_lowering(_deferred, partial(_lower, "other"))
for _platform in "cpu", "gpu":
    mlir.register_lowering(_deferred, partial(_lower, _platform), platform=_platform)
