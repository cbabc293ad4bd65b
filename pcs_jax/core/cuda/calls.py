"""Each kernel as a JAX function, with its operands laid out as it reads them.

They have no derivatives, and need 64-bit types on.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from pcs_jax.core.cuda.driver import TARGET
from pcs_jax.core.cuda.kernel import LIFT, Kernel
from pcs_jax.core.records import Block, BlockGram, Counts, RowScores


def gram(kernel: Kernel, block: Block) -> BlockGram:
    """The sum of gamma z z', in float64."""
    (n, p), blocks = block.x.shape, kernel.sample_blocks
    roots, largest = jnp.zeros(0, "float32"), jnp.ones((), "float32")
    if block.gamma is not None:  # with the largest at 1, float16 cannot overflow
        largest = _largest(block.gamma)
        roots = jnp.sqrt(block.gamma / largest).astype("float32")
    shape = kernel.crews(p), blocks, kernel.runs * kernel.span, 16, 16
    results = ShapeDtypeStruct(shape, np.float64), _counts_like(kernel, p)
    parts, counts = _launch(kernel, block, [roots], results, block.gamma is not None)
    summed = parts.sum(0) * largest / LIFT**2

    # A row of blocks holds half of them, from the diagonal on. The others are their transposes.
    i, j = jnp.indices((n, n), "int32")
    is_held = (j // 16 - i // 16) % blocks <= blocks // 2
    i, j = jnp.where(is_held, i, j), jnp.where(is_held, j, i)
    return BlockGram(summed[i // 16, (j // 16 - i // 16) % blocks, i % 16, j % 16], _total(counts))


def score(kernel: Kernel, block: Block, factor: Array | None, targets: Array) -> RowScores:
    """The second pass against one set of (q, n) targets."""
    p, factor = block.x.shape[1], targets[:0] if factor is None else factor
    rows = jnp.concatenate([_in_whole_blocks(factor), _in_whole_blocks(targets)])
    each = ShapeDtypeStruct((p,), np.float32)
    sizes = math.ceil(len(factor) / 16), len(rows) // 16
    results = each, each, _counts_like(kernel, p)
    rho, norm, counts = _launch(kernel, block, list(_as_fragments(rows)), results, *sizes)
    return RowScores(rho, norm, rho.max(keepdims=True), _total(counts))


def score_sets(
    kernel: Kernel, block: Block, norm: Array, targets: Array, *, keeps_scores: bool
) -> Array:
    """Score against (sets, q, n) targets, given each variable's `norm`.

    It gives each set's largest score, or if it `keeps_scores`, all of them as (sets, p).
    """
    (sets, q, _), p = targets.shape, block.x.shape[1]
    by_response = _in_whole_blocks(targets.swapaxes(0, 1))  # (q, sets, n), padded
    _, padded_sets, padded_n = by_response.shape
    rows = by_response.reshape(q, -1, 16, padded_n).swapaxes(0, 1).reshape(-1, padded_n)
    matrix, unit = _as_fragments(rows)
    scales = jnp.where(norm == 0, 0, unit / norm)
    shape = (padded_sets, p) if keeps_scores else (kernel.crews(p), padded_sets)
    sizes = padded_sets // 16, q, keeps_scores
    [out] = _launch(kernel, block, [matrix, scales], (ShapeDtypeStruct(shape, np.float32),), *sizes)
    return (out if keeps_scores else out.max(0))[:sets]


def _launch(
    kernel: Kernel,
    block: Block,
    operands: list[Array],
    results: tuple[ShapeDtypeStruct, ...],
    *sizes: int,
) -> list[Array]:
    """Call a kernel with X, the covariates, the `operands`, the `results`, and then the sizes."""
    n, p = block.x.shape
    covariates = jnp.zeros((0, n)) if block.covariates is None else block.covariates.T
    covariates = jnp.pad(covariates.astype("float32"), ((0, 0), (0, kernel.padded_samples - n)))
    operands = [block.x, covariates, *operands]
    found = jax.ffi.ffi_call(TARGET, results, vmap_method="sequential")(
        *operands,
        key=kernel.key,
        blocks=np.int64(kernel.crews(p) * kernel.crew),
        threads=np.int64(kernel.threads),
        shared_bytes=np.int64(kernel.shared_bytes),
        sizes=np.array([p, len(covariates), *sizes], np.int64),
    )
    # Under `shard_map`, results must vary over the devices as the operands do. XLA drops this sum.
    zero = sum(jnp.zeros_like(operand, "int32", shape=()) for operand in operands)
    return [result + jnp.astype(zero, result.dtype) for result in found]


def _counts_like(kernel: Kernel, p: int) -> ShapeDtypeStruct:
    return ShapeDtypeStruct((kernel.crews(p), len(Counts._fields), kernel.width), np.int32)


def _total(counts: Array) -> Counts:
    return Counts(*counts.sum((0, 2), dtype="int64"))


def _largest(values: Array) -> Array:
    """The largest finite magnitude, or 1 if there is none above 0."""
    largest = jnp.where(jnp.isfinite(values), jnp.abs(values), 0).max()
    return jnp.where(largest == 0, 1, largest)


def _in_whole_blocks(rows: Array) -> Array:
    """Pad the last two axes with zeros to multiples of 16."""
    padding = [(0, 0)] * (rows.ndim - 2) + [(0, -length % 16) for length in rows.shape[-2:]]
    return jnp.pad(rows.astype("float32"), padding)


def _as_fragments(rows: Array) -> tuple[Array, Array]:
    """Split a matrix into two float16 parts, in the order that `matrix_block` reads.

    It is scaled to suit float16, so the second result is what a product of 1 then stands for.
    """
    largest = _largest(rows)
    rows = rows / largest * LIFT
    high = jax.lax.reduce_precision(rows, 8, 10)  # XLA would skip a cast to float16 and back
    parts = jnp.stack([high, rows - high]).astype("float16")
    # Rows are (block, half, lane // 4), and samples are (block, half, lane % 4, pair).
    parts = parts.reshape(2, -1, 2, 8, rows.shape[1] // 16, 2, 4, 2)
    return parts.transpose(1, 4, 0, 3, 6, 5, 2, 7), largest / LIFT**2
