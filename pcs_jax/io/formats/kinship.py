"""Square matrices of relatedness, as PLINK 2, GCTA and GEMMA write them."""

import math
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.core.source import Source
from pcs_jax.errors import InputError
from pcs_jax.io.cells import parse_cells
from pcs_jax.io.formats.genotypes import Samples, Variants, genotype_table
from pcs_jax.io.table import Table
from pcs_jax.io.text.file import TextFile

_PLINK_ENDING = re.compile(
    r"(?P<stem>.*\.(?P<kind>rel|king|grm))(?P<packing>\.bin|\.gz|\.zst)?", re.IGNORECASE
)
_KING_DIAGONAL = 0.5  # KING's triangle leaves the diagonal out


def read_plink_matrix(path: Path) -> Table | None:
    """Read a .rel, .king or .grm file in any of its shapes, with the ids from its .id file.

    The result is None if the file has another ending.
    """
    ending = _PLINK_ENDING.fullmatch(path.name)
    if ending is None:
        return None
    stem, kind = ending["stem"], ending["kind"]
    samples = _read_ids(path.with_name(f"{stem}.id"))
    if ending["packing"] == ".bin":
        if samples is None:
            raise InputError(f"{path} needs {stem}.id in the same folder.")
        values = _binary_values(path, len(samples.members), kind)
    else:
        values = _text_values(path, kind)
    n = len(samples.members) if samples else _size(path, len(values), kind)
    matrix = _unpacked(values, n, kind)
    if matrix is None:
        raise InputError(
            f"{path} has {len(values):,} values, which is no square or triangle of {n:,} "
            "samples. It is truncated, or its .id file is the wrong one."
        )
    if samples is None:
        return Table(path.name, Source(matrix))
    return genotype_table(path.name, Source(matrix), samples, Variants(None))


def read_bare_matrix(file: TextFile) -> Table | None:
    """Read GEMMA's square of numbers with no names, or return None if the text is anything else."""
    lines = [line for line in file.lines() if line.strip()]
    if _numbers(lines[:1]) is None:
        return None
    values = _numbers(lines)
    if values is None or len(values) != len(lines) ** 2:
        return None
    return Table(file.path.name, Source(values.reshape(len(lines), -1)))


def _numbers(lines: list[str]) -> np.ndarray | None:
    stripped = pa.array([line.strip() for line in lines if line.strip()], pa.string())
    values, words, _ = parse_cells(pc.ascii_split_whitespace(stripped).flatten())
    return None if len(words) or not len(values) else values


def _read_ids(file: Path) -> Samples | None:
    if not file.exists():
        return None
    rows = [line.split() for line in file.read_text("utf-8-sig", "replace").splitlines()]
    rows = [row for row in rows if row]
    has_families = bool(rows) and len(rows[0]) > 1 and rows[0][0] != "#IID"
    rows = [row for row in rows if not row[0].startswith("#")]
    if not rows or len({len(row) for row in rows}) > 1:
        raise InputError(f"{file} must list one sample on each line, as IID or as FID and IID.")
    if has_families:
        return Samples(file.name, [row[1] for row in rows], [row[0] for row in rows])
    return Samples(file.name, [row[0] for row in rows])


def _triangle(n: int, kind: str) -> int:
    return n * (n - 1) // 2 if kind == "king" else n * (n + 1) // 2


def _text_values(path: Path, kind: str) -> np.ndarray:
    with pa.input_stream(path) as stream:
        values = _numbers(stream.read().decode("utf-8-sig", "replace").splitlines())
    if values is None:
        raise InputError(f"{path} holds something other than numbers. Write it again.")
    # A line of a .grm has two sample numbers and a count of variants before its value.
    return values[3::4] if kind == "grm" else values


def _binary_values(path: Path, n: int, kind: str) -> np.ndarray:
    are_doubles = path.stat().st_size / np.dtype("<f8").itemsize in (n * n, _triangle(n, kind))
    return np.fromfile(path, "<f8" if are_doubles else "<f4").astype(np.float64)


def _size(path: Path, values: int, kind: str) -> int:
    # From the side of a square with so many values to that of a triangle, and a little to spare.
    near = range(max(math.isqrt(values) - 1, 1), math.isqrt(2 * values) + 3)
    sizes = [n for n in near if values in (n * n, _triangle(n, kind))]
    if len(sizes) != 1:
        raise InputError(f"The size of {path} is unclear. Put its .id file in the same folder.")
    return sizes[0]


def _unpacked(values: np.ndarray, n: int, kind: str) -> np.ndarray | None:
    if len(values) == n * n:
        matrix = values.reshape(n, n)
        if np.triu(matrix, 1).any():
            return matrix
    elif len(values) == _triangle(n, kind):
        matrix = _KING_DIAGONAL * np.eye(n)
        matrix[np.tril_indices(n, -1 if kind == "king" else 0)] = values
    else:
        return None
    return matrix + np.tril(matrix, -1).T
