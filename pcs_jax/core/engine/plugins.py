"""Whether JAX could find an accelerator, learnt without the time that importing JAX takes."""

import os
from functools import cache
from importlib.util import find_spec

_PLUGINS = "jax_plugins"  # both a namespace and a group of entry points


def may_have_accelerator() -> bool:
    """Whether JAX_PLATFORMS names more than the CPU or, if it is unset, JAX has a plugin."""
    platforms = os.environ.get("JAX_PLATFORMS")
    return platforms != "cpu" if platforms else _has_jax_plugin()


@cache
def _has_jax_plugin() -> bool:
    """Whether a JAX plugin is installed, looking in each of the ways that JAX does."""
    if "PJRT_NAMES_AND_LIBRARY_PATHS" in os.environ or "TPU_LIBRARY_PATH" in os.environ:
        return True
    if find_spec(_PLUGINS) or find_spec("libtpu"):
        return True
    from importlib.metadata import entry_points

    return bool(entry_points(group=_PLUGINS))
