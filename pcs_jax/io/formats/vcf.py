"""VCF and BCF, read by several threads. `vcf_text` says what a line means."""

from __future__ import annotations

import codecs
import itertools
import re
import struct
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from pcs_jax.errors import InputError, import_for
from pcs_jax.io.formats.genotypes import CountRows, Samples, Variants, genotype_table
from pcs_jax.io.formats.opening import ReadLimits
from pcs_jax.io.formats.vcf_text import FIXED_FIELDS, BadLine, HaploidAboveOne, Parser, Sign
from pcs_jax.io.table import Table
from pcs_jax.io.text.file import is_gzipped, open_bytes
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import count
from pcs_jax.threads import in_order, usable_cores

_PIECE_BYTES, _LEAST_PIECE_BYTES = 4 << 20, 1 << 16
_COPIES_OF_A_PIECE = 16  # that a thread holds, with the values that it makes of them
_DOSAGE_FOR_EACH = re.compile(rb"##FORMAT=<ID=DS,Number=A\b")
_PHRED_VERSION = re.compile(rb"##fileformat=VCFv4\.[012]\b")


class Header(NamedTuple):
    samples: list[str]
    declarations: list[bytes]  # the lines above theirs
    rest: bytes  # the records that were read with it

    def has(self, pattern: re.Pattern[bytes]) -> bool:
        return any(map(pattern.match, self.declarations))


def read(path: Path, notes: Notes, limits: ReadLimits) -> Table:
    try:
        return _read(path, notes, limits, haploid_scale=1)
    except HaploidAboveOne:
        notes.facts.append(
            f"Took the dosages beside haploid calls in {path.name} to run to 2, since some pass 1."
        )
        return _read(path, notes, limits, haploid_scale=2)


