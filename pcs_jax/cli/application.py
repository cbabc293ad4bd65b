"""The commands as a Typer application."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from pcs_jax._version import __version__
from pcs_jax.cli import bench, modelling, screening
from pcs_jax.cli.run import reported
from pcs_jax.settings import HEADINGS


class _Group(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        with reported():
            return super().invoke(ctx)


class _Command(TyperCommand):
    """A command whose help lists the flags under headings.

    Typer draws headings only in boxes, which a log would mangle.
    """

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


app = typer.Typer(
    cls=_Group,
    help="Predictive Correlation Screening: find the variables that predict your responses.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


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


for _command in (
    screening.screen,
    screening.leads,
    modelling.evaluate,
    modelling.fit,
    modelling.predict,
    modelling.validate,
    modelling.plan,
    bench.bench,
):
    app.command(cls=_Command)(_command)
