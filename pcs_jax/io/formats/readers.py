"""Which reader a file gets, by its ending or its first lines; or else how to convert it."""

import re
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
from pcs_jax.io.text.body import read_delimited
from pcs_jax.io.text.file import TextFile, decoded, open_bytes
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
        return plink.read_bed(path)
    if suffix == ".pgen":
        return read_pgen(path, notes)
    if inner_suffix in (".vcf", ".bcf"):
        return vcf.read(path, notes, limits)
    if inner_suffix == ".mtx":
        return read_matrix_market(path)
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
    if matrix := find_matrix_market(path):
        return read_matrix_market(matrix)
    store = arrays.open_zarr(path)
    if member is None and is_anndata(store):
        return from_group(store, path.name)
    return arrays.read_zarr(store, path, member)


def _read_text(file: TextFile, notes: Notes, limits: ReadLimits) -> Table:
    """Text says what it is in its first lines, whatever the file is called."""
    if file.preview and file.preview[0].startswith("##fileformat=VCF"):
        return vcf.read(file.path, notes, limits)
    for read in exports.read_export, read_geo, read_gct:
        if (table := read(file)) is not None:
            return table
    return read_delimited(file, notes)


_HEAD_BYTES = 4096


class Format(NamedTuple):
    name: str
    endings: tuple[str, ...]  # that nothing else has
    start: bytes | None  # a pattern that its bytes match, whatever it is called
    remedy: str


_FORMATS = (
    Format(
        "BGEN",
        (".bgen",),
        rb"(?s).{3}\0.{3}\0.{8}bgen",
        "Convert it: plink2 --bgen {path} ref-first --sample FILE.sample --make-pgen",
    ),
    Format(
        "HapMap",
        (".hmp",),
        rb'(?i)"?rs[#.]?"?[\s,;]+"?alleles"?[\s,;]+"?chrom',
        "Convert it to VCF with TASSEL: run_pipeline.pl -h {path} -export geno -exportType VCF",
    ),
    Format(
        "SomaScan ADAT",
        (".adat",),
        rb"(!Checksum.*\s+)?\^HEADER",
        "Convert it in R: write.csv(SomaDataIO::read_adat('{path}'), 'soma.csv')",
    ),
    Format(
        "GenePattern CLS",
        (),
        rb"\d+[ \t]+\d+[ \t]+1\s+#|#numeric\s+#",
        "Save its labels, which are on its last line, as a column beside the samples' ids.",
    ),
    Format(
        "R data (RDS or RData)",
        (".rds", ".rda", ".rdata"),
        rb"(RDX\d\n)?X\n\0\0\0[\2\3]",
        "Convert it in R: write.csv(readRDS('{path}'), 'table.csv'), or with load() for RData.",
    ),
    Format(
        "MATLAB", (), rb"MATLAB \d\.\d MAT-file", "Save its matrix with writematrix, as a .csv."
    ),
    Format(
        "SPSS, Stata or SAS",
        (".sav", ".dta", ".sas7bdat"),
        None,
        "Read it with pandas (read_spss, read_stata or read_sas), and save it with to_csv.",
    ),
    Format("GDS", (".gds",), None, "Convert it to VCF in R, with SeqArray::seqGDS2VCF."),
    Format("Loom", (".loom",), None, "Convert it to .h5ad, with anndata.io.read_loom."),
    Format("BIOM", (".biom",), None, "Convert it: biom convert -i {path} -o table.tsv --to-tsv"),
)


def refuse_foreign(path: Path) -> None:
    with open_bytes(path) as file:
        head = file.read(_HEAD_BYTES).removeprefix(b"\xef\xbb\xbf")
    for name, endings, start, remedy in _FORMATS:
        if ending(path) in endings or (start and re.match(start, head)):
            advice = remedy.format(path=path)
            raise InputError(f"{path.name} is in the {name} format, which is not read. {advice}")
