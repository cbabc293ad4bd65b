"""What the lines of a VCF mean, as PLINK 2 reads them.

Each ALT allele is a variable. A sample has its dosage (DS) if it has one, otherwise the count in
its call (GT), and otherwise the mean of its probabilities (GP). A haploid one counts twice.
"""

import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.io.formats import vcf_native as native
from pcs_jax.io.formats.genotypes import NO_CALL, narrowed, widened
from pcs_jax.io.loci import Haploid

FIXED_FIELDS = 9  # before the samples
_LOCUS_FIELDS = ("chromosome", "position", "id", "reference", "alternative")
_SCHEMA = pa.schema(
    dict.fromkeys(_LOCUS_FIELDS, pa.string())
    | {"is_split": pa.bool_(), "ploidy": pa.int8(), "haploid": pa.int8()}
)
_X = ("X", "chrX")
_DOSAGE_SLACK = 0.01  # by which a dosage may pass its bounds
_DIPLOID, _MOST_COPIES = 2, 127
# The range in which probabilities sum if their phred scores were rounded, or made to start at 0.
_PHRED_SUMS = 0.8, 1.6


class BadLine(Exception):
    """A malformed VCF line. The arguments are its index among the parsed lines, and the fault."""


class HaploidAboveOne(Exception):
    """Raised if the file gives its haploid samples' dosages on the diploid scale."""


class Sign(Enum):
    """A feature of a VCF line that the user should be told about."""

    DOSAGE = auto()
    DOUBLED = auto()  # a haploid one
    SPLIT = auto()
    UNKNOWN_PLOIDY = auto()
    ONE_DOSAGE = auto()  # for several ALT alleles
    PHRED = auto()


class Records(NamedTuple):
    """Parsed VCF records, with a row for each ALT allele."""

    values: np.ndarray  # (rows, n): int8 with NO_CALL, or float32 with NaN
    loci: pa.Table  # with the fields of _SCHEMA
    lines: int
    signs: Counter[Sign]  # how many lines show each
    is_male: np.ndarray  # (n,): a sample is haploid where some other is not
    ploidy: np.ndarray | int = _DIPLOID  # (n,): the most alleles in each sample's calls


class Line(NamedTuple):
    values: np.ndarray  # (alternatives, n)
    loci: list[tuple]
    signs: set[Sign]
    is_male: np.ndarray
    ploidy: np.ndarray | int


class Cell(NamedTuple):
    copies: list[float]  # the copies of each ALT allele
    ploidy: int
    signs: tuple[Sign, ...] = ()


