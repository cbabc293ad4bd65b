"""From the arguments of a public function to the named objects that stand behind it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

T = TypeVar("T")


def gather(kind: type[T], arguments: Mapping[str, Any]) -> T:
    """The dataclass `kind`, from those of `arguments` that are its fields."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: arguments[name] for name in names if name in arguments})
