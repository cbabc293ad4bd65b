"""From what the user gave to tables with the same samples, and the account of how."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io.formats.opening import ReadLimits, open_table
from pcs_jax.io.pairing.labels import Hints, find_labels, named_labels
from pcs_jax.io.pairing.long_tables import refuse_long
from pcs_jax.io.pairing.parts import with_every_sample
from pcs_jax.io.pairing.readings import Reading, find_readings, has_any
from pcs_jax.io.pairing.sample_map import SampleMap
from pcs_jax.io.pairing.samples import Input, match_samples
from pcs_jax.io.paths import as_files
from pcs_jax.io.study.relatedness import as_group_table, as_square
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.settings import BY_POSITION, Settings, as_names


def pair(
    given: dict[str, object],
    settings: Settings,
    notes: Notes,
    picked: Sequence[str] = (),
    variables: Sequence[str] = (),
) -> dict[str, Input]:
    """Open the inputs, by role, and bring them to the samples that they all have.

    The names of `picked` columns, and of some `variables` in X, can settle an orientation.
    """
    readings = _open(given, settings, picked, variables, notes)
    parts = list(filter(is_part_of_x, readings))
    readings |= zip(
        parts, with_every_sample([readings[role] for role in parts], notes), strict=True
    )
    sample_map = None if settings.sample_map is None else SampleMap.of(settings, notes)
    inputs = match_samples(readings, settings.groups, sample_map, notes)
    if sample_map and not any(paired.basis.endswith(sample_map.name) for paired in inputs.values()):
        notes.warnings.append(
            f"{sample_map.name} was not used, since the inputs' own ids pair as many samples or "
            "more. If those are two kinds of id, give the map a column of each."
        )
    notes.facts += [_account(paired) for role, paired in inputs.items() if role != "kinship"]
    notes.facts += filter(None, [how_paired(inputs)])
    return inputs


def how_paired(inputs: dict[str, Input]) -> str:
    """A sentence that says how the samples were paired. It is empty for a single table."""
    bases = {role: paired.basis for role, paired in inputs.items() if role != "X"}
    if not bases:
        return ""
    first = next(iter(bases.values()))
    others = [f"; the {role} by {basis}" for role, basis in bases.items() if basis != first]
    return f"Paired {count(len(inputs['X'].rows), 'sample')} by {first}{''.join(others)}."


def open_alone(settings: Settings, variables: Sequence[str], width: int, notes: Notes) -> Input:
    """Open an X with nothing to pair with, which holds `variables` alone or among `width`."""
    readings = _open(parts_of_x(settings.X), settings, [], variables, notes)["X"]
    table, widths = readings[0].table, (width, len(variables))
    is_one_sample = table.shape[1] == 1 and table.columns is None and 1 not in widths
    if is_one_sample and table.shape[0] in widths and settings.samples_in is None:
        readings = [Reading(table.T, readings[0].hints)]
    ways = [Input(reading, reading.best_labels, np.arange(reading.n)) for reading in readings]
    fitting = [way for way in ways if way.width in widths]
    if len(fitting) > 1:
        raise InputError(
            f"The samples could be the rows or the columns of {table.name}. Use --samples-in."
        )
    x = (fitting or ways)[0]
    notes.facts.append(_account(x))
    return x


def parts_of_x(x: object) -> dict[str, object]:
    """The files of X, by role. Each after the first is paired with it as any other input is."""
    files = as_files(x)
    later = {f"X, part {number}": file for number, file in enumerate(files[1:], 2)}
    return {"X": files[0] if files else x, **later}


def is_part_of_x(role: str) -> bool:
    return role.startswith("X")


def _open(
    given: dict[str, object],
    settings: Settings,
    picked: Sequence[str],
    variables: Sequence[str],
    notes: Notes,
) -> dict[str, list[Reading]]:
    """For each role, the ways that its input can be read."""
    files = sum(map(is_part_of_x, given))
    limits = ReadLimits((settings.budget or ReadLimits.budget) // files, settings.progress)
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
        sample_id=tuple(as_names(settings.sample_id)),
    )
    if tables["X"].orientation == "fixed" and len(tables) > 1:
        hints = replace(hints, plink=tuple(find_labels(tables["X"], hints)))
    readings = {}
    for role, table in tables.items():
        others = [other for other in tables.values() if other is not table]
        samples_in = settings.samples_in if is_part_of_x(role) else None
        named = [*picked, *variables] if is_part_of_x(role) else picked
        readings[role] = find_readings(table, hints, samples_in, named, others)
    _check_sample_id(readings, hints.sample_id)
    xs = readings["X"]
    if len(tables) == 1 and len(xs) > 1 and has_any(xs[0].table, picked):
        raise InputError(
            f"{examples(picked)} names both a row and a column of {tables['X'].name}. Say where "
            "the samples are with samples_in (--samples-in)."
        )
    return readings


def _check_sample_id(readings: dict[str, list[Reading]], names: tuple[str, ...]) -> None:
    if names == (BY_POSITION,):
        return
    tables = [reading.table for ways in readings.values() for reading in ways]
    for name in names:
        if not any(named_labels(table, name) for table in tables):
            have = [ways[0].table for ways in readings.values()]
            listed = "; ".join(f"{t.name} has {examples(t.column_names, 8)}" for t in have)
            raise InputError(f"sample_id names {name!r}, but no input has that column: {listed}.")


def _account(paired: Input) -> str:
    table = paired.reading.table
    text = (
        f"Read {table.name}: {count(table.shape[0], 'sample')} x {count(paired.width, 'variable')}"
    )
    if table.orientation == "unknown" or (table.flipped and table.orientation == "usual"):
        text += f", samples in {'columns' if table.flipped else 'rows'}"
    if paired.reading.named_by is not None:
        text += f", variables named by {paired.reading.named_by!r}"
    if paired.reading.annotation and table.loci is None:
        text += f", without the annotation in {examples(paired.reading.annotation)}"
    if table.flipped and table.has_alleles:
        text += ", taken to count ALT alleles"
    return text + "."
