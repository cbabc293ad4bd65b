"""What a path can say besides one file: several of them, or a part of one."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from pcs_jax.errors import InputError
from pcs_jax.notes import examples
from pcs_jax.settings import is_path

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_CONTAINERS = "|".join(map(re.escape, (".h5", ".hdf5", ".zarr", ".npz", *WORKBOOKS)))
_MEMBER = re.compile(rf"(?P<file>.+?(?:{_CONTAINERS})):(?P<member>.+)", re.IGNORECASE)
_RANGE = re.compile(r"(?P<first>\d{1,4})\.\.(?P<last>\d{1,4})")


def file_and_member(value: str | os.PathLike) -> tuple[Path, str | None]:
    """From `file.h5:group/name` or `file.xlsx:Sheet`."""
    inside = _MEMBER.fullmatch(os.fspath(value))
    return Path(inside["file"] if inside else value).expanduser(), inside and inside["member"]


def ending(path: Path) -> str:
    """In lower case, and inside any gzip."""
    return Path(re.sub(r"\.b?gz$", "", path.name.lower())).suffix


def is_same(a: object, b: object) -> bool:
    if is_path(a) and is_path(b):
        return os.path.realpath(a) == os.path.realpath(b)
    return a is b


def as_files(value: object) -> list[str]:
    """The files of a path, a pattern or a list of those; and none for anything else."""
    items: Sequence[Any] = value if isinstance(value, list | tuple) else [value]
    if not all(map(is_path, items)):
        return []
    files = [file for item in items for file in _matches(os.fspath(item))]
    real = [os.path.realpath(file) for file in files]
    if twice := [file for i, file in enumerate(files) if real[i] in real[:i]]:
        raise InputError(f"X names {examples(twice)} twice. Give each file once.")
    return files


def _matches(pattern: str) -> Iterator[str]:
    path, member = file_and_member(pattern)
    spelled = _spelled_out(pattern)
    if os.path.exists(path) or not (spelled or re.search(r"[*?[]", str(path))):
        yield pattern
    elif spelled:
        for choice in spelled:
            yield from _matches(choice)
    else:
        files = sorted(glob.glob(str(path)), key=_natural_order)
        if not files:
            raise InputError(f"There is no file that matches {pattern}. Check the path.")
        if len(kinds := {ending(Path(file)) for file in files}) > 1:
            raise InputError(
                f"{pattern} matches several kinds of file ({examples(sorted(kinds))}). End the "
                "pattern in one of them."
            )
        yield from (f"{file}:{member}" if member else file for file in files)


def _spelled_out(pattern: str) -> list[str]:
    """The choices of its first braces, as a shell has them. They may hold braces of their own."""
    for start in (at for at, mark in enumerate(pattern) if mark == "{"):
        depth, cuts = 0, [start]
        for at, mark in enumerate(pattern[start:], start):
            depth += (mark == "{") - (mark == "}")
            if not depth or (depth == 1 and mark == ","):
                cuts.append(at)
            if not depth:
                break
        choices = [pattern[left + 1 : right] for left, right in pairwise(cuts)]
        if len(choices) == 1 and (ends := _RANGE.fullmatch(choices[0])):
            numbers = range(int(ends["first"]), int(ends["last"]) + 1)
            choices = [str(number).zfill(len(ends["first"])) for number in numbers]
        elif len(choices) == 1:
            continue
        if choices and not depth:
            return [pattern[:start] + choice + pattern[cuts[-1] + 1 :] for choice in choices]
    return []


def _natural_order(name: str) -> list[str | int]:
    """chr2 comes before chr10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
