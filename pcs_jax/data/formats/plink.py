"""PLINK 1 genotypes: a .bed file, streamed as int8, with its .bim and .fam."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from pcs_jax.data.cells import parse_cells
from pcs_jax.data.memory import from_frame
from pcs_jax.data.source import Source
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError

_MAGIC = b"\x6c\x1b"
_HEADER_BYTES = 3  # the last says whether a line is a variant (1) or a sample (0)
_NO_CALL = -127
# A byte packs four calls, lowest bits first. This holds the four int8 counts of each as one word.
_CODES = np.arange(256)[:, None] >> np.array([0, 2, 4, 6]) & 3
_COUNTS = np.array([2, _NO_CALL, 1, 0], np.int8)[_CODES].view(np.uint32).ravel()


@dataclass(frozen=True)
class BedFile:
    """Slices of the file's lines, as counts of each variant's first allele."""

    path: Path
    shape: tuple[int, int]  # lines, and calls in a line
    dtype = np.dtype(np.int8)

    @property
    def line_bytes(self) -> int:
        return math.ceil(self.shape[1] / 4)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        lines, calls = (range(size)[part] for size, part in zip(self.shape, index, strict=True))
        packed = np.empty((len(lines), self.line_bytes), np.uint8)
        with open(self.path, "rb") as file:
            file.seek(_HEADER_BYTES + lines.start * self.line_bytes)
            if file.readinto(packed.data) != packed.nbytes:
                raise OSError(f"{self.path} ends early")
        wanted = packed[:, calls.start // 4 : math.ceil(calls.stop / 4)]
        return _COUNTS[wanted].view(np.int8)[:, calls.start % 4 :][:, : len(calls)]


def is_plink(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == _MAGIC


def read(path: Path) -> Table:
    fam, bim = _companion(path, ".fam").to_pandas(), _companion(path, ".bim")
    fam.columns = range(fam.shape[1])
    with open(path, "rb") as file:
        by_variant = not file.read(_HEADER_BYTES).endswith(b"\0")
    bed = BedFile(path, (len(bim), len(fam)) if by_variant else (len(fam), len(bim)))
    expected = _HEADER_BYTES + bed.shape[0] * bed.line_bytes
    if path.stat().st_size != expected:
        raise InputError(
            f"{path} has {path.stat().st_size:,} bytes, but {len(fam):,} samples and {len(bim):,} "
            f"variants need {expected:,}. It is truncated, or its .fam or .bim is the wrong one."
        )
    ids = pd.Index(fam[1] if fam[1].is_unique else fam[0] + "_" + fam[1])
    names = pd.Index(bim[1].to_pandas(deduplicate_objects=False)).rename(None)
    chromosomes = bim[0].dictionary_encode().to_pandas()
    loci = pd.DataFrame({"chromosome": chromosomes, "position": parse_cells(bim[3])[0]})
    source = Source(bed, transposed=by_variant, gap_code=_NO_CALL)
    sheet = from_frame(_sheet(fam).set_axis(ids), path.with_suffix(".fam").name)
    return Table(path.name, source, ids, names, "fixed", sheet=sheet, loci=loci)


def _companion(path: Path, suffix: str) -> pa.Table:
    """The fields of a .fam or .bim file, as text."""
    file = path.with_suffix(suffix)
    if not file.exists():
        raise InputError(f"{path} needs {file.name} in the same folder.")
    try:
        return _six_tabbed_fields(file)
    except pa.ArrowInvalid:
        pass
    try:
        frame = pd.read_csv(file, sep=r"\s+", header=None, dtype=str, keep_default_na=False)
    except ValueError as error:
        raise InputError(f"{file} is not a PLINK {suffix} file: {error}") from error
    if frame.shape[1] < 6 or (frame[5] == "").any():
        raise InputError(f"{file} must have at least 6 fields on every line.")
    fields = {str(j): pa.array(column.to_numpy(object), pa.string()) for j, column in frame.items()}
    return pa.table(fields)


def _six_tabbed_fields(file: Path) -> pa.Table:
    """A fast way for the form that PLINK itself writes."""
    types = dict.fromkeys("012345", pa.string())
    options = pyarrow.csv.ConvertOptions(
        column_types=types, null_values=[""], strings_can_be_null=True
    )
    text = file.read_bytes()
    table = pyarrow.csv.read_csv(
        pa.BufferReader(text),
        pyarrow.csv.ReadOptions(column_names=list(types)),
        pyarrow.csv.ParseOptions(delimiter="\t"),
        options,
    )
    if b" " in text or any(column.null_count for column in table.columns):
        raise pa.ArrowInvalid
    return table


def _sheet(fam: pd.DataFrame) -> pd.DataFrame:
    """Family, sex and phenotypes, with PLINK's codes for unknown turned into gaps."""
    sheet = {"family": fam[0].astype("category"), "sex": fam[4].where(fam[4].isin(["1", "2"]))}
    for i, column in enumerate(fam.columns[5:], 1):
        numbers = pd.to_numeric(fam[column], errors="coerce")
        case_control = set(numbers.dropna()) - {0, -9} == {1, 2}
        unknown = numbers.isin([0, -9] if case_control else [-9])
        sheet["phenotype" + f"{i}" * (i > 1)] = fam[column].mask(unknown)
    return pd.DataFrame(sheet)
