"""The config file, which can supply any argument or option of a command."""

from pathlib import Path

from pcs_jax.cli.parameters import Parameter
from pcs_jax.errors import InputError
from pcs_jax.io.paths import as_pattern, file_and_member

VERSION = 1
_WORD_OR_PATH = ("groups", "kinship")
_UTF_16_STARTS = (b"\xff", b"\xfe")


def read_config(path: Path, parameters: list[Parameter]) -> dict[str, list[str]]:
    """By parameter, the text of each value.

    As text, a value is checked like a flag: 2.5 is then refused as a count, and not cut to 2.
    """
    known = {own.name: own for own in parameters if own.name not in ("config", "more")}
    texts = {}
    for key, value in _read(path).items():
        parameter = known[_parameter(key, sorted(known), path)]
        if parameter.name == "x" and isinstance(value, list) and value:
            texts["x"] = [as_pattern([path.parent / Path(str(own)).expanduser() for own in value])]
        elif isinstance(value, dict) or (isinstance(value, list) and not parameter.takes_many):
            raise InputError(f"{key} in {path} must be a single value.")
        else:
            values = value if isinstance(value, list) else [value]
            texts[parameter.name] = [_text(str(own), parameter, path.parent) for own in values]
    return texts


def _text(value: str, parameter: Parameter, folder: Path) -> str:
    if parameter.value_type is Path:
        return str(folder / Path(value).expanduser())
    if parameter.name in _WORD_OR_PATH and file_and_member(folder / value)[0].is_file():
        return str(folder / value)
    return value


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
