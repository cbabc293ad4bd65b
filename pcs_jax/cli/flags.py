"""How a command gets its flags and its config keys from the declarations in `settings`."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, get_args, get_origin

import typer

from pcs_jax.cli.config import read_config
from pcs_jax.errors import InputError
from pcs_jax.io.output import check_writable, table_format
from pcs_jax.io.paths import as_files, file_and_member
from pcs_jax.settings import INPUT, OPTIONS, OUTPUT

Command = Callable[..., None]
TABLE = "TABLE"  # the metavar of an output whose ending gives its format
_CONFIG_HELP = "A TOML file of these options. Its paths are relative to it; flags override it."


def flag(heading: str | None, help: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=heading, **more)


def count_flag(heading: str | None, help: str, *names: str) -> Any:
    """A whole number may be written as 1e6."""

    def parse(text: str) -> int:
        is_float = not str(text).strip().isdecimal() and float(text).is_integer()
        return int(float(text) if is_float else text)

    return flag(heading, help, *names, parser=parse, metavar="INTEGER")


def with_flags(options: Mapping[str, Any]) -> Callable[[Command], Command]:
    """Give a command these `options`, with their defaults, besides its own parameters.

    They reach it as keywords, once every file that it is to write has been checked.
    """

    def add(function: Command) -> Command:
        own = inspect.signature(function).parameters.values()
        parameters = [each for each in own if each.kind is not each.VAR_KEYWORD]
        parameters += [_flag_of(*each) for each in options.items() if OPTIONS[each[0]].kind.flag]
        types = {each.name: _type_if_given(each) for each in parameters}

        def load_config(ctx: typer.Context, path: Path | None) -> Path | None:
            ctx.default_map = None if path is None else read_config(path, types)
            return path

        marker = flag(INPUT, _CONFIG_HELP, callback=load_config, is_eager=True)
        parameters.append(_keyword("config", Annotated[Path | None, marker], None))

        @functools.wraps(function)
        def run(**arguments: Any) -> None:
            _check_outputs(parameters, arguments)
            del arguments["config"]
            function(**arguments)

        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return add


def _flag_of(name: str, default: object) -> inspect.Parameter:
    kind, heading, help = OPTIONS[name]
    if get_origin(kind.flag) is list:
        help += " May be repeated."
    marker = (
        count_flag(heading, help) if kind.flag is int else flag(heading, help, metavar=kind.metavar)
    )
    return _keyword(
        name, Annotated[kind.flag | None if default is None else kind.flag, marker], default
    )


def _keyword(name: str, annotation: Any, default: object) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def _type_if_given(parameter: inspect.Parameter) -> Any:
    kind, _ = get_args(parameter.annotation)
    choices = get_args(kind) if isinstance(kind, UnionType) else [kind]
    return next(own for own in choices if own is not NoneType)


def _check_outputs(parameters: list[inspect.Parameter], arguments: dict[str, Any]) -> None:
    """Before any work: each output can be written, and is not an input or another output."""
    outputs, inputs = [], []
    for parameter in parameters:
        value, (_, marker) = arguments[parameter.name], get_args(parameter.annotation)
        if marker.rich_help_panel == OUTPUT and isinstance(value, Path):
            outputs.append((value, marker.metavar == TABLE))
        elif isinstance(value, str) and "PATH" in (marker.metavar or ""):
            inputs.append(value)
        else:
            values = value if isinstance(value, list) else [value]
            inputs += [file for own in values if isinstance(own, Path) for file in as_files(own)]
    taken = {file_and_member(file)[0].resolve() for file in inputs}
    for path, is_table in outputs:
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is already an input or output of this run. Use another name.")
        taken.add(path.resolve())
        if is_table:
            table_format(path)
