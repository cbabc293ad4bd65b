"""Rows or columns of cells, with their layout, to a `Table`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.errors import InputError
from pcs_jax.io.cells import Words, parse_cells, to_floats, word_list
from pcs_jax.io.source import Source
from pcs_jax.io.table import Table, distinct_names
from pcs_jax.io.text.dialect import NumberedRows, filled_length, is_comment
from pcs_jax.io.text.file import check_size
from pcs_jax.io.text.layout import Layout
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.threads import usable_cores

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
    notes.warnings.append(
        f"Left out the last row of {table.name}, {table.rows[-1]!r}, as a summary."
    )
    return table.take(np.arange(table.shape[0] - 1))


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
                f"Line {line:,} of {name} has {found} fields where the table has {layout.width}. "
                "The file may be truncated, or a name or a thousands mark may hold the separator: "
                "mend that line."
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
