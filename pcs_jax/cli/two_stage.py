"""`pcs fit`, `pcs predict` and `pcs plan`."""

import sys
from itertools import cycle, zip_longest
from pathlib import Path
from typing import Annotated

from pcs_jax.cli import options
from pcs_jax.cli.console import check_outputs, say
from pcs_jax.cli.options import input_flag, model_flag, output_flag
from pcs_jax.cli.parameters import Argument, Option
from pcs_jax.errors import InputError
from pcs_jax.inference.options import Options
from pcs_jax.io.study.inputs import Inputs
from pcs_jax.notes import Notes, count, printable
from pcs_jax.predictor.protocol import RIDGE


def fit(
    panel: Annotated[Path, Argument(help="From pcs evaluate --panel, or pcs screen --top-k.")],
    files: Annotated[
        list[Path],
        Argument(help="X1 Y1 X2 Y2 ...: a pair for each stage. Name a file twice if it is both."),
    ],
    output: Annotated[Path, output_flag("--output", "-o", help="The model file to write.")],
    ridge: options.Ridge = False,
    covariates: Annotated[
        list[Path] | None,
        model_flag(help="A file of covariates: one for all the stages, or one for each."),
    ] = None,
    covariate: Annotated[
        list[str] | None,
        model_flag(metavar="NAME", help="A column to keep in the model. May be repeated."),
    ] = None,
    groups: Annotated[
        str | None,
        input_flag(metavar="NAME|PATH", help="Each sample's subject, if X has one row for each."),
    ] = None,
    response: options.Response = None,
    time: options.Time = None,
    event: options.Event = None,
    categorical: options.Categorical = None,
    samples_in: options.SamplesIn = None,
    sample_id: options.SampleId = None,
    missing_code: options.MissingCode = None,
    config: options.Config = None,
) -> None:
    """Fit a predictor on the panel, with the samples of every stage."""
    from pcs_jax.predictor.files import coefficients, fit_files
    from pcs_jax.predictor.model_file import write_model
    from pcs_jax.predictor.second_stage import CLASSIFIER, COX

    check_outputs([output], [files[0], panel, config, *files, *(covariates or [])])
    pairs = list(zip_longest(files[::2], files[1::2]))
    if covariates and len(covariates) not in (1, len(pairs)):
        raise InputError(f"Give --covariates once, or once for each of the {len(pairs)} stages.")
    stages = [
        Inputs(
            X=x,
            Y=y,
            covariates=own,
            covariate=covariate,
            groups=groups,
            response=response,
            time=time,
            event=event,
            categorical=categorical,
            samples_in=samples_in,
            sample_id=sample_id,
            missing_code=missing_code,
        )
        for (x, y), own in zip(pairs, cycle(covariates or [None]))
    ]
    notes = Notes()
    model = fit_files(panel, stages, ridge, notes)
    k = len(model.panel.columns)
    write_model(model, {"k": k, "estimator": RIDGE if ridge else None}, output)
    kind = "a ridge" if ridge else "least squares"
    if model.kind == CLASSIFIER:
        kind = "logistic regression"
    if model.kind == COX:
        kind = "Cox's model with a ridge" if ridge else "Cox's model"
    table = coefficients(model).rename(index=printable, columns=printable)
    print(
        *map(printable, notes.facts),
        f"Fitted {kind} on {count(k, 'variable')} and "
        f"{count(len(model.training.x), 'sample')} from {count(len(stages), 'stage')}.\n",
        table.to_string(float_format="{:.5g}".format, max_cols=8),
        f"Wrote {output}.",
        sep="\n",
    )


def predict(
    model: Annotated[Path, Argument(help="The file that pcs fit wrote.")],
    x: Annotated[Path, Argument(help="New samples, with the panel's variables or all of them.")],
    more: options.More = None,
    output: Annotated[
        Path | None,
        output_flag("--output", "-o", help="Save as .csv, .tsv or .parquet, and not print."),
    ] = None,
    covariates: Annotated[
        Path | None, model_flag(help="The file that has the model's covariates, unless X has them.")
    ] = None,
    at: Annotated[
        list[float] | None,
        output_flag(metavar="TIME", help="Add the chance of survival to then. May be repeated."),
    ] = None,
    samples_in: options.SamplesIn = None,
    sample_id: options.SampleId = None,
    missing_code: options.MissingCode = None,
    config: options.Config = None,
) -> None:
    """Apply a model to new samples."""
    from pcs_jax.io.output import to_bytes, write_table
    from pcs_jax.predictor.files import predict_file
    from pcs_jax.predictor.model_file import read_model

    check_outputs([output], [[x, *(more or [])], model, covariates, config])
    fitted, stored = read_model(model)
    inputs = Inputs(
        X=[x, *more] if more else x,
        covariates=covariates,
        samples_in=samples_in,
        sample_id=sample_id,
        missing_code=missing_code,
        missing=stored.get("missing", Inputs.missing),
    )
    notes = Notes()
    table = predict_file(fitted, inputs, at or [], notes)
    for fact in notes.facts:
        say("Note", fact)  # apart from the table, which may be piped
    if output is None:
        lines = to_bytes(table, ",").decode().removesuffix("\r\n").split("\r\n")
        if sys.stdout.isatty():
            lines = [printable(line) for line in lines]
        print(*lines, sep="\n")
    else:
        write_table([table], output)
        print(f"Wrote {count(len(table), 'prediction')} to {output}.")


def plan(
    p: Annotated[int, Option("--p", "-p", help="Variables in the full assay.")],
    k: Annotated[int, Option("--k", "-k", help="Variables in the panel.")],
    t: Annotated[int, Option("--t", "-t", help="Samples in both stages together.")],
    budget: Annotated[float, Option(help="In assays of one variable in one sample.")],
    c: Annotated[float, Option("--c", "-c", help="The first stage has c log t samples.")] = 25,
    q: Annotated[int, Option("--q", "-q", help="Responses.")] = 1,
    alpha: options.Alpha = Options.alpha,
    config: options.Config = None,
) -> None:
    """Split a budget between the two stages."""
    from pcs_jax.predictor.budget import allocate

    print(allocate(p=p, k=k, t=t, budget=budget, c=c, q=q, alpha=alpha))
