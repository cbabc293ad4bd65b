"""Delimited text: its encoding and separator, and reading its body."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pcs_jax.data.cells import GROUPED, MISSING
from pcs_jax.data.notes import Notes
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError
from pcs_jax.formats import grid, layout
from pcs_jax.formats.compression import check_size, is_gzipped, open_bytes
from pcs_jax.formats.layout import Layout
from pcs_jax.formats.marks import find_marks, is_number

T = TypeVar("T")

MAX_LINE = 256_000_000  # characters
_PREVIEW_CHARACTERS = 2_000_000
_WIDEST_FOR_ARROW = 5000  # Arrow pays for every column in every block, which is quadratic
_DELIMITERS = "\t;,| "  # in order of preference; a space stands for any run of blanks
_BLANKS_WEIGHT = 0.6  # blanks also occur inside cells, so they must do clearly better
_NULLS = sorted({spell(gap) for gap in MISSING for spell in (str.lower, str.upper)} | {"NaN"})


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str

    def lines(self, width: int = 0) -> Iterator[str]:
        """`width`, the number of cells in a line, lets a gzip that is too large be refused."""
        with io.TextIOWrapper(open_bytes(self.path, width), self.encoding, newline="") as file:
            while line := file.readline(MAX_LINE):
                if len(line) == MAX_LINE:
                    raise InputError(
                        f"{self.path} has a line of over {MAX_LINE:,} characters, the limit. "
                        "Save it with variables in rows, or as .npy."
                    )
                yield line

    def rows(self, delimiter: str, shape: Layout) -> grid.NumberedRows:
        """The lines of data, split."""
        numbered = enumerate(split(self.lines(shape.width), delimiter), 1)
        return itertools.islice(numbered, shape.first, None)

    @cached_property
    def preview(self) -> list[str]:
        lines, size, long = [], 0, 0
        for line in itertools.islice(self.lines(), layout.PREVIEW_LINES):
            lines.append(line)
            size, long = size + len(line), long + (len(line) > 1000)
            if size > _PREVIEW_CHARACTERS and long > 3:
                break
        if any("\0" in line for line in lines):
            raise InputError(
                f"{self.path} is not text, and its ending is not that of a known format. "
                "docs/files.md lists them."
            )
        return lines


def decoded(path: Path, notes: Notes, read: Callable[[TextFile], T]) -> T:
    """Call `read` on the file in the encoding that it marks, else UTF-8, else Windows-1252."""
    with open_bytes(path) as file:
        start = file.read(256)
    encoding = "utf-8-sig"
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return read(TextFile(path, encoding))
    except UnicodeError:
        try:
            result = read(TextFile(path, "cp1252" if encoding == "utf-8-sig" else encoding))
        except UnicodeError as error:
            raise InputError(f"The encoding of {path} is unknown. Save it as UTF-8.") from error
    notes.doubts.append(
        f"{path.name} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as "
        "UTF-8."
    )
    return result


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """One list of cells for each line. Lines that continue a quoted cell give empty lists."""
    lines = iter(lines)
    for line in lines:
        line = line.strip().replace("\t", " ") if delimiter == " " else line
        if '"' not in line:
            yield line.rstrip("\r\n").split(delimiter.strip(" ") or None) if line.strip() else []
            continue
        reader = csv.reader(
            itertools.chain([line], lines), delimiter=delimiter, skipinitialspace=True
        )
        try:
            yield next(reader)
        except csv.Error as error:
            raise InputError(f"A quote is never closed, from the line {line[:60]!r}.") from error
        yield from [[]] * (reader.line_num - 1)


def find_delimiter(lines: list[str]) -> str:
    """The separator that cuts the lines into the most numbers, and then the most evenly."""
    lines = [line for line in lines if line.strip() and not layout.is_comment([line])][-40:]
    cut = any(len(line) > 4000 for line in lines)

    def merit(delimiter: str) -> tuple[float, float]:
        rows = [next(split([line[:4000]], delimiter)) for line in lines]
        usual = layout.usual_length(rows)
        even = [row for row in rows if cut or len(row) == usual]
        cells = [cell for row in even for cell in row[:20] if cell.strip()]
        numeric = sum(map(is_number, cells)) / max(len(cells), 1)
        if usual < 2 or (delimiter == " " and not numeric and len(even) < len(rows)):
            return -1, 0
        weight = _BLANKS_WEIGHT if delimiter == " " else 1
        return round(weight * numeric * len(even) / len(rows), 1), len(even)

    # A tab in every line is never an accident, and a semicolon seldom is.
    tail = lines[len(lines) // 2 :]
    if not lines or (all("\t" in line for line in tail) and merit("\t") >= merit(" ")):
        return "\t"
    if all(";" in line for line in lines[1:] or lines) and merit(";")[0] > 0:
        return ";"
    return max(_DELIMITERS, key=merit)


def read_delimited(file: TextFile, notes: Notes) -> Table:
    name, delimiter = file.path.name, find_delimiter(file.preview)
    if _is_one_marked_column(file.preview, delimiter):
        delimiter = ";"
    rows = list(split(file.preview, delimiter))
    shape = layout.detect(rows, name, find_marks(rows, delimiter, name))
    header_lines = sum([shape.header is not None, shape.has_units])
    if skipped := shape.first - header_lines:
        notes.facts.append(
            f"Skipped {skipped} title, comment or empty line(s) at the top of {name}."
        )
    grid.note_layout(shape, name, notes)
    return grid.without_totals(read_body(file, delimiter, shape), notes)


def _is_one_marked_column(lines: list[str], delimiter: str) -> bool:
    """Whether the commas below a one-word header are inside numbers, and do not follow ids."""
    body = [line.strip() for line in lines[1:] if line.strip()]
    if not body or len(next(split(lines, delimiter))) != 1:
        return False
    if not all(re.fullmatch(r"-?\d+(,\d+)?|NA", line) or re.match(GROUPED, line) for line in body):
        return False
    ids = [line.split(",")[0] for line in body]
    return len(set(ids)) < len(ids) or not all("," in line and line[0] != "-" for line in body)


def read_body(file: TextFile, delimiter: str, shape: Layout) -> Table:
    sample = file.preview[shape.first :]
    line_bytes = len("".join(sample).encode(file.encoding)) / max(len(sample), 1)
    check_size(file.path.stat().st_size / max(line_bytes, 1) * shape.width, file.path.name)
    # Arrow is fast, but only on a tidy file; it gives up on anything that needs a message.
    if sample and delimiter != " " and 2 < shape.width <= _WIDEST_FOR_ARROW:
        try:
            columns = _read_with_arrow(file, delimiter, shape, len(next(split(sample, delimiter))))
            return grid.from_columns(columns, shape, file.path.name)
        except pa.ArrowInvalid:
            pass
    return grid.from_rows(file.rows(delimiter, shape), shape, file.path.name)


def _read_with_arrow(file: TextFile, delimiter: str, shape: Layout, fields: int) -> pa.Table:
    as_text = shape.text_fields.union(shape.kept_as_text)
    types: dict[str, Any] = {str(j): pa.null() for j in range(fields)}
    types |= {str(j): pa.string() if j in as_text else pa.float64() for j in range(shape.width)}
    reading = pyarrow.csv.ReadOptions(
        skip_rows=shape.first,
        column_names=list(types),
        encoding=file.encoding.removesuffix("-sig"),
        block_size=max(4 << 20, 20_000 * fields),
    )
    converting = pyarrow.csv.ConvertOptions(
        column_types=types, null_values=_NULLS, decimal_point=shape.marks.decimal
    )
    with open_bytes(file.path, shape.width) as stream:
        source = stream if is_gzipped(file.path) else pa.input_stream(file.path, compression=None)
        parsing = pyarrow.csv.ParseOptions(delimiter=delimiter)
        columns = pyarrow.csv.read_csv(source, reading, parsing, converting)
    check_size(len(columns) * shape.width, file.path.name)
    quoted = any(' "' in line or line.count('"') % 2 for line in file.preview)
    # Arrow trips on unusual quoting, and cannot tell an empty row from a row of NA.
    blank = [pc.equal(c, "") if c.type == pa.string() else c.is_null() for c in columns.columns[:2]]
    if quoted or not len(columns) or pc.any(pc.and_(*blank)).as_py():
        raise pa.ArrowInvalid
    return columns
