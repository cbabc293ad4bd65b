"""A command's help, with its flags under headings."""

from typing import Any

from typer.core import TyperCommand

from pcs_jax.cli.options import HEADINGS


class GroupedCommand(TyperCommand):
    """Typer draws such groups only in boxes, which a log or a pipe would mangle."""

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
