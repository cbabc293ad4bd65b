"""Which reader a file gets, by its ending or by its first lines."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import pyarrow as pa
from zlib_ng import zlib_ng

from pcs_jax.data.notes import Notes
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError
from pcs_jax.formats import arrays, spreadsheets
from pcs_jax.formats.expression import annotated, gct, geo, matrix_market
from pcs_jax.formats.foreign import refuse_foreign
from pcs_jax.formats.genotypes import exports, kinship, pgen, plink, vcf
from pcs_jax.formats.limits import ReadLimits
from pcs_jax.formats.paths import WORKBOOKS, ending
from pcs_jax.formats.text import delimited
from pcs_jax.formats.text.file import TextFile, decoded

_UNPACKING: tuple[Any, ...] = (EOFError, zlib.error, zlib_ng.error, zipfile.BadZipFile)
DAMAGE = (OSError, pa.ArrowException, *_UNPACKING)


def read_file(path: Path, member: str | None, notes: Notes, limits: ReadLimits) -> Table:
    suffix, inner_suffix = path.suffix.lower(), ending(path)
    if path.is_dir():
        return _read_folder(path, member)
    if not path.is_file():
        raise InputError(f"{path} is a pipe or device, which can be read only once. Save it first.")
    if suffix == ".npz":
        return arrays.read_npz(path, member)
    if suffix in (".h5", ".hdf5"):
        return arrays.read_hdf5(path, member)
    if suffix == ".h5ad":
        return annotated.read_h5ad(path)
    if suffix in (".parquet", ".pq"):
        return spreadsheets.read_parquet(path)
    if suffix in WORKBOOKS:
        return spreadsheets.read_workbook(path, member, notes)
    if suffix == ".bed" and plink.is_plink(path):
        return plink.read(path)
    if suffix == ".pgen":
        return pgen.read(path, notes)
    if inner_suffix in (".vcf", ".bcf"):
        return vcf.read(path, notes, limits)
    if inner_suffix == ".mtx":
        return matrix_market.read(path)
    if inner_suffix == ".012":
        return decoded(path, notes, exports.read_012)
    refuse_foreign(path)
    return decoded(path, notes, lambda file: _read_text(file, notes, limits))


def read_kinship(path: Path, notes: Notes) -> Table | None:
    """None if it is an ordinary table or array."""
    if (table := kinship.read_plink_matrix(path)) is not None:
        return table
    if path.suffix.lower() in (".txt", ".gz") and path.is_file():
        return decoded(path, notes, kinship.read_bare_matrix)
    return None


def _read_folder(path: Path, member: str | None) -> Table:
    if matrix := matrix_market.find_in(path):
        return matrix_market.read(matrix)
    store = arrays.open_zarr(path)
    if member is None and annotated.is_anndata(store):
        return annotated.from_group(store, path.name)
    return arrays.read_zarr(store, path, member)


def _read_text(file: TextFile, notes: Notes, limits: ReadLimits) -> Table:
    """Text says what it is in its first lines, whatever the file is called."""
    if file.preview and file.preview[0].startswith("##fileformat=VCF"):
        return vcf.read(file.path, notes, limits)
    for read in exports.read_export, geo.read, gct.read:
        if (table := read(file)) is not None:
            return table
    return delimited.read(file, notes)
