"""VCF and BCF, through cyvcf2: each ALT allele's dosage, or else its count in the calls."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.data.notes import Notes, count
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError, import_extra
from pcs_jax.formats.genotypes.table import Samples, Variants, compact, genotype_table
from pcs_jax.formats.text.lines import fitted

_BLOCK_VALUES = 1 << 20
_NOT_CALLED, _NO_COPY = -1, -2  # in cyvcf2's calls; the second pads a lower ploidy
_BGZF_START = b"\x1f\x8b\x08\x04"
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_LOG_OFF = 0


class _Locus(NamedTuple):
    """One entry of `Variants`."""

    name: str
    chromosome: str
    position: str
    allele: str
    other: str


@dataclass
class _Seen:
    """What the records said, besides their values."""

    loci: list[_Locus] = field(default_factory=list)
    with_dosages: int = 0
    split: int = 0


def read(path: Path, notes: Notes) -> Table:
    cyvcf2 = import_extra("cyvcf2", "VCF and BCF")
    cyvcf2.cyvcf2.set_htslib_log_level(_LOG_OFF)  # it would print a line for each undeclared field
    _check_whole(path)
    seen = _Seen()
    try:
        file = cyvcf2.VCF(str(path.absolute()))
        samples = list(file.samples)
        if not samples:
            raise InputError(f"{path.name} lists variants but no samples. Give one with genotypes.")
        source = compact(_blocks(file, len(samples), seen))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # cyvcf2 raises nothing narrower
        raise InputError(
            f"{path} is not valid VCF or BCF after {count(len(seen.loci), 'variant')} ({error}). "
            "It must be whole, tab-separated UTF-8 with no blank lines: try bcftools view."
        ) from error
    if not seen.loci:
        raise InputError(f"{path.name} holds no variants.")
    kind = "calls (GT)"
    if seen.with_dosages:
        kind = f"dosages (DS) in {count(seen.with_dosages, 'record')}, and calls in any others"
    notes.facts.append(f"Counted the ALT alleles of {path.name}, from {kind}.")
    if seen.split:
        notes.facts.append(f"Split {count(seen.split, 'record')} into a variable for each ALT.")
    variants = Variants(*zip(*seen.loci, strict=True))
    table = genotype_table(path.name, source.T, Samples(path.name, samples), variants)
    return replace(table, rows=pd.Index(samples), numbers=pd.RangeIndex(len(seen.loci)))


def _check_whole(path: Path) -> None:
    """htslib only warns when a bgzipped file stops between two blocks."""
    with open(path, "rb") as file:
        if file.read(len(_BGZF_START)) != _BGZF_START:
            return
        file.seek(max(0, path.stat().st_size - len(_BGZF_END)))
        if file.read() != _BGZF_END:
            raise InputError(f"{path} lacks bgzip's end mark: it is truncated. Copy it again.")


def _blocks(file: Any, n: int, seen: _Seen) -> Iterator[np.ndarray]:
    """Variants by samples."""
    rows: list[np.ndarray] = []
    for record in file:
        if not record.FORMAT:  # cyvcf2 would crash on the alleles of so short a line
            if record.CHROM.strip():
                raise ValueError("a line has no genotypes")
            continue
        alternatives = record.ALT or ["."]
        values = _dosages(record, len(alternatives))
        if values is None:
            rows.extend(_calls(record, n, len(alternatives)))
        else:
            rows.extend(values)
            seen.with_dosages += 1
        if len(alternatives) > 1:
            seen.split += 1
        for allele in alternatives:
            name = record.ID or f"{record.CHROM}:{record.POS}:{record.REF}:{allele}"
            if record.ID and len(alternatives) > 1:
                name += f"_{allele}"
            seen.loci.append(_Locus(name, record.CHROM, str(record.POS), allele, record.REF))
        if len(rows) * n >= _BLOCK_VALUES:
            yield np.array(rows, np.float32)
            rows = []
    yield np.array(rows, np.float32).reshape(-1, n)


def _dosages(record: Any, alternatives: int) -> np.ndarray | None:
    """(alternatives, n), or None if the record has none."""
    values = record.format("DS") if "DS" in record.FORMAT else None
    if values is None:
        return None
    if values.dtype.kind in "SU":  # the header does not declare the field
        values = np.array([_parse_dosages(cell, alternatives) for cell in values])
    if values.shape[1] != alternatives:
        return None
    with np.errstate(
        invalid="ignore"
    ):  # a missing value is a signalling NaN, or a large negative integer
        values = np.where(values >= 0, values, np.nan)
    return None if np.isnan(values).all() else values.T


def _parse_dosages(cell: str, alternatives: int) -> list[float]:
    parts = fitted(cell.split(","), alternatives)
    return [float(part) if part.strip(".") else np.nan for part in parts]


def _calls(record: Any, n: int, alternatives: int) -> list[np.ndarray]:
    """A haploid call counts twice, as in PLINK, and a partly missing one is a missing value."""
    if "GT" not in record.FORMAT:
        return [np.full(n, np.nan)] * alternatives
    copies = record.genotype.array()[:, :-1]  # the last column is the phase
    factor = np.where((copies != _NO_COPY).sum(1) == 1, 2.0, 1.0)
    factor[(copies == _NOT_CALLED).any(1)] = np.nan
    return [factor * (copies == allele).sum(1) for allele in range(1, alternatives + 1)]
