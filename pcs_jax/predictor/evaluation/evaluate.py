"""`evaluate`, from the inputs to the result."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcs_jax.data.notes import Notes, Progress
from pcs_jax.errors import InputError
from pcs_jax.predictor.evaluation.cross_validation import cross_validate
from pcs_jax.predictor.evaluation.protocol import PANEL_RANKING, Protocol
from pcs_jax.predictor.evaluation.result import Evaluation
from pcs_jax.predictor.targets import (
    are_class_numbers,
    as_classes,
    class_labels,
    model_kind,
    zero_one_note,
)
from pcs_jax.screening.first_pass import load_in_place
from pcs_jax.screening.options import Options
from pcs_jax.study.inputs import Codes, Inputs, Names
from pcs_jax.study.load import Study
from pcs_jax.study.relatedness import is_estimate

# Those of `Options` that bear on a panel.
_RECORDED = (
    "rank_by",
    "use_scales",
    "delta",
    "shrinkage",
    "statistic",
    "transform",
    "min_count",
    "equal_var",
    "seed",
)


def evaluate(
    X: Any,
    Y: Any = None,
    max_k: int = Protocol.max_k,
    n_screen: int | None = None,
    groups: Any = None,
    rank_by: str = PANEL_RANKING,
    *,
    folds: int = Protocol.folds,
    repeats: int = Protocol.repeats,
    estimator: object = None,
    target: str = Protocol.target,
    use_scales: bool = Options.use_scales,
    delta: int = Options.delta,
    shrinkage: float = Options.shrinkage,
    statistic: str = Options.statistic,
    transform: str | None = Options.transform,
    min_count: int = Options.min_count,
    equal_var: bool = Options.equal_var,
    covariates: Any = None,
    kinship: Any = None,
    seed: int = Options.seed,
    missing: str = Inputs.missing,
    response: Names = None,
    time: Any = None,
    event: Any = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """How well would a panel of each size predict new samples?

    Each fold chooses its own panel and fits its own second stage, so the error is honest.

    Args:
        max_k: The largest panel.
        n_screen: Choose the panel on only this many of a fold's training samples.
        groups: As in `screen`. A group is never split between training and testing.
        folds: How many parts the samples are split into, stratified by class or by event.
        repeats: How many different splits are averaged.
        estimator: The second stage: None for least squares, logistic or Cox's regression,
            "ridge", or a scikit-learn estimator.
        target: "numbers", "classes", or "auto", which takes text, categoricals and an array of
            at most 10 different integers for classes.

    The other arguments are those of `screen`. Covariates are in the model too, and `baseline` is
    their error alone. The others bear only on the choice of the panel.
    """
    protocol = Protocol(max_k, n_screen, folds, repeats, estimator, target)
    inputs = Inputs(
        X=X,
        Y=Y,
        covariates=covariates,
        groups=groups,
        kinship=kinship,
        response=response,
        time=time,
        event=event,
        covariate=covariate,
        categorical=categorical,
        samples_in=samples_in,
        sample_id=sample_id,
        missing_code=missing_code,
        missing=missing,
    )
    options = Options(
        top_k=max_k,
        rank_by=rank_by,
        use_scales=use_scales,
        delta=delta,
        shrinkage=shrinkage,
        statistic=statistic,
        transform=transform,
        min_count=min_count,
        equal_var=equal_var,
        seed=seed,
    )
    notes = Notes(warnings=options.idle_in_ranking())
    study, hardware = load_in_place(inputs, device, memory, notes, progress)
    study = study.with_every_response("cross-validation", notes)
    preface = [study.pairing] if study.pairing else []
    if study.is_survival:
        if target == "classes":
            raise InputError("A survival outcome is not classes. Leave target out.")
        preface.append(study.events)
    elif target == "classes":
        study = replace(study, y=as_classes(study.y))
    elif target == "auto" and are_class_numbers(Y):
        study = replace(study, y=as_classes(study.y))
        preface.append(
            f"Took the {len(study.y.classes(0))} different integers of Y for classes. If they are "
            "amounts, give target='numbers'."
        )
        notes.facts.append(preface[-1])
    elif target == "auto":
        remedy = f"categorical={str(study.y.names[0])!r} (--categorical {study.y.names[0]})"
        preface += zero_one_note(study.y, remedy)
        notes.facts += zero_one_note(study.y, remedy)
    held_out, order = cross_validate(study, options, protocol, hardware, notes, progress)
    notes.emit()
    return Evaluation(
        variables=study.x.column_names,
        responses=study.y.names,
        classes=class_labels(study.y),
        samples=study.x.row_names,
        options=inputs.record()
        | protocol.record()
        | {key: vars(options)[key] for key in _RECORDED},
        notes=tuple(notes.facts),
        warnings=tuple(notes.warnings),
        _preface=tuple(preface),
        _held_out=held_out,
        _order=order,
        _covariates=tuple(map(str, study.covariates.names)),
        _call=_fitting_call(study, options, protocol),
    )


def _fitting_call(study: Study, options: Options, protocol: Protocol) -> str:
    """The estimators' own defaults differ, so it spells out every option that matters."""
    chosen = {name: vars(options)[name] for name in _RECORDED}
    defaults = vars(Options(rank_by=PANEL_RANKING if study.is_survival else Options.rank_by))
    chosen = {name: value for name, value in chosen.items() if value != defaults[name]}
    chosen |= {"n_screen": protocol.n_screen, "estimator": protocol.estimator}
    settings = [f"{name}={value!r}" for name, value in chosen.items() if value is not None]
    given = {
        "covariates": study.covariates.width > 0,
        "groups": study.related.groups is not None,
        "kinship": isinstance(study.related.kinship, np.ndarray),
    }
    data = ["X", "y", *(f"{name}={name}" for name, is_given in given.items() if is_given)]
    if is_estimate(study.related.kinship):
        data.append("kinship='estimate'")
    kind = model_kind(study).capitalize()
    text = " ".join(", ".join(["", *settings]).split()).replace("{", "{{").replace("}", "}}")
    return f"pcs.TwoStage{kind}(k={{k}}{text}).fit({', '.join(data)})"
