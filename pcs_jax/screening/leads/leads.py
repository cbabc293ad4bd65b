"""`leads`, from the inputs to the table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.data.notes import Notes, Progress, count
from pcs_jax.errors import FEWEST_DIMENSIONS, InputError
from pcs_jax.screening import summary
from pcs_jax.screening.diagnostics.clusters import cluster_warnings
from pcs_jax.screening.diagnostics.discoveries import pair_warnings
from pcs_jax.screening.diagnostics.responses import response_warnings
from pcs_jax.screening.diagnostics.variables import value_warnings
from pcs_jax.screening.first_pass import FirstPass, first_pass, load_in_place
from pcs_jax.screening.leads.null import families, permutation_pvalues
from pcs_jax.screening.leads.scan import Scan, each_scan
from pcs_jax.screening.leads.windows import Reach, Windows
from pcs_jax.screening.options import LEAD_PERMUTATIONS, Options
from pcs_jax.stats.law import NullLaw
from pcs_jax.stats.rates import benjamini_hochberg
from pcs_jax.study.inputs import Codes, Inputs, Names, recorded

COLUMNS = (
    *("response", "variable", "h", "effect", "se", "tested", "distance"),
    *("nominal_pvalue", "pvalue", "qvalue"),
)
_FOUND = ["column", "h", "effect", "se", "tested", "nominal_pvalue", "pvalue"]
_JUST_BELOW = 0.999
_RECORDED = ("shrinkage", "alpha", "transform", "min_count", "equal_var", "permutations", "seed")


def leads(
    X: Any,
    Y: Any = None,
    window: float | None = None,
    permutations: int = LEAD_PERMUTATIONS,
    *,
    response_positions: Any = None,
    variable_positions: Any = None,
    shrinkage: float = Options.shrinkage,
    alpha: float = Options.alpha,
    transform: str | None = Options.transform,
    min_count: int = Options.min_count,
    equal_var: bool = Options.equal_var,
    covariates: Any = None,
    groups: Any = None,
    kinship: Any = None,
    seed: int = Options.seed,
    missing: str = Inputs.missing,
    response: Names = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """For each response, the variable that leads, and whether it is more than chance.

    With `shrinkage=1` and `transform="rank"` this is FastQTL's permutation pass.

    Args:
        window: Test each response against the variables on its chromosome that are at most this
            far from it. By default, against all.
        permutations: How many give the law of a window's largest score. With 0, the variables are
            taken for independent, which is cautious.
        response_positions: A table of name, chromosome and position, unless Y is a phenotype BED.
        variable_positions: The same, unless X is a genotype file.
        alpha: The false discovery rate at which the summary counts the responses.

    The other arguments are those of `screen`.

    Returns:
        A row for each response, in order: `response`, `variable`, `h`, `effect`, `se`, how many
        variables were `tested`, the lead's `distance`, its `nominal_pvalue`, the `pvalue` that
        allows for those variables, and the `qvalue` that allows for the responses too.
    """
    reach = Reach(window, response_positions, variable_positions)
    inputs = Inputs(
        X=X,
        Y=Y,
        covariates=covariates,
        groups=groups,
        kinship=kinship,
        response=response,
        covariate=covariate,
        categorical=categorical,
        samples_in=samples_in,
        sample_id=sample_id,
        missing_code=missing_code,
        missing=missing,
    )
    options = Options(
        shrinkage=shrinkage,
        alpha=alpha,
        transform=transform,
        min_count=min_count,
        equal_var=equal_var,
        permutations=permutations,
        seed=seed,
    )
    notes = Notes()
    study, hardware = load_in_place(inputs, device, memory, notes, progress)
    if study.is_survival:
        raise InputError("A survival outcome is a single response, and has no lead. Use screen.")
    windows = Windows.of(study, reach, notes)
    with first_pass(study, options, hardware, notes, progress) as first:
        table = find_leads(first, windows, inputs, reach, notes)
    notes.emit()
    return table


def find_leads(
    first: FirstPass, windows: Windows, inputs: Inputs, reach: Reach, notes: Notes
) -> pd.DataFrame:
    """Everything after the first pass. The table records the `inputs` and the `reach`."""
    study, design, options = first.study, first.design, first.options
    notes.warnings += value_warnings(first) + response_warnings(first)
    rng, scans = np.random.default_rng(options.seed), each_scan(first, windows, notes)
    parts = [part for scan in scans for part in _by_family(first, scan, rng)]
    found = pd.concat(parts) if parts else pd.DataFrame(columns=_FOUND, dtype=float)
    if options.permutations:
        notes.facts.append(f"The responses had {count(len(parts), 'set')} of permutations.")
    found = found.sort_values("pvalue", kind="stable")
    found = found[~found.index.duplicated()]  # a response with two tests keeps the stronger
    columns = found["column"].to_numpy(int)
    found = found.assign(
        variable=np.asarray(study.x.column_names.take(columns), object),
        distance=windows.distances(columns, design.traits[found.index.to_numpy(int)]),
        qvalue=benjamini_hochberg(found["pvalue"].to_numpy()),
    )
    _note_validity(first, found[found["qvalue"] <= options.alpha], notes)

    table = found.reindex(range(design.q)).assign(response=design.responses)
    table = table.assign(tested=table["tested"].fillna(0).astype(int))[list(COLUMNS)]
    if study.x.column_names.dtype.kind in "iu":
        table["variable"] = table["variable"].astype("Int64")
    given = {key: own for key, own in vars(reach).items() if own is not None}
    table.attrs = {
        "scope": [*filter(None, [study.pairing]), summary.scope(first), *summary.the_test(first)],
        "notes": (*summary.the_test(first), *notes.facts),
        "warnings": tuple(notes.warnings),
        "options": inputs.record()
        | {key: vars(options)[key] for key in _RECORDED}
        | {key: own if key == "window" else recorded(own) for key, own in given.items()},
    }
    return table


def _by_family(first: FirstPass, scan: Scan, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """The leads, indexed by their responses' places in the study."""
    responses, permutations = scan.responses, first.options.permutations
    columns, tested = scan.leads(), scan.windows.sizes(scan.norm > 0)
    dimensions = responses.dimensions
    testable = np.flatnonzero((columns >= 0) & (dimensions >= FEWEST_DIMENSIONS))
    for family in families(responses, testable) if len(testable) else []:
        own = family.members
        h, (effect, se) = scan.exact(own, columns[own]), scan.slopes(own, columns[own])
        nominal = np.empty(len(own))
        for m in np.unique(dimensions[own]):
            alike = dimensions[own] == m
            nominal[alike] = np.exp(NullLaw(m, 1).log_p0(np.abs(h[alike])))
        pvalue = -np.expm1(-tested[own] * nominal)
        if permutations:
            pvalue = permutation_pvalues(scan, family, h, permutations, rng)
        pvalue = np.minimum(np.maximum(pvalue, nominal) / responses.alpha_fraction, 1)
        h = scan.restated(h, own, first.hypotheses.m)
        values = columns[own], h, effect, se, tested[own], nominal, pvalue
        yield pd.DataFrame(dict(zip(_FOUND, values, strict=True)), responses.columns[own])


def _note_validity(first: FirstPass, significant: pd.DataFrame, notes: Notes) -> None:
    notes.warnings += cluster_warnings(first)
    if len(significant):
        columns, h = significant["column"].to_numpy(int), significant["h"].abs().to_numpy()
        notes.warnings += pair_warnings(first, columns, h, h.min() * _JUST_BELOW, for_edges=False)
