"""The kernels on a GPU: `measure` runs them on one, and `gpu_counts` only compiles them for one."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from benchmarks.common import main
from benchmarks.gpu_compiler import A100, H100, embedded, engine, fused
from benchmarks.gpu_node import measure
from benchmarks.hlo import Cost
from pcs_jax.throughput.studies import needed_operations


def gpu_counts(s: SimpleNamespace) -> pd.DataFrame:
    """The least possible reads X twice, and does only the arithmetic that symmetry leaves."""
    rows = []
    for kind, q, delta, dtype, covariates in s.cases:
        options = {"covariates": covariates} if covariates else {}
        compile_for = {"engine": engine, "scores": embedded, "scores, cuda": fused}[kind]
        name = (
            kind
            + f", {dtype}" * (dtype != "float32")
            + f", {covariates} covariates" * bool(options)
        )
        least = Cost(bytes=2 * s.n * s.p * np.dtype(dtype).itemsize)
        row = {"program": name, "q, delta": f"{q}, {delta}"}
        for gpu in A100, H100:
            cost, temporary, _ = compile_for(gpu, s.n, s.p, q, delta, dtype, **options)
            seconds = gpu.roofline(cost, (4 * s.n + 2 * q) * s.n * s.p)
            best = gpu.roofline(least, needed_operations(s.n, s.p, q))
            moved = f"{cost.bytes / 1e9:.1f} ({least.bytes / 1e9:.1f})"
            row[f"{gpu.name}: launches, GB, temporary MB"] = (
                f"{cost.launches}, {moved}, {temporary / 1e6:,.0f}"
            )
            # The estimate is of float32 arithmetic, which the fused kernels do not use.
            estimate = "" if compile_for is fused else f"{1e3 * seconds:.1f} ({1e3 * best:.1f})"
            row[f"{gpu.name}: ms"] = estimate
        rows.append(row)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    main("gpu.toml", gpu_counts, measure)
