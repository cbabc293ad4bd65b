"""Screen on the samples that have every variable, then fit on all that have the panel."""

import math
import os
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from pcs_jax import api
from pcs_jax.analysis.cox import discordance
from pcs_jax.errors import InputError, check_choice, check_truth
from pcs_jax.estimators import frames
from pcs_jax.estimators.base import ScreeningEstimator
from pcs_jax.estimators.callers import are_being_ranked, is_scikit_survival_scoring
from pcs_jax.estimators.frames import as_pandas, sample_names
from pcs_jax.estimators.selector import DEFAULT_K, PCSSelector
from pcs_jax.io.study.load import check_none_lost
from pcs_jax.io.study.survival import is_structured, outcome_array
from pcs_jax.io.study.values import Traits, as_traits, spelled_alike
from pcs_jax.io.table import Table
from pcs_jax.notes import Notes
from pcs_jax.phrases import examples
from pcs_jax.predictor.calibration import Calibration, check_can_be_calibrated, later_stage_losses
from pcs_jax.predictor.cohort import Cohort
from pcs_jax.predictor.covariates import categorical_names, indicator_names
from pcs_jax.predictor.evaluate import first_stage_losses
from pcs_jax.predictor.model import Model
from pcs_jax.predictor.model_file import read_model, write_model
from pcs_jax.predictor.outcomes import CLASSES, NUMBERS, SURVIVAL
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.predictor.panel import FILLED_WHOLE, Panel
from pcs_jax.predictor.units import SAME, UNITS
from pcs_jax.settings import Settings

_LACKS_GROUPS = (
    "The earlier samples had groups, but these were taken for independent. If some share a "
    "subject, give groups, or the predictions will stay too extreme."
)


class NewSamples(NamedTuple):
    x: np.ndarray  # the panel's values
    covariates: Traits
    names: pd.Index
    y: Any = None
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None  # numbered from 0


