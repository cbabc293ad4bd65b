"""Which variables each response is tested against, from where they all lie on the genome."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.formats.opening import open_table
from pcs_jax.io.loci import Chromosomes, chromosome_key, counted_from_one
from pcs_jax.io.paths import ending, file_and_member
from pcs_jax.io.table import Table, is_default_index
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes, count, examples
from pcs_jax.settings import Settings, is_path

_POSITIONS = ("tss", "pos", "position", "bp", "start", "chromstart", "left", "s1")  # best first
_NAMES_TRIED = 100  # to find their column


@dataclass(frozen=True, eq=False)
class Windows:
    """Each response's is a run of the variables, once those are in genome order."""

    places: np.ndarray  # (p,): in that order
    starts: np.ndarray  # (q,)
    stops: np.ndarray
    variable_positions: np.ndarray | None = None
    response_positions: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        table: Table,
        names: pd.Index,
        loci: pd.DataFrame | None,
        settings: Settings,
        notes: Notes,
    ) -> Self:
        """Among the variables of a `table`, for the responses with these `names` and any `loci`."""
        assert settings.window is not None
        p, in_order = table.shape[1], None if loci is None else loci.reindex(names)
        y = _find_loci(names, in_order, settings.response_positions, "response", notes)
        x = _find_loci(
            table.column_names, table.loci, settings.variable_positions, "variable", notes
        )
        y_at, x_at = counted_from_one(y), counted_from_one(x)
        _check_placed(y_at, x_at, names, table, notes)
        if "is_bed" in y and y["is_bed"].all():
            notes.facts.append("Measured distances from each response's BED start plus 1.")

        y_chromosomes, x_chromosomes = _numbered(y["chromosome"], x["chromosome"], notes)
        length = max(np.nanmax(x_at), y_at.max())
        window = min(settings.window, length)
        stride = 2 * length + 1  # so that no window reaches the next chromosome
        along = stride * x_chromosomes + x_at
        order = np.argsort(along, kind="stable")  # NaN comes last
        centres, places = stride * y_chromosomes + y_at, np.empty(p, int)
        places[order] = np.arange(p)
        starts = np.searchsorted(along[order], centres - window, "left")
        stops = np.searchsorted(along[order], centres + window, "right")
        return cls(places, starts, stops, x_at, y_at)

    @classmethod
    def everything(cls, p: int, q: int) -> Self:
        return cls(np.arange(p), np.zeros(q, int), np.full(q, p))

    def covered(self) -> np.ndarray:
        """Whether each variable is in some window."""
        opened, closed = (
            np.bincount(ends, minlength=len(self.places) + 1) for ends in (self.starts, self.stops)
        )
        return np.cumsum(opened - closed)[self.places] > 0

    def take(self, responses: np.ndarray) -> Self:
        positions = self.response_positions
        return replace(
            self,
            starts=self.starts[responses],
            stops=self.stops[responses],
            response_positions=None if positions is None else positions[responses],
        )

    def sizes(self, usable: np.ndarray) -> np.ndarray:
        before = np.cumsum(np.bincount(1 + self.places[usable], minlength=len(usable) + 1))
        return before[self.stops] - before[self.starts]

    def distances(self, columns: np.ndarray, responses: np.ndarray) -> np.ndarray:
        if self.variable_positions is None or self.response_positions is None:
            return np.full(len(columns), np.nan)
        return self.variable_positions[columns] - self.response_positions[responses]


def _check_placed(
    y_at: np.ndarray, x_at: np.ndarray, names: pd.Index, x: Table, notes: Notes
) -> None:
    if len(lacking := names[np.isnan(y_at)]):
        raise InputError(f"Response {examples(lacking)} has no position. Give it, or leave it out.")
    if np.isnan(x_at).all():
        raise InputError("No variable of X has a position. Give variable_positions.")
    if len(lacking := x.column_names[np.isnan(x_at)]):
        notes.warnings.append(
            f"X gives no position for {count(len(lacking), 'variable')} ({examples(lacking)}), so "
            "they are in no window."
        )


