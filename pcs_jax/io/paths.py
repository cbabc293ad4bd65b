"""What a path can say besides one file: several of them, or a part of one."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Self

from pcs_jax.errors import InputError, import_for
from pcs_jax.phrases import examples
from pcs_jax.settings import is_path

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_CONTAINERS = "|".join(map(re.escape, (".h5", ".hdf5", ".zarr", ".npz", *WORKBOOKS)))
_MEMBER = re.compile(rf"(?P<file>.+?(?:{_CONTAINERS})):(?P<member>.+)", re.IGNORECASE)
_MOST_FILES = 10_000
_COMPANIONS = ".bim", ".fam", ".pvar", ".pvar.zst", ".psam", ".id", ".pos", ".indv", ".tbi", ".csi"
_OF_10X = re.compile(r"((barcodes|features|genes)\.tsv|\.mtx)(\.gz)?$")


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
    found = (file for item in items for file in _matches(os.fspath(item)))
    if len(files := list(islice(found, _MOST_FILES + 1))) > _MOST_FILES:
        raise InputError(f"X names over {_MOST_FILES:,} files, the limit. Join some of them first.")
    uses = Counter(map(os.path.realpath, files))
    if twice := [file for file in files if uses[os.path.realpath(file)] > 1]:
        raise InputError(f"X names {examples(dict.fromkeys(twice))} twice. Give each file once.")
    return files


def is_part_of(file: Path, given: Path) -> bool:
    """Whether a file is an input that was `given`, or is read with it. Both must be resolved."""
    if given.is_dir():
        is_zarr = any((given / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
        return file.is_relative_to(given) and (is_zarr or _is_of_10x(file))
    if file.parent != given.parent:
        return False
    stems = given.stem, given.name, given.name.removesuffix(".gz")
    is_companion = file.name in {stem + end for stem in stems for end in _COMPANIONS}
    return file == given or is_companion or (ending(given) == ".mtx" and _is_of_10x(file))


def _is_of_10x(file: Path) -> bool:
    return file.exists() and _OF_10X.search(file.name) is not None


@dataclass(frozen=True)
class Stamps:
    """The identity, size and time of change of some files, to tell later if they have changed."""

    by_path: dict[Path, list[tuple[int, int, int]]]

    @classmethod
    def of(cls, files: Sequence[str]) -> Self:
        paths = (file_and_member(file)[0].absolute() for file in files)
        return cls({path: _stamps(path) for path in paths})

    def check_unchanged(self) -> None:
        if changed := [path for path, stamps in self.by_path.items() if _stamps(path) != stamps]:
            raise InputError(
                f"{changed[0]} changed during the run, so the passes may have read different "
                "values. Run again once nothing is writing to it."
            )


def _stamps(path: Path) -> list[tuple[int, int, int]]:
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [(s.st_ino, s.st_size, s.st_mtime_ns) for s in map(os.stat, filter(Path.is_file, files))]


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
        spelled = bracex.expand(pattern, keep_escapes=True, limit=_MOST_FILES)
    except bracex.ExpansionLimitException as error:
        raise InputError(
            f"The braces of {pattern} stand for over {_MOST_FILES:,} files, the limit. Join "
            "some of them first."
        ) from error
    return [] if spelled == [pattern] else spelled


def _natural_order(name: str) -> list[str | int]:
    """A sort key that puts chr2 before chr10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
