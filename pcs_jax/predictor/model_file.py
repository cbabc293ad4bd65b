"""The model file: JSON with a format version and a checksum. docs/two-stage.md gives the fields."""

import hashlib
import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io.output import atomic_write
from pcs_jax.io.study.values import Traits
from pcs_jax.predictor.linear import Linear
from pcs_jax.predictor.model import Cohort, Model, no_covariates
from pcs_jax.predictor.outcomes import BY_NAME
from pcs_jax.predictor.panel import Panel
from pcs_jax.predictor.variants import Alleles, Site, Variant

FORMAT, VERSION = "pcs_jax model", 3


def write_model(model: Model, options: dict[str, Any], path: str | os.PathLike) -> None:
    """Write a model file. `options` are the parameters of the estimator that it will open as."""
    fitted, (x, y, covariates) = model.second_stage, model.training
    if not isinstance(fitted, Linear):
        raise InputError(
            "Only the built-in second stages can be stored as plain data. Fit with estimator=None "
            "or 'ridge', or keep this model with your own tools."
        )
    content = {
        "kind": model.outcome.name,
        "options": options,
        "panel": _stored_panel(model.panel),
        "responses": model.responses,
        "classes": fitted.classes_,
        "coef": fitted.coef_,
        "intercept": fitted.intercept_,
        "fill": model.fill,
        "x": [[None if math.isnan(value) else value for value in row] for row in x.tolist()],
        "y": y,
        "covariates": [
            {
                "name": str(name),
                "levels": covariates.labels.get(j),
                "values": covariates.values[:, j],
            }
            for j, name in enumerate(covariates.names)
        ],
    }
    # The checksum is of what a reader will get back.
    content = json.loads(json.dumps(content, default=lambda array: array.tolist(), allow_nan=False))
    stored = {"format": FORMAT, "version": VERSION, "sha256": _digest(content), "model": content}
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
        if stored["version"] < 1 or stored["sha256"] != _digest(stored["model"]):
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


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _rebuild(content: dict[str, Any]) -> Model:
    def floats(key: str) -> np.ndarray:
        return np.array(content[key], float)

    classes = None if content["classes"] is None else np.array(content["classes"])
    covariates = _rebuild_covariates(content.get("covariates", []), len(content["x"]))
    return Model(
        outcome=BY_NAME[content["kind"]],
        panel=_rebuild_panel(content["panel"]),
        responses=content["responses"],
        training=Cohort(floats("x"), np.array(content["y"]), covariates),
        fill=floats("fill"),
        second_stage=Linear(floats("coef"), floats("intercept"), classes),
    )


def _stored_panel(panel: Panel) -> dict[str, Any]:
    stored = {key: value for key, value in vars(panel).items() if key != "variants"}
    for key, field in ("alleles", "alleles"), ("sites", "site"), ("ploidy", "ploidy"):
        stored[key] = panel.variants and [getattr(variant, field) for variant in panel.variants]
    return stored


def _rebuild_panel(stored: dict[str, Any]) -> Panel:
    names = stored["names"] and tuple(stored["names"])
    panel = Panel(tuple(stored["columns"]), stored["p"], names, None, stored.get("groups_column"))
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