@dataclass(frozen=True)
class Parser:
    n: int  # samples
    haploid_scale: int  # the dosage of a haploid sample that has the allele
    has_dosage_for_each: bool = True  # the header promises one for each ALT allele
    may_have_phred: bool = False  # in GP, as VCF has it before version 4.3

    def parse(self, text: bytes) -> Records:
        """Parse whole VCF lines, each of which ends in a newline."""
        text = text.replace(b"\r", b"")  # a search for one byte is far quicker than one for two
        found = native.read_lines(text, self.n)
        if found is None:
            values, is_male = np.empty((0, self.n), np.int8), np.zeros(self.n, bool)
            none = Records(values, _SCHEMA.empty_table(), 0, Counter(), is_male)
            return self._merged(none, np.empty(0, int), dict(enumerate(text.split(b"\n")[:-1])))
        kinds, bounds, values, dosages, is_haploid = found
        haploid, is_male = np.zeros(len(kinds), np.int8), np.zeros(self.n, bool)
        if len(some := np.flatnonzero(is_haploid.any(1) & (kinds != native.DECLINED))):
            haploid[some], is_male = _who_is_haploid(is_haploid[some], np.isnan(dosages[some]))
        if (has_dosages := kinds >= native.DOSAGES).any():
            calls = values[kinds == native.CALLS]
            dosages[kinds == native.CALLS] = np.where(calls == NO_CALL, np.float32("nan"), calls)
            values = dosages
        accepted = np.flatnonzero(kinds != native.DECLINED)
        rest = {
            int(i): text[bounds[i, 0] : bounds[i, -1] - 1]
            for i in np.flatnonzero(kinds == native.DECLINED)
        }
        loci = _native_loci(text, bounds[accepted], haploid[accepted])
        uncalled = loci["chromosome"].filter(kinds[accepted] == native.DOSAGES_ALONE)
        on_x = pc.sum(pc.is_in(uncalled, pa.array(_X))).as_py() or 0
        signs = Counter({Sign.DOSAGE: int(has_dosages.sum()), Sign.UNKNOWN_PLOIDY: on_x})
        done = Records(values[accepted] if rest else values, loci, len(accepted), signs, is_male)
        return self._merged(done, accepted, rest)

    def _merged(self, done: Records, places: np.ndarray, rest: dict[int, bytes]) -> Records:
        """Merge the `done` lines, at their `places`, with the `rest`, in the file's order."""
        values, loci, lines = done.values, done.loci, {}
        for place, text in rest.items():
            try:
                if text.strip():
                    lines[place] = self._line(text.decode())
            except ValueError as error:
                raise BadLine(place, error) from error
        if lines:
            rows = [locus for line in lines.values() for locus in line.loci]
            more = pa.table(list(map(list, zip(*rows, strict=True))), schema=_SCHEMA)
            parsed = narrowed(np.vstack([line.values for line in lines.values()]))
            if parsed.dtype != values.dtype:
                values, parsed = widened(values), widened(parsed)
            sizes = [len(line.loci) for line in lines.values()]
            order = np.argsort(np.r_[places, np.repeat(list(lines), sizes)], kind="stable")
            values, loci = (
                np.vstack([values, parsed])[order],
                pa.concat_tables([loci, more]).take(order),
            )
        signs = Counter(sign for line in lines.values() for sign in line.signs)
        is_male = np.any([done.is_male, *(line.is_male for line in lines.values())], axis=0)
        ploidy = reduce(np.maximum, (line.ploidy for line in lines.values()), done.ploidy)
        return Records(values, loci, done.lines + len(rest), done.signs + signs, is_male, ploidy)

    def _line(self, line: str) -> Line:
        fields = line.split("\t")
        if len(fields) != FIXED_FIELDS + self.n:
            found = max(len(fields) - FIXED_FIELDS, 0)
            raise ValueError(f"it has {found:,} samples, where the header names {self.n:,}")
        alternatives, keys, cells = (
            fields[4].split(","),
            fields[8].split(":"),
            fields[FIXED_FIELDS:],
        )
        places = [keys.index(key) if key in keys else len(keys) for key in ("GT", "DS", "GP")]
        used = max((place for place in places if place < len(keys)), default=0) + 1
        if used < len(keys):
            cells = [":".join(cell.split(":", used)[:used]) for cell in cells]  # so that few differ
        alleles = 1 if alternatives == ["."] else 1 + len(alternatives)
        read, single = {}, set()
        for cell in set(cells):
            parts = cell.split(":")
            call, dosage, chances = (
                parts[at] if at < min(len(parts), len(keys)) else "" for at in places
            )
            read[cell] = self._cell(call, dosage, chances, alleles)
            if call.isdigit():
                single.add(cell)
        values = np.array([read[cell].copies for cell in cells], np.float32).T
        ploidy, is_split = max(cell.ploidy for cell in read.values()), len(alternatives) > 1
        signs = {sign for cell in read.values() for sign in cell.signs}
        if is_split:
            signs.add(Sign.SPLIT)
        if "GT" not in keys and "DS" in keys and fields[0] in _X:
            signs.add(Sign.UNKNOWN_PLOIDY)
        is_haploid = np.array([cell in single for cell in cells] if single else [False] * self.n)
        [haploid], is_male = _who_is_haploid(is_haploid[None], np.isnan(values[:1]))
        loci = [(*fields[:4], allele, is_split, ploidy, haploid) for allele in alternatives]
        each = np.array([read[cell].ploidy for cell in cells]) if ploidy > _DIPLOID else ploidy
        return Line(values, loci, signs, is_male, each)

    def _cell(self, call: str, dosage: str, probabilities: str, alleles: int) -> Cell:
        alternatives, copies = range(1, max(alleles, 2)), _copies(call, alleles)
        is_haploid, ploidy = len(copies) == 1, max(len(copies), _DIPLOID)
        if dosages := _numbers(dosage, "DS"):
            if len(dosages) == 1 < len(alternatives) and copies and not self.has_dosage_for_each:
                return self._cell(call, "", "", alleles)._replace(signs=(Sign.ONE_DOSAGE,))
            if len(dosages) != len(alternatives):
                raise ValueError(f"{dosage!r} is not one dosage for each ALT allele")
            if not all(-_DOSAGE_SLACK <= value <= ploidy + _DOSAGE_SLACK for value in dosages):
                raise ValueError(f"the dosage {dosage!r} is not from 0 to {ploidy}")
            if is_haploid and self.haploid_scale == 1:
                if max(dosages) > 1 + _DOSAGE_SLACK:
                    raise HaploidAboveOne
                return Cell([2 * value for value in dosages], ploidy, (Sign.DOSAGE, Sign.DOUBLED))
            if is_haploid and copies[0] and max(dosages) <= 1:
                raise ValueError("its haploid dosages run to 1, and others in the file to 2")
            return Cell(dosages, ploidy, (Sign.DOSAGE,))
        if copies and None not in copies:
            return Cell(
                [copies.count(allele) * ploidy // len(copies) for allele in alternatives], ploidy
            )
        if chances := _numbers(probabilities, "GP"):
            signs: tuple[Sign, ...] = (Sign.DOSAGE,)
            if self.may_have_phred and (unscaled := _from_phred(chances)):
                chances, signs = unscaled, (Sign.DOSAGE, Sign.PHRED)
            return Cell(_expected(chances, alleles, alternatives), ploidy, signs)
        return Cell([math.nan] * len(alternatives), ploidy)


def _who_is_haploid(
    is_haploid: np.ndarray, is_missing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find each line's `Haploid` from (lines, n) cells, and the samples shown to be male."""
    haploid = np.where((is_haploid | is_missing).all(1), Haploid.EVERYONE, Haploid.MALES)
    haploid[~is_haploid.any(1)] = Haploid.NOBODY
    return haploid, is_haploid[haploid == Haploid.MALES].any(0)


def _native_loci(text: bytes, bounds: np.ndarray, haploid: np.ndarray) -> pa.Table:
    """Extract the loci from the offsets that the C++ found.

    The text is viewed as alternating fields and gaps, and the fields are taken.
    """
    width = 2 * len(_LOCUS_FIELDS)
    offsets = np.append(np.stack([bounds[:, :5], bounds[:, 1:6] - 1], 2), len(text))
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
    pieces = pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)
    fields = [
        pieces.take(np.arange(first, len(pieces), width)).cast(pa.string())
        for first in range(0, width, 2)
    ]
    usual = np.zeros(len(bounds), bool), np.full(len(bounds), _DIPLOID, np.int8)
    return pa.table([*fields, *usual, haploid], schema=_SCHEMA)


def _copies(call: str, alleles: int) -> list[int | None]:
    copies: list[int | None] = []
    for part in re.split("[/|]", call.lstrip("/|")) if call else []:
        if part != "." and not (part.isascii() and part.isdigit()):
            raise ValueError(f"{call!r} is not a call")
        if part != "." and int(part) >= alleles:
            raise ValueError(f"the call {call!r} is beyond the ALT list, which has {alleles - 1}")
        copies.append(None if part == "." else int(part))
    if len(copies) > _MOST_COPIES:
        raise ValueError(f"a call has more than {_MOST_COPIES} alleles")
    return copies


def _numbers(text: str, key: str) -> list[float]:
    """Parse a cell's numbers. The result is empty if any of them is missing."""
    parts = text.split(",")
    try:
        numbers = [math.nan if part in ("", ".") else float(part) for part in parts]
    except ValueError:
        raise ValueError(f"{text!r} is not a number, in {key}") from None
    return [] if any(map(math.isnan, numbers)) else numbers


def _from_phred(scores: list[float]) -> list[float]:
    """Convert phred scores to probabilities, or return nothing if the numbers are not phred.

    Most programs write probabilities, in any version of VCF. No probability exceeds 1, as some
    phred score must.
    """
    if max(scores) <= 1 + _DOSAGE_SLACK or min(scores) < 0:
        return []
    chances = [10 ** (-score / 10) for score in scores]
    return chances if _PHRED_SUMS[0] <= sum(chances) <= _PHRED_SUMS[1] else []


def _expected(chances: list[float], alleles: int, alternatives: range) -> list[float]:
    """The expected allele counts, from the probabilities of the genotypes.

    VCF orders diploid genotypes as 0/0, 0/1, 1/1, 0/2, and so on.
    """
    genotypes = [(allele, allele) for allele in range(alleles)]
    if len(chances) != alleles:
        genotypes = [(a, b) for b, a in itertools.product(range(alleles), repeat=2) if a <= b]
    if len(chances) != len(genotypes) or min(chances) < 0 or max(chances) > 1 + _DOSAGE_SLACK:
        raise ValueError(f"GP is not {len(genotypes)} probabilities from 0 to 1")
    total = sum(chances) or math.nan
    return [
        sum(chance * pair.count(allele) for chance, pair in zip(chances, genotypes, strict=True))
        / total
        for allele in alternatives
    ]
