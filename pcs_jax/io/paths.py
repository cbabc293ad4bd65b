"""What a path can say besides one file: several of them, or a part of one."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pcs_jax.errors import InputError, import_for
from pcs_jax.phrases import examples
from pcs_jax.settings import is_path

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_CONTAINERS = "|".join(map(re.escape, (".h5", ".hdf5", ".zarr", ".npz", *WORKBOOKS)))
_MEMBER = re.compile(rf"(?P<file>.+?(?:{_CONTAINERS})):(?P<member>.+)", re.IGNORECASE)
_MOST_SPELLED_OUT = 10_000  # files


def file_and_member(value: str | os.PathLike) -> tuple[Path, str | None]:
    """Split `file.h5:group/name` or `file.xlsx:Sheet` into the file and its member."""
    inside = _MEMBER.fullmatch(os.fspath(value))
    return Path(inside["file"] if inside else value).expanduser(), inside and inside["member"]


def ending(path: Path) -> str:
    """A file's ending in lower case, without any .gz."""
    return Path(re.sub(r"\.b?gz$", "", path.name.lower())).suffix


def is_same(a: object, b: object) -> bool:
    if is_path(a) and is_path(b):
        return os.path.realpath(a) == os.path.realpath(b)
    return a is b


def as_files(value: object) -> list[str]:
    """List the files of a path, a pattern or a list of those. Anything else has none."""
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
    if os.path.exists(path):
        yield pattern
    elif spelled := _spelled_out(pattern):
        for choice in spelled:
            yield from _matches(choice)
    elif not re.search(r"[*?[]", str(path)):
        yield pattern  # whose reader will say that it is missing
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
    """The paths that a pattern's braces stand for, as in a shell. Without braces, none."""
    if "{" not in pattern:
        return []
    bracex = import_for("A pattern with braces", "bracex")
    try:
        spelled = bracex.expand(pattern, keep_escapes=True, limit=_MOST_SPELLED_OUT)
    except bracex.ExpansionLimitException as error:
        raise InputError(
            f"The braces of {pattern} stand for over {_MOST_SPELLED_OUT:,} files, the limit. Use * "
            "instead."
        ) from error
    return [] if spelled == [pattern] else spelled


def _natural_order(name: str) -> list[str | int]:
    """A sort key that puts chr2 before chr10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
