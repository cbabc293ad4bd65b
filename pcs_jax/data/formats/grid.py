"""Rows or columns of cells, with their layout, to a `Table`."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.data.cells import parse_cells, to_floats, word_list
from pcs_jax.data.formats.layout import Layout, filled_length, is_comment
from pcs_jax.data.notes import Notes
from pcs_jax.data.source import Source
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError

MAX_CELLS = 1_000_000_000
_BATCH_CELLS = 500_000
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def check_size(cells: float, name: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{name} has more than {MAX_CELLS:,} cells, the limit for a table that is read whole. "
            "Save it as .npy, Zarr or HDF5, which are streamed."
        )


def without_totals(table: Table, notes: Notes) -> Table:
    """A spreadsheet's last row often sums the others, and would be a huge outlier."""
    if table.rows is None or not len(table.rows) or table.rows[-1].lower() not in _TOTALS:
        return table
    notes.doubts.append(f"Left out the last row of {table.name}, {table.rows[-1]!r}, as a summary.")
    return table.take(np.arange(table.shape[0] - 1))


def from_columns(columns: pa.Table, layout: Layout, name: str) -> Table:
    """From Arrow's typed columns."""
    values = np.empty((layout.width - layout.has_ids, len(columns)))

    def fill(j: int) -> tuple[np.ndarray, int, np.ndarray]:
        column = columns[j + layout.has_ids]
        if column.type == pa.string():
            values[j], at, text = parse_cells(column, layout.decimal)
            return at, j, text
        np.concatenate([to_floats(chunk) for chunk in column.chunks], out=values[j])
        return np.empty(0), j, np.empty(0)

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        words = list(pool.map(fill, range(len(values))))
    first = columns.column(0) if layout.has_ids or layout.has_key else None
    return _table(values.T, word_list(words), first, layout, name)


def from_rows(rows: Iterable[tuple[int, list[str]]], layout: Layout, name: str) -> Table:
    """From numbered lines of text cells. It is linear in the cells, however wide the lines are."""
    width, first = layout.width - layout.has_ids, list[str]()
    blocks, words, done = [], [], 0
    for cells in _batches(rows, layout, name, first):
        values, at, text = parse_cells(cells, layout.decimal)
        blocks.append(values.reshape(-1, width))
        words.append((done + at // width, at % width, text))
        done += len(blocks[-1])
        check_size(done * width, name)
    labels = pa.array(first, pa.string()) if layout.has_ids or layout.has_key else None
    return _table(np.concatenate(blocks), word_list(words), labels, layout, name)


def _batches(
    rows: Iterable[tuple[int, list[str]]], layout: Layout, name: str, first: list[str]
) -> Iterator[list[str]]:
    """Runs of whole rows as flat lists of cells. Each row's first cell is added to `first`."""
    cells: list[str] = []
    for line, row in rows:
        filled = filled_length(row)
        if not filled and len(row) == layout.width <= 2 and not (layout.has_ids or layout.has_key):
            pass  # in a response or two without ids, this is how a gap is written
        elif not filled or (is_comment(row) and filled < layout.width):
            continue
        elif filled > layout.width or len(row) < layout.width:
            raise InputError(
                f"Line {line:,} of {name} has {max(filled, min(len(row), layout.width))} fields "
                f"where the table has {layout.width}. The file may be truncated, or a name may "
                "hold the separator: mend that line."
            )
        first.append(row[0])
        cells += row[layout.has_ids : layout.width]
        if len(cells) >= _BATCH_CELLS:
            yield cells
            cells = []
    yield cells


def _table(
    values: np.ndarray,
    words: pd.DataFrame | None,
    first: pa.Array | None,
    layout: Layout,
    name: str,
) -> Table:
    labels = (
        None
        if first is None
        else pd.Index(pc.utf8_trim_whitespace(first).to_pandas(deduplicate_objects=False))
    )
    columns = None if layout.header is None else pd.Index(layout.header[layout.has_ids :])
    rows = labels if layout.has_ids else None
    key = labels if labels is not None and layout.has_key and labels.is_unique else None
    table = Table(name, Source(values), rows, columns, "unknown", words, key=key)
    # A column with neither a name nor a value is a spacer.
    unnamed = np.flatnonzero([] if columns is None else columns == "")
    worded = set() if words is None or not len(unnamed) else set(words["column"])
    return table.without([j for j in unnamed if j not in worded and np.isnan(values[:, j]).all()])
