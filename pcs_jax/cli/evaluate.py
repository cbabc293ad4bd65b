"""`pcs evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pcs_jax.arguments import taken_by
from pcs_jax.cli import options
from pcs_jax.cli.console import check_outputs, progress_bar
from pcs_jax.data.notes import printable


def evaluate(
    x: options.X,
    y: options.Y = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the error for each k, as a table.")
    ] = None,
    panel: Annotated[Path | None, Option(help="Save the suggested panel, for pcs fit.")] = None,
    predictions: Annotated[Path | None, Option(help="Save its held-out predictions.")] = None,
    stability: Annotated[
        Path | None, Option(help="Save how often each variable is chosen.")
    ] = None,
    report: options.Report = None,
    config: options.Config = None,
    max_k: Annotated[int, Option(help="The largest panel.")] = 30,
    n_screen: Annotated[int | None, Option(help="Choose the panel on this many samples.")] = None,
    folds: Annotated[int, Option(help="Parts to split the samples into.")] = 5,
    repeats: Annotated[int, Option(help="Different splits to average.")] = 2,
    ridge: options.Ridge = False,
    rank_by: options.RankBy = "predictive",
    use_scales: options.UseScales = True,
    shrinkage: options.Shrinkage = 0.0,
    delta: options.Delta = 1,
    statistic: options.Statistic = "degree",
    response: options.Response = None,
    covariates: options.Covariates = None,
    covariate: options.Covariate = None,
    groups: options.Groups = None,
    kinship: options.Kinship = None,
    categorical: options.Categorical = None,
    samples_in: options.SamplesIn = None,
    sample_id: options.SampleId = None,
    missing_code: options.MissingCode = None,
    missing: options.Missing = "impute",
    seed: Annotated[int, Option(help="For the folds.")] = 0,
    device: options.Device = None,
    memory: options.Memory = None,
) -> None:
    """Cross-validate panels of every size: how many variables, and how good?"""
    arguments = dict(locals(), X=x, Y=y, estimator="ridge" if ridge else None)
    from pcs_jax.formats.output import table_format, write_table
    from pcs_jax.predictor.evaluate import evaluate

    tables = {
        "to_frame": output,
        "panel": panel,
        "predictions": predictions,
        "stability": stability,
    }
    files = [Path(name) for name in (groups, kinship) if name]
    check_outputs([*tables.values(), report], [x, y, covariates, config, *files])
    for table in filter(None, tables.values()):
        table_format(table)
    with progress_bar() as progress:
        curve = evaluate(**taken_by(evaluate, arguments), progress=progress)
    written = []
    try:  # files come first, so that a closed pipe cannot cost them
        for method, path in tables.items():
            if path is not None:
                write_table([getattr(curve, method)()], path)
                written.append(f"Wrote {path}.")
        if report is not None:
            from pcs_jax.report.page import write_report

            write_report(curve, report)
            written.append(f"Wrote {report}.")
    finally:
        print(*map(printable, curve.notes), curve, *written, sep="\n")
