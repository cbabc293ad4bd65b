"""A warning advises only what can be done, with the options that are in use.

Each study draws some warnings. Under every job and set of options, each option that any warning
names is then applied, and the job must accept it.
"""

import ast
import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pcs_jax as pcs
from pcs_jax.settings import OPTIONS
from tests.cases import some_slow
from tests.genomes import diploid, phenotype_bed, write_vcf

N = 90
SUBJECTS = np.arange(N) // 3


def relatives(rng):
    return rng.standard_normal((N, 200))[SUBJECTS] + 0.2 * rng.standard_normal(
        (N, 200)
    ), rng.standard_normal((N, 2))


def rare_variables(rng):
    x, y = 1.0 * (rng.random((N, 300)) < 0.03), rng.standard_normal((N, 2))
    x[:, 0], y[:2] = np.arange(N) < 2, 5
    return x, y


def unequal_variances(rng):
    is_loud = np.arange(N) < 12
    y = is_loud[:, None] + 0.1 * rng.standard_normal((N, 2))
    return rng.standard_normal((N, 500)) * np.where(is_loud, 4, 1)[:, None], y


def correlated_responses(rng):
    return rng.standard_normal((N, 50)), rng.standard_normal((N, 1)) + rng.normal(0, 0.1, (N, 2))


def partial_correction(rng):
    x, batch = rng.standard_normal((N, 2000)), np.arange(N) % 2 * 2 - 1.0
    x -= 0.5 * np.outer(batch, batch @ x / N)
    return x, batch[:, None] + 0.3 * rng.standard_normal((N, 2))


def a_missing_code(rng):
    x = rng.random((N, 50))
    x[3, 4] = -999
    return x, rng.standard_normal((N, 2))


STUDIES = {
    relatives: "repeats or relatives",
    rare_variables: "skewed or unbalanced",
    unequal_variances: "unequal variances",
    correlated_responses: "responses are correlated",
    partial_correction: "partial correction",
    a_missing_code: "stands far",
}
SETTINGS = [
    {},
    {"shrinkage": 1},
    {"shrinkage": 1, "delta": 2},
    {"shrinkage": 1, "statistic": "joint"},
    {"shrinkage": 1, "error_rate": "fdr"},
    {"shrinkage": 1, "search": "faiss"},
    {"shrinkage": 1, "kinship": "estimate"},
    {"stepwise": True},
]


def survival(y):
    return np.rec.fromarrays([np.arange(N) % 4 > 0, np.exp(-y[:, 0])], names="event,time")


def estimator(x, y, groups=None, kinship=None, **options):
    return pcs.PCSSelector(**options).fit(x, y, groups=groups, kinship=kinship)


JOBS = {
    "screen": (pcs.screen, pcs.screen),
    "survival": (lambda x, y, **options: pcs.screen(x, survival(y), **options), pcs.screen),
    "edges": (lambda x, y, **options: pcs.edges(x, y, threshold=0.45, **options), pcs.edges),
    "leads": (lambda x, y, **options: pcs.leads(x, y, **{"permutations": 0} | options), pcs.leads),
    "evaluate": (lambda x, y, **options: pcs.evaluate(x, y, 1, repeats=1, **options), pcs.evaluate),
    "evaluate survival": (
        lambda x, y, **options: pcs.evaluate(x, survival(y), 1, repeats=1, **options),
        pcs.evaluate,
    ),
    "estimator": (estimator, pcs.PCSSelector),
}


def warned(job, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pcs.PCSWarning)
        job(*arguments, **options)
    return [str(each.message) for each in caught]


def remedies(warning):
    """Each as the options that it sets, and whether it is for a screen and not for this job."""
    advice = re.split(
        r"(?:Use|use|give|with) (?=\w+=|groups|pcs|the threshold)", warning, maxsplit=1
    )
    for remedy in advice[1].split(", or ") if len(advice) > 1 else []:
        named = re.findall(r"(\w+)=('\w+'|-?\d+(?:\.\d+)?|True|False|None)", remedy)
        options = {name: ast.literal_eval(value) for name, value in named if name in OPTIONS}
        if remedy.startswith("groups"):
            options["groups"] = SUBJECTS
        if "in place of kinship" in remedy:
            options["kinship"] = None
        yield options, "screen" in remedy


@pytest.mark.parametrize("study", some_slow(list(STUDIES), quick=1))
def test_every_option_that_is_advised_is_accepted(study):
    (x, y), seen = study(np.random.default_rng(0)), []
    for name, (job, door) in JOBS.items():
        offered = {*inspect.signature(door).parameters, "groups", "kinship"}
        for settings in (each for each in SETTINGS if each.keys() <= offered):
            try:
                drawn = warned(job, x, y, **settings)
            except pcs.InputError:
                continue  # these options do not go with this job
            seen += drawn
            for warning in drawn:
                for options, is_for_a_screen in remedies(warning):
                    if "missing_code" in options and name == "estimator":
                        assert "make it NA" in warning
                    else:
                        warned(pcs.screen if is_for_a_screen else job, x, y, **settings | options)
    assert any(STUDIES[study] in warning for warning in seen)
    assert any(options for warning in seen for options, _ in remedies(warning))


def test_the_advice_about_genotypes_and_genes_is_accepted(tmp_path):
    rng = np.random.default_rng(0)
    calls = np.column_stack([np.arange(N) == 0, rng.binomial(2, 0.4, (N, 20))])
    x, y = write_vcf(tmp_path / "g.vcf", diploid(calls)), tmp_path / "genes.bed"
    genes = phenotype_bed(rng.standard_normal((N, 2)), "1", [10, 20], 9000, strand="-")
    genes.to_csv(y, sep="\t", index=False)
    origin, rare = warned(pcs.leads, x, y, 5000)
    for choice in re.findall(r"'(\w+)'", origin.partition("--window-from")[2]):
        least = int(re.search(r"--min-count (\d+)", rare)[1])
        assert not warned(pcs.leads, x, y, 5000, window_from=choice, min_count=least)


def test_patients_with_few_mutations_are_not_duplicates():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(1 * (rng.random((200, 80)) < rng.uniform(0.005, 0.06, 80)))
    assert not warned(pcs.screen, x, rng.standard_normal(200), shrinkage=1)
