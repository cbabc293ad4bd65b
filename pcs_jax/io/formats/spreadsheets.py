"""Tables that arrive already split into cells: Parquet and workbooks."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from pcs_jax.errors import InputError, import_for
from pcs_jax.io import headers
from pcs_jax.io.memory import from_frame
from pcs_jax.io.table import Table, is_default_index
from pcs_jax.io.text import layout
from pcs_jax.io.text.body import from_records
from pcs_jax.io.text.delimited import note_layout, without_totals
from pcs_jax.io.text.dialect import as_records, find_marks
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import examples


def read_parquet(path: Path, notes: Notes) -> Table:
    import pyarrow.parquet as pq

    frame = pq.ParquetFile(path).read().to_pandas().rename(columns=str)
    if is_default_index(frame.index) and _starts_with_labels(frame):
        frame = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]).astype(str))
    return without_totals(replace(from_frame(frame, path.name), orientation="unknown"), notes)


def _starts_with_labels(frame: pd.DataFrame) -> bool:
    if frame.shape[1] < 2 or headers.key(frame.columns[0]) in headers.COORDINATE:
        return False
    first = frame.iloc[:, 0]
    distinct_words = first.dtype.kind == "O" and first.nunique() > len(first) / 2
    return distinct_words or headers.key(first.name) in headers.LABEL


def read_workbook(path: Path, wanted: str | None, notes: Notes) -> Table:
    """Read the `wanted` sheet of a workbook, or else its largest sheet."""
    calamine = import_for("Reading Excel files", "python_calamine")
    try:
        book = calamine.CalamineWorkbook.from_path(str(path))
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    except calamine.CalamineError as error:
        raise InputError(f"{path} is not a readable workbook ({error}). Save it again.") from error
    if wanted is None:
        sheet, name = max(sheets, key=lambda sheet: sheet.height * sheet.width), path.name
    elif len(at := headers.find(pd.Index(book.sheet_names), wanted)):
        sheet, name = sheets[at[0]], f"{path.name}:{wanted}"
    else:
        raise InputError(
            f"{path.name} has no sheet {wanted!r}. Name one of {examples(book.sheet_names, 12)}."
        )
    if others := [other.name for other in sheets if other.height and other is not sheet]:
        remedy = f"To use {examples(others, 12)}, name it, as in {path.name}:{others[0]}."
        notes.hints.append(f"Only the sheet {sheet.name!r} was read as {name}. {remedy}")
        if wanted is None:
            notes.warnings.append(
                f"Read only the largest sheet of {name}, {sheet.name!r}. {remedy}"
            )
    rows = [[_text(cell) for cell in row] for row in sheet.to_python()]
    preview = rows[: layout.PREVIEW_LINES]
    shape = layout.detect(preview, name, find_marks(preview, "", name))
    note_layout(shape, name, notes)
    table = from_records(as_records(rows[shape.first :], shape.first + 1), shape, name)
    return without_totals(table, notes)


def _text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return str(int(cell)) if cell.is_integer() else str(cell)