@dataclass(eq=False, repr=False)
class TwoStage(ScreeningEstimator):
    """What the regressor, the classifier and the Cox model share."""

    k: int | str = DEFAULT_K
    n_screen: int | None = None
    _: KW_ONLY
    estimator: object = None
    calibrate: bool = False

    _outcome: ClassVar[Outcome]

    def fit(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
        groups: Any = None,
        kinship: Any = None,
        sample_map: Any = None,
    ) -> Self:
        """Choose the panel, on `n_screen` rows if that is set, and fit on every row.

        `covariates`, numeric or categorical, are in the model, and the panel is chosen for what it
        adds to them. `groups` and `kinship` are those of `screen`, and bear on the choice and on
        any calibration. `sample_map` links the index of X to that of y, if the two differ.
        """
        self._check_options()
        X, y = as_pandas(X), frames.with_ids_in_index(y)
        values, targets = self._validated(X, self._unstructured(y), groups)
        targets = self._targets(targets)
        training = self._load(
            X, values, y, targets, self._outcome, covariates, groups, kinship, sample_map
        )
        self.selector_ = self._selector()._screen(training)
        chosen = self.selector_.get_support(indices=True)
        panel = Panel.of(chosen, values.shape[1], getattr(X, "columns", None))
        if isinstance(groups, str) and groups in self._label_columns:
            panel = replace(panel, groups_column=list(X.columns).index(groups))
        if len(chosen) < values.shape[1]:  # or else it was chosen elsewhere
            panel = replace(panel, outsiders=0)
        study, x = training.study, self._panel_values(panel, values)
        rows, chose_panel = study.rows, np.isin(study.rows["X"], self.selector_.screened_rows_)
        cohort = Cohort.of(
            x[rows["X"]], targets[rows["Y"]], study.covariates, chose_panel, study.related.groups
        )
        losses = None
        if self.calibrate:
            as_read = vars(training.settings) | {"max_k": len(chosen), "n_screen": None}
            first, settings = (
                study.take(np.flatnonzero(chose_panel)),
                Settings.of(api.evaluate, as_read),
            )
            losses, _ = first_stage_losses(first, training.hardware, settings)
        return self._refit(panel, self._response_names(y), cohort, losses)

    def extend(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
        groups: Any = None,
        sample_map: Any = None,
        units: str = SAME,
    ) -> Self:
        """Add samples that have the panel's variables, or all of them, and refit on both stages.

        `units` is "new" if these samples were measured on another platform, or "reversed" if a
        higher value there means less, as with Ct values. The model is then in their units.
        `groups` keeps each subject's samples in one fold of a calibration.
        """
        self._check_options()
        check_choice("units", units, UNITS)
        new, model = self._new_samples(X, covariates, y, None, sample_map, groups), self._model
        if model.training is None:
            raise InputError(
                "This model was saved without its samples, and a second stage is fitted on those "
                "and the new ones together. Extend the model that it was saved from."
            )
        y, earlier = (
            check_array(new.y, dtype=None, ensure_2d=False, input_name="y"),
            model.training.y,
        )
        y, shape = self._targets(y), (len(new.x), *earlier.shape[1:])
        if y.size != math.prod(shape):
            raise InputError(f"y has shape {y.shape}, but these samples need {shape}.")
        if (y.dtype.kind in "OU") != (earlier.dtype.kind in "OU"):
            raise InputError(
                f"The new labels ({examples(y)}) are not of the same type as the first stage's "
                f"({examples(earlier)}). Code them the same way."
            )
        later = Cohort.of(new.x, y.reshape(shape), new.covariates, False, new.groups)
        both, first = model.training.followed_by(later, new.names), len(earlier)
        labels, of = model.panel.labels, "the new samples"
        both, warnings = both.in_units_of_later(first, units, self._outcome, labels)
        warnings += both.scale_warnings(slice(first, None), labels, model.responses, of)
        if self.calibrate and model.training.has_groups and groups is None:
            warnings.append(_LACKS_GROUPS)
        Notes(warnings=warnings).emit()
        positive = self.estimator_.classes_[-1] if is_classifier(self) else None
        losses = model.calibration.first_stage if model.calibration else None
        return self._refit(model.panel, model.responses, both, losses, positive)

    def predict(self, X: Any, covariates: Any = None) -> np.ndarray:
        """Predict from the panel's variables or all of them, matched by name if they have one."""
        columns = self._columns(self._new_samples(X, covariates))
        return self.estimator_.predict(columns)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        covariates: Any = None,
        sample_map: Any = None,
    ) -> float:
        """R squared, or accuracy for classes. Rows are paired as in `fit`."""
        new = self._new_samples(X, covariates, y, sample_weight, sample_map)
        measure = accuracy_score if is_classifier(self) else r2_score
        return measure(
            new.y, self.estimator_.predict(self._columns(new)), sample_weight=new.weights
        )

    def get_support(self, indices: bool = False) -> np.ndarray:
        """A mask of the panel over the variables, or the panel's columns in sorted order."""
        check_is_fitted(self)
        columns = np.array(self._panel.columns)
        return columns if indices else np.isin(np.arange(self._panel.p), columns)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """The panel's names, in the order of `get_support`."""
        columns = self.get_support(indices=True)
        if input_features is not None:
            return np.asarray(input_features, object)[columns]
        return np.array(self._panel.names or [f"x{i}" for i in columns], object)

    @property
    def coef_(self) -> np.ndarray:
        """The second stage's coefficients, one for each panel variable.

        `RFE` and `SelectFromModel` take them for one for each column of X, so they get that.
        """
        coef = self.estimator_.coef_[..., : len(self._panel.columns)]
        if not are_being_ranked():
            return coef
        every = np.zeros((*coef.shape[:-1], self._panel.p))
        every[..., self._panel.columns] = coef
        return every

    @property
    def covariate_coef_(self) -> pd.DataFrame:
        """A row for each numeric covariate, and for each level but the first of the others."""
        coef = np.atleast_2d(self.estimator_.coef_)[:, len(self._panel.columns) :]
        return pd.DataFrame(coef.T, indicator_names(self._model.summary.covariates))

    @property
    def intercept_(self) -> np.ndarray:
        return self.estimator_.intercept_

    @property
    def calibration_(self) -> float:
        """The fraction of what the panel adds that was kept. It is 1 without `calibrate`."""
        check_is_fitted(self)
        return 1.0 if self._model.calibration is None else self._model.calibration.factor

    def _check_options(self) -> None:
        Settings(estimator=self.estimator, missing=self.missing)  # which checks them
        check_truth("calibrate", self.calibrate)
        if self.calibrate:
            check_can_be_calibrated(self.estimator)

    def _selector(self) -> PCSSelector:
        """Make a selector that shares what this estimator's validation found out about X."""
        options = self._options()
        del options["estimator"], options["calibrate"]
        selector = PCSSelector(target="classes" if is_classifier(self) else "numbers", **options)
        for name in "n_features_in_", "feature_names_in_", "_label_columns":
            if hasattr(self, name):
                setattr(selector, name, getattr(self, name))
        return selector

    @property
    def _panel(self) -> Panel:
        return self._model.panel

    def _targets(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _response_names(self, y: object) -> list[str] | None:
        if isinstance(y, pd.Series) and y.name is not None:
            return [str(y.name)]
        return [str(name) for name in y.columns] if isinstance(y, pd.DataFrame) else None

    def _keep(self, model: Model) -> Self:
        self._model, self.estimator_ = model, model.second_stage
        self.n_features_in_, self.n_samples_ = model.panel.p, model.summary.n
        return self

    def _panel_values(self, panel: Panel, X: object) -> np.ndarray:
        x = frames.panel_columns(panel, X, type(self).__name__)
        Notes(warnings=panel.check(x, sample_names(X, len(x)), self.missing, FILLED_WHOLE)).emit()
        return x

    def _new_samples(
        self,
        X: Any,
        covariates: Any,
        y: Any = None,
        weights: Any = None,
        sample_map: Any = None,
        groups: Any = None,
    ) -> NewSamples:
        """Load the samples that X has in common with the other inputs that are given."""
        check_is_fitted(self)
        X, y = as_pandas(X), frames.with_ids_in_index(y)
        x, trained = self._panel_values(self._panel, X), self._model.summary.covariates
        new = NewSamples(x, Traits.join([], len(x)), sample_names(X, len(x)))
        if covariates is None and y is None:
            return new

        covariates = frames.with_ids_in_index(covariates, set(map(str, trained.names)))
        notes, samples = Notes(), frames.x_table(X, x, y, covariates, weights)
        others = {
            role: frames.table_beside(
                samples, given, np.zeros(len(np.atleast_1d(given))), role, notes
            )
            for role, given in (("y", y), ("sample_weight", as_pandas(weights)))
            if given is not None
        }
        if covariates is not None:
            others["covariates"] = frames.covariates_beside(samples, covariates, notes)
        if groups is not None:
            others["groups"] = frames.groups_beside(samples, X, as_pandas(groups), notes)
            if not isinstance(others["groups"], Table):
                raise InputError("groups must be a label for each sample, or a column of X.")
        rows = frames.rows_in_common(samples, others, sample_map, notes)
        if y is None:
            check_none_lost(len(x) - len(rows["X"]), notes)
        notes.emit()
        known = new.covariates.take(rows["X"])
        if covariates is not None:
            table = others["covariates"].take(rows["covariates"])
            known = Traits.join([as_traits(table, categorical_names(trained))], table.shape[0])
        return NewSamples(
            x=x[rows["X"]],
            covariates=known,
            names=new.names[rows["X"]],
            y=None if y is None else self._as_trained(y)[rows["y"]],
            weights=None if weights is None else np.asarray(weights)[rows["sample_weight"]],
            groups=None if groups is None else _numbered(others["groups"].take(rows["groups"])),
        )

    def _columns(self, new: NewSamples) -> np.ndarray:
        columns = self._model.columns(new.x, new.covariates, new.names, notes := Notes())
        notes.emit()
        return columns

    def _as_trained(self, y: Any) -> np.ndarray:
        """Put an outcome's columns and labels in the order that they had in training."""
        responses = self._model.responses or []
        if isinstance(y, pd.DataFrame) and len(responses) > 1:
            y = y.rename(columns=str)
            if absent := [name for name in responses if name not in y]:
                raise InputError(f"y lacks the response {examples(absent)}. Add it.")
            y = y[responses]
        return spelled_alike(
            np.atleast_1d(y), self.estimator_.classes_ if is_classifier(self) else ()
        )

    def _unstructured(self, y: Any) -> Any:
        if is_structured(y):
            raise InputError("y is structured, as a time to an event is. Fit it with TwoStageCox.")
        return y

    def _refit(
        self,
        panel: Panel,
        responses: list[str] | None,
        cohort: Cohort,
        first_stage_losses: np.ndarray | None,
        positive: object = None,
    ) -> Self:
        outcome, estimator, calibration = self._outcome, self.estimator, None
        if self.calibrate:
            later = later_stage_losses(outcome, estimator, cohort, self.seed)
            calibration = Calibration.of(first_stage_losses, later, cohort)
        return self._keep(
            Model.fit(outcome, estimator, panel, responses, cohort, positive, calibration)
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_")


def _numbered(groups: Table) -> np.ndarray:
    labels = as_traits(groups).values[:, 0]
    if np.isnan(labels).any():
        raise InputError("groups lacks the label of some sample. Give every sample one.")
    return pd.factorize(labels)[0]


class TwoStageRegressor(RegressorMixin, TwoStage):
    """A panel of `k` variables, then least squares for one or more responses.

    `estimator` replaces it with "ridge", or with any scikit-learn regressor. The samples that chose
    a panel flatter it, so its predictions are too extreme: `calibrate` shrinks them by the factor
    `calibration_`, which held-out samples give. The other options are those of `PCSSelector`.
    """

    _outcome = NUMBERS
    score = TwoStage.score  # and not the mixin's

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class TwoStageClassifier(ClassifierMixin, TwoStage):
    """A panel of `k` variables, then multinomial logistic regression (or `estimator`).

    `n_screen` screens on only that many rows. The probabilities are too extreme unless `calibrate`
    shrinks them, as in `TwoStageRegressor`. The other options are those of `PCSSelector`.
    """

    _outcome = CLASSES
    score = TwoStage.score  # and not the mixin's

    @property
    def classes_(self) -> np.ndarray:
        return self.estimator_.classes_

    @available_if(lambda self: self.estimator is None or hasattr(self.estimator, "predict_proba"))
    def predict_proba(self, X: Any, covariates: Any = None) -> np.ndarray:
        columns = self._columns(self._new_samples(X, covariates))
        return self.estimator_.predict_proba(columns)

    @available_if(lambda self: hasattr(self.estimator, "decision_function"))
    def decision_function(self, X: Any, covariates: Any = None) -> np.ndarray:
        columns = self._columns(self._new_samples(X, covariates))
        return self.estimator_.decision_function(columns)

    def _targets(self, y: np.ndarray) -> np.ndarray:
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        return spelled_alike(y)


@dataclass(eq=False, repr=False)
class TwoStageCox(TwoStage):
    """A panel of `k` variables, then Cox's model of proportional hazards, with Efron's ties.

    `y` is scikit-survival's structured array, a boolean event and then a time, or a data frame of
    those. `predict` gives a risk: the log of the hazard, over that of the training samples' mean.
    `estimator` may be "ridge", or one of scikit-survival's. The risks are too extreme unless
    `calibrate` shrinks them, as in `TwoStageRegressor`. The other options are those of
    `PCSSelector`, but the ranking is the predictive one by default.
    """

    _: KW_ONLY
    rank_by: str = SURVIVAL.ranking

    _outcome = SURVIVAL

    def predict_survival_function(
        self, X: Any, covariates: Any = None, *, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Each sample's chance of no event up to `times`: by default, the training events'."""
        risk = self.predict(X, covariates)
        if is_scikit_survival_scoring():
            return [partial(self._curve, one) for one in risk[:, None]]
        return self._model.survival(risk, times).set_axis(sample_names(X, len(risk)))

    def score(  # type: ignore[override]
        self, X: Any, y: Any, *, covariates: Any = None, sample_map: Any = None
    ) -> float:
        """Harrell's concordance: the fraction of pairs whose order the risks have right."""
        new = self._new_samples(X, covariates, y, None, sample_map)
        pairs, wrong = discordance(new.y, self.estimator_.predict(self._columns(new)))
        if not pairs.any():
            raise InputError("No event comes before another sample's time, so none can be ranked.")
        return float(1 - wrong.sum() / pairs.sum())

    def _curve(self, risk: np.ndarray, times: ArrayLike) -> np.ndarray:
        return self._model.survival(risk, times).to_numpy()[0]

    def _as_trained(self, y: Any) -> np.ndarray:
        return outcome_array(y)

    def _unstructured(self, y: Any) -> np.ndarray:
        return outcome_array(y)

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return y

    def _response_names(self, y: object) -> list[str]:
        return ["event", "time"]


_ESTIMATORS = {
    estimator._outcome.name: estimator
    for estimator in (TwoStageRegressor, TwoStageClassifier, TwoStageCox)
}


def save_model(model: TwoStage, path: str | os.PathLike, samples: bool = True) -> None:
    """Write a fitted two-stage model, with the panel's training data so that it can be extended.

    With `samples=False` it holds no sample's values, and can be published. It still predicts.
    """
    check_is_fitted(model)
    check_truth("samples", samples)
    write_model(model._model, model.get_params(deep=False), path, samples=samples)


def load_model(path: str | os.PathLike) -> TwoStage:
    """Read what `save_model` or `pcs fit` wrote. No code in the file is run."""
    model, options = read_model(path)
    return _ESTIMATORS[model.outcome.name](**options)._keep(model)
