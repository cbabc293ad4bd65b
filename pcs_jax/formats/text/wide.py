"""Lines of very many cells. Arrow pays for each column, so it is given each line as one column."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from pcs_jax.data.cells import NULLS, Words, parse_cells, to_floats, word_list
from pcs_jax.data.table import Table
from pcs_jax.formats.text import grid
from pcs_jax.formats.text.compression import check_size, open_bytes
from pcs_jax.formats.text.delimiters import split
from pcs_jax.formats.text.file import MAX_LINE, TextFile
from pcs_jax.formats.text.layout import Layout
from pcs_jax.formats.text.lines import is_comment
from pcs_jax.threads import in_order, usable_cores

_TAIL = 8  # cells at the end of a line, where classes and ids stand too
_BUFFER_BYTES = 1 << 20


def read(file: TextFile, delimiter: str, shape: Layout) -> Table:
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
