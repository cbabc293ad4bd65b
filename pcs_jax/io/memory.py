"""Tables from what is already in Python: arrays, sparse matrices, frames and array stores."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from pcs_jax.core.source import Source, is_sparse
from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.cells import Parsed, Words, parse_cells, word_list
from pcs_jax.io.foreign import localised
from pcs_jax.io.table import Table
from pcs_jax.lazy import pd

_MOST_CODED_CLASSES = 10


def from_object(value: Any, name: str) -> Table:
    if isinstance(value, Table):
        return value
    if isinstance(value, np.ndarray):
        return _from_array_like(value, name)
    value = localised(value)
    if isinstance(value, pd.Series):
        return from_frame(value.to_frame(), name)
    if isinstance(value, pd.DataFrame):
        return from_frame(value, name)
    if isinstance(value, dict):
        table = from_frame(pd.DataFrame(value), name)
        has_index = any(isinstance(column, pd.Series) for column in value.values())
        return table if has_index else replace(table, rows=None)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _unlabelled(pd.DataFrame({0: value}), name)
    if hasattr(value, "to_pandas"):  # Arrow, Polars
        frame = pd.DataFrame(value.to_pandas())
        table = from_frame(frame, name)
        return table if any(frame.index.names) else replace(table, rows=None)
    if is_sparse(value):
        return from_store(value.reshape(value.shape[0], -1).tocsc(), name)
    is_dask = hasattr(value, "compute")
    if hasattr(value, "chunks") and len(value.shape) == 2 and not is_dask:  # Zarr, HDF5
        return from_store(value, name)
    if not is_dask and _is_read_by_slicing(value):
        return from_store(Sliced(value, name), name)
    return _from_array_like(value, name)


def _is_read_by_slicing(value: Any) -> bool:
    """Whether to read an object by slices. One that shares its memory, or holds text, is not."""
    if any(hasattr(value, way) for way in ("__array_interface__", "__dlpack__")):
        return False
    try:
        is_real = np.can_cast(np.dtype(value.dtype), np.longdouble, "same_kind")
        if len(value.shape) != 2 or not is_real:
            return False
        return not hasattr(value, "__array__") or np.ndim(value[:, 0:1]) == 2
    except (AttributeError, TypeError, IndexError, NotImplementedError):
        return False


class Sliced:
    """Wraps a user's own store, which need not be safe for threads and may reuse its buffer."""

    def __init__(self, store: Any, name: str) -> None:
        self._store, self._name, self._lock = store, name, threading.Lock()
        self.shape, self.dtype = tuple(map(int, store.shape)), np.dtype(store.dtype)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        with self._lock:
            part = self._store[index]
            part = np.array(part.toarray() if is_sparse(part) else part, subok=True)
        shape = tuple(len(range(size)[cut]) for size, cut in zip(self.shape, index, strict=True))
        if part.shape != shape or not np.can_cast(part.dtype, self.dtype, "same_kind"):
            raise InputError(
                f"A slice of {self._name} came back as {part.dtype} {part.shape}, and not "
                f"{self.dtype} {shape}. Make its shape, dtype and slicing agree."
            )
        if not np.ma.is_masked(part):
            return np.asarray(part, self.dtype)
        if self.dtype.kind != "f":
            raise InputError(f"{self._name} has masked {self.dtype} values. Give it a float dtype.")
        return np.ma.filled(part.astype(self.dtype), np.nan)


def _from_array_like(value: object, name: str) -> Table:
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular table: {error}") from error
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"{name} cannot be read as an array ({error}). Convert it to NumPy, SciPy or pandas."
        ) from error
    if type(array) is not np.ndarray and isinstance(array, np.ma.MaskedArray):  # np.ma loads late
        array = np.ma.filled(array.astype(object if array.dtype.kind in "OSU" else float), np.nan)
    if not isinstance(array, np.memmap):
        array = np.asarray(array)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim == 2 and array.dtype.kind in "OSUT":
        # NumPy turns the NaN in a list of labels into the text "nan", which reads as missing.
        frame = pd.DataFrame(array.astype(str) if array.dtype.kind == "S" else array)
        return _unlabelled(frame.infer_objects(), name)
    return from_store(array, name)


