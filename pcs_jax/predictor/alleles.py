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
    if table.loci is None or not table.has_alleles:
        return None

    def known(allele: object) -> str | None:
        return None if pd.isna(allele) or allele in _UNKNOWN else str(allele).upper()

    pairs = table.loci.iloc[columns][["allele", "other"]].to_numpy(object)
    return tuple(Alleles(known(counted), known(other)) for counted, other in pairs)


def aligned(
    counts: np.ndarray, have: Sequence[Alleles], want: dict[str, Alleles], name: str, notes: Notes
) -> np.ndarray:
    """`counts`, from the file `name`, as counts of the allele that is wanted of each variant."""
    swapped, on_either_strand = [], []
    for theirs, (variant, mine) in zip(have, want.items(), strict=True):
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
    is_swapped = np.isin(list(want), swapped)
    if (counts[:, is_swapped] > _COPIES).any():
        raise InputError(
            f"{name} counts the other allele of {examples(swapped)}, and is not diploid. Export "
            "it with the model's alleles."
        )
    warning = (
        f"{name} counts the other allele of {count(len(swapped), 'variant')} "
        f"({examples(swapped)}), so they were aligned with the model's."
    )
    if on_either_strand:
        warning += f" That is wrong for {examples(on_either_strand)} if the strands differ."
    notes.warnings.append(warning)
    return np.where(is_swapped, _COPIES - counts, counts)
