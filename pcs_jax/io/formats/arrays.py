"""Bare matrices on disk: NumPy, Zarr and HDF5."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from pcs_jax.errors import InputError, import_for
from pcs_jax.io.memory import from_object, from_store
from pcs_jax.io.table import Table
from pcs_jax.phrases import examples


@dataclass(frozen=True)
class NpyFile:
    """A store that reads slices of a two-dimensional .npy file.

    Plain reads keep the resident size flat, and turn a file that shrinks into an error, where a
    memory map would kill the process. A map would also need address space for the whole file.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    is_by_column: bool

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        rows, columns = (range(size)[part] for size, part in zip(self.shape, index, strict=True))
        if self.is_by_column:
            return self._read(columns, rows, self.shape[0]).T
        return self._read(rows, columns, self.shape[1])

    def _read(self, lines: range, within: range, line_length: int) -> np.ndarray:
        out = np.empty((len(lines), len(within)), self.dtype)
        runs = out.reshape(1, -1) if len(within) == line_length else out  # whole lines are one
        with open(self.path, "rb") as file:
            for line, run in enumerate(runs, lines.start):
                file.seek(self.offset + (line * line_length + within.start) * self.dtype.itemsize)
                if file.readinto(run.view(np.uint8).data) != run.nbytes:
                    raise OSError(f"{self.path} ends early")
        return out


def read_npy(path: Path) -> Table:
    with open(path, "rb") as file:
        with _reporting_damage(path, ".npy file", "numpy.save"):
            is_first_version = npy.read_magic(file) == (1, 0)
            read_header = (
                npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
            )
            shape, is_by_column, dtype = read_header(file)
            if dtype.hasobject or min(shape, default=0) < 0:
                raise ValueError(f"it declares {dtype} values of shape {shape}")
            if path.stat().st_size < file.tell() + math.prod(shape) * dtype.itemsize:
                raise ValueError(f"it is too short for the shape {shape}")
        if len(shape) != 2 or dtype.kind in "SU" or 1 in shape:
            return from_object(np.load(path), path.name)
        return from_store(NpyFile(path, file.tell(), shape, dtype, is_by_column), path.name)


def read_npz(path: Path, member: str | None) -> Table:
    with _reporting_damage(path, ".npz archive", "numpy.savez"), np.load(path) as archive:
        if "format" not in archive:
            return from_object(archive[_member(path, member, archive.files)], path.name)
        from scipy import sparse

        return from_object(sparse.load_npz(path), path.name)


@contextmanager
def _reporting_damage(path: Path, kind: str, writer: str) -> Iterator[None]:
    """Turn any failure to read a .npy header into an `InputError`.

    NumPy reads a header as Python's source, and so can raise nearly anything.
    """
    try:
        yield
    except (InputError, MemoryError, OSError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} is truncated or damaged, or is not a {kind} of numbers or strings "
            f"({error!s:.200}). Save it again with {writer}, and not as an object array."
        ) from error


def open_zarr(path: Path) -> Any:
    if not {"zarr.json", ".zarray", ".zgroup"} & set(os.listdir(path)):
        raise InputError(f"{path} is a folder, and not a Zarr store. Give the path of a file.")
    return import_for("Reading Zarr", "zarr").open(path, mode="r")


def read_zarr(store: Any, path: Path, member: str | None) -> Table:
    zarr = import_for("Reading Zarr", "zarr")
    if isinstance(store, zarr.Group):
        names = [name for name, node in store.members(None) if isinstance(node, zarr.Array)]
        store = store[_member(path, member, names)]
    return _stored(store, path)


def read_hdf5(path: Path, member: str | None) -> Table:
    h5py = import_for("Reading HDF5", "h5py")
    file = h5py.File(path, "r")
    every: list[str] = []
    file.visit(every.append)
    names = [name for name in every if hasattr(file[name], "dtype")]
    return _stored(file[_member(path, member, names)], path)


def _stored(array: Any, path: Path) -> Table:
    table = from_object(array if array.dtype.kind in "biuf" else array[...], path.name)
    return replace(table, rows=None)


def _member(path: Path, member: str | None, names: list[str]) -> str:
    if member is None and len(names) == 1:
        return names[0]
    if member is None or member.strip("/") not in names:
        raise InputError(f"{path} holds the arrays {examples(names, 8)}. Name one: {path}:NAME")
    return member.strip("/")
