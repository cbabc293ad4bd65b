"""VCF and BCF, read by several threads. `vcf_text` says what a line means."""

import codecs
import itertools
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.data.notes import Notes, count
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError
from pcs_jax.formats.genotypes.counts import CountRows
from pcs_jax.formats.genotypes.table import Samples, Variants, genotype_table
from pcs_jax.formats.genotypes.vcf_file import Piece, pieces
from pcs_jax.formats.genotypes.vcf_text import FIXED_FIELDS, BadLine, parse
from pcs_jax.formats.limits import ReadLimits
from pcs_jax.threads import in_order, usable_cores

_PIECE_BYTES, _LEAST_PIECE_BYTES = 4 << 20, 1 << 16
_COPIES_OF_A_PIECE = 16  # that a thread holds, with the values that it makes of them


def read(path: Path, notes: Notes, limits: ReadLimits) -> Table:
    threads = usable_cores()
    size = limits.budget // (threads * _COPIES_OF_A_PIECE)
    rows, loci, with_dosages, split = CountRows(limits.budget // 2), [], 0, 0
    with closing(
        _whole_lines(path, max(min(size, _PIECE_BYTES), _LEAST_PIECE_BYTES), threads, limits)
    ) as texts:
        samples, line, rest = _header(texts, path)
        tasks = (partial(parse, text, len(samples)) for text in itertools.chain([rest], texts))
        try:
            for records in in_order(tasks, threads, ahead=threads + 1):
                rows.append(records.values)
                loci.append(records.loci)
                line += records.lines
                with_dosages, split = with_dosages + records.with_dosages, split + records.split
        except BadLine as error:
            place, fault = error.args
            raise InputError(
                f"Line {line + place + 1:,} of {path.name} is not valid VCF: {fault}. Mend that "
                "line, or copy the file again if it is truncated."
            ) from error
    variants = pa.concat_tables(loci).combine_chunks()
    if not len(variants):
        raise InputError(f"{path.name} holds no variants.")

    kind = "calls (GT)"
    if with_dosages:
        kind = f"dosages (DS, or else GP) in {count(with_dosages, 'record')}, and calls elsewhere"
    notes.facts.append(f"Counted the ALT alleles of {path.name}, from {kind}.")
    if split:
        notes.facts.append(f"Split {count(split, 'record')} into a variable for each ALT.")
    table = genotype_table(
        path.name, rows.source().T, Samples(path.name, samples), _variants(variants)
    )
    return replace(table, rows=pd.Index(samples), numbers=pd.RangeIndex(len(variants)))


def _whole_lines(
    path: Path, size: int, threads: int, limits: ReadLimits
) -> Generator[bytes, None, None]:
    """Runs of lines, each of which ends in a newline."""

    def unpack(piece: Piece) -> tuple[bytes, float]:
        return piece.text(), piece.done

    begun = b""
    for text, done in in_order(
        (partial(unpack, own) for own in pieces(path, size)), threads, threads + 1
    ):
        limits.report(f"Reading {path.name}", done)
        if end := text.rfind(b"\n") + 1:
            yield b"".join([begun, memoryview(text)[:end]])
            begun = b""
        begun += text[end:]
    if begun:
        yield begun + b"\n"


def _header(texts: Iterator[bytes], path: Path) -> tuple[list[str], int, bytes]:
    """The samples, how many lines lead up to the records, and the records that came with those."""
    lines = 0
    for text in texts:
        start = len(codecs.BOM_UTF8) if text.startswith(codecs.BOM_UTF8) else 0
        while start < len(text):
            end = text.index(b"\n", start) + 1
            line, start, lines = text[start:end], end, lines + 1
            if line.startswith(b"#CHROM\t"):
                samples = line.decode(errors="replace").rstrip("\r\n").split("\t")[FIXED_FIELDS:]
                if not samples:
                    raise InputError(
                        f"{path.name} lists variants but no samples. Give one with genotypes."
                    )
                return samples, lines, text[end:]
            if line.strip() and not line.startswith(b"##"):
                break
        else:
            continue
        break
    raise InputError(
        f"{path} is not valid VCF or BCF: it has no #CHROM line above its records. It must be "
        "tab-separated UTF-8: try bcftools view."
    )


def _variants(loci: pa.Table) -> Variants:
    chromosome, position, name, reference, allele, is_split = loci.columns
    if pc.any(is_split).as_py():
        is_shared = pc.and_(is_split, pc.not_equal(name, "."))
        name = pc.if_else(is_shared, pc.binary_join_element_wise(name, allele, "_"), name)
    if pc.any(is_unnamed := pc.equal(name, ".")).as_py():
        made = pc.binary_join_element_wise(chromosome, position, reference, allele, ":")
        name = pc.if_else(is_unnamed, made, name)
    return Variants(name, chromosome, position, allele, reference)
