"""Options that several commands share, and the config file that can supply any of them."""

import difflib
import tomllib
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from pcs_jax.cli.console import say
from pcs_jax.errors import InputError

CONFIG_VERSION = 1


def _load_config(ctx: typer.Context, path: Path | None) -> None:
    """Make the file's values the defaults, so that flags override them."""
    if path is not None:
        try:
            ctx.default_map = _defaults(path, get_type_hints(ctx.command.callback))
        except InputError as error:
            say("Error", error)
            raise typer.Exit(2) from None


def _defaults(path: Path, types: dict[str, Any]) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        config = tomllib.loads(
            raw.decode("utf-16" if raw[:1] in (b"\xff", b"\xfe") else "utf-8-sig")
        )
    except OSError as error:
        raise InputError(f"Cannot open the config {path}: {error.strerror}.") from error
    except RecursionError as error:
        raise InputError(
            f"{path} is nested too deeply. A config is a flat list of keys."
        ) from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from error
    if (version := config.pop("version", CONFIG_VERSION)) != CONFIG_VERSION:
        raise InputError(f"{path} is a version {version} config. Upgrade pcs_jax to read it.")
    known, defaults = sorted(set(types) - {"config", "return"}), {}
    for key, value in config.items():
        name = key.lower().replace("-", "_")
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(known)}."
            raise InputError(f"Unknown key {key!r} in {path}. {hint}")
        many = types[name] in (list[Path], list[str] | None)
        if isinstance(value, dict) or (isinstance(value, list) and not many):
            raise InputError(f"{key} in {path} must be a single value.")
        # As text, a value is checked like a flag: 2.5 is then refused as a count, and not cut to 2.
        texts = [str(item) for item in (value if isinstance(value, list) else [value])]
        if types[name] in (Path, Path | None, list[Path]):
            texts = [str(path.parent / Path(text).expanduser()) for text in texts]
        elif name in ("groups", "kinship") and (path.parent / texts[0]).is_file():
            texts = [str(path.parent / texts[0])]  # otherwise it is a word
        defaults[name] = texts if many else texts[0]
    return defaults


Config = Annotated[
    Path | None,
    typer.Option(
        callback=_load_config,
        is_eager=True,
        help="A TOML file of these options. Its paths are relative to it; flags override it.",
    ),
]
X = Annotated[Path, typer.Argument(help="The variables.")]
Y = Annotated[Path | None, typer.Argument(help="The responses, or a sample sheet.")]
Report = Annotated[Path | None, typer.Option(help="Write a self-contained HTML page.")]
Covariates = Annotated[Path | None, typer.Option(help="A file of covariates.")]
Covariate = Annotated[
    list[str] | None, typer.Option(help="A column to adjust for, by name. May be repeated.")
]
Missing = Annotated[str, typer.Option(help="impute or error.")]
RankBy = Annotated[str, typer.Option(help="rho, weighted, refined, or predictive for a panel.")]
UseScales = Annotated[
    bool, typer.Option(help="Let the predictive ranking favour variables that vary more.")
]
Shrinkage = Annotated[float, typer.Option(help="From 0 (the paper) to 1 (Pearson).")]
Statistic = Annotated[str, typer.Option(help="degree, or joint to pool the responses.")]
Memory = Annotated[str | None, typer.Option(help="A budget for blocks in flight, as 500MB.")]
Ridge = Annotated[
    bool, typer.Option("--ridge", help="A ridge second stage, for a panel that is large for n.")
]
Response = Annotated[
    list[str] | None, typer.Option(help="A response column of Y or X, by name. May be repeated.")
]
Categorical = Annotated[
    list[str] | None, typer.Option(help="A column whose numbers are labels. May be repeated.")
]
SamplesIn = Annotated[
    str | None, typer.Option(help="rows or columns: where X has its samples, if that is in doubt.")
]
SampleId = Annotated[
    list[str] | None,
    typer.Option(help="The column of sample ids, if that is in doubt; or none, to go by position."),
]
MissingCode = Annotated[
    list[str] | None, typer.Option(help="A value that means a gap, such as -999. May be repeated.")
]
Groups = Annotated[
    str | None,
    typer.Option(help="The column, or a file, that gives each sample's subject or family."),
]
Kinship = Annotated[
    str | None, typer.Option(help="A matrix from PLINK 2 or GEMMA; or estimate, to take it from X.")
]
Device = Annotated[str | None, typer.Option(help="cpu or gpu. By default, what JAX finds.")]
Delta = Annotated[int, typer.Option(help="Score by the delta-th strongest response.")]
Alpha = Annotated[float, typer.Option(help="The error rate to control.")]
