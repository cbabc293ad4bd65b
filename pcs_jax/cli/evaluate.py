"""`pcs evaluate`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from pcs_jax.cli import options
from pcs_jax.cli.console import check_outputs, progress_bar, summary_after_files
from pcs_jax.cli.options import model_flag, output_flag
from pcs_jax.inference.options import Options
from pcs_jax.io.study.inputs import Inputs, as_names
from pcs_jax.notes import printable
from pcs_jax.predictor.protocol import PANEL_RANKING, RIDGE, Protocol


def evaluate(
    x: options.X,
    y: options.Y = None,
    more: options.More = None,
    output: Annotated[
        Path | None, output_flag("--output", "-o", help="Save the error for each k, as a table.")
    ] = None,
    panel: Annotated[
        Path | None, output_flag(help="Save the suggested panel, for pcs fit.")
    ] = None,
    predictions: Annotated[Path | None, output_flag(help="Save its held-out predictions.")] = None,
    stability: Annotated[
        Path | None, output_flag(help="Save how often each variable is chosen.")
    ] = None,
    report: options.Report = None,
    config: options.Config = None,
    max_k: Annotated[int, model_flag(help="The largest panel.")] = Protocol.max_k,
    n_screen: Annotated[
        int | None, model_flag(help="Choose the panel on this many samples.")
    ] = None,
    folds: Annotated[int, model_flag(help="Parts to split the samples into.")] = Protocol.folds,
    repeats: Annotated[int, model_flag(help="Different splits to average.")] = Protocol.repeats,
    ridge: options.Ridge = False,
    rank_by: options.RankBy = PANEL_RANKING,
    use_scales: options.UseScales = Options.use_scales,
    shrinkage: options.Shrinkage = Options.shrinkage,
    delta: options.Delta = Options.delta,
    statistic: options.Statistic = Options.statistic,
    transform: options.Transform = Options.transform,
    min_count: options.MinCount = Options.min_count,
    equal_var: options.EqualVar = Options.equal_var,
    response: options.Response = None,
    time: options.Time = None,
    event: options.Event = None,
    covariates: options.Covariates = None,
    covariate: options.Covariate = None,
    groups: options.Groups = None,
    kinship: options.Kinship = None,
    categorical: options.Categorical = None,
    samples_in: options.SamplesIn = None,
    sample_id: options.SampleId = None,
    missing_code: options.MissingCode = None,
    missing: options.Missing = Inputs.missing,
    seed: Annotated[int, model_flag(help="For the folds.")] = Options.seed,
    device: options.Device = None,
    memory: options.Memory = None,
) -> None:
    """Cross-validate panels of every size: how many variables, and how good?"""
    from pcs_jax.io.output import table_format, write_table
    from pcs_jax.predictor.evaluate import evaluate

    tables = [output, panel, predictions, stability]
    variables, y = options.x_and_y(x, y, more, picks_response=bool(response or time))
    check_outputs([*tables, report], [variables, y, covariates, config, groups, kinship])
    for table in filter(None, tables):
        table_format(table)
    with progress_bar() as progress:
        curve = evaluate(
            variables,
            y,
            max_k=max_k,
            n_screen=n_screen,
            groups=groups,
            rank_by=rank_by,
            folds=folds,
            repeats=repeats,
            estimator=RIDGE if ridge else None,
            use_scales=use_scales,
            delta=delta,
            shrinkage=shrinkage,
            statistic=statistic,
            transform=transform,
            min_count=min_count,
            equal_var=equal_var,
            covariates=covariates,
            kinship=kinship,
            seed=seed,
            missing=missing,
            response=response,
            time=time,
            event=event,
            covariate=covariate,
            categorical=categorical,
            samples_in=samples_in,
            sample_id=sample_id,
            missing_code=missing_code,
            device=device,
            memory=memory,
            progress=progress,
        )
    makers = [curve.to_frame, curve.panel, curve.predictions, curve.stability]
    with summary_after_files(curve._other_notes(), curve) as written:
        for path, make in zip(tables, makers, strict=True):
            if path is not None:
                write_table([make()], path)
                written.append(f"Wrote {path}.")
        if curve.has_skill:
            written.append(_fit_command(curve.options, panel))
        if report is not None:
            from pcs_jax.report.page import write_report

            write_report(curve, report)
            written.append(f"Wrote {report}.")


def _fit_command(used: dict[str, Any], panel: Path | None) -> str:
    """The line that fits the model that was evaluated."""
    words = ["pcs", "fit", str(panel or "panel.csv"), used["X"], used.get("Y", used["X"])]
    for name in (
        "response",
        "time",
        "event",
        "covariates",
        "covariate",
        "groups",
        "categorical",
        "samples_in",
        "sample_id",
        "missing_code",
    ):
        words += [f"--{name.replace('_', '-')}={value}" for value in as_names(used.get(name))]
    words += ["--ridge"] if used["estimator"] else []
    lead = "From the command line" if panel else "Or add --panel panel.csv, and then"
    return printable(f"{lead}: {shlex.join([*words, '-o', 'model.json'])}")
