"""AnnData, whose `obs` is the sample sheet, and Matrix Market as 10x Genomics writes it."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from pcs_jax.errors import InputError, import_for
from pcs_jax.io.memory import from_frame, from_object, from_store
from pcs_jax.io.table import Table
from pcs_jax.io.text.file import open_bytes
from pcs_jax.lazy import pd
from pcs_jax.threads import ignoring


def is_anndata(store: Any) -> bool:
    return hasattr(store, "keys") and all(name in store for name in ("obs", "var"))


def read_h5ad(path: Path) -> Table:
    file = import_for("Reading .h5ad files", "h5py").File(path, "r")
    if not is_anndata(file):
        raise InputError(f"{path} is not an AnnData file: it lacks obs or var.")
    return from_group(file, path.name)


def from_group(group: Any, name: str) -> Table:
    anndata, io = (import_for("Reading AnnData", name) for name in ("anndata", "anndata.io"))
    with ignoring(anndata.OldFormatWarning):  # that layout is handled
        try:
            x = group.get("X")
            if x is not None and x.attrs.get("encoding-type") == "null":
                x = None
            elif x is not None and not hasattr(x, "dtype"):
                x = io.sparse_dataset(x)
            obs, var = (_frame(group, key, io) for key in ("obs", "var"))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{name} is not valid AnnData ({error}). Save it again.") from error
    return _table(x, obs, var.index, name)


def from_anndata(data: Any, name: str) -> Table:
    return _table(data.X, data.obs, data.var_names, name)


def _table(x: Any, obs: pd.DataFrame, variables: pd.Index, name: str) -> Table:
    if x is None:
        raise InputError(f"{name} has no matrix X. Copy the layer that you want into X.")
    if not hasattr(x, "to_memory"):
        table = from_object(x, name)
    elif x.format == "csc":
        table = from_store(x, name)
    else:  # a run of columns is scattered over all of a CSR file
        table = from_object(x.to_memory(), name)
    sheet = from_frame(obs, f"{name} (obs)") if obs.shape[1] else None
    return replace(table, rows=obs.index, columns=variables, orientation="fixed", sheet=sheet)


def _frame(group: Any, key: str, io: ModuleType) -> pd.DataFrame:
    if not hasattr(group[key], "dtype"):
        return io.read_elem(group[key])
    # Before anndata 0.7, a frame was an array of records, and its categories were kept in `uns`.
    frame = pd.DataFrame(group[key][()]).map(_decoded)
    for column in frame:
        if (categories := group.get(f"uns/{column}_categories")) is not None:
            labels = [_decoded(label) for label in categories[()].reshape(-1)]
            frame[column] = pd.Categorical.from_codes(frame[column], labels)
    return frame.set_index(frame.columns[0]).rename_axis(None)


def _decoded(cell: object) -> object:
    return cell.decode() if isinstance(cell, bytes) else cell


def find_matrix_market(folder: Path) -> Path | None:
    matrices = sorted([*folder.glob("*.mtx"), *folder.glob("*.mtx.gz")])
    if len(matrices) > 1:
        raise InputError(f"{folder} holds {len(matrices)} .mtx files. Give the path of one.")
    return matrices[0] if matrices else None


def read_matrix_market(path: Path) -> Table:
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
    """Read the first field of the companion file with the matrix's prefix, such as `GSM1_`."""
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
