"""Bare matrices on disk: NumPy, Zarr and HDF5."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pcs_jax.errors import InputError, import_extra
from pcs_jax.io.memory import from_object, from_store
from pcs_jax.io.table import Table
from pcs_jax.notes import examples


class NpyFile:
    """Slices of a two-dimensional .npy file.

    Plain reads keep the resident size flat, and turn a file that shrinks into an error, where a
    memory map would kill the process.
    """

    def __init__(self, path: Path, layout: np.memmap) -> None:
        self.path, self.offset = path, layout.offset
        self.shape, self.dtype, self.strides = layout.shape, layout.dtype, layout.strides

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        rows, columns = (range(size)[part] for size, part in zip(self.shape, index, strict=True))
        if self.strides[0] < self.strides[1]:  # the file's lines are the columns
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
    try:
        layout = np.lib.format.open_memmap(path, "r")
    except ValueError as error:
        raise InputError(
            f"{path} is truncated, or is not a .npy file of numbers or strings ({error}). "
            "Save it again with numpy.save, and not as an object array."
        ) from error
    if layout.ndim != 2 or layout.dtype.kind in "SU" or 1 in layout.shape:
        return from_object(np.array(layout), path.name)
    return from_store(NpyFile(path, layout), path.name)


def read_npz(path: Path, member: str | None) -> Table:
    try:
        with np.load(path) as archive:
            if "format" not in archive:
                return from_object(archive[_member(path, member, archive.files)], path.name)
        from scipy import sparse

        return from_object(sparse.load_npz(path), path.name)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not an archive of plain arrays. Save it again.") from error


def open_zarr(path: Path) -> Any:
    if not {"zarr.json", ".zarray", ".zgroup"} & set(os.listdir(path)):
        raise InputError(f"{path} is a folder, and not a Zarr store. Give the path of a file.")
    return import_extra("zarr", "Zarr").open(path, mode="r")


def read_zarr(store: Any, path: Path, member: str | None) -> Table:
    zarr = import_extra("zarr", "Zarr")
    if isinstance(store, zarr.Group):
        names = [name for name, node in store.members(None) if isinstance(node, zarr.Array)]
        store = store[_member(path, member, names)]
    return _stored(store, path)


def read_hdf5(path: Path, member: str | None) -> Table:
    h5py = import_extra("h5py", "HDF5")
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
