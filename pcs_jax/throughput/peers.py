"""Other ways to get the same scores on this node, to compare the kernels with."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pcs_jax.throughput.calls import time_screen
from pcs_jax.throughput.studies import Case, PlantedStudy, distance, pseudo_inverse, standardised
from pcs_jax.throughput.timing import Timing, timed

JAX_NUMPY, PYTORCH, CPU = "jax.numpy", "PyTorch", "CPU kernels"
# Values in a block of X or of H: a CPU's should stay in its cache, and a GPU's must fit.
_CPU_BLOCK_VALUES, _GPU_BLOCK_VALUES = 1 << 21, 1 << 28

Tensor = Any  # an array of JAX or of PyTorch


def each_peer(
    case: Case, study: PlantedStudy, device: jax.Device, repeats: int
) -> Iterator[tuple[str, Callable[[], Timing]]]:
    """Each peer's name, and a call that times it on the study."""
    values = _CPU_BLOCK_VALUES if device.platform == "cpu" else _GPU_BLOCK_VALUES
    width = max(1, values // max(case.n, case.q))
    blocks = np.split(study.x, range(width, study.x.shape[1], width), axis=1)
    inverse, v = pseudo_inverse(study.gram).astype("f4"), standardised(study.y).astype("f4")
    operands = blocks, inverse, v, case.delta, device
    yield JAX_NUMPY, lambda: _time(_in_jax(*operands), study, repeats)
    if find_spec("torch"):
        yield PYTORCH, lambda: _time(_in_pytorch(*operands), study, repeats)
    yield CPU, lambda: time_screen(case, study, study.x, "cpu", repeats).timing


def _unit_columns(xp: ModuleType, x: Tensor) -> Tensor:
    x = xp.asarray(x, dtype=xp.float32)
    return _unit(x - x.mean(0))


def _unit(columns: Tensor) -> Tensor:
    return columns * (columns * columns).sum(0).clip(1e-37) ** -0.5


def _gram(xp: ModuleType, x: Tensor) -> Tensor:
    z = _unit_columns(xp, x)
    return z @ z.T


def _abs_h(xp: ModuleType, x: Tensor, inverse: Tensor, v: Tensor) -> Tensor:
    return abs(_unit(inverse @ _unit_columns(xp, x)).T @ v)


def _in_jax(
    blocks: list[np.ndarray], inverse: np.ndarray, v: np.ndarray, delta: int, device: jax.Device
) -> Callable[[], list[Tensor]]:
    """A call that runs both passes of the plain formula, and returns each block's scores."""
    placed, inverse, v = jax.device_put((blocks, inverse, v), device)
    gram = jax.jit(partial(_gram, jnp))

    @jax.jit
    def score(x: Tensor, inverse: Tensor, v: Tensor) -> Tensor:
        h = _abs_h(jnp, x, inverse, v)
        return h.max(1) if delta == 1 else jax.lax.top_k(h, delta)[0][:, -1]

    def run() -> list[Tensor]:
        with jax.default_matmul_precision("highest"):  # TF32 would miss the tolerance
            summed, rho = sum(map(gram, placed)), [score(x, inverse, v) for x in placed]
        return jax.block_until_ready((summed, rho))[1]

    return run


def _in_pytorch(
    blocks: list[np.ndarray], inverse: np.ndarray, v: np.ndarray, delta: int, device: jax.Device
) -> Callable[[], list[Tensor]]:
    """A call that runs both passes of the plain formula, and returns each block's scores."""
    import torch

    on_gpu = device.platform == "gpu"
    place = partial(torch.tensor, device=f"cuda:{device.local_hardware_id}" if on_gpu else "cpu")
    placed, inverse, v = [place(x).contiguous() for x in blocks], place(inverse), place(v)

    def score(x: Tensor) -> Tensor:
        h = _abs_h(torch, x, inverse, v)
        return h.amax(1) if delta == 1 else h.topk(delta).values[:, -1]

    def run() -> list[Tensor]:
        sum(_gram(torch, x) for x in placed)
        rho = [score(x) for x in placed]
        if on_gpu:
            torch.cuda.synchronize(rho[0].device)
        return rho

    return run


def _time(run: Callable[[], list[Tensor]], study: PlantedStudy, repeats: int) -> Timing:
    def on_host(blocks: list[Tensor]) -> np.ndarray:
        return np.concatenate([rho if isinstance(rho, jax.Array) else rho.cpu() for rho in blocks])

    first, seconds, strayed = on_host(run()), [], 0.0
    for _ in range(repeats):
        taken, rho = timed(run)
        seconds.append(taken)
        strayed = max(strayed, distance(on_host(rho), first))
    return Timing(seconds, min(study.error(first) + strayed, 1))
