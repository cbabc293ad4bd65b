"""The one reader of a table's body, whether that came from text, a workbook or a GEO file.

Python decides what each line is, and Arrow splits and converts the cells of many lines at once.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.core.source import Source
from pcs_jax.errors import InputError
from pcs_jax.io.cells import Words, nulled, parse_cells, word_list
from pcs_jax.io.table import Table, distinct_names
from pcs_jax.io.text.dialect import SEPARATOR, NumberedRecords, as_records, is_comment, is_number
from pcs_jax.io.text.file import check_size
from pcs_jax.io.text.layout import Layout
from pcs_jax.lazy import pd
from pcs_jax.phrases import count
from pcs_jax.threads import in_order, usable_cores

_BATCH_CELLS = 200_000


class Batch(NamedTuple):
    """Consecutive rows of a table, converted."""

    values: np.ndarray  # (rows, fields), with NaN for missing values and words
    words: list[Words]  # by their places in `values`
    texts: dict[int, pa.Array]  # the cells of some fields, as they were written


def from_records(records: NumberedRecords, layout: Layout, name: str) -> Table:
    """Read the lines below a table's header."""
    blocks, words, rows = [], [], 0
    texts: dict[int, list[pa.Array]] = {field: [] for field in layout.kept_as_text}
    for batch in each_batch(records, layout, name, layout.first_value, texts):
        blocks.append(batch.values)
        words += [found._replace(row=rows + found.row) for found in batch.words]
        for field, cells in batch.texts.items():
            texts[field].append(cells)
        rows += len(batch.values)
    if not rows:
        raise InputError(f"{name} has a header and no rows of data.")
    values = np.empty((rows, layout.width - layout.first_value))
    while blocks:  # each is freed as it is copied, so that the values are not held twice
        block = blocks.pop()
        values[rows - len(block) : rows] = block
        rows -= len(block)
    joined = {field: pa.concat_arrays(parts) for field, parts in texts.items()}
    return _labelled(values, word_list(words), joined, layout, name)


def each_batch(
    records: NumberedRecords, layout: Layout, name: str, start: int, as_text: Collection[int]
) -> Iterator[Batch]:
    """Convert the fields from `start` on to numbers, and keep the `as_text` fields as they are."""
    lines, size = _data_lines(records, layout, name), max(1, _BATCH_CELLS // layout.width)
    runs = iter(lambda: list(islice(lines, size)), [])
    jobs, threads = (partial(_convert, run, layout, start, as_text) for run in runs), usable_cores()
    return in_order(jobs, threads, ahead=2 * threads)


def _data_lines(records: NumberedRecords, layout: Layout, name: str) -> Iterator[str]:
    """Yield the records that hold data, each with exactly the table's number of fields."""
    width, rows = layout.width, 0
    # In a response or two without ids, an empty row is how a missing value is written.
    keeps_empty_rows = width <= 2 and not layout.has_labels
    for line, record in records:
        if record is None:
            continue
        fields, filled = record.count(SEPARATOR) + 1, record.rstrip()
        filled_fields = fields - record.count(SEPARATOR, len(filled)) if filled else 0
        if not filled and not (keeps_empty_rows and fields == width):
            continue
        if filled_fields < width and _is_remark(filled, is_whole=fields >= width):
            continue
        if filled_fields > width or fields < width:
            raise InputError(
                f"Line {line:,} of {name} has "
                f"{count(filled_fields if filled_fields > width else fields, 'field')} where the "
                f"table has {width:,}. The file may be truncated, or a name or a thousands mark "
                "may hold the separator: mend that line."
            )
        rows += 1
        check_size(rows * width, name)
        yield record if fields == width else record.rsplit(SEPARATOR, fields - width)[0]


def _is_remark(filled: str, *, is_whole: bool) -> bool:
    """Whether a line is a comment. A whole row of numbers is data, even if its name is "#7"."""
    first, _, rest = filled.partition(SEPARATOR)
    return is_comment([first]) and not (is_whole and any(map(is_number, rest.split(SEPARATOR))))


def _convert(lines: list[str], layout: Layout, start: int, as_text: Collection[int]) -> Batch:
    cells = pc.split_pattern(pa.array(lines, pa.string()), SEPARATOR).flatten()
    places = np.arange(len(cells)).reshape(len(lines), layout.width)
    # A single word would put every cell on the slow path, so fields with words are taken apart.
    worded = np.array(sorted(field for field in layout.text_fields if field >= start), int)
    is_numeric = np.ones(places.shape, bool)
    is_numeric[:, :start] = is_numeric[:, worded] = False
    values, at, words = parse_cells(nulled(cells, ~is_numeric.ravel()), layout.marks)
    found = [Words(at // layout.width, at % layout.width - start, words)]
    table = values.reshape(places.shape)[:, start:].copy()
    if len(worded):
        values, at, words = parse_cells(cells.take(places[:, worded].ravel()), layout.marks)
        table[:, worded - start] = values.reshape(len(lines), -1)
        found.append(Words(at // len(worded), worded[at % len(worded)] - start, words))
    return Batch(table, found, {field: cells.take(places[:, field]) for field in as_text})


def sample_sheet(rows: list[list[str]], samples: list[str], name: str) -> Table | None:
    """Make a sample sheet from lines that each hold a property's name and its values."""
    if not rows:
        return None
    shape = Layout(first=0, width=len(samples) + 1, header=["", *samples], has_labels=True)
    sheet = from_records(as_records(rows), shape, f"the sample notes of {name}").T
    return replace(sheet, columns=distinct_names(sheet.column_names))


def _labelled(
    values: np.ndarray,
    words: pd.DataFrame | None,
    fields: dict[int, pa.Array],
    layout: Layout,
    name: str,
) -> Table:
    """A table of the values, with its labels and header. `fields` are those kept as text."""
    texts = {field: _as_index(cells) for field, cells in fields.items()}
    rows = texts.pop(0) if layout.has_labels else None
    texts = {field - layout.first_value: text for field, text in texts.items()}
    table = Table(name, Source(values), rows, orientation="unknown", words=words, texts=texts)
    if layout.header is None:
        return table
    if rows is not None:
        rows = rows.rename(layout.header[0])
    classes = frozenset(name for j, name in enumerate(layout.header) if j in layout.categorical)
    columns = pd.Index(layout.header[layout.first_value :])
    table = replace(table, rows=rows, columns=columns, categorical=classes)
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
