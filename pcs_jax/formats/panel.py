"""The names in a saved panel."""

import csv
from pathlib import Path

import pandas as pd

from pcs_jax.data.notes import Notes
from pcs_jax.errors import InputError
from pcs_jax.formats import text
from pcs_jax.formats.csv_text import unescape
from pcs_jax.formats.opening import DAMAGE


def read_panel(path: Path, notes: Notes) -> list[str]:
    """The `variable` column of a result table, or a plain list with one name on each line."""
    try:
        if path.suffix.lower() == ".parquet":
            frame = pd.read_parquet(path).astype(str)
            rows = [list(frame.columns), *frame.to_numpy().tolist()]
        else:
            rows = text.decoded(path, notes, _rows)
    except (*DAMAGE, csv.Error) as error:
        raise InputError(f"Cannot read the panel {path}: {error}") from error
    heads = [[cell.strip().lower() for cell in row] for row in rows[:20]]
    top = next((i for i, head in enumerate(heads) if "variable" in head), None)
    if top is not None:
        at, rows = heads[top].index("variable"), rows[top + 1 :]
        if "selected" in heads[top]:
            flag = heads[top].index("selected")
            rows = [row for row in rows if "".join(row[flag : flag + 1]).strip().lower() == "true"]
    elif any(any(row[1:]) for row in rows):
        raise InputError(f"{path} has no column 'variable'. Write a panel with pcs screen --top-k.")
    cells = ("".join(row[at : at + 1] if top is not None else row) for row in rows)
    if not (names := [cell for cell in cells if cell.strip()]):
        raise InputError(f"The panel {path} is empty. Screen with --top-k to choose one.")
    return list(dict.fromkeys(names))


def _rows(file: text.TextFile) -> list[list[str]]:
    head = next((line for line in file.preview[:20] if "variable" in line.lower()), "")
    delimiter = next((d for d in "\t;,|" if d in head), "\t")
    return [list(map(unescape, row)) for row in csv.reader(file.lines(), delimiter=delimiter)]