def _read(path: Path, notes: Notes, limits: ReadLimits, haploid_scale: int) -> Table:
    threads = usable_cores()
    size = limits.budget // (threads * _COPIES_OF_A_PIECE)
    size = max(min(size, _PIECE_BYTES), _LEAST_PIECE_BYTES)
    rows, loci, seen = CountRows(limits.budget // 2), [], Counter[Sign]()
    with closing(_whole_lines(path, size, threads, limits)) as texts:
        samples, declarations, rest = header = _header(texts, path)
        line, is_male = len(declarations) + 1, np.zeros(len(samples), bool)
        sample_ploidy = np.zeros(len(samples), int)
        parser = Parser(
            len(samples), haploid_scale, header.has(_DOSAGE_FOR_EACH), header.has(_PHRED_VERSION)
        )
        tasks = (partial(parser.parse, text) for text in itertools.chain([rest], texts))
        try:
            for records in in_order(tasks, threads, ahead=threads + 1):
                rows.append(records.values)
                loci.append(records.loci)
                line += records.lines
                seen += records.signs
                is_male |= records.is_male
                sample_ploidy = np.maximum(sample_ploidy, records.ploidy)
        except BadLine as error:
            place, fault = error.args
            raise InputError(
                f"Line {line + place + 1:,} of {path.name} is not valid VCF: {fault}. Mend that "
                "line, or copy the file again if it is truncated."
            ) from error
    variants = pa.concat_tables(loci).combine_chunks()
    if not len(variants):
        raise InputError(f"{path.name} holds no variants.")

    chromosome, position, name, reference, allele, *numbers = variants.columns
    is_split, ploidy, haploid = (column.to_numpy() for column in numbers)
    described = Variants(name, chromosome, position, allele, reference, ploidy, is_split, haploid)
    people = Samples(path.name, samples, is_male=is_male)
    table = genotype_table(path.name, rows.source().T, people, described)
    _note(seen, path.name, notes)
    if np.ptp(sample_ploidy):
        table = replace(table, sample_ploidy=sample_ploidy)
        notes.warnings.append(
            f"The samples of {path.name} differ in ploidy, from {sample_ploidy.min()} to "
            f"{sample_ploidy.max()}, and their counts of alleles follow it. Unless it is a "
            "covariate, a trait that goes with ploidy goes with most variants."
        )
    return replace(table, rows=pd.Index(samples), numbers=pd.RangeIndex(len(variants)))


def _note(seen: Counter[Sign], name: str, notes: Notes) -> None:
    def records(sign: Sign) -> str:
        return count(seen[sign], "record")

    kind = "calls (GT)"
    if seen[Sign.DOSAGE]:
        kind = f"dosages (DS, or else GP) in {records(Sign.DOSAGE)}, and calls elsewhere"
    notes.facts.append(f"Counted the ALT alleles of {name}, from {kind}.")
    if seen[Sign.SPLIT]:
        notes.facts.append(f"Split {records(Sign.SPLIT)} into a variable for each ALT.")
    if seen[Sign.ONE_DOSAGE]:
        notes.facts.append(
            f"Used the calls in {records(Sign.ONE_DOSAGE)} where one dosage stands for several ALT "
            "alleles."
        )
    if seen[Sign.PHRED]:
        notes.facts.append(f"Read GP as phred-scaled in {records(Sign.PHRED)}, as in VCF 4.2.")
    if seen[Sign.DOUBLED]:
        notes.facts.append(
            f"Doubled the dosages beside a haploid call or a lone '.' in {records(Sign.DOUBLED)}, "
            "as PLINK 2 does."
        )
    if seen[Sign.UNKNOWN_PLOIDY]:
        notes.warnings.append(
            f"{name} has dosages without calls in {records(Sign.UNKNOWN_PLOIDY)} on X, which were "
            "taken as diploid. If males' run from 0 to 1, those variants track sex: export GT too."
        )


def _whole_lines(
    path: Path, size: int, threads: int, limits: ReadLimits
) -> Generator[bytes, None, None]:
    """Yield runs of whole lines, each of which ends in a newline."""

    def unpack(piece: Packed) -> tuple[list[bytes], float]:
        return piece.texts(), piece.done

    begun: list[bytes] = []
    tasks = (partial(unpack, piece) for piece in pieces(path, size))
    for texts, done in in_order(tasks, threads, threads + 1):
        limits.report(f"Reading {path.name}", done)
        last = next((i for i in reversed(range(len(texts))) if b"\n" in texts[i]), None)
        if last is None:
            begun += texts
            continue
        end = texts[last].rindex(b"\n") + 1
        yield b"".join([*begun, *texts[:last], memoryview(texts[last])[:end]])
        begun = [texts[last][end:], *texts[last + 1 :]]
    if any(begun):
        yield b"".join([*begun, b"\n"])


def _header(texts: Iterator[bytes], path: Path) -> Header:
    declarations: list[bytes] = []
    for text in texts:
        start = len(codecs.BOM_UTF8) if text.startswith(codecs.BOM_UTF8) else 0
        while start < len(text):
            end = text.index(b"\n", start) + 1
            line, start = text[start:end], end
            if line.startswith(b"#CHROM\t"):
                samples = line.decode(errors="replace").rstrip("\r\n").split("\t")[FIXED_FIELDS:]
                if not samples:
                    raise InputError(
                        f"{path.name} lists variants but no samples. Give one with genotypes."
                    )
                return Header(samples, declarations, text[end:])
            declarations.append(line)
            if line.strip() and not line.startswith(b"##"):
                break
        else:
            continue
        break
    raise InputError(
        f"{path} is not valid VCF or BCF: it has no #CHROM line above its records. It must be "
        "tab-separated UTF-8: try bcftools view."
    )


_BGZF_START = b"\x1f\x8b\x08\x04"
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_BGZF_HEADER = struct.Struct("<4s8x2s2xH")  # the start, the extra field's name, and the size less 1
_LARGEST_BLOCK = 1 << 16  # bytes of text
_GZIP_WINDOW = 31  # zlib's `wbits` for gzip
_READ_BYTES = 1 << 20


class Packed(NamedTuple):
    texts: Callable[[], list[bytes]]  # each may begin and end within a line
    done: float  # the fraction of the file that has been read, if that is known


def pieces(path: Path, size: int) -> Iterator[Packed]:
    """Yield the file's records in pieces of about `size` bytes of text."""
    with open_bytes(path) as file:
        is_bcf = file.read(3) == b"BCF"
    total = path.stat().st_size
    with open(path, "rb", _READ_BYTES) as file:
        start = file.read(_BGZF_HEADER.size)
        is_bgzipped = start.startswith(_BGZF_START) and start[12:14] == b"BC"
        file.seek(max(0, total - len(_BGZF_END)))
        if is_bgzipped and file.read() != _BGZF_END:
            raise InputError(f"{path} lacks bgzip's end mark: it is truncated. Copy it again.")
        file.seek(0)
        if is_bcf:
            yield from _bcf_pieces(path, size)
        elif is_bgzipped:
            while blocks := _bgzf_blocks(file, size):
                yield Packed(partial(_inflate, blocks), file.tell() / total)
        elif is_gzipped(path):
            with _zlib_ng("gzip_ng") as gzip, gzip.GzipFile(fileobj=file) as stream:
                while text := stream.read(size):
                    yield _unpacked(text, file.tell() / total)
        else:
            while text := file.read(size):
                yield _unpacked(text, file.tell() / total)


def _bgzf_blocks(file: IO[bytes], size: int) -> list[bytes]:
    blocks = []
    while size > 0 and (header := file.read(_BGZF_HEADER.size)):
        start, name, last = _BGZF_HEADER.unpack(header.ljust(_BGZF_HEADER.size))
        if (start, name) != (_BGZF_START, b"BC"):
            raise OSError("a block is not bgzip's")
        blocks.append(header + file.read(last + 1 - len(header)))
        size -= int.from_bytes(blocks[-1][-4:], "little")
    return blocks


def _inflate(blocks: list[bytes]) -> list[bytes]:
    with _zlib_ng("zlib_ng") as zlib:
        return [zlib.decompress(block, _GZIP_WINDOW, _LARGEST_BLOCK) for block in blocks]


@contextmanager
def _zlib_ng(module: str) -> Iterator[ModuleType]:
    """A module of zlib-ng, the faster zlib. Damaged data raises an OSError, as a bad file does."""
    purpose = "Reading a compressed VCF"
    zlib = import_for(purpose, "zlib_ng.zlib_ng")
    try:
        yield import_for(purpose, f"zlib_ng.{module}")
    except zlib.error as error:
        raise OSError(error) from error


def _unpacked(text: bytes, done: float) -> Packed:
    return Packed(lambda: [text], done)


def _bcf_pieces(path: Path, size: int) -> Iterator[Packed]:
    """Yield a BCF's records as text from htslib, so that they mean what they would in a VCF."""
    cyvcf2 = import_for("Reading BCF", "cyvcf2")
    try:
        file = cyvcf2.VCF(str(path.absolute()))
        lines, held = [file.raw_header], 0
        for record in file:
            lines.append(str(record))
            if (held := held + len(lines[-1])) > size:
                yield _unpacked("".join(lines).encode(), 0)
                lines, held = [], 0
    except MemoryError:
        raise
    except Exception as error:  # cyvcf2 raises nothing narrower
        raise InputError(f"{path} is not valid BCF ({error}). Try bcftools view.") from error
    yield _unpacked("".join(lines).encode(), 1)
