"""The model file: JSON with a format version and a checksum. docs/two-stage.md gives the fields."""

import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.analysis.cox import Baseline, Steps
from pcs_jax.errors import InputError
from pcs_jax.io.output import atomic_write
from pcs_jax.io.study.values import Traits
from pcs_jax.predictor.calibration import Calibration
from pcs_jax.predictor.cohort import Cohort
from pcs_jax.predictor.covariates import no_covariates
from pcs_jax.predictor.linear import Linear, column_means
from pcs_jax.predictor.model import Model, TrainingSummary, fit_null_model
from pcs_jax.predictor.outcomes import BY_NAME
from pcs_jax.predictor.panel import Panel
from pcs_jax.predictor.variants import Alleles, Site, Variant

FORMAT, VERSION = "pcs_jax model", 4
_IN_A_BAND, _MOST_BANDS = 5, 20  # samples at least, and bands at most


def write_model(
    model: Model, options: dict[str, Any], path: str | os.PathLike, *, samples: bool = True
) -> None:
    """Write a model file. `options` are the parameters of the estimator that it will open as."""
    if not isinstance(model.second_stage, Linear):
        raise InputError(
            "Only the built-in second stages can be stored as plain data. Fit with estimator=None "
            "or 'ridge', or keep this model with your own tools."
        )
    cohort = model.training if samples else None
    covariates = (cohort or model.summary).covariates
    content = {
        "kind": model.outcome.name,
        "options": options,
        "panel": _stored_panel(model.panel),
        "responses": model.responses,
        **_stored_linear(model.second_stage),
        "calibration": model.calibration and model.calibration._asdict(),
        "covariates": [
            {
                "name": str(name),
                "levels": covariates.labels.get(j),
                "values": covariates.values[:, j],
            }
            for j, name in enumerate(covariates.names)
        ],
        **(_stored_cohort(cohort) if cohort else {"summary": _stored_summary(model.summary)}),
    }
    # The checksum is of what a reader will get back.
    content = json.loads(json.dumps(content, default=lambda array: array.tolist(), allow_nan=False))
    stored = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), "model": content}
    with atomic_write(path) as file:
        file.write(json.dumps(stored).encode() + b"\n")


