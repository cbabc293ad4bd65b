"""A result in plain words, for the terminal, the notebook and the report."""

import math
import shlex
from typing import Any

import numpy as np

from pcs_jax.analysis.state import Analysis
from pcs_jax.core.correlates import Correlates
from pcs_jax.core.stats.rates import Significance
from pcs_jax.io.table import Table
from pcs_jax.phrases import count, examples, printable
from pcs_jax.settings import INPUT, NOT_WITH_STEPWISE, OPTIONS, Settings, as_names

ROWS = 10
_NEAR_UNDERFLOW = -300  # a power of ten
MANY_RESPONSES = 10
TO_LEADS = "For a result for each response, with its own lead variable, use leads (pcs leads)."
NO_INDEX = "No FAISS index would help this study, so the exact search ran."
ABOUT_SIGNALS = (
    "The figures are plain partial correlations and slopes, each given the other signals.",
    "A pick stands for its close correlates, which the report lists. Any may be the true one.",
)
WHY_NOTHING = (
    "This test plays down what many variables have in common, so it seldom finds anything where "
    "they are strongly correlated, as genes are."
)
_FAR_BELOW_ONE = 0.7
_FEWEST_FOR_INFLATION = 100  # variables, with fewer of which it is mostly chance

NamedCorrelates = list[tuple[str, float]]  # names and correlations, closest first


def scope(analysis: Analysis) -> str:
    hardware, (n, p) = analysis.fit.engine.hardware, analysis.study.x.shape
    why = " Such a study seldom repays a GPU; to use one anyway, give device='gpu' (--device gpu)."
    return (
        f"Screened {count(p, 'variable')} against {count(analysis.fit.design.q, 'response')} "
        f"in {count(n, 'sample')}, on {hardware} with the {analysis.fit.engine.kernels} kernels."
        f"{why * hardware.was_quicker}"
    )


def conclusion(selected: np.ndarray, test: Significance, options: dict[str, Any]) -> list[str]:
    permutations, rank_by = options["permutations"], options["rank_by"]
    rate = "a false discovery rate" if test.error_rate == "fdr" else "a family-wise error rate"
    level = f"at {rate} of {100 * test.alpha:g}%"
    if permutations:
        level += f", by {count(permutations, 'permutation')}"
    if math.isfinite(test.threshold):
        level += f" (rho above {test.threshold:.3f})"
    found = int(np.isin(selected, test.significant).sum())
    if options["top_k"] is not None:
        order = "rho" if rank_by == "rho" else f"the {rank_by} ranking"
        lines = [f"Kept the top {len(selected):,} by {order}; {found:,} significant {level}."]
    elif found and options["stepwise"]:
        return [f"Found {count(found, 'independent signal')} {level}.", *ABOUT_SIGNALS]
    elif options["stepwise"] and test.scores.count_at_least(test.threshold):
        lines = [
            f"Found no signal {level}.",
            "The best-ranked variables are below, but they failed a further check.",
        ]
    elif found:
        verb = "is" if found == 1 else "are"
        lines = [f"{count(found, 'variable')} {verb} significant {level}."]
    else:
        by = ", by plain partial correlation" if options["stepwise"] else ""
        lines = [
            f"No variable is significant {level}.",
            f"The best-ranked variables are below{by}.",
        ]
    if rank_by in ("refined", "predictive"):
        lines.append(f"P-values belong to the one-pass score rho, not to the {rank_by} ranking.")
    return lines


def advice(
    selected: np.ndarray, test: Significance, options: dict[str, Any], inflation: float, step: str
) -> list[str]:
    """Say why a screen found little, and what to do next. `step` is as in `try_stepwise`."""
    shrinkage, lines = options["shrinkage"], []
    is_empty = not len(selected)
    is_deflated = inflation < _FAR_BELOW_ONE and test.law.p >= _FEWEST_FOR_INFLATION
    if is_deflated and shrinkage < 1:
        lines.append(
            f"The inflation is {inflation:.2f}, far below 1, because the response follows what "
            "many variables have in common. This test plays that down, so it has little power here."
        )
    elif is_deflated:
        lines.append(
            f"The inflation is {inflation:.2f}, far below 1, because the variables have much in "
            "common, and the response does not follow it. The p-values still hold."
        )
    elif is_empty and shrinkage < 1:
        lines.append(WHY_NOTHING)
    if lines and not options["stepwise"]:
        lines.append(step)
    if is_empty:
        instead = " in place of stepwise" if options["stepwise"] else ""
        lines.append(
            f"To choose a panel, significant or not, use top_k and rank_by{instead} "
            "(--top-k 10 --rank-by predictive)."
        )
    if is_empty and shrinkage < 1:
        higher = 0.5 if shrinkage < 0.5 else 1
        lines.append(
            f"To find more of the variables that correlate, raise shrinkage (--shrinkage {higher})."
        )
    return lines


