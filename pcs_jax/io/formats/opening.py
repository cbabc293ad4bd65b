"""From a path, or an object in memory, to a `Table`."""

import errno
import os
from dataclasses import dataclass
from pathlib import Path

from pcs_jax.core.records import Progress
from pcs_jax.errors import InputError
from pcs_jax.io.formats import arrays
from pcs_jax.io.memory import from_object
from pcs_jax.io.paths import file_and_member
from pcs_jax.io.table import Table
from pcs_jax.notes import Notes


@dataclass(frozen=True)
class ReadLimits:
    """The resources that a reader of a long file may use, and its progress callback."""

    budget: int = 4 << 30
    progress: Progress | None = None

    def report(self, step: str, done: float) -> None:
        if self.progress is not None:
            self.progress(step, done)


NO_LIMITS = ReadLimits()


def open_table(value: object, role: str, notes: Notes, limits: ReadLimits = NO_LIMITS) -> Table:
    if hasattr(value, "obs_names") and hasattr(value, "X"):
        from pcs_jax.io.formats.single_cell import from_anndata

        return from_anndata(value, role)
    if not isinstance(value, str | os.PathLike):
        return from_object(value, role)
    path, member = file_and_member(value)
    if not path.exists():
        message = f"There is no file {path} (given as {role}). Check the path."
        if role == "kinship":
            message += " To take it from X, give 'estimate'."
        elif role != "X" and not path.suffix:
            message += " To pick a column, use response or covariate."
        raise InputError(message)
    try:
        return _read(path, member, role, notes, limits)
    except MemoryError as error:  # Arrow's is also among the signs of damage
        raise _too_large(path) from error
    except PermissionError as error:
        raise InputError(f"{path} cannot be opened: permission denied.") from error
    except _damage() as error:
        if getattr(error, "errno", None) == errno.ENOMEM:  # a memory map can fail so
            raise _too_large(path) from error
        raise InputError(
            f"{path} cannot be read ({error}). It may be truncated or damaged: copy it again."
        ) from error


def _read(path: Path, member: str | None, role: str, notes: Notes, limits: ReadLimits) -> Table:
    """Choose a file's reader. All formats but the first have names, so need pandas and Arrow."""
    if path.suffix.lower() == ".npy" and path.is_file():
        return arrays.read_npy(path)
    from pcs_jax.io.formats import readers

    if role == "kinship" and (table := readers.read_kinship(path, notes)) is not None:
        return table
    return readers.read_file(path, member, notes, limits)


def _too_large(path: Path) -> MemoryError:
    return MemoryError(
        f"There is not enough memory to read {path}. Save it as .npy, Zarr or HDF5, which are "
        "streamed, or use a machine with more."
    )


def _damage() -> tuple[type[Exception], ...]:
    from pcs_jax.io.formats.readers import DAMAGE

    return DAMAGE
