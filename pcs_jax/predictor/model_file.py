"""The model file: JSON with a format version and a checksum. docs/two-stage.md gives the fields."""

import hashlib
import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from pcs_jax.errors import InputError
from pcs_jax.formats.output import atomic_write
from pcs_jax.predictor.alleles import Alleles
from pcs_jax.predictor.estimators.two_stage import TwoStage, TwoStageClassifier, TwoStageRegressor
from pcs_jax.predictor.panel import Panel
from pcs_jax.predictor.second_stage import Linear

FORMAT, VERSION = "pcs_jax model", 2
_KINDS: dict[str, type[TwoStageRegressor | TwoStageClassifier]] = {
    "regressor": TwoStageRegressor,
    "classifier": TwoStageClassifier,
}


def save_model(model: TwoStage, path: str | os.PathLike) -> None:
    """Write a fitted two-stage model, with the panel's training data so that it can be extended."""
    check_is_fitted(model)
    if not isinstance(model.estimator_, Linear):
        raise InputError(
            "Only the built-in second stages can be stored as plain data. Fit with estimator=None "
            "or 'ridge', or keep this model with your own tools."
        )
    content = {
        "kind": "classifier" if is_classifier(model) else "regressor",
        "options": model.get_params(deep=False),
        "panel": asdict(model._panel),
        "responses": model._responses,
        "classes": model.estimator_.classes_,
        "coef": model.coef_,
        "intercept": model.intercept_,
        "fill": model._fill,
        "x": [[None if math.isnan(value) else value for value in row] for row in model._x.tolist()],
        "y": model._y,
    }
    # The checksum is of what a reader will get back.
    content = json.loads(json.dumps(content, default=lambda array: array.tolist(), allow_nan=False))
    stored = {"format": FORMAT, "version": VERSION, "sha256": _digest(content), "model": content}
    with atomic_write(path) as file:
        file.write(json.dumps(stored).encode() + b"\n")


def load_model(path: str | os.PathLike) -> TwoStageRegressor | TwoStageClassifier:
    """Read what `save_model` or `pcs fit` wrote. No code in the file is run."""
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
        return _rebuild(stored["model"])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot open the model file {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is not a pcs_jax model file ({error}). Restore or refit it."
        ) from error


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _rebuild(content: dict[str, Any]) -> TwoStageRegressor | TwoStageClassifier:
    def floats(key: str) -> np.ndarray:
        return np.array(content[key], float)

    model = _KINDS[content["kind"]](**content["options"])
    model._start(_rebuild_panel(content["panel"]), content["responses"])
    classes = None if content["classes"] is None else np.array(content["classes"])
    fitted = Linear(floats("coef"), floats("intercept"), classes)
    return model._keep(fitted, floats("x"), np.array(content["y"]), floats("fill"))


def _rebuild_panel(stored: dict[str, Any]) -> Panel:
    names, alleles = stored["names"], stored.get("alleles")  # version 1 has no alleles
    return Panel(
        columns=tuple(stored["columns"]),
        p=stored["p"],
        names=None if names is None else tuple(names),
        alleles=None if alleles is None else tuple(Alleles(*pair) for pair in alleles),
    )
