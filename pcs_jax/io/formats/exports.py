"""Allele counts as text: PLINK's .raw and .traw, and vcftools' .012."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcs_jax.core.source import Source
from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.formats.genotypes import CountRows, Samples, Variants, genotype_table, narrowed
from pcs_jax.io.table import Table
from pcs_jax.io.text.body import each_batch
from pcs_jax.io.text.dialect import filled_length, find_delimiter, find_marks, split, trimmed
from pcs_jax.io.text.file import TextFile
from pcs_jax.io.text.layout import MOST_TITLES, Layout
from pcs_jax.lazy import pd

_RAW = ["fid", "iid", "pat", "mat", "sex", "phenotype"]
_TRAW = ["chr", "snp", "(c)m", "pos", "counted", "alt"]
_DESCRIBED = 6  # fields before the counts, in both
_HEAD_CHARACTERS = 200  # enough to hold their names
# rs7_A, or rs7_A(/G)
_RAW_NAME = re.compile(r".*_(?!HET$)(?P<counted>[^_(]+)(?:\(/(?P<other>.+)\))?")
_VCFTOOLS_MISSING = -1


def read_export(file: TextFile) -> Table | None:
    """Read PLINK's .raw or .traw export, or return None if the header is neither's."""
    for top, line in enumerate(file.preview[:MOST_TITLES]):
        cells = re.split(r'[\s,;|"]+', line[:_HEAD_CHARACTERS].strip('" '))
        heads = [headers.key(cell) for cell in cells[:_DESCRIBED]]
        if heads in (_RAW, _TRAW):
            return _read_export(file, top, _raw if heads == _RAW else _traw)
    return None


def _read_export(file: TextFile, top: int, build: Callable[..., Table]) -> Table:
    name, delimiter = file.path.name, find_delimiter(file.preview[top:])
    rows = list(split(file.preview[top:], delimiter))
    header, marks = trimmed(rows[0]), find_marks(rows, delimiter, name)
    shape = Layout(top + 1, len(header), header, has_labels=True, marks=marks)
    source, fields = _read_counts(file, delimiter, shape, _DESCRIBED)
    return build(name, source, fields, header[_DESCRIBED:])


def read_012(file: TextFile) -> Table:
    name, delimiter = file.path.name, find_delimiter(file.preview)
    width = filled_length(next(split(file.preview, delimiter), []))
    shape = Layout(first=0, width=width, header=None, has_labels=True)
    source, [numbers] = _read_counts(file, delimiter, shape, described=1, absent=_VCFTOOLS_MISSING)
    if not all(map(str.isdigit, numbers)) or len(set(numbers)) < len(numbers):
        raise InputError(
            f"The lines of {name} do not begin with row numbers, as those of a .012 file do. If "
            "it is a plain table, end its name in .txt and give missing_code=-1."
        )
    variants = Variants(None)
    if positions := _companion(file.path, ".pos", lines=source.shape[1], fields=2):
        chromosome, position = zip(*positions, strict=True)
        variants = Variants([":".join(locus) for locus in positions], chromosome, position)
    ids = _companion(file.path, ".indv", lines=source.shape[0], fields=1)
    table = genotype_table(name, source, Samples(name, [id_ for (id_,) in ids]), variants)
    return table if ids else replace(table, rows=None)


def _companion(path: Path, suffix: str, lines: int, fields: int) -> list[list[str]]:
    """The lines of the file that vcftools writes beside a .012, if it is there."""
    file = path.with_name(path.name.removesuffix(".gz") + suffix)
    if not file.exists():
        return []
    content = file.read_text("utf-8-sig").splitlines()
    rows = [line.strip().split(None, fields - 1) for line in content if line.strip()]
    if len(rows) != lines or any(len(row) != fields for row in rows):
        raise InputError(
            f"{file.name} should have {lines:,} lines of {fields} to go with {path.name}. It is "
            "truncated, or belongs to another file."
        )
    return rows


def _read_counts(
    file: TextFile, delimiter: str, shape: Layout, described: int, absent: float = np.nan
) -> tuple[Source, list[list[str]]]:
    """Read each line's allele counts, and the `described` fields that come before them."""
    name, width = file.path.name, shape.width - described
    fields: dict[int, list[str]] = {field: [] for field in range(described)}
    if width < 1:
        raise InputError(f"{name} holds no genotypes.")

    rows = CountRows()
    for batch in each_batch(file.records(delimiter, shape), shape, name, described, fields):
        if words := [word for found in batch.words for word in found.text]:
            raise InputError(f"{words[0]!r} in {name} is not a count. Correct it, or write NA.")
        rows.append(narrowed(np.where(batch.values == absent, np.nan, batch.values)))
        for field, cells in batch.texts.items():
            fields[field] += cells.to_pylist()
    source = rows.source()
    if not source.shape[0]:
        raise InputError(f"{name} holds no genotypes.")
    return source, [[cell.strip() for cell in cells] for cells in fields.values()]


def _raw(name: str, source: Source, fields: list[list[str]], names: list[str]) -> Table:
    family, member, _, _, sex, phenotype = fields
    matches = [_RAW_NAME.fullmatch(column) for column in names]
    variants = Variants(
        names,
        allele=[match["counted"] if match else None for match in matches],
        other=[match["other"] if match else None for match in matches],
    )
    samples = Samples(name, member, family, sex, {"phenotype": phenotype})
    return genotype_table(name, source, samples, variants)


def _traw(name: str, source: Source, fields: list[list[str]], ids: list[str]) -> Table:
    chromosome, names, _, position, counted, other = fields
    parts = [_family_and_member(joined) for joined in ids]
    samples = Samples(name, ids)
    if all(family for family, _ in parts):
        samples = Samples(name, [member for _, member in parts], [family for family, _ in parts])
    variants = Variants(names, chromosome, position, counted, other)
    table = genotype_table(name, source.T, samples, variants)
    return replace(table, numbers=pd.RangeIndex(len(names)))


def _family_and_member(joined: str) -> tuple[str, str]:
    """Split FID_IID. The family is empty where it is not clear which underscore divides them."""
    half = joined[: len(joined) // 2]
    if joined == f"{half}_{half}":
        return half, half
    family, _, member = joined.partition("_")
    if member and ("_" not in member or family == "0"):
        return family, member
    return "", joined
