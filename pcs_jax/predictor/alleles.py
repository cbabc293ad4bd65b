"""Which allele each panel variable counts, and bringing another cohort's counts into line."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError

_UNKNOWN = ("0", ".", "")  # PLINK and VCF write these for an allele that no sample has
_COMPLEMENTS = ({"A", "T"}, {"C", "G"})
_COPIES = 2


class Alleles(NamedTuple):
    counted: str | None
    other: str | None

    def could_be(self, alleles: "Alleles") -> bool:
        pairs = zip(self, alleles, strict=True)
        return all(a is None or b is None or a == b for a, b in pairs)

    def __str__(self) -> str:
        return "/".join(allele or "?" for allele in self)


def alleles_of(table: Table, columns: np.ndarray) -> tuple[Alleles, ...] | None:
    if table.loci is None or "allele" not in table.loci:
        return None

    def known(allele: object) -> str | None:
        return None if pd.isna(allele) or allele in _UNKNOWN else str(allele).upper()

    pairs = table.loci.iloc[columns][["allele", "other"]].to_numpy(object)
    return tuple(Alleles(known(counted), known(other)) for counted, other in pairs)


def aligned(
    counts: pd.DataFrame, have: Sequence[Alleles], want: Sequence[Alleles], name: str, notes: Notes
) -> pd.DataFrame:
    """`counts`, from the file `name`, as counts of the wanted alleles."""
    swapped, on_either_strand = [], []
    for variant, theirs, mine in zip(counts.columns, have, want, strict=True):
        if mine.could_be(theirs):
            continue
        if not mine.could_be(Alleles(theirs.other, theirs.counted)):
            raise InputError(
                f"{variant!r} has the alleles {theirs} in {name}, but {mine} in the model. Bring "
                "the cohorts to the same strand and build, or leave the variant out of the panel."
            )
        swapped.append(variant)
        if {mine.counted, theirs.counted} in _COMPLEMENTS:
            on_either_strand.append(variant)
    if not swapped:
        return counts
    if (counts[swapped] > _COPIES).any(axis=None):
        raise InputError(
            f"{name} counts the other allele of {examples(swapped)}, and is not diploid. Export "
            "it with the model's alleles."
        )
    doubt = (
        f"{name} counts the other allele of {count(len(swapped), 'variant')} "
        f"({examples(swapped)}), so they were aligned with the model's."
    )
    if on_either_strand:
        doubt += f" That is wrong for {examples(on_either_strand)} if the strands differ."
    notes.doubts.append(doubt)
    return counts.assign(**{variant: _COPIES - counts[variant] for variant in swapped})
