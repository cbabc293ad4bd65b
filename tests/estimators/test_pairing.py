"""The estimators pair samples as `screen` does, wherever an index holds ids."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score

import pcs_jax as pcs

N, RNG = 60, np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((N, 80))).add_prefix("g")
Y = X["g7"] + 0.05 * RNG.standard_normal(N)
SHUFFLE, SPLIT = RNG.permutation(N), RNG.permutation(100)[:N]
NUMBERS, SMALL = np.arange(1000, 1000 + N), np.arange(1, 1 + N)
WORDS = np.char.add("s", NUMBERS.astype(str))


def caught(call):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        return call(), " ".join(str(own.message) for own in found)


@pytest.mark.parametrize(
    ("mine", "theirs", "common"),
    [
        (NUMBERS, NUMBERS.astype(str), N),
        (NUMBERS.astype(str), NUMBERS, N),
        (SMALL, SMALL.astype(str), N),
        (WORDS, np.char.upper(WORDS), N),
        (NUMBERS, np.char.add("X", NUMBERS.astype(str)), N),
        (NUMBERS, [*NUMBERS[:-1], 5], N - 1),
        (SMALL, [*SMALL[:-1], 500], N - 1),
        (WORDS, [*WORDS[:-1], "other"], N - 1),
        (NUMBERS, [*NUMBERS[:-10], *range(5000, 5010)], N - 10),
    ],
)
def test_ids_that_screen_would_match(mine, theirs, common):
    x, y = X.set_axis(mine), Y.set_axis(theirs).iloc[SHUFFLE]
    model, said = caught(lambda: pcs.TwoStageRegressor(1).fit(x, y))
    assert (f"Using the {common} samples in common" in said) == (common < N)
    assert_allclose(model.selector_.result_.rho, caught(lambda: pcs.screen(x, y))[0].rho)
    want = LinearRegression().fit(X[["g7"]][:common], Y[:common])
    assert_allclose(model.coef_, want.coef_)
    score, _ = caught(lambda: model.score(x, y))
    assert score == pytest.approx(want.score(X[["g7"]][:common], Y[:common]))
    assert_allclose(caught(lambda: model.extend(x, y))[0].coef_, want.coef_)
    assert model.n_samples_ == 2 * common


def test_every_estimator_and_every_input():
    x, text = X.set_axis(NUMBERS), NUMBERS.astype(str)

    def mixed(values):
        return values.set_axis(text).iloc[SHUFFLE]

    outcome = pd.DataFrame({"event": True, "time": np.exp(-3 * Y)})
    for model, y in (pcs.TwoStageClassifier(1), Y > 0), (pcs.TwoStageCox(1), outcome):
        assert model.fit(x, mixed(y)).score(x, mixed(y)) > 0.9
    age, cages = pd.DataFrame({"age": X["g9"] ** 2}), pd.Series(np.arange(N) // 3)
    y = Y + 5 * age["age"]
    got = pcs.PCSSelector(1).fit(x, y.to_numpy(), mixed(age), groups=mixed(cages))
    assert_allclose(got.result_.rho, pcs.screen(X, y, covariates=age, groups=cages).rho)
    model, weights = pcs.TwoStageRegressor(1).fit(x, mixed(y), mixed(age)), X["g3"].abs()
    assert_allclose(model.predict(x, mixed(age)), y, atol=0.2)
    want = model.score(X, y, weights, covariates=age)
    assert model.score(x, mixed(y), mixed(weights), covariates=mixed(age)) == pytest.approx(want)


def test_ids_in_a_column_or_in_y_alone():
    sheet = pd.DataFrame({"sample": WORDS, "y": Y}).iloc[SHUFFLE].reset_index(drop=True)
    for y in sheet, sheet.set_index("sample")["y"]:
        model = pcs.TwoStageRegressor(1).fit(X.assign(sample=WORDS), y)
        assert list(model.get_feature_names_out()) == ["g7"]
    age = pd.DataFrame({"age": X["g9"] ** 2}).set_axis(WORDS)
    y = Y.set_axis(WORDS) + 5 * age["age"]
    model = pcs.TwoStageRegressor(1).fit(X.to_numpy(), y, age.iloc[SHUFFLE])
    assert model.covariate_coef_[0]["age"] == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize(
    ("mine", "theirs"),
    [(SMALL, np.char.zfill(SMALL.astype(str), 3)), (WORDS, np.char.add(WORDS, "x"))],
)
def test_what_screen_refuses(mine, theirs):
    for call in pcs.screen, pcs.TwoStageRegressor(1).fit:
        with pytest.raises(pcs.InputError, match="no sample id in common"):
            call(X.set_axis(mine), Y.set_axis(theirs).iloc[SHUFFLE])


@pytest.mark.parametrize(
    ("mine", "theirs", "warns"),
    [
        (X.index, SPLIT, True),  # as after a scaler that returns an array
        (SPLIT, X.index, False),
        (WORDS, X.index, False),
        (WORDS, SPLIT, True),
        (NUMBERS // 2, NUMBERS // 2, False),  # as in a bootstrap
    ],
)
def test_row_numbers_that_a_split_left_behind_are_not_ids(mine, theirs, warns):
    x, y = X.set_axis(mine), Y.set_axis(theirs)
    scores, _ = caught(lambda: cross_val_score(pcs.TwoStageRegressor(1), x, y, cv=3))
    model, said = caught(lambda: pcs.TwoStageRegressor(1).fit(x, y))
    assert model.n_samples_ == N and model.score(X, Y) > 0.99 and scores.min() > 0.99
    assert ("paired by position" in said) == warns
