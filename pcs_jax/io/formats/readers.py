"""Which reader a file gets, by its ending or its first lines; or else how to convert it."""

import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from pcs_jax.errors import InputError
from pcs_jax.io.formats import arrays, exports, kinship, plink, spreadsheets, vcf
from pcs_jax.io.formats.expression import read_gct, read_geo
from pcs_jax.io.formats.opening import ReadLimits
from pcs_jax.io.formats.plink import read_pgen
from pcs_jax.io.formats.single_cell import (
    find_matrix_market,
    from_group,
    is_anndata,
    read_h5ad,
    read_matrix_market,
)
from pcs_jax.io.paths import WORKBOOKS, ending
from pcs_jax.io.table import Table
from pcs_jax.io.text.delimited import read_delimited
from pcs_jax.io.text.file import TextFile, open_text
from pcs_jax.notes import Notes

DAMAGE = (OSError, pa.ArrowException, EOFError, zlib.error, zipfile.BadZipFile)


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
        return read_h5ad(path)
    if suffix in (".parquet", ".pq"):
        return spreadsheets.read_parquet(path, notes)
    if suffix in WORKBOOKS:
        return spreadsheets.read_workbook(path, member, notes)
    if suffix == ".bed" and plink.is_plink(path):
        return plink.read_bed(path, notes)
    if suffix == ".pgen":
        return read_pgen(path, notes)
    if inner_suffix in (".vcf", ".bcf"):
        return vcf.read(path, notes, limits)
    if inner_suffix == ".mtx":
        return read_matrix_market(path)
    if inner_suffix == ".012":
        return exports.read_012(open_text(path, notes))
    _refuse_foreign(path)
    return _read_text(open_text(path, notes), notes, limits)


def read_kinship(path: Path, notes: Notes) -> Table | None:
    """Read a kinship in a format of its own, or return None for an ordinary table or array."""
    if (table := kinship.read_plink_matrix(path)) is not None:
        return table
    if path.suffix.lower() in (".txt", ".gz") and path.is_file():
        return kinship.read_bare_matrix(open_text(path, notes))
    return None


def _read_folder(path: Path, member: str | None) -> Table:
    if matrix := find_matrix_market(path):
        return read_matrix_market(matrix)
    store = arrays.open_zarr(path)
    if member is None and is_anndata(store):
        return from_group(store, path.name)
    return arrays.read_zarr(store, path, member)


def _read_text(file: TextFile, notes: Notes, limits: ReadLimits) -> Table:
    """Read a text file in the format that its first lines show, whatever the file is called."""
    if file.preview and file.preview[0].startswith("##fileformat=VCF"):
        return vcf.read(file.path, notes, limits)
    for read in exports.read_export, read_geo, read_gct:
        if (table := read(file)) is not None:
            return table
    return read_delimited(file, notes)


class ForeignFormat(NamedTuple):
    """A format that is not read, and how to convert it."""

    name: str
    endings: tuple[str, ...]  # that nothing else has
    remedy: str


_FOREIGN_FORMATS = (
    ForeignFormat(
        "BGEN",
        (".bgen",),
        "Convert it: plink2 --bgen {path} ref-first --sample FILE.sample --make-pgen",
    ),
    ForeignFormat(
        "HapMap",
        (".hmp", ".hmp.txt"),
        "Convert it to VCF with TASSEL: run_pipeline.pl -h {path} -export geno -exportType VCF",
    ),
    ForeignFormat(
        "SomaScan ADAT",
        (".adat",),
        "Convert it in R: write.csv(SomaDataIO::read_adat('{path}'), 'soma.csv')",
    ),
    ForeignFormat(
        "GenePattern CLS",
        (".cls",),
        "Save its labels, which are on its last line, as a column beside the samples' ids.",
    ),
    ForeignFormat(
        "R data (RDS or RData)",
        (".rds", ".rda", ".rdata"),
        "Convert it in R: write.csv(readRDS('{path}'), 'table.csv'), or with load() for RData.",
    ),
    ForeignFormat(
        "SPSS, Stata or SAS",
        (".sav", ".dta", ".sas7bdat"),
        "Read it with pandas (read_spss, read_stata or read_sas), and save it with to_csv.",
    ),
    ForeignFormat("GDS", (".gds",), "Convert it to VCF in R, with SeqArray::seqGDS2VCF."),
    ForeignFormat("Loom", (".loom",), "Convert it to .h5ad, with anndata.io.read_loom."),
    ForeignFormat("BIOM", (".biom",), "Convert it: biom convert -i {path} -o table.tsv --to-tsv"),
)


def _refuse_foreign(path: Path) -> None:
    for name, endings, remedy in _FOREIGN_FORMATS:
        if path.name.lower().removesuffix(".gz").endswith(endings):
            advice = remedy.format(path=path)
            raise InputError(f"{path.name} is in the {name} format, which is not read. {advice}")
