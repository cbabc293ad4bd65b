"""How a command gets its flags, and the keys of its config file, from the declared options."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, get_args, get_origin

import typer

from pcs_jax.errors import InputError
from pcs_jax.io.output import check_writable, table_format
from pcs_jax.io.paths import as_files, file_and_member, is_part_of
from pcs_jax.settings import INPUT, OPTIONS, OUTPUT, as_pattern

Command = Callable[..., None]
TABLE = "TABLE"  # the metavar of an output whose ending gives its format
_CONFIG_HELP = "A TOML file of these options. Its paths are relative to it; flags override it."


def flag(heading: str | None, help: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=heading, **more)


def parse_count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    is_float = not str(text).strip().isdecimal() and float(text).is_integer()
    return int(float(text) if is_float else text)


def count_flag(heading: str | None, help: str, *names: str) -> Any:
    return flag(heading, help, *names, parser=parse_count, metavar="INTEGER")


class Sweep(tuple):
    """The values of a flag that takes several, with commas between them."""


def sweep_flag(parse_one: Callable[[str], object], metavar: str, help: str, *names: str) -> Any:
    def parse(text: object) -> Sweep:
        if isinstance(text, Sweep):  # Click may convert a value twice
            return text
        return Sweep(dict.fromkeys(parse_one(word.strip()) for word in str(text).split(",")))

    return flag(None, help, *names, parser=parse, metavar=metavar)


def with_flags(options: Mapping[str, Any]) -> Callable[[Command], Command]:
    """Give a command a flag for each of the `options`, besides its own parameters.

    The command gets them as keywords, once every file that it is to write has been checked.
    """

    def add(function: Command) -> Command:
        declared = inspect.signature(function).parameters.values()
        parameters = [each for each in declared if each.kind is not each.VAR_KEYWORD]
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
    return next(choice for choice in choices if choice is not NoneType)


def _check_outputs(parameters: list[inspect.Parameter], arguments: dict[str, Any]) -> None:
    """Check that each output can be written, and is neither an input nor another output."""
    outputs, inputs = [], []
    for parameter in parameters:
        value, (_, marker) = arguments[parameter.name], get_args(parameter.annotation)
        if marker.rich_help_panel == OUTPUT and isinstance(value, Path):
            outputs.append((value, marker.metavar == TABLE))
        elif isinstance(value, str) and "PATH" in (marker.metavar or ""):
            inputs.append(value)
        else:
            values = value if isinstance(value, list) else [value]
            inputs += [file for item in values if isinstance(item, Path) for file in as_files(item)]
    paths = [file_and_member(file)[0] for file in inputs]
    # A link's companions lie beside the link.
    taken = {place for path in paths for place in (path.resolve(), _in_its_folder(path))}
    for path, is_table in outputs:
        check_writable(path)
        places = path.resolve(), _in_its_folder(path)
        if any(is_part_of(place, given) for place in places for given in taken):
            raise InputError(f"{path} is already an input or output of this run. Use another name.")
        taken.add(path.resolve())
        if is_table:
            table_format(path)


def _in_its_folder(path: Path) -> Path:
    return path.parent.resolve() / path.name


VERSION = 1
_WORD_OR_PATH = ("groups", "kinship")
_UTF_16_STARTS = (b"\xff", b"\xfe")


def read_config(path: Path, types: dict[str, Any]) -> dict[str, str | list[str]]:
    """Read a run config, giving each value as text for parameters of these `types`.

    As text, a value is checked like a flag: 2.5 is then refused as a count, and not cut to 2.
    """
    is_piped = not path.is_file() or path == Path("/dev/stdin")
    folder, known = Path() if is_piped else path.parent, sorted(types.keys() - {"config", "more"})
    texts: dict[str, str | list[str]] = {}
    for key, value in _read(path).items():
        name = _parameter(key, known, path)
        takes_many = get_origin(types[name]) is list
        if name == "x" and isinstance(value, list) and value:
            texts[name] = as_pattern([_text(file, name, Path, folder) for file in value])
        elif types[name] is Sweep and isinstance(value, list):
            texts[name] = ",".join(map(str, value))
        elif isinstance(value, dict) or (isinstance(value, list) and not takes_many):
            raise InputError(f"{key} in {path} must be a single value.")
        elif takes_many:
            values, [kind] = value if isinstance(value, list) else [value], get_args(types[name])
            texts[name] = [_text(item, name, kind, folder) for item in values]
        else:
            texts[name] = _text(value, name, types[name], folder)
    return texts


def _text(value: object, name: str, kind: type, folder: Path) -> str:
    text = str(value)
    if kind is bool and not text.strip():
        raise InputError(f"{name} is empty in the config. Write true or false.")
    if kind is Path:
        return str(folder / Path(text).expanduser())
    if name in _WORD_OR_PATH and file_and_member(folder / text)[0].is_file():
        return str(folder / text)
    return text


def _read(path: Path) -> dict[str, object]:
    import tomllib

    try:
        raw = path.read_bytes()
        encoding = "utf-16" if raw.startswith(_UTF_16_STARTS) else "utf-8-sig"
        config = tomllib.loads(raw.decode(encoding))
    except OSError as error:
        raise InputError(f"Cannot open the config {path}: {error.strerror}.") from error
    except RecursionError as error:
        raise InputError(
            f"{path} is nested too deeply. A config is a flat list of keys."
        ) from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from error
    if (version := config.pop("version", VERSION)) != VERSION:
        raise InputError(f"{path} is a version {version} config. Upgrade pcs_jax to read it.")
    return config


def _parameter(key: str, known: list[str], path: Path) -> str:
    name = key.lower().replace("-", "_")
    if name in known:
        return name
    import difflib

    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(known)}."
    raise InputError(f"Unknown key {key!r} in {path}. {hint}")
