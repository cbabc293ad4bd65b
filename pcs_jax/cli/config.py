"""The config file, which can supply any argument or option of a command."""

import difflib
import tomllib
from pathlib import Path
from typing import get_type_hints

import typer

from pcs_jax.cli.console import BAD_INPUT, say
from pcs_jax.errors import InputError
from pcs_jax.formats.paths import as_pattern, file_and_member

VERSION = 1
_LIST_TYPES = (list[Path], list[Path] | None, list[str] | None, list[float] | None)
_PATH_TYPES = (Path, Path | None, list[Path], list[Path] | None)
_WORD_OR_PATH = ("groups", "kinship")
_UTF_16_STARTS = (b"\xff", b"\xfe")


def load(ctx: typer.Context, path: Path | None) -> None:
    """Make the file's values the defaults, so that flags override them."""
    if path is None:
        return
    types = get_type_hints(ctx.command.callback)
    types = {name: own for name, own in types.items() if name not in ("config", "more", "return")}
    try:
        ctx.default_map = _defaults(_read(path), types, path)
    except InputError as error:
        say("Error", error)
        raise typer.Exit(BAD_INPUT) from None


def _read(path: Path) -> dict[str, object]:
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


def _defaults(config: dict[str, object], types: dict[str, object], path: Path) -> dict[str, object]:
    defaults: dict[str, object] = {}
    for key, value in config.items():
        name = _parameter(key, sorted(types), path)
        takes_many = types[name] in _LIST_TYPES
        if name == "x" and isinstance(value, list) and value:
            defaults[name] = as_pattern(
                [path.parent / Path(str(own)).expanduser() for own in value]
            )
            continue
        if isinstance(value, dict) or (isinstance(value, list) and not takes_many):
            raise InputError(f"{key} in {path} must be a single value.")
        # As text, a value is checked like a flag: 2.5 is then refused as a count, and not cut to 2.
        texts = [str(item) for item in value] if isinstance(value, list) else [str(value)]
        if types[name] in _PATH_TYPES:
            texts = [str(path.parent / Path(text).expanduser()) for text in texts]
        elif name in _WORD_OR_PATH and file_and_member(path.parent / texts[0])[0].is_file():
            texts = [str(path.parent / texts[0])]
        defaults[name] = texts if takes_many else texts[0]
    return defaults


def _parameter(key: str, known: list[str], path: Path) -> str:
    name = key.lower().replace("-", "_")
    if name in known:
        return name
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(known)}."
    raise InputError(f"Unknown key {key!r} in {path}. {hint}")
