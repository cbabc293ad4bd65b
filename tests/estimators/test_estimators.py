import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pcs_jax as pcs
from tests import reference
from tests.reference import study

pytestmark = pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")


def named(x):
    return pd.DataFrame(x).add_prefix("g")


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_accepts_them():
    for estimator in pcs.PCSSelector(k=2), pcs.TwoStageRegressor(), pcs.TwoStageClassifier():
        results = check_estimator(estimator, on_fail=None)
        assert len(results) > 30
        assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_extend_is_least_squares_on_both_stages():
    x, y = study(n=80, q=3, planted=3)
    model = pcs.TwoStageRegressor(k=5).fit(x[:30], y[:30])
    panel = np.sort(np.argsort(-reference.rho(x[:30], y[:30]))[:5])
    assert_array_equal(model.get_support(indices=True), panel)
    model.extend(x[30:50, panel], y[30:50]).extend(x[50:], y[50:])
    want = LinearRegression().fit(x[:, panel], y)
    assert_allclose(model.coef_, want.coef_)
    assert_allclose(model.predict(x), want.predict(x[:, panel]))
    assert_allclose(model.predict(x[:, panel]), model.predict(x))


def test_columns_are_matched_by_name():
    x, y = study(n=60, q=3, planted=3)
    ids = [f"s{i}" for i in range(60)]
    x, y = named(x).set_axis(ids), pd.DataFrame(y, ids, list("abc"))
    model = pcs.TwoStageRegressor(k=3, estimator=Ridge()).fit(x[:30], y[:30][::-1])
    assert list(model.get_feature_names_out()) == ["g0", "g1", "g2"]
    model.extend(x[["g2", "g9", "g0", "g1"]][30:], y[list("cab")][30:])
    want = Ridge().fit(x.iloc[:, :3], y).predict(x.iloc[:, :3])
    assert_allclose(model.predict(x.iloc[:, ::-1]), want)
    with pytest.raises(pcs.InputError, match="panel variable 'g1'"):
        model.predict(x[["g0", "g2", "g3"]])


def test_the_classifier_is_multinomial_and_survives_sorted_labels():
    x, _ = study(n=90)
    labels = np.repeat(["a", "b", "c"], 30)
    x[:, 0], x[:, 1] = x[:, 0] + 9 * (labels == "a"), x[:, 1] + 9 * (labels == "c")
    model = pcs.TwoStageClassifier(k=2, n_screen=30).fit(x, labels)
    assert (
        list(np.unique(labels[model.selector_.screened_rows_], return_counts=True)[1]) == [10] * 3
    )
    want = make_pipeline(StandardScaler(), LogisticRegression(tol=1e-12)).fit(x[:, :2], labels)
    assert_allclose(model.predict_proba(x), want.predict_proba(x[:, :2]), atol=1e-6)


def test_grouped_search_over_a_pipeline():
    x, y = study(n=45, planted=1)
    pipeline = make_pipeline(pcs.PCSSelector(), LinearRegression()).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"pcsselector__k": [1, 25]}, cv=GroupKFold(3), refit=True)
    search.fit(named(x), y[:, 0], groups=np.arange(45) % 3)
    assert list(search.best_estimator_[:-1].get_feature_names_out()) == ["g0"]
    assert search.best_score_ > 0.9


def test_missing_values_in_the_panel_take_the_training_mean():
    x, y = study(planted=1)
    model = pcs.TwoStageRegressor(k=1).fit(x, y[:, 0])
    with pytest.warns(pcs.PCSWarning, match="missing for 1 sample: '0'"):
        assert_allclose(model.predict([[np.nan]]), y.mean())
    with pytest.raises(pcs.InputError, match="infinite"):
        model.predict([[np.inf]])


def test_groups_and_kinship_follow_the_rows_of_x():
    x, y = study()
    x, y, groups = named(x).rename(index="s{}".format), y[:, 0], np.arange(30) // 3
    kinship = pd.DataFrame(np.equal.outer(groups, groups).astype(float), x.index, x.index)
    y += 3 * y[groups]
    shuffled = x.index[np.random.default_rng(0).permutation(30)]
    cases = [
        ({"groups": pd.Series(groups, x.index)[shuffled]}, {"groups": groups}),
        ({"kinship": kinship.loc[shuffled, shuffled]}, {"kinship": kinship.to_numpy()}),
    ]
    for given, in_order in cases:
        result = pcs.PCSSelector(3).fit(x, y, **given).result_
        assert result.variance_share > 0.5
        assert_allclose(result.rho, pcs.screen(x, y, **in_order).rho)
    with pytest.raises(pcs.InputError, match="no column named 'cage'"):
        pcs.PCSSelector(3).fit(x, y, groups="cage")


def test_a_large_classifier_is_still_scikit_learns():
    x, _ = study(n=120, p=60)
    labels = x[:, :6].argmax(1)
    want = make_pipeline(StandardScaler(), LogisticRegression(tol=1e-10, max_iter=9999))
    got = pcs.TwoStageClassifier(k=60).fit(x, labels).predict_proba(x)
    assert_allclose(got, want.fit(x, labels).predict_proba(x), atol=1e-5)
