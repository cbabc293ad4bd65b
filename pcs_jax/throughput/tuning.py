"""Trying the settings of the JAX kernels, where only the device itself can say which is best."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from pcs_jax.algebra.records import Tiling
from pcs_jax.engine.hardware import Hardware
from pcs_jax.native.library import JAX, TENSOR_CORES, TILE, VARIABLE

_STEP = 4  # between the tile widths that are tried


def settings(hardware: Hardware) -> list[str]:
    """Values of PCS_KERNELS. The native kernels have nothing to tune."""
    if hardware.native:
        return []
    usual = Tiling.default(hardware.platform).tile
    # On a GPU, leaving "jax" out keeps the native reader of VCF.
    kernels = [JAX] if hardware.platform == "cpu" else []
    return [
        ",".join([*kernels, f"{TILE}{tile}", *precision])
        for precision in ([], [TENSOR_CORES])
        for tile in (usual // _STEP, usual, usual * _STEP)
    ]


@contextmanager
def trying(setting: str) -> Iterator[None]:
    """As the user would set it, so this is for a process that does nothing else."""
    before = os.environ.get(VARIABLE)
    os.environ[VARIABLE] = setting
    try:
        yield
    finally:
        if before is None:
            del os.environ[VARIABLE]
        else:
            os.environ[VARIABLE] = before
