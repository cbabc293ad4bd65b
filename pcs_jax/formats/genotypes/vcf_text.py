"""What the lines of a VCF mean, as PLINK 2 reads them.

Each ALT allele is a variable. A sample has its dosage (DS) if it has one, otherwise the count in
its call (GT), and otherwise the mean of its probabilities (GP). A haploid one counts twice.
"""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pcs_jax.formats.genotypes.counts import NO_CALL, narrowed, widened
from pcs_jax.native import vcf as native

FIXED_FIELDS = 9  # before the samples
LOCUS_FIELDS = ("chromosome", "position", "id", "reference", "alternative")
_ROUNDING = 0.01  # by which a dosage may pass its bounds
_DIPLOID = 2


class BadLine(Exception):
    """Its arguments are the line's place among those that were parsed, and what is wrong."""


class Records(NamedTuple):
    """A row for each ALT allele."""

    values: np.ndarray  # (rows, n): int8 with NO_CALL, or float32 with NaN
    loci: pa.Table  # LOCUS_FIELDS, and `is_split`
    lines: int
    with_dosages: int  # lines
    split: int


class Line(NamedTuple):
    values: np.ndarray  # (alternatives, n)
    loci: list[list[str]]
    has_dosages: bool


def parse(text: bytes, n: int) -> Records:
    """Whole lines, each of which ends in a newline."""
    found = native.read_lines(text, n)
    if found is None:
        return _merged(
            np.empty((0, n), np.int8),
            None,
            np.empty(0, int),
            dict(enumerate(text.split(b"\n")[:-1])),
        )
    kinds, bounds, values, dosages = found
    if (has_dosages := kinds == native.DOSAGES).any():
        calls = values[kinds == native.CALLS]
        dosages[kinds == native.CALLS] = np.where(calls == NO_CALL, np.float32("nan"), calls)
        values = dosages
    accepted = np.flatnonzero(kinds != native.DECLINED)
    rest = {
        int(i): text[bounds[i, 0] : bounds[i, -1] - 1]
        for i in np.flatnonzero(kinds == native.DECLINED)
    }
    loci = _native_loci(text, bounds[accepted])
    records = _merged(values[accepted] if rest else values, loci, accepted, rest)
    return records._replace(with_dosages=records.with_dosages + int(has_dosages.sum()))


def _native_loci(text: bytes, bounds: np.ndarray) -> pa.Table:
    """The text is viewed as the fields and what lies between them, and the fields are taken."""
    width = 2 * len(LOCUS_FIELDS)
    offsets = np.append(np.stack([bounds[:, :5], bounds[:, 1:6] - 1], 2), len(text))
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
    pieces = pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)
    fields = {
        name: pieces.take(np.arange(2 * j, len(pieces), width)).cast(pa.string())
        for j, name in enumerate(LOCUS_FIELDS)
    }
    return pa.table(fields | {"is_split": np.zeros(len(bounds), bool)})


def _merged(
    values: np.ndarray, loci: pa.Table | None, places: np.ndarray, rest: dict[int, bytes]
) -> Records:
    """The lines that have been read, at their `places`, and the `rest`, in the file's order."""
    count, lines = len(places) + len(rest), {}
    for place, text in rest.items():
        try:
            if text.strip():
                lines[place] = _parse_line(text.decode().rstrip("\r"), values.shape[1])
        except ValueError as error:
            raise BadLine(place, error) from error
    rows = [(*locus, len(line.loci) > 1) for line in lines.values() for locus in line.loci]
    schema = pa.schema([*((name, pa.string()) for name in LOCUS_FIELDS), ("is_split", pa.bool_())])
    more = pa.table([[row[j] for row in rows] for j in range(len(schema))], schema=schema)
    loci = more if loci is None else pa.concat_tables([loci, more])
    if lines:
        own = narrowed(np.vstack([line.values for line in lines.values()]))
        if own.dtype != values.dtype:
            values, own = widened(values), widened(own)
        sizes = [len(line.loci) for line in lines.values()]
        order = np.argsort(np.r_[places, np.repeat(list(lines), sizes)], kind="stable")
        values, loci = np.vstack([values, own])[order], loci.take(order)
    with_dosages = sum(line.has_dosages for line in lines.values())
    return Records(
        values, loci, count, with_dosages, sum(len(own.loci) > 1 for own in lines.values())
    )


