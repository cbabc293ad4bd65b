"""PLINK 1 genotypes: a .bed file, streamed as int8, with its .bim and .fam."""

from pathlib import Path

import numpy as np
import pandas as pd

from pcs_jax.data.memory import from_frame
from pcs_jax.data.source import Source
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError, import_extra

_MAGIC = b"\x6c\x1b"
_NO_CALL = -127


class BedFile:
    """Slices of the matrix of counts of each variant's first allele."""

    dtype = np.dtype(np.int8)

    def __init__(self, path: Path, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.bed = import_extra("bed_reader", "PLINK files").open_bed(path, *shape, num_threads=1)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        try:
            return self.bed.read(index, dtype="int8")
        except ValueError as error:
            raise OSError(error) from error


def is_plink(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == _MAGIC


def read(path: Path) -> Table:
    fam, bim = _companion(path, ".fam"), _companion(path, ".bim")
    expected = 3 + len(bim) * -(-len(fam) // 4)
    if path.stat().st_size != expected:
        raise InputError(
            f"{path} has {path.stat().st_size:,} bytes, but {len(fam):,} samples and {len(bim):,} "
            f"variants need {expected:,}. It is truncated, or its .fam or .bim is the wrong one."
        )
    ids = pd.Index(fam[1] if fam[1].is_unique else fam[0] + "_" + fam[1])
    loci = pd.DataFrame({"chromosome": bim[0], "position": pd.to_numeric(bim[3], errors="coerce")})
    source = Source(BedFile(path, (len(fam), len(bim))), gap_code=_NO_CALL)
    sheet = from_frame(_sheet(fam).set_axis(ids), path.with_suffix(".fam").name)
    return Table(path.name, source, ids, pd.Index(bim[1]), "fixed", sheet=sheet, loci=loci)


def _companion(path: Path, suffix: str) -> pd.DataFrame:
    file = path.with_suffix(suffix)
    if not file.exists():
        raise InputError(f"{path} needs {file.name} in the same folder.")
    try:
        frame = pd.read_csv(file, sep=r"\s+", header=None, dtype=str, keep_default_na=False)
    except ValueError as error:
        raise InputError(f"{file} is not a PLINK {suffix} file: {error}") from error
    if frame.shape[1] < 6 or (frame[5] == "").any():
        raise InputError(f"{file} must have at least 6 fields on every line.")
    return frame


def _sheet(fam: pd.DataFrame) -> pd.DataFrame:
    """Family, sex and phenotypes, with PLINK's codes for unknown turned into gaps."""
    sheet = {"family": fam[0].astype("category"), "sex": fam[4].where(fam[4].isin(["1", "2"]))}
    for i, column in enumerate(fam.columns[5:], 1):
        numbers = pd.to_numeric(fam[column], errors="coerce")
        case_control = set(numbers.dropna()) - {0, -9} == {1, 2}
        unknown = numbers.isin([0, -9] if case_control else [-9])
        sheet["phenotype" + f"{i}" * (i > 1)] = fam[column].mask(unknown)
    return pd.DataFrame(sheet)
