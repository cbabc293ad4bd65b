"""The passes as jitted programs, with the XLA settings that suit each kind of work."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

_STATIC = ("tiling", "delta", "triangular")
_WIDE = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True}
_CPU_SETTINGS: dict[str, dict[str, Any]] = {
    # Compiling takes longer than running, and these halve it.
    "small": {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    "large": _WIDE,
    # XLA's plain matrix product, on the calling thread, beats its fused one here.
    "many responses": {
        **_WIDE,
        "xla_cpu_multi_thread_eigen": False,
        "xla_cpu_experimental_ynn_fusion_type": "",
    },
}


@cache
def compiled(kernel: Callable[..., Any], platform: str, work: str) -> Callable[..., Any]:
    static = [name for name in _STATIC if name in kernel.__annotations__]
    settings = _CPU_SETTINGS[work] if platform == "cpu" else {}
    known = {name: value for name, value in settings.items() if _is_known(name, value)}
    return jax.jit(kernel, static_argnames=static, compiler_options=known)


@cache
def _is_known(name: str, value: Any) -> bool:
    """The settings only buy speed, and XLA adds and drops them between releases."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
