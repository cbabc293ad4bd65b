"""From the arguments of a public function to the named objects that stand behind it."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


def taken_by(function: Callable[..., object], arguments: Mapping[str, object]) -> dict[str, Any]:
    """Those of `arguments` that `function` has a parameter for."""
    return {name: arguments[name] for name in _parameters(function) if name in arguments}


def gather(kind: Callable[..., T], arguments: Mapping[str, object]) -> T:
    """The dataclass `kind`, from those of `arguments` that are its fields."""
    return kind(**taken_by(kind, arguments))


@cache
def _parameters(function: Callable[..., object]) -> list[str]:
    return list(inspect.signature(function).parameters)