def try_stepwise(command: str, settings: Settings) -> str:
    """Suggest a stepwise search, giving the whole command if the inputs are files."""
    dropped = settings.changed(["shrinkage", *NOT_WITH_STEPWISE])
    instead = f" in place of {' and '.join(dropped)}" if dropped else ""
    sentence = f"Next, look for independent signals with stepwise=True{instead}"
    words = ["pcs", command]
    for name, recorded in settings.record().items():
        kind, heading, _ = OPTIONS[name]
        flag, value = "--" + name.replace("_", "-"), getattr(settings, name)
        if heading == INPUT and recorded == type(value).__name__:  # the input was not a file
            return f"{sentence} (--stepwise)."
        if name in ("X", "Y"):
            words.append(recorded)
        elif name not in dropped and recorded != settings.offered[name]:
            if kind.flag is bool:
                words.append(flag if value else flag.replace("--", "--no-"))
            else:
                words += [word for item in as_names(recorded) for word in (flag, item)]
    return f"{sentence}: {shlex.join([*words, '--stepwise'])}"


def the_test(analysis: Analysis) -> list[str]:
    """Describe what the test allowed for."""
    design, settings, lines = analysis.fit.design, analysis.settings, analysis.study.account
    if settings.transform and analysis.columns.is_numeric.any():
        lines.append("Numeric responses became normal quantiles, which are the units of effect.")
    if not settings.equal_var:
        lines.append("Weighted each sample by the inverse of its variance in X.")
    if design.emptied is not None:
        lines.append(
            f"Left {count(design.emptied.shape[1], 'direction')} in which X hardly varies out of "
            "the test. Duplicated samples can cause that, and so can an earlier correction for "
            "batches or covariates."
        )
    return lines + _related_samples(analysis)


def the_table(analysis: Analysis) -> list[str]:
    """Describe what the test allowed for, and how to read the effects in the table."""
    lines = the_test(analysis)
    if analysis.study.events:
        lines.append("The effect is the log of the hazard ratio for one unit.")
    elif not analysis.columns.is_numeric.all() or _has_two_values(analysis.fit.design.y):
        lines.append(
            "For a class, the effect is a difference in risk for one unit, not a log odds ratio."
        )
    if analysis.settings.shrinkage < 1:
        lines.append(
            "Below shrinkage 1 the p-value and effect / se come from different tests: the p-value "
            "allows for the other variables, and the effect does not."
        )
    return lines


def _has_two_values(y: np.ndarray) -> bool:
    """Whether there is one response, and it takes two values, as a coded status does."""
    return y.shape[1] == 1 and len(np.unique(y[~np.isnan(y)])) == 2


def _related_samples(analysis: Analysis) -> list[str]:
    design, hypotheses = analysis.fit.design, analysis.fit.hypotheses
    if hypotheses.components is None or hypotheses.strata is None:
        return []
    groups = "" if design.groups is None else count(int(design.groups.max()) + 1, "group")
    (random, fixed), lines = hypotheses.strata, []
    if random.any():
        components = hypotheses.components[random]
        low, high = f"{components.min():.0%}", f"{components.max():.0%}"
        source = f"{groups} by a random intercept" if groups else "kinship"
        size = low if low == high else f"{low} to {high}"
        lines.append(f"Allowed for {source}, with a variance component of {size}.")
    if (fixed & random).any():
        names = examples(analysis.responses[fixed & random])
        lines.append(f"Also tested {names} within the groups, since X varies more between them.")
    if (fixed & ~random).any():
        lines.append(
            f"Allowed for {groups} by testing {examples(analysis.responses[fixed & ~random])} "
            "within them, with a fixed and not a random intercept for each."
        )
    if design.between.any():
        names = examples(analysis.responses[design.between])
        lines.append(f"Tested {names} between the {groups}, being constant within each.")
    return lines


def index_quality(hit_rate: float, recall: float, options: dict[str, Any]) -> str:
    level = "the threshold" if options["top_k"] is None else "the weakest score kept"
    return (
        f"FAISS finds {hit_rate:.1%} of links right at {level}, and gave the exact score for "
        f"{recall:.0%} of a sample of all variables. The scores shown are exact."
    )


def named(correlates: Correlates, x: Table) -> NamedCorrelates:
    """A pick's close correlates, with their names in place of their columns."""
    pairs = zip(x.column_names.take(correlates.columns), correlates.correlations, strict=True)
    return [(str(name), float(r)) for name, r in pairs]


def aligned(cells: dict[str, list[str]]) -> list[str]:
    """Lay out columns of text as the lines of a table."""
    columns = [[title, *column] for title, column in cells.items()]
    padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
    return [" ".join(row) for row in zip(*padded, strict=True)]


def short_name(name: object, most: int = 48) -> str:
    text = printable(name)
    return text if len(text) <= most else text[: most - 3] + "..."


def power_of_ten(log10: float) -> str:
    if log10 > _NEAR_UNDERFLOW:
        return f"{10**log10:.2g}"
    exponent = math.floor(log10)
    return f"{10 ** (log10 - exponent):.1f}e{exponent}"
