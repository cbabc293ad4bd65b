"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from pcs_jax.cli import config

Config = Annotated[
    Path | None,
    typer.Option(
        callback=config.load,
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
    str | None, typer.Option(help="rows or columns: where X has its samples, if that is ambiguous.")
]
SampleId = Annotated[
    list[str] | None,
    typer.Option(
        help="The column of sample ids, if that is ambiguous; or none, to go by position."
    ),
]
MissingCode = Annotated[
    list[str] | None,
    typer.Option(help="A value that means a missing value, such as -999. May be repeated."),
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
