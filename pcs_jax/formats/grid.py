"""Rows or columns of cells, with their layout, to a `Table`."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.data.cells import parse_cells, to_floats, word_list
from pcs_jax.data.notes import Notes
from pcs_jax.data.source import Source
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError
from pcs_jax.formats.compression import check_size
from pcs_jax.formats.layout import Layout, filled_length, is_comment

NumberedRows = Iterable[tuple[int, list[str]]]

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
    if table.rows is None or not len(table.rows) or table.rows[-1].lower() not in _TOTALS:
        return table
    notes.doubts.append(f"Left out the last row of {table.name}, {table.rows[-1]!r}, as a summary.")
    return table.take(np.arange(table.shape[0] - 1))


def from_columns(columns: pa.Table, layout: Layout, name: str) -> Table:
    """From Arrow's typed columns."""
    values = np.empty((layout.width - layout.first_value, len(columns)))

    def fill(j: int) -> tuple[np.ndarray, int, np.ndarray]:
        column = columns[j + layout.first_value]
        if column.type == pa.string():
            values[j], at, text = parse_cells(column, layout.marks)
            return at, j, text
        np.concatenate([to_floats(chunk) for chunk in column.chunks], out=values[j])
        return np.empty(0), j, np.empty(0)

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        words = list(pool.map(fill, range(len(values))))
    texts = {field: columns[field] for field in layout.kept_as_text}
    return _table(values.T, word_list(words), texts, layout, name)


def from_rows(rows: NumberedRows, layout: Layout, name: str) -> Table:
    """From lines of text cells. It is linear in the cells, however wide the lines are."""
    width = layout.width - layout.first_value
    texts: dict[int, list[str]] = {field: [] for field in layout.kept_as_text}
    blocks, words, done = [], [], 0
    for cells in batches(rows, layout, name, texts, layout.first_value):
        values, at, text = parse_cells(cells, layout.marks)
        blocks.append(values.reshape(-1, width))
        words.append((done + at // width, at % width, text))
        done += len(blocks[-1])
        check_size(done * width, name)
    if not done:
        raise InputError(f"{name} has a header and no rows of data.")
    arrays = {field: pa.array(cells, pa.string()) for field, cells in texts.items()}
    return _table(np.concatenate(blocks), word_list(words), arrays, layout, name)


def batches(
    rows: NumberedRows, layout: Layout, name: str, texts: dict[int, list[str]], start: int
) -> Iterator[list[str]]:
    """Runs of rows as flat lists of their cells from `start`. `texts` collects its fields."""
    # In a response or two without ids, an empty row is how a gap is written.
    keeps_empty_rows = layout.width <= 2 and not layout.has_labels
    cells: list[str] = []
    for line, row in rows:
        filled = filled_length(row)
        if not filled and not (keeps_empty_rows and len(row) == layout.width):
            continue
        if is_comment(row) and filled < layout.width:
            continue
        if filled > layout.width or len(row) < layout.width:
            raise InputError(
                f"Line {line:,} of {name} has {max(filled, min(len(row), layout.width))} fields "
                f"where the table has {layout.width}. The file may be truncated, or a name or a "
                "thousands mark may hold the separator: mend that line."
            )
        for field, text in texts.items():
            text.append(row[field])
        cells += row[start : layout.width]
        if len(cells) >= _BATCH_CELLS:
            yield cells
            cells = []
    yield cells


def _table(
    values: np.ndarray, words: pd.DataFrame | None, texts: dict[int, Any], layout: Layout, name: str
) -> Table:
    cells = {
        field - layout.first_value: pd.Index(
            pc.utf8_trim_whitespace(text).to_pandas(deduplicate_objects=False)
        ).rename(None)
        for field, text in texts.items()
    }
    rows = cells.pop(-1, None)
    columns = None
    if layout.header is not None:
        columns = pd.Index(layout.header[layout.first_value :])
        rows = None if rows is None else rows.rename(layout.header[0])
    table = Table(name, Source(values), rows, columns, "unknown", words, cells)
    # A column with neither a name nor a value is a spacer.
    unnamed = np.flatnonzero([] if columns is None else columns == "")
    worded = set() if words is None or not len(unnamed) else set(words["column"])
    return table.without([j for j in unnamed if j not in worded and np.isnan(values[:, j]).all()])
