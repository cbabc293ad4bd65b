"""`pcs evaluate`, `pcs fit`, `pcs predict`, `pcs validate` and `pcs plan`."""

import shlex
import sys
from itertools import cycle, zip_longest
from pathlib import Path
from typing import Annotated, Any

import typer

from pcs_jax import api
from pcs_jax.cli.flags import TABLE, count_flag, flag, with_flags
from pcs_jax.cli.run import More, Report, Run, X, Y, say, settings_for
from pcs_jax.errors import InputError, check_choice, check_fraction
from pcs_jax.io.output import to_bytes, write_table
from pcs_jax.notes import Notes, laid_out
from pcs_jax.phrases import count, printable
from pcs_jax.settings import INPUT, MODEL, OUTPUT, RIDGE, Settings, as_names, offered_by

Ridge = Annotated[
    bool, flag(MODEL, "A ridge second stage, for a panel that is large for n.", "--ridge")
]

_THRESHOLD = "The probability from which the positive one of two classes is called."
_PENALISED = (
    "The panel's coefficients are penalised, and so shrunk. pcs validate gives unpenalised ones."
)
_TOO_EXTREME = (
    "The samples that chose a panel make it look too good, so its predictions are likely to be too "
    "extreme. Add --calibrate to shrink them."
)
# The options by which the folds of a calibration choose their panels, with their defaults.
_CHOOSING = {"rank_by": "predictive", "shrinkage": Settings.shrinkage, "seed": Settings.seed}
# The options that say how to read a table of samples, and one that has responses too.
_READING = dict.fromkeys(["samples_in", "sample_id", "sample_map", "where", "missing_code"])
_TRAINING = dict.fromkeys(["response", "time", "event", "covariate", "categorical"]) | _READING


@with_flags(offered_by(api.evaluate))
def evaluate(
    x: X,
    y: Y = None,
    more: More = None,
    output: Annotated[
        Path | None, flag(OUTPUT, "Save the error for each k.", "--output", "-o", metavar=TABLE)
    ] = None,
    panel: Annotated[
        Path | None, flag(OUTPUT, "Save the suggested panel, for pcs fit.", metavar=TABLE)
    ] = None,
    predictions: Annotated[
        Path | None, flag(OUTPUT, "Save its held-out predictions.", metavar=TABLE)
    ] = None,
    stability: Annotated[
        Path | None, flag(OUTPUT, "Save how often each variable is chosen.", metavar=TABLE)
    ] = None,
    report: Report = None,
    ridge: Ridge = False,
    **options: Any,
) -> None:
    """Cross-validate panels of every size: how many variables, and how good?"""
    from pcs_jax.analysis.state import load
    from pcs_jax.predictor.evaluate import cross_validate

    options["estimator"] = RIDGE if ridge else None
    settings, notes = settings_for(api.evaluate, x, y, more, options), Notes()
    with Run() as run:
        settings = run.watched(settings)
        evaluation = cross_validate(*load(settings, notes), settings, notes)
        notes.emit()
        run.summarise(evaluation)
        run.end_work()
        run.save_table(output, evaluation.to_frame())
        screened = settings.n_screen or len(evaluation.samples)
        run.save_table(panel, evaluation.panel().assign(n=screened))
        run.save_table(predictions, evaluation.predictions())
        run.save_table(stability, evaluation.stability())
        if evaluation.has_skill:
            ridge = ridge or evaluation._ridge is not None
            calibrate = evaluation._calibration is not None
            run.say(_fit_command(evaluation.options, panel, ridge, calibrate))
        run.save_report(report, evaluation)


def _fit_command(used: dict[str, Any], panel: Path | None, ridge: bool, calibrate: bool) -> str:
    """The command line that fits the suggested model."""
    words = ["pcs", "fit", str(panel or "panel.csv"), used["X"], used.get("Y", used["X"])]
    for name in ("covariates", "groups", *_TRAINING):
        words += [f"--{name.replace('_', '-')}={value}" for value in as_names(used.get(name))]
    words += ["--ridge"] if ridge else []
    if calibrate:
        changed = (name for name, default in _CHOOSING.items() if used[name] != default)
        words += ["--calibrate", *(f"--{name.replace('_', '-')}={used[name]}" for name in changed)]
    lead = "Next, fit it" if panel else "Next, add --panel panel.csv, and then fit it"
    return printable(f"{lead}: {shlex.join([*words, '-o', 'model.json'])}")