def read_model(path: str | os.PathLike) -> tuple[Model, dict[str, Any]]:
    """Read a model file, giving the model and the options that were stored with it."""
    try:
        stored = json.loads(Path(path).read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError("another format")
        if stored["version"] > VERSION:
            raise InputError(
                f"{path} has format version {stored['version']}, and this pcs_jax reads up to "
                f"{VERSION}. Upgrade to the newer release that wrote it."
            )
        if stored["version"] < 1 or stored["sha256"] != _checksum(stored["model"]):
            raise ValueError("its checksum does not match")
        return _rebuild(stored["model"]), stored["model"]["options"]
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot open the model file {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is not a pcs_jax model file ({error}). Restore or refit it."
        ) from error


def as_model(given: object) -> Model:
    """Get the model from a file, or from the estimator that holds it."""
    if isinstance(given, str | os.PathLike):
        return read_model(given)[0]
    if not isinstance(model := getattr(given, "_model", None), Model):
        raise InputError(
            "model must be a fitted TwoStageRegressor, TwoStageClassifier or TwoStageCox, or the "
            f"path of a model file. This {type(given).__name__} is not; fit one first."
        )
    return model


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _rebuild(content: dict[str, Any]) -> Model:
    outcome, fitted = BY_NAME[content["kind"]], _rebuild_linear(content)
    covariates = _rebuild_covariates(content.get("covariates", []), len(content.get("x", ())))
    if "summary" in content:
        cohort, summary = None, _rebuild_summary(content["summary"], covariates)
    else:
        cohort = _rebuild_cohort(content, covariates)
        summary = TrainingSummary.of(outcome, fitted, fit_null_model(outcome, cohort), cohort)
    panel, calibration = _rebuild_panel(content["panel"]), content.get("calibration")
    if calibration is not None:
        losses = calibration["first_stage"]
        calibration = Calibration(calibration["factor"], losses and np.array(losses, float))
    return Model(outcome, panel, content["responses"], cohort, summary, fitted, calibration)


def _stored_linear(linear: Linear) -> dict[str, Any]:
    return {"classes": linear.classes_, "coef": linear.coef_, "intercept": linear.intercept_}


def _rebuild_linear(stored: dict[str, Any]) -> Linear:
    classes = None if stored["classes"] is None else np.array(stored["classes"])
    return Linear(np.array(stored["coef"], float), np.array(stored["intercept"], float), classes)


def _stored_cohort(cohort: Cohort) -> dict[str, Any]:
    return {
        "fill": column_means(cohort.x),
        "x": _with_nulls(cohort.x),
        "y": cohort.y,
        "chose_panel": cohort.chose_panel,
        "groups": cohort.groups,
    }


def _rebuild_cohort(stored: dict[str, Any], covariates: Traits) -> Cohort:
    x, y = np.array(stored["x"], float), np.array(stored["y"])
    if "groups" not in stored:  # before version 4
        return Cohort.of(x, y, covariates, chose_panel=True)
    return Cohort(x, y, covariates, np.array(stored["chose_panel"]), np.array(stored["groups"]))


def _stored_summary(summary: TrainingSummary) -> dict[str, Any]:
    baseline = summary.baseline
    return {
        "n": summary.n,
        "width": summary.width,
        "filling": _stored_linear(summary.filling),
        "typical": _with_nulls(_band_means(summary.typical)),
        "null_model": _stored_linear(summary.null_model),
        "baseline": baseline and {**baseline.hazard._asdict(), "follow_up": baseline.follow_up},
    }


def _rebuild_summary(stored: dict[str, Any], covariates: Traits) -> TrainingSummary:
    bands, baseline = np.array(stored["typical"], float), stored["baseline"]
    if baseline is not None:
        hazard = Steps(np.array(baseline["times"], float), np.array(baseline["values"], float))
        baseline = Baseline(hazard, baseline["follow_up"])
    return TrainingSummary(
        n=stored["n"],
        width=stored["width"],
        covariates=covariates,
        filling=_rebuild_linear(stored["filling"]),
        typical=bands.repeat(stored["n"] // len(bands), axis=0),
        null_model=_rebuild_linear(stored["null_model"]),
        baseline=baseline,
    )


def _band_means(values: np.ndarray) -> np.ndarray:
    """The means of equal bands of each column's sorted values, which tell of no one sample."""
    bands = np.clip(len(values) // _IN_A_BAND, 1, _MOST_BANDS)
    means = np.full((bands, values.shape[1]), np.nan)
    for j, column in enumerate(values.T):
        seen = np.sort(column[~np.isnan(column)])
        if bands > 1 and (own := min(bands, len(seen) // _IN_A_BAND)):
            means[:own, j] = [band.mean() for band in np.array_split(seen, own)]
    return means


def _with_nulls(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), None, values)  # type: ignore[call-overload]


def _stored_panel(panel: Panel) -> dict[str, Any]:
    stored = {key: value for key, value in vars(panel).items() if key != "variants"}
    for key, field in ("alleles", "alleles"), ("sites", "site"), ("ploidy", "ploidy"):
        stored[key] = panel.variants and [getattr(variant, field) for variant in panel.variants]
    return stored


def _rebuild_panel(stored: dict[str, Any]) -> Panel:
    names = stored["names"] and tuple(stored["names"])
    later = {key: stored.get(key) for key in ("groups_column", "outsiders")}  # versions 3 and 4
    panel = Panel(tuple(stored["columns"]), stored["p"], names, **later)
    if not stored.get("alleles"):  # version 1 has no alleles
        return panel
    unknown = [None] * len(panel.columns)  # version 2 has no sites
    sites, ploidies = stored.get("sites", unknown), stored.get("ploidy", unknown)
    variants = (
        Variant(name, Alleles(*pair), site and Site(*site), ploidy)
        for name, pair, site, ploidy in zip(
            panel.labels, stored["alleles"], sites, ploidies, strict=True
        )
    )
    return replace(panel, variants=tuple(variants))


def _rebuild_covariates(stored: list[dict[str, Any]], n: int) -> Traits:
    if not stored:  # covariates came in version 3
        return no_covariates(n)
    return Traits(
        values=np.array([covariate["values"] for covariate in stored], float).T,
        columns=pd.Index([covariate["name"] for covariate in stored]),
        labels={
            j: np.array(covariate["levels"], object)
            for j, covariate in enumerate(stored)
            if covariate["levels"]
        },
    )
