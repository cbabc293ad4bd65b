"""The passes as jitted programs, with the XLA settings that suit each."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

_STATIC = ("tiling", "delta", "triangular")
_CPU = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True}
# With many responses, XLA's plain matrix product on the calling thread beats its fused one.
_CPU_MANY_RESPONSES = {
    **_CPU,
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@cache
def compiled(kernel: Callable[..., Any], platform: str, many_responses: bool) -> Callable[..., Any]:
    static = [name for name in _STATIC if name in kernel.__annotations__]
    options = _CPU_MANY_RESPONSES if many_responses else _CPU
    plain = jax.jit(kernel, static_argnames=static)
    if platform != "cpu":
        return plain
    tuned = jax.jit(kernel, static_argnames=static, compiler_options=options)

    def call(*args: Any, **kwargs: Any) -> Any:
        nonlocal tuned
        try:
            return tuned(*args, **kwargs)
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error):
                raise
            tuned = plain  # these settings only buy speed, and a later XLA may drop them
            return plain(*args, **kwargs)

    return call
