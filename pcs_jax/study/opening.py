"""From what the user gave to tables with the same samples, and the account of how."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcs_jax.data.codes import with_missing
from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError
from pcs_jax.formats.opening import open_table
from pcs_jax.formats.paths import as_files
from pcs_jax.study.inputs import BY_POSITION, Inputs, as_names
from pcs_jax.study.long_tables import refuse_long
from pcs_jax.study.pairing.id_search import find_labels, named_labels
from pcs_jax.study.pairing.labels import Hints
from pcs_jax.study.pairing.pair import Pairing, Place
from pcs_jax.study.pairing.readings import Reading, find_readings, has_any
from pcs_jax.study.relatedness import as_group_table, as_square
from pcs_jax.study.roles import Holder


def parts_of_x(x: object) -> dict[str, object]:
    """By role. Each file after the first is paired with it as any other input is."""
    files = as_files(x)
    later = {f"X, part {number}": file for number, file in enumerate(files[1:], 2)}
    return {"X": files[0] if files else x, **later}


def is_part_of_x(role: str) -> bool:
    return role.startswith("X")


def open_inputs(
    given: dict[str, object],
    inputs: Inputs,
    picked: Sequence[str],
    variables: Sequence[str],
    notes: Notes,
) -> dict[str, list[Reading]]:
    """For each role, the ways that its input can be read."""
    files = sum(map(is_part_of_x, given))
    limits = replace(inputs.limits, memory=inputs.limits.budget // files)
    tables = {role: open_table(value, role, notes, limits) for role, value in given.items()}
    for role, table in tables.items():
        if role == "Y" or is_part_of_x(role):
            refuse_long(table, given[role], picked, is_x=role != "Y")
    if "groups" in tables:
        tables["groups"] = as_group_table(tables["groups"])
    if "kinship" in tables:
        tables["kinship"] = as_square(tables["kinship"])
    hints = Hints(
        picked=tuple(name.lower() for name in [*picked, "groups"]),
        sample_id=tuple(as_names(inputs.sample_id)),
    )
    if tables["X"].orientation == "fixed" and len(tables) > 1:
        hints = replace(hints, plink=tuple(find_labels(tables["X"], hints)))
    readings = {}
    for role, table in tables.items():
        others = [other for other in tables.values() if other is not table]
        samples_in = inputs.samples_in if is_part_of_x(role) else None
        readings[role] = find_readings(table, hints, samples_in, [*picked, *variables], others)
    _check_sample_id(readings, hints.sample_id)
    xs = readings["X"]
    if len(tables) == 1 and len(xs) > 1 and has_any(xs[0].table, picked):
        raise InputError(
            f"{examples(picked)} names both a row and a column of {tables['X'].name}. Say where "
            "the samples are with samples_in (--samples-in)."
        )
    return readings


def hold_inputs(pairing: Pairing, notes: Notes) -> dict[str, Holder]:
    """Each table of samples by variables, with the common samples. It notes how they were read."""
    common, holders = pairing.common, {}
    for role, place in pairing.places.items():
        if role != "kinship":
            holders[role] = Holder.of(place, common)
            notes.facts.append(_account(place, holders[role]))
    if pairing.visit_names is not None:
        x = holders["X"]
        holders["X"] = replace(x, table=replace(x.table, rows=pairing.visit_names[common]))
    if sentence := str(pairing):
        notes.facts.append(sentence)
    return holders


def open_variables(inputs: Inputs, variables: Sequence[str], width: int, notes: Notes) -> Table:
    """X alone. It holds some `variables`, either by themselves or among `width` in all."""
    readings = open_inputs(parts_of_x(inputs.X), inputs, [], variables, notes)["X"]
    table, widths = readings[0].table, (width, len(variables))
    is_one_sample = table.shape[1] == 1 and table.columns is None and 1 not in widths
    if is_one_sample and table.shape[0] in widths and inputs.samples_in is None:
        readings = [Reading(table.T, readings[0].hints)]
    places = [Place(reading, reading.best_labels, np.arange(reading.n)) for reading in readings]
    holders = {place: Holder.of(place, place.rows) for place in places}
    fitting = [place for place in places if holders[place].width in widths]
    if len(fitting) > 1:
        name = readings[0].table.name
        raise InputError(
            f"The samples could be the rows or the columns of {name}. Use --samples-in."
        )
    place = (fitting or places)[0]
    holder = holders[place]
    notes.facts.append(_account(place, holder))
    return with_missing(holder.table.without(holder.id_columns), as_names(inputs.missing_code))


def _check_sample_id(readings: dict[str, list[Reading]], names: tuple[str, ...]) -> None:
    if names == (BY_POSITION,):
        return
    tables = [reading.table for ways in readings.values() for reading in ways]
    for name in names:
        if not any(named_labels(table, name) for table in tables):
            have = [ways[0].table for ways in readings.values()]
            listed = "; ".join(f"{t.name} has {examples(t.column_names, 8)}" for t in have)
            raise InputError(f"sample_id names {name!r}, but no input has that column: {listed}.")


def _account(place: Place, holder: Holder) -> str:
    table = place.reading.table
    text = (
        f"Read {table.name}: {count(table.shape[0], 'sample')} x {count(holder.width, 'variable')}"
    )
    if table.orientation == "unknown" or (table.flipped and table.orientation == "usual"):
        text += f", samples in {'columns' if table.flipped else 'rows'}"
    if place.reading.named_by is not None:
        text += f", variables named by {place.reading.named_by!r}"
    return text + "."
