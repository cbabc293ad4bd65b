"""The estimators inside scikit-learn's own tools."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_selection import RFE, RFECV, SelectFromModel, SelectKBest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline

import pcs_jax as pcs

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((45, 12))).add_prefix("g").add_prefix("s", axis=0)
Y = 2 * X["g7"] - 2 * X["g9"] + 0.1 * RNG.standard_normal(45)
CAGES = np.arange(45) // 3


@pytest.mark.parametrize("labels", [CAGES, [f"c{own}" for own in CAGES]])
def test_a_column_of_groups_shifts_nothing(labels):
    x = X.copy()
    x.insert(2, "cage", labels)
    selector = pcs.PCSSelector(k=2)
    chosen = selector.fit_transform(x, Y, groups="cage")
    assert list(x.columns[selector.get_support()]) == ["g7", "g9"]
    assert chosen.dtype == float
    for got in chosen, selector.transform(X), selector.transform(X.to_numpy()):
        assert_array_equal(got, X[["g7", "g9"]])
    assert_allclose(np.delete(selector.result_.rho, 2), pcs.screen(X, Y, groups=CAGES).rho)
    model = pcs.TwoStageRegressor(k=2).fit(x, Y, groups="cage")
    assert list(x.columns[model.get_support(indices=True)]) == ["g7", "g9"]
    assert model.score(x, Y) == model.score(X, Y) == model.score(X.to_numpy(), Y) > 0.99


@pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
@pytest.mark.parametrize("classes", [False, True])
def test_tools_that_read_the_coefficients(classes):
    model, y = (pcs.TwoStageClassifier(3), Y > 0) if classes else (pcs.TwoStageRegressor(3), Y)
    for tool in (
        SelectFromModel(model, max_features=2),
        SelectFromModel(model, max_features=2, importance_getter=lambda own: own.coef_),
        RFE(model, n_features_to_select=2, step=5),
    ):
        assert list(tool.fit(X, y).get_feature_names_out()) == ["g7", "g9"]
    assert model.fit(X, y).coef_.shape[-1] == 3


def test_a_score_function_sees_the_coefficients_of_the_panel():
    want = pcs.TwoStageRegressor(2).fit(X.to_numpy(), Y.to_numpy()).coef_

    def by_panel(x, y):
        model = pcs.TwoStageRegressor(2).fit(x, y)
        assert_allclose(model.coef_, want)
        scores = np.zeros(x.shape[1])
        scores[model.get_support()] = np.abs(model.coef_)
        return scores

    assert list(SelectKBest(by_panel, k=2).fit(X, Y).get_feature_names_out()) == ["g7", "g9"]


def test_a_pipeline_that_would_pair_rows_in_two_ways_warns():
    pipeline = make_pipeline(pcs.PCSSelector(k=2), LinearRegression())
    with pytest.warns(pcs.PCSWarning, match=r"next step .* y\.loc\[X\.index\]"):
        pipeline.fit(X, Y[::-1])
    assert pipeline.fit(X, Y).score(X, Y) > 0.99


def test_a_mask_marks_missing_values():
    x = np.ma.masked_array(X.to_numpy(copy=True), np.eye(45, 12, dtype=bool))
    x.data[x.mask] = 1e6
    with pytest.warns(pcs.PCSWarning, match="missing value"):
        got, want = (pcs.TwoStageRegressor(k=2).fit(own, Y) for own in (x, x.filled(np.nan)))
        assert_allclose(got.predict(x), want.predict(x.filled(np.nan)))
        assert_array_equal(pcs.PCSSelector(k=2).fit_transform(x, Y), x.filled(np.nan)[:, [7, 9]])


def test_a_measurement_may_be_called_id():
    x = X.rename(columns={"g7": "ID"})
    for own in x, x.assign(ID=(100 * x["ID"]).round()):
        assert list(pcs.PCSSelector(k=2).fit(own, Y).get_feature_names_out()) == ["ID", "g9"]
    assert "ID" in pcs.screen(x, Y).variables


@pytest.mark.parametrize("index", [X.index, pd.RangeIndex(45), None])
def test_a_kinship_frame_survives_cross_validation(index):
    matrix, y = np.equal.outer(CAGES, CAGES) * 1.0, Y.to_numpy() + 3 * np.sin(CAGES)
    x = X.to_numpy() if index is None else X.set_axis(index)
    params, folds = {"kinship": pd.DataFrame(matrix, index, index)}, KFold(3)
    fitted = cross_validate(
        pcs.TwoStageRegressor(k=2), x, y, cv=folds, params=params, return_estimator=True
    )
    for model, (rows, _) in zip(fitted["estimator"], folds.split(y), strict=True):
        want = pcs.screen(X.to_numpy()[rows], y[rows], kinship=matrix[np.ix_(rows, rows)])
        assert_allclose(model.selector_.result_.rho, want.rho)


def through_helpers(model, depth=3):
    return through_helpers(model, depth - 1) if depth else model.coef_


@pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
@pytest.mark.parametrize(
    "getter",
    [through_helpers, lambda model: np.mean([abs(own.coef_) for own in [model]], axis=0)],
)
def test_an_importance_getter_of_any_depth(getter):
    model = pcs.TwoStageRegressor(3)
    for tool in (
        RFE(model, n_features_to_select=2, step=5, importance_getter=getter),
        SelectFromModel(model, max_features=2, importance_getter=getter),
    ):
        assert list(tool.fit(X, Y).get_feature_names_out()) == ["g7", "g9"]
    assert getter(model.fit(X, Y)).shape == (3,)


@pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
def test_a_selectors_scorer_gets_the_panels_coefficients():
    def scorer(model, x, y):
        return float(len(model.coef_))

    tool = RFECV(pcs.TwoStageRegressor(2), step=5, min_features_to_select=2, cv=2, scoring=scorer)
    assert set(tool.fit(X, Y).cv_results_["mean_test_score"]) == {2}
