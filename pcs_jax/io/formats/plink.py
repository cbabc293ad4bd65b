"""PLINK's genotypes, streamed: a .bed file as int8, or a .pgen file through pgenlib."""

from __future__ import annotations

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.core.source import Source
from pcs_jax.errors import InputError, import_for
from pcs_jax.io.cells import parse_cells
from pcs_jax.io.formats.genotypes import NO_CALL, Samples, Variants, genotype_table
from pcs_jax.io.loci import chromosome_key
from pcs_jax.io.table import Table
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import count

_MAGIC = b"\x6c\x1b"
_HEADER_BYTES = 3  # the last says whether a line is a variant (1) or a sample (0)
_COUNT_OF_CODE = np.array([2, NO_CALL, 1, 0], np.int8)
_NO_CALLS = 0b01010101  # four of them, packed


class Blanked(NamedTuple):
    """The calls that are missing whatever a file says: those of some lines, at some places."""

    lines: np.ndarray  # masks
    places: np.ndarray


@dataclass(frozen=True, eq=False)
class PackedLines:
    """A store that reads slices of a .bed file's lines, still packed."""

    path: Path
    shape: tuple[int, int]  # lines, and bytes in a line
    blanked: Blanked | None
    dtype = np.dtype(np.uint8)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        lines = range(self.shape[0])[index[0]]
        packed = np.empty((len(lines), self.shape[1]), np.uint8)
        with open(self.path, "rb") as file:
            file.seek(_HEADER_BYTES + lines.start * self.shape[1])
            if file.readinto(packed.data) != packed.nbytes:
                raise OSError(f"{self.path} ends early")
        if self.blanked is not None:
            bits = np.packbits(self.blanked.places.repeat(2), bitorder="little")
            some = self.blanked.lines[index[0]]
            packed[some] = packed[some] & ~bits | bits & _NO_CALLS
        return packed[:, index[1]]