def _unlabelled(frame: pd.DataFrame, name: str) -> Table:
    return replace(from_frame(frame, name), rows=None, columns=None)


def from_store(store: Any, name: str) -> Table:
    if len(store.shape) != 2 or 0 in store.shape:
        raise InputError(
            f"{name} has shape {tuple(store.shape)}. It must be a table of samples by variables, "
            "with at least one of each."
        )
    if not np.can_cast(store.dtype, np.longdouble, "same_kind") or store.dtype.kind in "mM":
        raise InputError(f"{name} holds {store.dtype} values. Convert it to real numbers.")
    return Table(name, Source(store))


def from_frame(frame: pd.DataFrame, name: str) -> Table:
    dtypes = set(frame.dtypes)
    words = []
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        values = frame.to_numpy(np.result_type(*dtypes) if dtypes else None)
    else:
        real = np.array([_is_real(dtype) for dtype in frame.dtypes])
        values = np.empty(frame.shape, order="F")
        values[:, real] = frame.iloc[:, real].to_numpy(np.float64, na_value=np.nan)
        for j in np.flatnonzero(~real):
            values[:, j], at, text = _parse_column(frame.iloc[:, j])
            words.append(Words(at, int(j), text))
    return replace(
        from_store(values, name),
        rows=flat_index(frame.index),
        columns=flat_index(frame.columns),
        words=word_list(words),
        texts=_id_texts(frame) if any(dtype.kind != "f" for dtype in dtypes) else {},
    )


def _id_texts(frame: pd.DataFrame) -> dict[int, pd.Index]:
    """Keep the text of columns that are headed as ids, since float64 might lose their digits."""
    columns = {j: frame.iloc[:, j] for j in headers.id_columns(flat_index(frame.columns))}
    return {
        j: pd.Index(column.astype(object).map(str).where(column.notna(), ""), object).rename(None)
        for j, column in columns.items()
        if column.dtype.kind != "f"
    }


def flat_index(index: pd.Index) -> pd.Index:
    if index.nlevels == 1:
        return index
    if [headers.key(name) for name in index.names] == ["fid", "iid"]:
        return pd.Index([f"{family}_{member}" for family, member in index], name="FID and IID")
    return pd.Index([":".join(map(str, parts)) for parts in index])


def _is_real(dtype: np.dtype | pd.api.extensions.ExtensionDtype) -> bool:
    return pd.api.types.is_numeric_dtype(dtype) and not pd.api.types.is_complex_dtype(dtype)


def _parse_column(column: pd.Series) -> Parsed:
    """Convert a frame's column. Categoricals are labels, as are strings of a few whole numbers."""
    if pd.api.types.is_complex_dtype(column.dtype):
        raise InputError(f"Column {column.name!r} holds complex values. Use real numbers.")
    present = column.notna().to_numpy()
    text = np.where(present, column.astype(object).map(str).to_numpy(object), None)
    parsed = parse_cells(text)
    if isinstance(column.dtype, pd.CategoricalDtype):
        at = np.flatnonzero(present)
    elif _spells_class_numbers(column, parsed):
        at = np.flatnonzero(~np.isnan(parsed.values))
    else:
        return parsed
    return Parsed(np.full(len(column), np.nan), at, text[at])


def _spells_class_numbers(column: pd.Series, parsed: Parsed) -> bool:
    if pd.api.types.infer_dtype(column) != "string" or len(parsed.words):
        return False
    codes = np.unique(parsed.values[~np.isnan(parsed.values)])
    are_few = len(codes) <= min(_MOST_CODED_CLASSES, len(column) // 2)
    return are_few and bool((codes == codes.round()).all())
