"""Matrix Market, alone or with the barcodes and features that 10x Genomics writes beside it."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcs_jax.data.memory import from_object
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError
from pcs_jax.formats.text.compression import open_bytes
from pcs_jax.lazy import pd
from pcs_jax.threads import ignoring


def find_in(folder: Path) -> Path | None:
    matrices = sorted([*folder.glob("*.mtx"), *folder.glob("*.mtx.gz")])
    if len(matrices) > 1:
        raise InputError(f"{folder} holds {len(matrices)} .mtx files. Give the path of one.")
    return matrices[0] if matrices else None


def read(path: Path) -> Table:
    from scipy.io import mmread

    try:
        with ignoring(DeprecationWarning):
            matrix = mmread(path)  # either of SciPy's two sparse types will do
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is truncated, or is not a Matrix Market file ({error}). Copy it again."
        ) from error
    stored = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if stored.dtype.kind in "if" and np.array_equal(stored, stored.astype(np.float32)):
        matrix = matrix.astype(np.float32)
    barcodes, features = _labels(path, "barcodes"), _labels(path, "features", "genes")
    if barcodes is None and features is None:
        return from_object(matrix, path.name)
    _check_count(path, "features", features, matrix.shape[0])
    _check_count(path, "barcodes", barcodes, matrix.shape[1])
    table = from_object(matrix.T, path.name)
    return replace(table, rows=barcodes, columns=features, orientation="fixed")


def _check_count(path: Path, kind: str, labels: pd.Index | None, size: int) -> None:
    if labels is not None and len(labels) != size:
        raise InputError(
            f"{path.name} has {size:,} {kind}, but the file beside it lists {len(labels):,}. "
            "It must be features by barcodes, and those files must have no header."
        )


def _labels(path: Path, *kinds: str) -> pd.Index | None:
    """The first field of the companion that shares the matrix's prefix, such as `GSM1_`."""
    prefix = re.sub(r"(matrix)?\.mtx(\.gz)?$", "", path.name, flags=re.IGNORECASE)
    names = [
        f"{start}{kind}.tsv{end}"
        for start in (prefix, f"{prefix}_", f"{prefix}.", "")
        for kind in kinds
        for end in ("", ".gz")
    ]
    for name in names:
        if path.with_name(name).exists():
            with open_bytes(path.with_name(name)) as file:
                lines = file.read().decode("utf-8-sig", "replace").splitlines()
            return pd.Index([line.split("\t")[0].strip() for line in lines if line.strip()])
    return None
