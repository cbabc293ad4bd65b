"""Asking JAX which devices there are."""

import jax

from pcs_jax import forks
from pcs_jax.errors import InputError


def local_devices(kind: str | None) -> tuple[jax.Device, ...]:
    """Those of this kind, or of JAX's default one."""
    forks.started("JAX")
    try:
        return tuple(jax.local_devices(backend=kind))
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {str(kind).upper()}. On an NVIDIA machine, install the cuda12 or "
            "cuda13 extra (in the checkout: pip install '.[cuda13]'), or use device='cpu'."
        ) from error
