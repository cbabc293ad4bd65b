"""The config file, which can supply any argument or option of a command."""

from pathlib import Path
from typing import Any, get_args, get_origin

from pcs_jax.errors import InputError
from pcs_jax.io.paths import file_and_member
from pcs_jax.settings import as_pattern

VERSION = 1
_WORD_OR_PATH = ("groups", "kinship")
_UTF_16_STARTS = (b"\xff", b"\xfe")


def read_config(path: Path, types: dict[str, Any]) -> dict[str, str | list[str]]:
    """The text of each value, for parameters of these `types`.

    As text, a value is checked like a flag: 2.5 is then refused as a count, and not cut to 2.
    """
    is_piped = not path.is_file() or path == Path("/dev/stdin")
    folder, known = Path() if is_piped else path.parent, sorted(types.keys() - {"config", "more"})
    texts: dict[str, str | list[str]] = {}
    for key, value in _read(path).items():
        name = _parameter(key, known, path)
        takes_many = get_origin(types[name]) is list
        if name == "x" and isinstance(value, list) and value:
            texts[name] = as_pattern([_text(own, name, Path, folder) for own in value])
        elif isinstance(value, dict) or (isinstance(value, list) and not takes_many):
            raise InputError(f"{key} in {path} must be a single value.")
        elif takes_many:
            values, [kind] = value if isinstance(value, list) else [value], get_args(types[name])
            texts[name] = [_text(own, name, kind, folder) for own in values]
        else:
            texts[name] = _text(value, name, types[name], folder)
    return texts


def _text(value: object, name: str, kind: type, folder: Path) -> str:
    text = str(value)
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
