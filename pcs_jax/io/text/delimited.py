"""A table of delimited text: through Arrow if it is tidy, and otherwise line by line."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pcs_jax.io.cells import GROUPED, NULLS, Words, parse_cells, to_floats, word_list
from pcs_jax.io.table import Table
from pcs_jax.io.text import grid, layout
from pcs_jax.io.text.dialect import BLANKS, find_delimiter, find_marks, is_comment, split
from pcs_jax.io.text.file import MAX_LINE, TextFile, check_size, is_gzipped, open_bytes
from pcs_jax.io.text.layout import Layout
from pcs_jax.notes import Notes
from pcs_jax.threads import in_order, usable_cores

_WIDEST_FOR_ARROW = 2000  # Arrow pays for every column in every block, which is quadratic
_LEAST_BLOCK, _BLOCK_FOR_A_FIELD = 4 << 20, 20_000  # bytes, so that a block holds many lines


def read_delimited(file: TextFile, notes: Notes) -> Table:
    name, delimiter = file.path.name, find_delimiter(file.preview)
    if _is_one_marked_column(file.preview, delimiter):
        delimiter = ";"
    rows = list(split(file.preview, delimiter))
    shape = layout.detect(rows, name, find_marks(rows, delimiter, name))
    if skipped := shape.skipped_lines:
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
    all_have_ids = all("," in line and not line.startswith("-") for line in body)
    return not all_have_ids or len(set(ids)) < len(ids)


def read_body(file: TextFile, delimiter: str, shape: Layout) -> Table:
    sample = file.preview[shape.first :]
    line_bytes = len("".join(sample).encode(file.encoding)) / max(len(sample), 1)
    check_size(file.path.stat().st_size / max(line_bytes, 1) * shape.width, file.path.name)
    # Arrow is fast, but only on a tidy file; it gives up on anything that needs a message.
    if sample and delimiter != BLANKS and shape.width > 2:
        with suppress(pa.ArrowInvalid):
            if shape.width > _WIDEST_FOR_ARROW:
                return _read_wide(file, delimiter, shape)
            fields = len(next(split(sample, delimiter)))  # with any trailing empty ones
            columns = _read_with_arrow(file, delimiter, shape, fields)
            return grid.from_columns(columns, shape, file.path.name)
    return grid.from_rows(file.rows(delimiter, shape), shape, file.path.name)


def _read_with_arrow(file: TextFile, delimiter: str, shape: Layout, fields: int) -> pa.Table:
    as_text = shape.text_fields.union(shape.kept_as_text)
    types = {str(j): pa.null() for j in range(fields)}
    types |= {str(j): pa.string() if j in as_text else pa.float64() for j in range(shape.width)}
    reading = pyarrow.csv.ReadOptions(
        use_threads=usable_cores() > 1,
        skip_rows=shape.first,
        column_names=list(types),
        encoding=file.encoding.removesuffix("-sig"),
        block_size=max(_LEAST_BLOCK, _BLOCK_FOR_A_FIELD * fields),
    )
    converting = pyarrow.csv.ConvertOptions(
        column_types=types, null_values=NULLS, decimal_point=shape.marks.decimal
    )
    with open_bytes(file.path, shape.width) as stream:
        source = stream if is_gzipped(file.path) else pa.input_stream(file.path, compression=None)
        parsing = pyarrow.csv.ParseOptions(delimiter=delimiter)
        columns = pyarrow.csv.read_csv(source, reading, parsing, converting)
    check_size(len(columns) * shape.width, file.path.name)
    has_odd_quotes = any(' "' in line or line.count('"') % 2 == 1 for line in file.preview)
    if has_odd_quotes or not len(columns) or _may_have_empty_rows(columns):
        raise pa.ArrowInvalid
    return columns


def _may_have_empty_rows(columns: pa.Table) -> bool:
    """Arrow cannot tell one from a row of NA."""
    first, second = (
        pc.equal(column, "") if column.type == pa.string() else column.is_null()
        for column in columns.columns[:2]
    )
    return bool(pc.any(pc.and_(first, second)).as_py())


_TAIL = 8  # cells at the end of a line, where classes and ids stand too
_BUFFER_BYTES = 1 << 20


def _read_wide(file: TextFile, delimiter: str, shape: Layout) -> Table:
    """It raises ArrowInvalid unless the lines are tidy, and all numbers but near their ends."""
    name, kept = file.path.name, shape.kept_as_text
    head = 1 + max((j for j in (*shape.text_fields, *kept) if j < shape.width - _TAIL), default=0)
    ends = np.r_[:head, shape.width - _TAIL : shape.width]
    parse = partial(_parse_line, delimiter=delimiter, head=head, shape=shape)
    rows, cells, threads = [], [], usable_cores()
    for numbers, own in in_order(
        (partial(parse, line) for line in _lines(file, shape)), threads, 2 * threads
    ):
        rows.append(numbers)
        cells += own
        check_size(len(rows) * shape.width, name)
    if not rows:
        raise pa.ArrowInvalid

    texts = {
        j: pa.array(cells[int(np.searchsorted(ends, j)) :: len(ends)], pa.string()) for j in kept
    }
    at_ends, at, words = parse_cells(cells, shape.marks)
    row, field = at // len(ends), ends[at % len(ends)]
    values, start = np.empty((len(rows), shape.width - shape.first_value)), shape.first_value
    values[:, ends[start:] - start] = at_ends.reshape(len(rows), -1)[:, start:]
    while rows:  # they go as they are copied, so that the values are not held twice
        numbers = rows.pop()
        values[len(rows), head - start : -_TAIL] = numbers
    found = Words(row[field >= start], field[field >= start] - start, words[field >= start])
    return grid.labelled(values, word_list([found]), texts, shape, name)


def _lines(file: TextFile, shape: Layout) -> Iterator[bytes]:
    if file.encoding != "utf-8-sig" or not shape.first or not file.preview[0].endswith("\n"):
        raise pa.ArrowInvalid
    with open_bytes(file.path, shape.width) as stream:
        lines = iter(partial(stream.readline, MAX_LINE), b"")
        yield from (line for line in islice(lines, shape.first, None) if not line.isspace())


def _parse_line(
    line: bytes, delimiter: str, head: int, shape: Layout
) -> tuple[np.ndarray, list[str]]:
    """The numbers in the middle, and the cells at both ends."""
    mark, start, stop = delimiter.encode(), 0, len(line)
    for _ in range(head):
        start = line.find(mark, start) + 1
    for _ in range(_TAIL):
        stop = line.rfind(mark, 0, stop)
    cells = next(split([(line[:start] + line[stop + 1 :]).decode()], delimiter))
    if not 0 < start < stop or len(cells) != head + _TAIL or is_comment(cells) or not cells[0]:
        raise pa.ArrowInvalid
    column = np.frombuffer(line, np.uint8)[start : stop + 1]
    column = column - (column == mark[0]) * np.uint8(mark[0] - ord("\n") & 0xFF)
    table = pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(column)),
        pyarrow.csv.ReadOptions(use_threads=False, column_names=["x"], block_size=_BUFFER_BYTES),
        pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            column_types={"x": pa.float64()}, null_values=NULLS, decimal_point=shape.marks.decimal
        ),
    )
    if len(table) != shape.width - len(cells):
        raise pa.ArrowInvalid
    return to_floats(table["x"]), cells
