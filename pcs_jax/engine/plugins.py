"""Whether JAX could find an accelerator, learnt without the time that importing JAX takes."""

import os
import sys
from contextlib import suppress
from functools import cache
from importlib.util import find_spec

_PLUGINS = "jax_plugins"  # both a namespace and a group of entry points


def may_have_accelerator() -> bool:
    """Whether JAX_PLATFORMS names more than the CPU or, if it is unset, JAX has a plugin."""
    platforms = os.environ.get("JAX_PLATFORMS")
    return platforms != "cpu" if platforms else _has_jax_plugin()


@cache
def _has_jax_plugin() -> bool:
    """By each of the ways that JAX finds one."""
    if "PJRT_NAMES_AND_LIBRARY_PATHS" in os.environ or "TPU_LIBRARY_PATH" in os.environ:
        return True
    if find_spec(_PLUGINS) or find_spec("libtpu"):
        return True
    if not any(map(_may_declare_a_plugin, sys.path)):
        return False
    from importlib.metadata import entry_points

    return bool(entry_points(group=_PLUGINS))


def _may_declare_a_plugin(place: str) -> bool:
    """Looking for the word takes a tenth of the time that parsing every entry point does."""
    try:
        with os.scandir(place or ".") as entries:
            folders = [entry.path for entry in entries if entry.name.lower().endswith("-info")]
    except OSError:
        return os.path.exists(place)  # as an archive does
    for folder in folders:
        with suppress(OSError), open(os.path.join(folder, "entry_points.txt"), "rb") as file:
            if _PLUGINS.encode() in file.read():
                return True
    return False
