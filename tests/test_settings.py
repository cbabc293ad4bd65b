"""The signatures, flags, checks and records against the one declaration of each option."""

import inspect
import typing
from dataclasses import fields
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import typer

import pcs_jax as pcs
from pcs_jax.cli import app
from pcs_jax.settings import OPTIONS, Settings
from tests.reference import study

JOBS = [pcs.screen, pcs.edges, pcs.leads, pcs.evaluate]
ESTIMATORS = [pcs.PCSSelector, pcs.TwoStageRegressor, pcs.TwoStageClassifier, pcs.TwoStageCox]
OWN_DEFAULTS = {
    ("leads", "permutations"): 1000,
    ("evaluate", "rank_by"): "predictive",
    ("TwoStageCox", "rank_by"): "predictive",
}
NOT_OPTIONS = {"calibrate", "threshold", "k"}
DATA = {"X", "Y", "covariates", "groups", "kinship", "time", "event"}
DATA |= {"response_positions", "variable_positions", "sample_map"}
X, Y = study(q=2, planted=1)


def parameters(door):
    return inspect.signature(door).parameters


def required(job):
    return {"threshold": 0.9} if job is pcs.edges else {}


@pytest.mark.parametrize("door", [*JOBS, pcs.validate, *ESTIMATORS])
def test_a_signature_repeats_the_declarations(door):
    declared = {field.name: field for field in fields(Settings)}
    for name, own in parameters(door).items():
        if name not in {*NOT_OPTIONS, "X", "model"}:
            assert own.default == OWN_DEFAULTS.get((door.__name__, name), declared[name].default)
            assert own.annotation == declared[name].type, name


def test_every_option_is_offered_somewhere():
    assert {name for job in JOBS for name in parameters(job)} - NOT_OPTIONS == set(OPTIONS)


@pytest.mark.parametrize("job", JOBS)
def test_the_hand_over_loses_no_argument(job):
    class Handed(Exception):
        pass

    def stop(settings):
        raise Handed(settings)

    given = {name: object() for name in parameters(job)}
    with mock.patch.object(Settings, "__post_init__", stop), pytest.raises(Handed) as caught:
        job(**given)
    settings = vars(caught.value.args[0])
    assert {name for name in given if settings.get(name) is not given[name]} <= NOT_OPTIONS


@pytest.mark.parametrize("job", JOBS)
def test_help_describes_every_option(job):
    text = " ".join(inspect.getdoc(job).split())
    for name in parameters(job).keys() - NOT_OPTIONS:
        assert f"{name}: {OPTIONS[name].help}" in text
    assert inspect.isclass(typing.get_type_hints(job)["return"])


@pytest.mark.parametrize("job", [pcs.screen, pcs.leads, pcs.evaluate])
def test_each_keyword_is_a_flag(job):
    flags = {own.name: own for own in typer.main.get_command(app).commands[job.__name__].params}
    for name in parameters(job).keys() - {"X", "Y", "progress", "estimator", "target"}:
        assert flags[name].default == parameters(job)[name].default


WRONG = {
    bool: ["False", "no", None, 2, 0.5, [True]],
    int: ["3", True, 2.5, -1, [3]],
    float: ["0.5", True, -1, np.nan, [0.5]],
    str: [-1, True, ["rank"], "nonsense;"],
    list[str]: [True, {"a": 1}, [["a"], ["b"]], pd.DataFrame({"a": [1], "b": [np.nan]})],
    None: [3, "nonsense"],
}


@pytest.mark.parametrize("name", sorted(OPTIONS.keys() - DATA))
def test_a_value_of_the_wrong_type_is_refused_by_name(name):
    for job in (job for job in JOBS if name in parameters(job)):
        for value in [3, "tissue", "age>=5"] if name == "where" else WRONG[OPTIONS[name].kind.flag]:
            with pytest.raises(pcs.InputError, match=f"^{name} "):
                job(X, Y, **required(job), **{name: value})


@pytest.mark.parametrize("estimator", [pcs.PCSSelector, pcs.TwoStageRegressor])
def test_the_estimators_check_theirs_alike(estimator):
    for name in parameters(estimator).keys() - NOT_OPTIONS:
        with pytest.raises(pcs.InputError, match=f"^{name} "):
            estimator(**{name: "False"}).fit(X, Y)


def test_a_truth_may_be_numpys_or_a_bit():
    want = pcs.screen(X, Y, equal_var=False)
    assert not np.allclose(want.rho, pcs.screen(X, Y).rho)
    for false in np.False_, 0:
        assert np.array_equal(pcs.screen(X, Y, equal_var=false).rho, want.rho)
    with pytest.raises(pcs.InputError, match="all_variables must be True or False"):
        want.to_frame(all_variables="False")


def test_a_record_has_its_jobs_options_and_no_data():
    record = pcs.leads(X, Y, permutations=0, covariates=X[:, 9], missing_code=-9).attrs["options"]
    assert record == {
        **dict.fromkeys(["X", "Y", "covariates"], "ndarray"),
        **{"missing_code": ["-9"], "missing": "impute", "shrinkage": 0, "transform": None},
        **{"min_count": 0, "equal_var": True, "permutations": 0, "seed": 0, "alpha": 0.05},
        "stepwise": False,
    }
