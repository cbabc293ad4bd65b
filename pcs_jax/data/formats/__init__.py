"""From a path, or an object in memory, to a `Table`."""

import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pyarrow as pa

from pcs_jax.data.formats import arrays, expression, h5ad, plink, spreadsheets, text
from pcs_jax.data.memory import from_object
from pcs_jax.data.notes import Notes
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError

_CONTAINER = re.compile(r"(.+\.(?:h5|hdf5|zarr|npz)):(.+)", re.IGNORECASE)
DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, pa.ArrowException)


def open_table(value: Any, role: str, notes: Notes) -> Table:
    if hasattr(value, "obs_names") and hasattr(value, "X"):
        return h5ad.from_anndata(value, role)
    if not isinstance(value, str | os.PathLike):
        return from_object(value, role)
    inside = _CONTAINER.fullmatch(os.fspath(value))
    path = Path(inside[1] if inside else value).expanduser()
    if not path.exists():
        hint = " To pick a column, use response or covariate." * (role != "X" and not path.suffix)
        raise InputError(f"There is no file {path} (given as {role}). Check the path.{hint}")
    try:
        return _read(path, inside[2] if inside else None, notes)
    except PermissionError as error:
        raise InputError(f"{path} cannot be opened: permission denied.") from error
    except DAMAGE as error:
        raise InputError(
            f"{path} cannot be read ({error}). It may be truncated or damaged: copy it again."
        ) from error


def _read(path: Path, member: str | None, notes: Notes) -> Table:
    suffix = path.suffix.lower()
    if path.is_dir():
        return arrays.read_zarr(path, member)
    if not path.is_file():
        raise InputError(f"{path} is a pipe or device, which can be read only once. Save it first.")
    if suffix == ".npy":
        return arrays.read_npy(path)
    if suffix == ".npz":
        return arrays.read_npz(path, member)
    if suffix in (".h5", ".hdf5"):
        return arrays.read_hdf5(path, member)
    if suffix == ".h5ad":
        return h5ad.read(path)
    if suffix in (".parquet", ".pq"):
        return spreadsheets.read_parquet(path)
    if suffix in (".xlsx", ".xlsm", ".xls", ".ods"):
        return spreadsheets.read_workbook(path, notes)
    if suffix == ".bed" and plink.is_plink(path):
        return plink.read(path)
    return text.decoded(path, notes, lambda file: expression.read_text(file, notes))