@with_flags(_TRAINING | {"missing": Settings.missing} | _CHOOSING)
def fit(
    panel: Annotated[
        Path, typer.Argument(help="From pcs evaluate --panel, or pcs screen --top-k.")
    ],
    files: Annotated[
        list[Path],
        typer.Argument(
            help="X1 Y1 X2 Y2 ...: a pair for each stage. Name a file twice if it is both."
        ),
    ],
    output: Annotated[Path, flag(OUTPUT, "The model file to write.", "--output", "-o")],
    ridge: Ridge = False,
    calibrate: Annotated[
        bool,
        flag(
            MODEL,
            "Shrink the predictions to what held-out samples bear out. Its folds choose "
            "their own panels, so give the --rank-by and --shrinkage that chose yours.",
            "--calibrate",
        ),
    ] = False,
    units: Annotated[
        str,
        flag(
            MODEL,
            "Those of the later stages, beside the first's. 'reversed' is for new units in which "
            "a higher value means less, as with Ct values.",
            metavar="[same|new|reversed]",
        ),
    ] = "same",
    samples: Annotated[
        bool, flag(OUTPUT, "Keep the training samples in the file. To publish it, leave them out.")
    ] = True,
    covariates: Annotated[
        list[Path] | None,
        flag(INPUT, "A file of covariates: one for all the stages, or one for each."),
    ] = None,
    groups: Annotated[
        str | None,
        flag(
            INPUT,
            "Each sample's subject, if X has one row for each, or to calibrate.",
            metavar="NAME|PATH",
        ),
    ] = None,
    **options: Any,
) -> None:
    """Fit a predictor on the panel and any covariates, with the samples of every stage."""
    from pcs_jax.predictor.files import coefficients, fit_files
    from pcs_jax.predictor.model_file import write_model
    from pcs_jax.predictor.units import SAME, UNITS

    pairs, estimator = list(zip_longest(files[::2], files[1::2])), RIDGE if ridge else None
    if covariates and len(covariates) not in (1, len(pairs)):
        raise InputError(f"Give --covariates once, or once for each of the {len(pairs)} stages.")
    check_choice("--units", units, UNITS)
    if units != SAME and len(pairs) == 1:
        raise InputError("--units says how a later stage was measured. Add that stage's files.")
    stages = [
        Settings(x, y, sheet, groups, estimator=estimator, **options)
        for (x, y), sheet in zip(pairs, cycle(covariates or [None]))
    ]
    notes = Notes()
    model = fit_files(panel, stages, units, calibrate, notes)
    k = len(model.panel.columns)
    write_model(
        model, {"k": k, "estimator": estimator, "calibrate": calibrate}, output, samples=samples
    )
    table = coefficients(model).rename(index=printable, columns=printable)
    answer = [
        f"Fitted {model.outcome.method(has_ridge=ridge)} on {count(k, 'variable')} and "
        f"{count(model.summary.n, 'sample')} from {count(len(stages), 'stage')}.",
        f"Calibration kept {model.calibration.factor:.0%} of what the panel adds."
        if model.calibration
        else _TOO_EXTREME,
        *([_PENALISED] if model.outcome.is_penalised(has_ridge=ridge) else []),
    ]
    body = table.to_string(float_format="{:.5g}".format, max_cols=8).splitlines()
    holds = "holds the training samples" if samples else "holds no samples, and cannot be extended"
    notes.facts.append(f"The model file {holds}.")
    print(laid_out(answer, body, notes.facts), f"Wrote {output}.", sep="\n")


