"""How far float32 takes the scores from float64, on every real set."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import pcs_jax as pcs
from benchmarks.common import data_folder, main, real_set
from pcs_jax.core.kernels import passes
from pcs_jax.core.native import library


def in_three_parts(a: jax.Array, b: jax.Array) -> jax.Array:
    """A product as TF32 x 3 rounds it. A CPU accepts that preset, but does not round so."""
    if a.dtype != jnp.float32:
        return jnp.matmul(a, b, precision="highest")

    def split(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        high = jax.lax.reduce_precision(values, exponent_bits=8, mantissa_bits=10)
        return high, jax.lax.reduce_precision(values - high, exponent_bits=8, mantissa_bits=10)

    (a_high, a_low), (b_high, b_low) = split(a), split(b)
    return a_high @ b_low + a_low @ b_high + a_high @ b_high


@contextmanager
def emulated_tensor_cores() -> Iterator[None]:
    with ExitStack() as patches:
        # Nothing else uses this tile, so no program that was traced without the patch is reused.
        # The environment is left alone: changing it while XLA's threads read it can crash them.
        words = ["jax", "tf32x3", "tile=496"]
        patches.enter_context(mock.patch.object(library, "_words", lambda: words))
        patches.enter_context(mock.patch.object(passes, "tensor_dot", in_three_parts))
        yield


def float32_errors(s: SimpleNamespace) -> pd.DataFrame:
    """The largest error in rho. `screen` is made to start in float32, as on a large study."""
    errors = {}
    for path in sorted((data_folder() / "sets").glob("*.npz")):
        stored = real_set(path.stem)
        x, y = stored["X"].astype(np.float32), stored["Y"]
        y = y if y.dtype.kind == "f" else (y == y.flat[0]).astype(float)
        with jax.enable_x64(True):
            exact = np.asarray(pcs.scores(x.astype(float), y).rho)
        found = {"`scores`": pcs.scores(x, y).rho - exact}
        with emulated_tensor_cores():
            found["`scores` with `tf32x3`, emulated"] = pcs.scores(x, y).rho - exact
        with mock.patch("pcs_jax.core.engine.precision.SMALL_WORK", np.inf):
            exact = pcs.screen(x, y).rho
        with mock.patch("pcs_jax.core.engine.precision.SMALL_WORK", 0):
            found["`screen`"] = pcs.screen(x, y).rho - exact
        errors[path.stem] = {call: float(np.abs(error).max()) for call, error in found.items()}
    table = pd.DataFrame(errors).T
    columns = {"median": table.median(), "largest": table.max(), "on": table.idxmax()}
    return pd.DataFrame(columns).rename_axis(f"error in rho, on {len(table)} sets").reset_index()


if __name__ == "__main__":
    main("precision.toml", float32_errors)
