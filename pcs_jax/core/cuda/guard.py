"""The first use of a kernel: loading it, and checking it against XLA's passes."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax.core.cuda import calls, driver
from pcs_jax.core.cuda.kernel import Kernel
from pcs_jax.core.kernels.linalg import standard_promotion
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.records import Block, Tiling
from pcs_jax.errors import PCSWarning

# What a missing library, the compiler, a driver that is too old, or a launch can raise.
FAILURES = (OSError, RuntimeError, AttributeError, ValueError)

_SETS, _RESPONSES = 18, 9  # more than a block of sets, and than the largest delta
_TOLERANCE = 1e-5  # of the largest value. Leaving out a low part would give about 1e-4.
_first_use = threading.Lock()


def is_sound(kernel: Kernel) -> bool:
    """Whether a kernel has loaded and agrees with XLA's passes. If not, it warns once."""
    with _first_use:
        return _is_sound(kernel)


def warn_of(fault: str) -> None:
    message = f"The CUDA kernels cannot be used, so XLA's run: {fault.splitlines()[0].rstrip('.')}."
    warnings.warn(message, PCSWarning, stacklevel=2)


@cache
def _is_sound(kernel: Kernel) -> bool:
    try:
        driver.launcher()
        if not driver.local_gpus():  # the program is for a GPU that is only described
            return True
        driver.load(kernel)
        with ThreadPoolExecutor(1) as outside_any_trace:
            if outside_any_trace.submit(_agrees_with_xla, kernel).result():
                return True
        warn_of(f"the {kernel.name} kernel gave wrong values in its test at n = {kernel.n}")
    except FAILURES as error:
        warn_of(str(error) or type(error).__name__)
    return False


def _agrees_with_xla(kernel: Kernel) -> bool:
    plain = Passes(kernel.conversion, Tiling.default("cpu"))
    # On one core, each thread block takes several tiles. The key stays the same.
    kernel = replace(kernel, card=kernel.card._replace(cores=1))

    @standard_promotion()
    def both(block: Block, factor: Array, targets: Array) -> tuple[Any, Any]:
        if kernel.name == "gram":
            return calls.gram(kernel, block), plain.gram(block)
        delta = kernel.delta or None
        if kernel.name == "score":
            rows = targets.reshape(1, -1, kernel.n)
            return calls.score(kernel, block, factor, rows[0]), plain.score(
                block, factor, rows, delta
            )
        wanted = plain.score(block, factor, targets, delta)
        peaks = calls.score_sets(kernel, block, wanted.norm, targets, keeps_scores=False)
        rho = calls.score_sets(kernel, block, wanted.norm, targets, keeps_scores=True)
        return (peaks, rho.max(1), rho[0]), (wanted.peaks, wanted.peaks, wanted.rho)

    with jax.enable_x64(True):
        study = jax.device_put(_test_study(kernel), driver.local_gpus()[0])
        found, wanted = map(jax.tree.leaves, jax.device_get(jax.jit(both)(*study)))
    errors = ((np.abs(a - b).max(), np.abs(b).max()) for a, b in zip(found, wanted, strict=True))
    return all(error <= _TOLERANCE * size for error, size in errors)  # which NaN is not


def _test_study(kernel: Kernel) -> tuple[Block, np.ndarray, np.ndarray]:
    """A block with a constant, a missing value and a ragged last tile; a factor; and targets."""
    rng, n, conversion = np.random.default_rng(0), kernel.n, kernel.conversion
    p = (2 * kernel.resident + 1) * kernel.width - 3
    x = rng.integers(1, 100, (n, p)).astype(kernel.stored)
    x[:, 1] = 1
    if conversion.missing_code is not None:
        x[x == conversion.missing_code] += 1
    if conversion.fill and conversion.missing_code is not None:
        x[0, 2] = conversion.missing_code
    elif conversion.fill and jnp.issubdtype(x.dtype, jnp.floating):
        x[0, 2] = np.nan
    covariate = np.linalg.qr(np.c_[np.ones(n), rng.standard_normal(n)]).Q[:, 1:]
    factor = np.eye(n) + rng.standard_normal((n, n)) / n
    targets = rng.standard_normal((_SETS, _RESPONSES, n))
    small = [values.astype("float32") for values in (covariate, rng.random(p), factor, targets)]
    return Block(x, small[0], small[1]), small[2], small[3]