@with_flags(_READING | {"missing": None})
def predict(
    model: Annotated[Path, typer.Argument(help="The file that pcs fit wrote.")],
    x: Annotated[
        Path, typer.Argument(help="New samples, with the panel's variables or all of them.")
    ],
    more: More = None,
    output: Annotated[
        Path | None,
        flag(
            OUTPUT,
            "Save as .csv, .tsv or .parquet, and not print.",
            "--output",
            "-o",
            metavar=TABLE,
        ),
    ] = None,
    covariates: Annotated[
        Path | None, flag(INPUT, "The file that has the model's covariates, unless X has them.")
    ] = None,
    at: Annotated[
        list[float] | None,
        flag(OUTPUT, "Add the chance of survival to then. May be repeated.", metavar="TIME"),
    ] = None,
    threshold: Annotated[float | None, flag(MODEL, _THRESHOLD)] = None,
    **options: Any,
) -> None:
    """Apply a model to new samples."""
    from pcs_jax.predictor.model_file import read_model
    from pcs_jax.predictor.predict import predict_file

    if threshold is not None:
        check_fraction("--threshold", threshold)
    (fitted, stored), notes = read_model(model), Notes()
    options["missing"] = options["missing"] or stored.get("missing", Settings.missing)
    settings = Settings([x, *more] if more else x, covariates=covariates, **options)
    table = predict_file(fitted, settings, at or [], threshold, notes)
    for fact in notes.facts:
        say("Note", fact)  # apart from the table, which may be piped
    if output is None:
        lines = to_bytes(table, ",").decode().removesuffix("\r\n").split("\r\n")
        print(*(map(printable, lines) if sys.stdout.isatty() else lines), sep="\n")
    else:
        write_table([table], output)
        predicted = int((table.iloc[:, -1] < len(fitted.panel.columns)).sum())
        print(f"Wrote {count(predicted, 'prediction')} to {output}.")


@with_flags(offered_by(api.validate))
def validate(
    model: Annotated[Path, typer.Argument(help="The file that pcs fit wrote.")],
    x: X,
    y: Y = None,
    more: More = None,
    output: Annotated[
        Path | None, flag(OUTPUT, "Save the metrics.", "--output", "-o", metavar=TABLE)
    ] = None,
    coefficients: Annotated[
        Path | None, flag(OUTPUT, "Save the refitted coefficients.", metavar=TABLE)
    ] = None,
    report: Report = None,
    threshold: Annotated[float, flag(MODEL, _THRESHOLD)] = 0.5,
    **options: Any,
) -> None:
    """Measure how well a model predicts a second cohort, and refit its panel there."""
    from pcs_jax.predictor.model_file import as_model
    from pcs_jax.predictor.validate import validate_model

    settings, notes = settings_for(api.validate, x, y, more, options), Notes()
    check_fraction("--threshold", threshold)
    with Run() as run:
        validation = validate_model(as_model(model), settings, threshold, notes)
        notes.emit()
        run.summarise(validation)
        run.save_table(output, validation.to_frame())
        run.save_table(coefficients, validation.coefficients)
        run.save_report(report, validation)


@with_flags({"alpha": Settings.alpha})
def plan(
    p: Annotated[int, count_flag(None, "Variables in the full assay.", "--p", "-p")],
    k: Annotated[int, count_flag(None, "Variables in the panel.", "--k", "-k")],
    t: Annotated[int, count_flag(None, "Samples in both stages together.", "--t", "-t")],
    budget: Annotated[float, flag(None, "In the units of the prices, or in single assays.")],
    c: Annotated[float, flag(None, "The first stage has c log t samples.", "--c", "-c")] = 25,
    q: Annotated[int, count_flag(None, "Responses.", "--q", "-q")] = 1,
    full_price: Annotated[float | None, flag(None, "Of one sample's full assay.")] = None,
    panel_price: Annotated[float | None, flag(None, "Of one sample's panel.")] = None,
    **options: Any,
) -> None:
    """Split a budget between the two stages."""
    from pcs_jax.predictor.budget import allocate

    options |= {"full_price": full_price, "panel_price": panel_price}
    print(allocate(p=p, k=k, t=t, budget=budget, c=c, q=q, **options))
