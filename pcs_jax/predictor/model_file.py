"""The model file: JSON with a format version and a checksum. docs/two-stage.md gives the fields."""

import hashlib
import json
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
from pcs_jax.predictor.linear import Linear
from pcs_jax.predictor.panel import Panel
from pcs_jax.predictor.two_stage import TwoStage, TwoStageClassifier, TwoStageRegressor

FORMAT, VERSION = "pcs_jax model", 2
_KINDS = {"regressor": TwoStageRegressor, "classifier": TwoStageClassifier}


def save_model(model: TwoStage, path: str | os.PathLike) -> None:
    """Write a fitted two-stage model, with the panel's training data so that it can be extended."""
    check_is_fitted(model)
    if not isinstance(model.estimator_, Linear):
        raise InputError(
            "Only the built-in second stages can be stored as plain data. Fit with estimator=None "
            "or 'ridge', or keep this model with your own tools."
        )
    options = model.get_params(deep=False)
    content = {
        "kind": "classifier" if is_classifier(model) else "regressor",
        "options": options,
        "panel": asdict(model._panel),
        "responses": model._responses,
        "classes": model.estimator_.classes_,
        "coef": model.coef_,
        "intercept": model.intercept_,
        "fill": model._fill,
        "x": np.where(np.isnan(model._x), None, model._x),  # type: ignore[call-overload]
        "y": model._y,
    }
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


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _rebuild(content: dict[str, Any]) -> Any:
    panel, classes = content["panel"], content["classes"]
    coef, intercept, fill, x = (
        np.array(content[k], float) for k in ("coef", "intercept", "fill", "x")
    )
    names = None if panel["names"] is None else tuple(panel["names"])
    model = _KINDS[content["kind"]](**content["options"])
    alleles = panel.get("alleles")  # version 1 has none
    alleles = None if alleles is None else tuple(Alleles(*pair) for pair in alleles)
    model._start(Panel(tuple(panel["columns"]), panel["p"], names, alleles), content["responses"])
    fitted = Linear(coef, intercept, None if classes is None else np.array(classes))
    return model._keep(fitted, x, np.array(content["y"]), fill)
