"""`leads`, from the inputs to the table."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.algebra import Solver
from pcs_jax.engine import hosts
from pcs_jax.engine.segments import ROWS_AT_A_TIME
from pcs_jax.errors import FEWEST_DIMENSIONS, InputError
from pcs_jax.inference.diagnostics.clusters import cluster_warnings
from pcs_jax.inference.diagnostics.diagnose import response_warnings, value_warnings
from pcs_jax.inference.diagnostics.discoveries import pair_warnings
from pcs_jax.inference.diagnostics.shapes import moments
from pcs_jax.inference.first_pass import FirstPass, first_pass, load_in_place
from pcs_jax.inference.options import LEAD_PERMUTATIONS, Options
from pcs_jax.io.study.inputs import Codes, Inputs, Names, recorded
from pcs_jax.notes import Notes, Progress, count
from pcs_jax.selection import summary
from pcs_jax.selection.scan import Scan, each_scan
from pcs_jax.selection.windows import Reach, Windows
from pcs_jax.stats.basis import unit
from pcs_jax.stats.equivalence import equivalent
from pcs_jax.stats.groups import shuffled_in_groups
from pcs_jax.stats.law import NullLaw
from pcs_jax.stats.maximum import maximum_pvalues
from pcs_jax.stats.rates import benjamini_hochberg
from pcs_jax.stats.responses import Responses, find_patterns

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


# The largest score in each window under permutations, which like responses share.
# Each permutation shuffles one of a family's responses in turn. So a family of equal values has the
# null of each, and any other has the mean of their nulls, which keeps its error rate.

_FEW_MISSING = 0.1  # of the units: up to this, a response has the null of complete ones
_SKEW_WEIGHT = 6  # of its square, beside the kurtosis, in the tail of a rare variant's score
_ALIKE = math.log(1.25)  # the most by which a member's tail weight differs from the middle one
_WINDOWS_AT_A_TIME = 2000


class Family(NamedTuple):
    members: np.ndarray  # rising places in their set
    has_own_units: bool  # all lack the same ones, and too many to pass for complete


def families(responses: Responses, among: np.ndarray) -> Iterator[Family]:
    """Of the responses at some rising places."""
    _, skewness, kurtosis = moments(responses.residuals)
    weight = np.log(np.maximum(kurtosis + _SKEW_WEIGHT * skewness**2, 1))
    is_missing = np.zeros(responses.residuals.shape, bool)
    if responses.is_missing is not None:
        is_missing = responses.is_missing & (responses.is_missing.mean(0) > _FEW_MISSING)
    patterns = find_patterns(is_missing[:, among])
    for pattern, missing in enumerate(patterns.is_missing):
        left = among[patterns.of_response == pattern]
        while len(left):
            is_alike = np.abs(weight[left] - np.sort(weight[left])[len(left) // 2]) <= _ALIKE
            yield Family(left[is_alike], bool(missing.any()))
            left = left[~is_alike]


def permutation_pvalues(
    scan: Scan, family: Family, h: np.ndarray, permutations: int, rng: np.random.Generator
) -> np.ndarray:
    """Of the members' leads, whose `h` are in their own dimensions."""
    responses, windows = scan.responses.take(family.members), scan.windows.take(family.members)
    dimensions, m = responses.dimensions, responses.basis.m
    shuffled = _shuffled(responses, family, permutations, rng)
    if family.has_own_units:
        first, m = np.zeros(max(permutations, scan.engine.source.shape[0]), int), dimensions[0]
        whole = scan.inverse.whole()
        solver = Solver(responses.restricted(whole, first[: whole.shape[1]]))
        restricted = unit(responses.restricted(shuffled, first[:permutations]))
        factor, targets = solver.factor(), solver.targets(restricted)
    else:
        factor, targets = scan.inverse.factor, scan.inverse.targets(unit(shuffled))
        h = np.array([equivalent(own, size, m) for own, size in zip(h, dimensions, strict=True)])

    ends = np.column_stack([windows.starts, windows.stops])
    _, distinct, rows = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    cut = windows.take(distinct).cut(scan.norm > 0)
    null, segments = np.zeros((len(distinct), permutations), np.float32), scan.segments(cut)
    with hosts.together():
        for batch in np.array_split(range(permutations), math.ceil(permutations / ROWS_AT_A_TIME)):
            some = slice(batch[0], batch[-1] + 1)
            for segment, peaks in segments.each_peaks("Permuting", factor, targets[some]):
                covering = cut.covering(segment)
                null[covering, some] = np.fmax(null[covering, some], peaks)
    null, pvalues = hosts.stack(null).max(0), np.empty(len(h))
    for start in range(0, len(null), _WINDOWS_AT_A_TIME):
        own, part = rows // _WINDOWS_AT_A_TIME == start // _WINDOWS_AT_A_TIME, null[start:]
        pvalues[own] = maximum_pvalues(
            np.abs(h[own]), part[:_WINDOWS_AT_A_TIME], rows[own] - start, m
        )
    return pvalues


def _shuffled(
    responses: Responses, family: Family, permutations: int, rng: np.random.Generator
) -> np.ndarray:
    """(units, permutations), less what is known."""
    basis, moving = responses.basis, np.arange(responses.basis.units)
    if family.has_own_units and basis.whitening is None:
        assert responses.is_missing is not None
        moving = np.flatnonzero(~responses.is_missing[:, 0])
    in_turn = np.resize(rng.permutation(len(responses.columns)), permutations)
    values = responses.residuals.T[np.ix_(in_turn, moving)]
    shuffled = np.zeros((basis.units, permutations))
    if basis.groups is None:
        shuffled[moving] = rng.permuted(values, axis=1).T
    else:
        _, groups = np.unique(basis.groups[moving], return_inverse=True)
        shuffled[moving] = np.hstack(
            [shuffled_in_groups(v[:, None], groups, rng)[1] for v in values]
        )
    return shuffled if family.has_own_units else basis.project(shuffled)
