"""The variables of a saved panel."""

import csv
from pathlib import Path

import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io.formats.readers import DAMAGE
from pcs_jax.io.output import unescape
from pcs_jax.io.text.dialect import Row
from pcs_jax.io.text.file import TextFile, open_text
from pcs_jax.io.text.layout import MOST_TITLES
from pcs_jax.notes import Notes

_COLUMNS = ["variable", "chromosome", "position", "allele", "n"]


def read_panel(path: Path, notes: Notes) -> pd.DataFrame:
    """Read the `_COLUMNS` of a result table as text, or a plain list with a name on each line."""
    try:
        if path.suffix.lower() == ".parquet":
            frame = pd.read_parquet(path).astype(str)
            rows = [list(frame.columns), *frame.to_numpy().tolist()]
        else:
            rows = _rows(open_text(path, notes))
    except (*DAMAGE, csv.Error) as error:
        raise InputError(f"Cannot read the panel {path}: {error}") from error
    entries = pd.DataFrame(_entries(rows, path), columns=_COLUMNS, dtype=object)
    entries = entries[entries["variable"].str.strip() != ""]
    if not len(entries):
        raise InputError(f"The panel {path} is empty. Screen with --top-k to choose one.")
    return entries.drop_duplicates("variable")


def _rows(file: TextFile) -> list[Row]:
    head = next((line for line in file.preview[:MOST_TITLES] if "variable" in line.lower()), "")
    delimiter = next((mark for mark in "\t;,|" if mark in head), "\t")
    return [list(map(unescape, row)) for row in csv.reader(file.lines(), delimiter=delimiter)]


def _entries(rows: list[Row], path: Path) -> list[Row]:
    for top, row in enumerate(rows[:MOST_TITLES]):
        header = [cell.strip().lower() for cell in row]
        if "variable" in header:
            return _selected_variables(header, rows[top + 1 :])
    if any(any(row[1:]) for row in rows):
        raise InputError(f"{path} has no column 'variable'. Write a panel with pcs screen --top-k.")
    return _selected_variables(["variable"], rows)


def _selected_variables(header: Row, body: list[Row]) -> list[Row]:
    if "selected" in header:  # a table of all the variables
        flag = header.index("selected")
        body = [row for row in body if _cell(row, flag).strip().lower() == "true"]
    return [
        [_cell(row, header.index(name)) if name in header else "" for name in _COLUMNS]
        for row in body
    ]


def _cell(row: Row, field: int) -> str:
    return row[field] if field < len(row) else ""