def _numbered(y: pd.Series, x: pd.Series, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Each side's chromosomes, by the same numbers. Those that the other lacks are far apart."""
    (y_codes, y_names), (x_codes, x_names) = pd.factorize(y), pd.factorize(x)
    x_names = pd.Series(np.asarray(x_names, object))
    y_numbers, x_numbers = np.full(len(y_names), -2), np.full(len(x_names) + 1, -1)
    of_x = Chromosomes(x_names)
    for j, name in enumerate(y_names):
        if (alike := of_x.find(name)) and chromosome_key(name):
            y_numbers[j] = x_numbers[alike] = alike[0]
    if (y_numbers < 0).all():
        raise InputError(
            f"The responses are on chromosomes {examples(y_names)}, and the variables on "
            f"{examples(x_names)}. Name them alike."
        )
    if (y_numbers < 0).any():
        notes.facts.append(f"X has nothing on chromosome {examples(y_names[y_numbers < 0])}.")
    return y_numbers[y_codes], x_numbers[x_codes]


def _find_loci(
    names: pd.Index, from_file: pd.DataFrame | None, given: object, kind: str, notes: Notes
) -> pd.DataFrame:
    """A row for each of the `names`, which are of this `kind`: "variable" or "response".

    A table that is `given` overrides the study's `own` loci, which are in order.
    """
    option = f"{kind}_positions"
    if given is None:
        if from_file is None or not {"chromosome", "position"} <= set(from_file):
            raise InputError(
                f"A window needs the {kind}s' positions, and they have none. Use a "
                f"{'genotype file' if kind == 'variable' else 'phenotype BED'}, or give {option} "
                f"(--{kind}-positions): a table of name, chromosome and position."
            )
        return from_file
    table = open_table(given, option, notes)
    is_bed = is_path(given) and ending(file_and_member(given)[0]) == ".bed"
    loci = _loci(table, names, notes, is_bed=is_bed)
    if loci.index.dtype.kind != names.dtype.kind:
        loci.index, names = loci.index.astype(str), names.astype(str)
    if not loci.index.is_unique:
        loci = loci[loci.index.isin(names) & ~loci.reset_index().duplicated().to_numpy()]
    if not loci.index.is_unique:
        raise InputError(
            f"{table.name} gives several positions for "
            f"{examples(loci.index[loci.index.duplicated()].unique())}. Keep one for each."
        )
    loci = loci.reindex(names)
    if (lacking := (loci["position"].isna() | (loci["chromosome"] == "")).to_numpy()).any():
        raise InputError(
            f"{table.name} has no position for {count(int(lacking.sum()), kind)} "
            f"({examples(names[lacking])}). Add them, or leave them out of the study."
        )
    return loci


def _loci(table: Table, names: pd.Index, notes: Notes, *, is_bed: bool) -> pd.DataFrame:
    """By name. Without a header, the columns are BED's or else MatrixEQTL's."""
    has_labels = table.rows is not None and not is_default_index(table.rows)
    titles = [table.row_names.name] * has_labels + list(table.column_names)

    def text(field: int) -> pd.Index:
        is_label = has_labels and field == 0
        return table.row_names if is_label else table.text(field - has_labels)

    keys = list(map(headers.key, titles))
    chromosomes = [j for j, key in enumerate(keys) if key in headers.CHROMOSOME]
    positions = [keys.index(key) for key in _POSITIONS if key in keys]
    rest = [j for j, key in enumerate(keys) if key not in (*headers.CHROMOSOME, *_POSITIONS, "end")]
    if chromosomes and positions and rest:
        name, chromosome, position = rest[0], chromosomes[0], positions[0]
        if len(rest) > 1:
            tried = names[:_NAMES_TRIED].astype(str)
            name = max(rest, key=lambda field: tried.isin(text(field).astype(str)).sum())
        is_bed = keys[position] in ("start", "chromstart") and (is_bed or chromosome == 0)
    elif table.columns is None and len(keys) >= (4 if is_bed else 3):
        name, chromosome, position = (3, 0, 1) if is_bed else (0, 1, 2)
    else:
        raise InputError(
            f"{table.name} must have a name, a chromosome and a position, headed as in 'id chr "
            f"pos'. It has {examples(titles, 8)}."
        )
    column = "column " + (
        repr(titles[position]) if table.columns is not None else f"{position + 1}"
    )
    values = table.values(position - has_labels)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    notes.facts.append(
        f"Took positions, {low:,.10g} to {high:,.10g}, from {column} of {table.name}."
    )
    if (values != values.round())[np.isfinite(values)].any():
        notes.warnings.append(
            f"The positions in {table.name} have fractions. Give the window and the other "
            "positions in the same units, and save the file without thousands marks."
        )
    columns = {"chromosome": np.asarray(text(chromosome)), "position": values, "is_bed": is_bed}
    return pd.DataFrame(columns, text(name))
