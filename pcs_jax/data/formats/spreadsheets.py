"""Tables that arrive already split into cells: Parquet and workbooks."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pcs_jax.data.columns import header_key
from pcs_jax.data.formats import expression, grid, layout
from pcs_jax.data.memory import from_frame
from pcs_jax.data.notes import Notes, examples
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError, import_extra


def read_parquet(path: Path) -> Table:
    import pyarrow.parquet as pq

    frame = pq.ParquetFile(path).read().to_pandas()
    ids = key = None
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        ids = frame.index.map(str)
    elif frame.shape[1] > 1:
        first = frame.iloc[:, 0]
        named = header_key(first.name) in layout.ID_HEADERS
        if header_key(first.name) in layout.CHROMOSOME_HEADERS:
            pass
        elif named or (first.dtype.kind == "O" and first.nunique() > len(first) / 2):
            ids, frame = pd.Index(first.astype(str)), frame.iloc[:, 1:]
        elif first.dtype.kind in "iu" and first.is_unique:
            key = pd.Index(first.astype(str))
    table = from_frame(frame.rename(columns=str), path.name)
    return expression.settle_coordinates(replace(table, rows=ids, key=key, orientation="unknown"))


def read_workbook(path: Path, notes: Notes) -> Table:
    calamine = import_extra("python_calamine", "Excel files")
    try:
        book = calamine.CalamineWorkbook.from_path(str(path))
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    except calamine.CalamineError as error:
        raise InputError(f"{path} is not a readable workbook ({error}). Save it again.") from error
    filled = [sheet for sheet in sheets if sheet.height]
    if len(filled) > 1:
        notes.doubts.append(
            f"{path.name} has the sheets {examples([sheet.name for sheet in filled])}. Only the "
            "first was read: save any other as a file of its own."
        )
    rows = [[_text(cell) for cell in row] for sheet in filled[:1] for row in sheet.to_python()]
    shape = layout.detect(rows[: layout.PREVIEW_LINES], path.name, ".")
    numbered = enumerate(rows[shape.first :], shape.first + 1)
    return expression.settle_coordinates(grid.from_rows(numbered, shape, path.name))


def _text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
