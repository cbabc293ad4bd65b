"""How a command declares its arguments and flags: as Typer would have it, but without Typer."""

import inspect
from collections.abc import Callable
from types import NoneType, UnionType
from typing import Any, NamedTuple, get_args, get_origin

Command = Callable[..., int | None]  # it may return an exit code


class Argument:
    """Takes the keywords of `typer.Argument`."""

    def __init__(self, **settings: Any) -> None:
        self.settings = settings


class Option:
    """Takes the names and keywords of `typer.Option`."""

    def __init__(self, *names: str, **settings: Any) -> None:
        self.names, self.settings = names, settings


class Parameter(NamedTuple):
    name: str
    annotation: Any
    declared: Argument | Option
    default: Any

    @property
    def is_required(self) -> bool:
        return self.default is inspect.Parameter.empty

    @property
    def takes_many(self) -> bool:
        return get_origin(self._if_given) is list

    @property
    def value_type(self) -> type:
        return get_args(self._if_given)[0] if self.takes_many else self._if_given

    @property
    def _if_given(self) -> Any:
        if not isinstance(self.annotation, UnionType):
            return self.annotation
        return next(own for own in get_args(self.annotation) if own is not NoneType)


def parameters_of(command: Command) -> list[Parameter]:
    parameters = []
    for own in inspect.signature(command).parameters.values():
        annotation, declared = get_args(own.annotation)
        parameters.append(Parameter(own.name, annotation, declared, own.default))
    return parameters
