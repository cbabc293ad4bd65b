"""Tables that arrive already split into cells: Parquet and workbooks."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pcs_jax.data.columns import header_key
from pcs_jax.data.formats import expression, grid, layout, text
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
    sheet = max(sheets, key=lambda sheet: sheet.height * sheet.width)
    if others := [other.name for other in sheets if other.height and other is not sheet]:
        notes.doubts.append(
            f"Read only the largest sheet of {path.name}, {sheet.name!r}. To use "
            f"{examples(others)}, save it as a file of its own."
        )
    rows = [[_text(cell) for cell in row] for row in sheet.to_python()]
    preview = rows[: layout.PREVIEW_LINES]
    shape = layout.detect(preview, path.name, text.find_decimal(preview, "", path.name))
    table = grid.from_rows(enumerate(rows[shape.first :], shape.first + 1), shape, path.name)
    return expression.settle_coordinates(grid.without_totals(table, notes))


def _text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
