"""From delimited text to a `Table`: through Arrow if it is tidy, and otherwise line by line."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.cells import GROUPED, NULLS, Words, parse_cells, to_floats, word_list
from pcs_jax.io.source import Source
from pcs_jax.io.table import Table, distinct_names
from pcs_jax.io.text import layout
from pcs_jax.io.text.dialect import (
    BLANKS,
    NumberedRows,
    filled_length,
    find_delimiter,
    find_marks,
    is_comment,
    split,
)
from pcs_jax.io.text.file import MAX_LINE, TextFile, check_size, is_gzipped, open_bytes
from pcs_jax.io.text.layout import Layout
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes, count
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
        notes.facts.append(f"Skipped {count(skipped, 'line')} above the table in {name}.")
    note_layout(shape, name, notes)
    return without_totals(read_body(file, delimiter, shape), notes)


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
            return from_columns(columns, shape, file.path.name)
    return from_rows(file.rows(delimiter, shape), shape, file.path.name)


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
    for numbers, at_edges in in_order(
        (partial(parse, line) for line in _lines(file, shape)), threads, 2 * threads
    ):
        rows.append(numbers)
        cells += at_edges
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
    return labelled(values, word_list([found]), texts, shape, name)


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


_BATCH_CELLS = 500_000
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def note_layout(layout: Layout, name: str, notes: Notes) -> None:
    if layout.has_units:
        notes.facts.append(f"Skipped the line of units or types below the header of {name}.")
    if layout.header is None:
        notes.facts.append(f"{name} has no header: its columns are numbered from 0.")
    if layout.marks.thousands is not None:
        notes.facts.append(
            f"Read {name} with {layout.marks.decimal!r} for decimals, and thousands marks."
        )


def without_totals(table: Table, notes: Notes) -> Table:
    """A spreadsheet's last row often sums the others, and would be a huge outlier."""
    last = table.shape[0] - 1
    labels = [] if table.rows is None or last < 0 else [str(table.rows[-1])]
    if table.words is not None and table.columns is not None:  # a BED's rows have no one label
        words = table.words["text"][table.words["row"] == last]
        if any(word.lower() in _TOTALS for word in words) and _has_chromosomes(table):
            labels += list(words)
    if not (label := next((label for label in labels if label.lower() in _TOTALS), None)):
        return table
    notes.warnings.append(f"Left out the last row of {table.name}, {label!r}, as a summary.")
    return table.take(np.arange(last))


def _has_chromosomes(table: Table) -> bool:
    return not headers.CHROMOSOME.isdisjoint(map(headers.key, table.column_names))


def from_columns(columns: pa.Table, layout: Layout, name: str) -> Table:
    """From Arrow's typed columns."""
    values = np.empty((layout.width - layout.first_value, len(columns)))

    def fill(j: int) -> Words:
        column = columns[j + layout.first_value]
        if column.type == pa.string():
            values[j], at, text = parse_cells(column, layout.marks)
            return Words(at, j, text)
        np.concatenate([to_floats(chunk) for chunk in column.chunks], out=values[j])
        return Words(np.empty(0), j, np.empty(0))

    threads = usable_cores()
    runs = np.array_split(np.arange(len(values)), threads)
    with ThreadPoolExecutor(threads) as pool:
        filled = pool.map(lambda run: [fill(j) for j in run.tolist()], runs)
        words = list(itertools.chain.from_iterable(filled))
    texts = {field: columns[field] for field in layout.kept_as_text}
    return labelled(values.T, word_list(words), texts, layout, name)


def from_rows(rows: NumberedRows, layout: Layout, name: str) -> Table:
    """From lines of text cells. It is linear in the cells, however wide the lines are."""
    width = layout.width - layout.first_value
    texts: dict[int, list[str]] = {field: [] for field in layout.kept_as_text}
    blocks, words, done = [], [], 0
    for cells in batches(rows, layout, name, texts, layout.first_value):
        values, at, text = parse_cells(cells, layout.marks)
        blocks.append(values.reshape(-1, width))
        words.append(Words(done + at // width, at % width, text))
        done += len(blocks[-1])
        check_size(done * width, name)
    if not done:
        raise InputError(f"{name} has a header and no rows of data.")
    arrays = {field: pa.array(cells, pa.string()) for field, cells in texts.items()}
    return labelled(np.concatenate(blocks), word_list(words), arrays, layout, name)


def sample_sheet(rows: list[list[str]], samples: list[str], name: str) -> Table | None:
    """From lines that each hold a property's name and then its value for every sample."""
    if not rows:
        return None
    shape = Layout(first=0, width=len(samples) + 1, header=["", *samples], has_labels=True)
    sheet = from_rows(enumerate(rows, 1), shape, f"the sample notes of {name}").T
    return replace(sheet, columns=distinct_names(sheet.column_names))


def batches(
    rows: NumberedRows, layout: Layout, name: str, texts: dict[int, list[str]], start: int
) -> Iterator[list[str]]:
    """Runs of rows as flat lists of their cells from `start`. `texts` collects its fields."""
    # In a response or two without ids, an empty row is how a missing value is written.
    keeps_empty_rows = layout.width <= 2 and not layout.has_labels
    cells: list[str] = []
    for line, row in rows:
        filled = filled_length(row)
        if not filled and not (keeps_empty_rows and len(row) == layout.width):
            continue
        if is_comment(row) and filled < layout.width:
            continue
        if filled > layout.width or len(row) < layout.width:
            found = filled if filled > layout.width else len(row)
            raise InputError(
                f"Line {line:,} of {name} has {count(found, 'field')} where the table has "
                f"{layout.width:,}. The file may be truncated, or a name or a thousands mark may "
                "hold the separator: mend that line."
            )
        for field, text in texts.items():
            text.append(row[field])
        cells += row[start : layout.width]
        if len(cells) >= _BATCH_CELLS:
            yield cells
            cells = []
    yield cells


def labelled(
    values: np.ndarray,
    words: pd.DataFrame | None,
    fields: dict[int, pa.Array],
    layout: Layout,
    name: str,
) -> Table:
    """`fields` are those that were kept as text."""
    texts = {field: _as_index(cells) for field, cells in fields.items()}
    rows = texts.pop(0) if layout.has_labels else None
    texts = {field - layout.first_value: text for field, text in texts.items()}
    table = Table(name, Source(values), rows, orientation="unknown", words=words, texts=texts)
    if layout.header is None:
        return table
    if rows is not None:
        rows = rows.rename(layout.header[0])
    table = replace(table, rows=rows, columns=pd.Index(layout.header[layout.first_value :]))
    return table.without(_spacers(table))


def _as_index(cells: pa.Array) -> pd.Index:
    names = pc.utf8_trim_whitespace(cells).to_pandas(deduplicate_objects=False)
    return pd.Index(names).rename(None)


def _spacers(table: Table) -> list[int]:
    """The columns with neither a name nor a value."""
    unnamed = np.flatnonzero(table.column_names == "").tolist()
    if unnamed and table.words is not None:
        worded = set(table.words["column"])
        unnamed = [j for j in unnamed if j not in worded]
    return [j for j in unnamed if np.isnan(table.values(j)).all()]
