"""The commands as a Typer application, which gives the help and says what is wrong with a line."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from pcs_jax._version import __version__
from pcs_jax.cli import COMMANDS
from pcs_jax.cli.config import read_config
from pcs_jax.cli.console import BAD_INPUT, run_reported, say
from pcs_jax.cli.options import HEADINGS
from pcs_jax.cli.parameters import Argument, Command, Parameter, parameters_of
from pcs_jax.errors import InputError

app = typer.Typer(
    help="Predictive Correlation Screening: find the variables that predict your responses.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class GroupedCommand(TyperCommand):
    """Lists the flags under headings. Typer draws those only in boxes, which a log would mangle."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {
            heading: [] for heading in ("Arguments", *HEADINGS, "Options")
        }
        for parameter in self.get_params(ctx):
            otherwise = "Arguments" if parameter.param_type_name == "argument" else "Options"
            heading = getattr(parameter, "rich_help_panel", None) or otherwise
            if record := parameter.get_help_record(ctx):
                groups[heading].append(record)
        for heading, records in groups.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def _for_typer(command: Command) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: object) -> None:
        if code := run_reported(command, arguments):
            raise typer.Exit(code)

    declared = [_declared(parameter) for parameter in parameters_of(command)]
    vars(run)["__signature__"] = inspect.Signature(declared)
    run.__annotations__ = {own.name: own.annotation for own in declared}
    return run


def _declared(parameter: Parameter) -> inspect.Parameter:
    name, annotation, declared, default = parameter
    if isinstance(declared, Argument):
        marker = typer.Argument(**declared.settings)
    elif name == "config":
        marker = typer.Option(**declared.settings, callback=_load_config, is_eager=True)
    else:
        marker = typer.Option(*declared.names, **declared.settings)
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=Annotated[annotation, marker])


def _load_config(ctx: typer.Context, path: Path | None) -> Path | None:
    """Make the file's values the defaults, so that flags override them."""
    if path is None:
        return None
    parameters = parameters_of(COMMANDS[str(ctx.command.name)])
    try:
        texts = read_config(path, parameters)
    except InputError as error:
        say("Error", error)
        raise typer.Exit(BAD_INPUT) from None
    lists = {own.name for own in parameters if own.takes_many}
    ctx.default_map = {name: own if name in lists else own[0] for name, own in texts.items()}
    return path


def _version(asked: bool) -> None:
    if asked:
        print(f"pcs_jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


for _command in COMMANDS.values():
    app.command(cls=GroupedCommand)(_for_typer(_command))