@dataclass(frozen=True, eq=False)
class BedFile:
    """A store that reads slices of a .bed file as counts of each variant's first allele."""

    path: Path
    shape: tuple[int, int]  # lines, and calls in a line
    blanked: Blanked | None = None
    dtype = np.dtype(np.int8)

    @property
    def packed(self) -> PackedLines:
        return PackedLines(self.path, (self.shape[0], math.ceil(self.shape[1] / 4)), self.blanked)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        calls = range(self.shape[1])[index[1]]
        wanted = self.packed[index[0], calls.start // 4 : math.ceil(calls.stop / 4)]
        first = calls.start % 4
        return _unpacked(wanted)[:, first : first + len(calls)]


def _unpacked(packed: np.ndarray) -> np.ndarray:
    """Unpack 2-bit calls to (lines, 4 * bytes) counts."""
    pairs = np.append(packed, np.zeros(packed.size % 2, np.uint8)).view("<u2")
    counts = _counts_of_pair().take(pairs, mode="wrap").view(np.int8)
    return counts[: 4 * packed.size].reshape(len(packed), 4 * packed.shape[1])


@cache
def _counts_of_pair() -> np.ndarray:
    """A lookup table from two packed bytes to their eight int8 counts, as one word.

    A byte packs four calls, lowest bits first.
    """
    codes = (np.arange(256)[:, None] >> np.array([0, 2, 4, 6])) & 0b11
    of_byte = _COUNT_OF_CODE[codes].view(np.uint32).ravel()
    return np.dstack(np.meshgrid(of_byte, of_byte)).view(np.uint64).ravel()


def is_plink(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == _MAGIC


def read_bed(path: Path, notes: Notes) -> Table:
    fam, bim = companion(path, ".fam"), companion(path, ".bim")
    # Arrow parses the variants without the GIL, while the samples may wait for pandas to import.
    with ThreadPoolExecutor(1) as pool:
        parsing = pool.submit(read_bim, bim)
        samples, variants = read_fam(fam), parsing.result()
    assert variants.names is not None
    n, p = len(samples.members), len(variants.names)
    with open(path, "rb") as file:
        by_variant = not file.read(_HEADER_BYTES).endswith(b"\0")
    bed = BedFile(path, (p, n) if by_variant else (n, p))
    expected = _HEADER_BYTES + math.prod(bed.packed.shape)
    if path.stat().st_size != expected:
        raise InputError(
            f"{path} has {path.stat().st_size:,} bytes, but {n:,} samples and {p:,} "
            f"variants need {expected:,}. It is truncated, or its .fam or .bim is the wrong one."
        )
    source = Source(bed, transposed=by_variant, missing_code=NO_CALL)
    table = genotype_table(path.name, source, samples, variants)
    if (blanked := _females_on_y(table, samples, notes)) is None:
        return table
    bed = replace(bed, blanked=blanked if by_variant else Blanked(*reversed(blanked)))
    return replace(table, source=replace(source, store=bed))


def _females_on_y(table: Table, samples: Samples, notes: Notes) -> Blanked | None:
    """The variants on Y and the females, who have no such calls, if there are both."""
    assert table.loci is not None
    chromosomes = table.loci["chromosome"]
    names = [name for name in chromosomes.cat.categories if chromosome_key(name) == "Y"]
    if not names or not (is_female := samples.is_female).any():
        return None
    notes.facts.append(f"Took any calls of the females on Y in {table.name} for missing.")
    return Blanked(chromosomes.isin(names).to_numpy(), is_female)


def companion(path: Path, *suffixes: str) -> Path:
    """The file of the same stem with the first of these endings that exists."""
    files = [path.with_name(path.stem + suffix) for suffix in suffixes]
    for file in files:
        if file.exists():
            return file
    raise InputError(f"{path} needs {files[0].name} in the same folder.")


def read_fam(file: Path) -> Samples:
    family, member, _, _, sex, *phenotypes = (
        field.to_numpy(zero_copy_only=False) for field in _fields(file, fewest=6)
    )
    names = ["phenotype", *(f"phenotype{i}" for i in range(2, len(phenotypes) + 1))]
    return Samples(file.name, member, family, sex, dict(zip(names, phenotypes, strict=True)))


def read_bim(file: Path) -> Variants:
    """Read a .bim file. The centimorgans, which are the third field of six, may be left out."""
    chromosome, name, *_, position, first, second = _fields(file, fewest=5)[:6]
    chromosome, first, second = (cells.dictionary_encode() for cells in (chromosome, first, second))
    # Alleles may be coded from 0 to 4. A larger number is the position of a short line.
    if len(parse_cells(position[:1]).words) or (parse_cells(first.dictionary).values > 4).any():
        raise InputError(
            f"{file} must have a chromosome, an id, any centimorgans, a position and two alleles "
            "on every line. One of those is missing."
        )
    return Variants(name, chromosome, position, allele=first, other=second)


def _fields(file: Path, fewest: int) -> list[pa.Array]:
    """The fields of a .fam or .bim file, as text. Any run of blanks parts two of them."""
    try:
        text = file.read_text("utf-8-sig")
    except UnicodeError as error:
        raise InputError(f"{file} is not a PLINK {file.suffix} file: {error}") from error
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    lines = pc.ascii_trim_whitespace(lines)
    rows = pc.ascii_split_whitespace(lines.filter(pc.not_equal(lines, "")))
    lengths, starts = pc.list_value_length(rows).to_numpy(), rows.offsets.to_numpy()[:-1]
    needed = max(fewest, min(lengths.max(initial=0), 6))
    if not len(rows) or lengths.min() < needed or lengths.max() > lengths[0]:
        raise InputError(f"{file} must have the same {needed} fields or more on every line.")
    cells = rows.flatten()
    fields = (cells.take(pa.array(starts + j, mask=j >= lengths)) for j in range(lengths[0]))
    return [field.fill_null("").cast(pa.string()) for field in fields]


_PGEN_NO_CALL = -9
_NOT_PHENOTYPES = ("FID", "IID", "SID", "PAT", "MAT", "SEX")


class PgenFile:
    """A store that reads slices of a .pgen file as dosages, with a row for each ALT allele."""

    dtype = np.dtype(np.float32)

    def __init__(self, reader: Any, variants: Any) -> None:
        self._reader, self._lock = reader, threading.Lock()
        self._variants = variants  # the reader points into it
        sizes = np.array([variants.get_allele_ct(j) - 1 for j in range(variants.get_variant_ct())])
        self.records = np.repeat(np.arange(len(sizes)), sizes)  # each row's record
        self.alleles = 1 + np.arange(len(self.records)) - (np.cumsum(sizes) - sizes)[self.records]
        self.is_split = sizes[self.records] > 1
        self.shape = len(self.records), reader.get_raw_sample_ct()
        self.blanked: Blanked | None = None

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        records, alleles = self.records[index[0]], self.alleles[index[0]]
        out = np.empty((len(records), self.shape[1]), self.dtype)
        with self._lock:
            if (alleles > 1).any():
                for record, allele, row in zip(records, alleles, out, strict=True):
                    self._reader.read_dosages(record, row, allele)
            elif len(records):
                self._reader.read_dosages_range(records[0], records[-1] + 1, out)
        out[out == _PGEN_NO_CALL] = np.nan
        if self.blanked is not None:
            out[np.ix_(self.blanked.lines[index[0]], self.blanked.places)] = np.nan
        return out[:, index[1]]


def read_pgen(path: Path, notes: Notes) -> Table:
    pgenlib = import_for("Reading PLINK 2 files", "pgenlib")
    samples = _read_psam(companion(path, ".psam", ".fam"))
    pvar_path = companion(path, ".pvar", ".pvar.zst", ".bim")
    try:
        pvar = pgenlib.PvarReader(bytes(pvar_path))
        reader = pgenlib.PgenReader(bytes(path), len(samples.members), pvar=pvar)
    except RuntimeError as error:
        raise InputError(
            f"{path} cannot be read ({str(error).strip()}). It is truncated, or its .pvar or .psam "
            "is the wrong one."
        ) from error
    store = PgenFile(reader, pvar)
    every = store.records.tolist()
    variants = Variants(
        names=[pvar.get_variant_id(j) for j in every],
        chromosome=[pvar.get_variant_chrom(j) for j in every],
        position=[str(pvar.get_variant_pos(j)) for j in every],
        allele=list(map(pvar.get_allele_code, every, store.alleles.tolist())),
        other=[pvar.get_allele_code(j, 0) for j in every],
        is_split=store.is_split,
    )
    if split := int((store.alleles == 2).sum()):
        notes.facts.append(f"Split {count(split, 'record')} into a variable for each ALT.")
    table = genotype_table(path.name, Source(store).T, samples, variants)
    store.blanked = _females_on_y(table, samples, notes)
    return table


def _read_psam(file: Path) -> Samples:
    lines = [line.split() for line in file.read_text("utf-8-sig", "replace").splitlines()]
    top = next((i for i, line in enumerate(lines) if line[:1] in (["#FID"], ["#IID"])), None)
    if top is None:
        return read_fam(file)
    header = [name.removeprefix("#") for name in lines[top]]
    rows = [line for line in lines[top + 1 :] if line]
    if "IID" not in header or not rows or any(len(row) != len(header) for row in rows):
        raise InputError(f"{file} must have an IID, and {len(header)} fields on every line.")
    fields = pd.DataFrame(rows, columns=header, dtype=object).to_dict("list")
    phenotypes = {name: fields[name] for name in header if name not in _NOT_PHENOTYPES}
    return Samples(file.name, fields["IID"], fields.get("FID"), fields.get("SEX"), phenotypes)