def _parse_line(line: str, n: int) -> Line:
    fields = line.split("\t")
    if len(fields) != FIXED_FIELDS + n:
        found = max(len(fields) - FIXED_FIELDS, 0)
        raise ValueError(f"it has {found:,} samples, where the header names {n:,}")
    alternatives, keys, cells = fields[4].split(","), fields[8].split(":"), fields[FIXED_FIELDS:]
    places = [keys.index(key) if key in keys else len(keys) for key in ("GT", "DS", "GP")]
    if (used := max((place for place in places if place < len(keys)), default=0) + 1) < len(keys):
        cells = [":".join(cell.split(":", used)[:used]) for cell in cells]  # so that few differ
    alleles = 1 if alternatives == ["."] else 1 + len(alternatives)
    read = {}
    for cell in set(cells):
        parts = cell.split(":")
        call, dosage, probabilities = (parts[at] if at < len(parts) else "" for at in places)
        read[cell] = _sample(call, dosage, probabilities, alleles)
    values = np.array([read[cell][0] for cell in cells], np.float32).T
    loci = [[*fields[:4], allele] for allele in alternatives]
    return Line(values, loci, any(is_dosage for _, is_dosage in read.values()))


def _sample(call: str, dosage: str, probabilities: str, alleles: int) -> tuple[list[float], bool]:
    """Its copies of each ALT allele, and whether those are not from its call."""
    alternatives = range(1, max(alleles, 2))
    copies = _copies(call, alleles)
    if dosages := _numbers(dosage, "DS"):
        # A lone dot says nothing of the ploidy, but PLINK writes it for a haploid sample alone.
        is_haploid = len(copies) == 1 and (copies != [None] or max(dosages) <= 1)
        ploidy = 1 if is_haploid else max(len(copies), _DIPLOID)
        if len(dosages) == len(alternatives):
            if not all(-_ROUNDING <= own <= max(ploidy, _DIPLOID) + _ROUNDING for own in dosages):
                raise ValueError(f"the dosage {dosage!r} is not from 0 to {max(ploidy, _DIPLOID)}")
            doubled = is_haploid and max(dosages) <= 1 + _ROUNDING
            return [own * (2 if doubled else 1) for own in dosages], True
    if copies and None not in copies:
        return [copies.count(own) * (2 if len(copies) == 1 else 1) for own in alternatives], False
    if chances := _numbers(probabilities, "GP"):
        return _expected(chances, alleles, alternatives), True
    return [math.nan] * len(alternatives), False


def _copies(call: str, alleles: int) -> list[int | None]:
    copies: list[int | None] = []
    for part in re.split("[/|]", call.lstrip("/|")) if call else []:
        if part != "." and not (part.isascii() and part.isdigit()):
            raise ValueError(f"{call!r} is not a call")
        if part != "." and int(part) >= alleles:
            raise ValueError(f"the call {call!r} is beyond the ALT list, which has {alleles - 1}")
        copies.append(None if part == "." else int(part))
    return copies


def _numbers(text: str, key: str) -> list[float]:
    """Empty if any is missing."""
    parts = text.split(",")
    try:
        numbers = [math.nan if part in ("", ".") else float(part) for part in parts]
    except ValueError:
        raise ValueError(f"{text!r} is not a number, in {key}") from None
    return [] if any(map(math.isnan, numbers)) else numbers


def _expected(chances: list[float], alleles: int, alternatives: range) -> list[float]:
    """VCF orders diploid genotypes as 0/0, 0/1, 1/1, 0/2, and so on."""
    genotypes = [(own, own) for own in range(alleles)]
    if len(chances) != alleles:
        genotypes = [(a, b) for b, a in itertools.product(range(alleles), repeat=2) if a <= b]
    if len(chances) != len(genotypes) or min(chances) < 0 or max(chances) > 1 + _ROUNDING:
        raise ValueError(f"GP is not {len(genotypes)} probabilities from 0 to 1")
    total = sum(chances) or math.nan
    return [
        sum(chance * pair.count(own) for chance, pair in zip(chances, genotypes, strict=True))
        / total
        for own in alternatives
    ]
