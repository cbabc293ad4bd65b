"""What the passes, and a look at its values, have to tell the user about X."""

import numpy as np

from pcs_jax.algebra.records import RowScores
from pcs_jax.data.notes import Notes, count
from pcs_jax.errors import InputError
from pcs_jax.screening.first_pass import FirstPass, check_usable
from pcs_jax.study.checks import variable_warnings


def value_warnings(first: FirstPass) -> list[str]:
    """A host reads only its own columns, and none that lie on a device."""
    x, width = first.study.x, first.engine.source.shape[1]
    if x.source.is_resident:
        return []
    if width < x.shape[1]:
        x = x.take(columns=first.engine.offset + np.arange(width))
    return variable_warnings(x, first.study.covariates)


def note_variables(first: FirstPass, scores: RowScores, notes: Notes) -> None:
    """What a pass filled in and set aside."""
    counts, n, p = scores.counts, first.study.n, len(scores.norm)
    if counts.missing == n * p:
        raise InputError("X is empty: every value is missing. Check that X is right.")
    check_usable(counts.usable > 0)
    if counts.missing:
        notes.warnings.append(
            f"Filled {count(counts.missing, 'missing value')} in "
            f"{count(counts.incomplete, 'variable')} of X with the variable's mean."
        )
    if counts.usable < p:
        reasons = ["constant"]
        if first.design.adjustments is not None:
            reasons.append("explained by the covariates")
        if least := first.options.min_count:
            counted = "minor alleles" if first.engine.alleles else "samples off the commonest value"
            reasons.append(f"having fewer than {least:,} {counted}")
        set_aside = count(p - counts.usable, "variable")
        notes.facts.append(f"Set aside {set_aside} as {' or '.join(reasons)}.")
