"""What makes a variant the same in two cohorts, and bringing their counts into line."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.errors import InputError
from pcs_jax.io.loci import chromosome_ends, chromosome_key, describe_codes, human_codes, keys_of
from pcs_jax.io.table import Table
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples

_UNKNOWN = ("0", ".", "")  # PLINK and VCF write these for an allele that no sample has
_COMPLEMENTS = ({"A", "T"}, {"C", "G"})
_MADE_NAME = re.compile(r"([^:]+):(\d+):([^:]+):([^:]+)")
_PLOIDY_SLACK = 0.02  # by which a dosage may pass its ploidy
_LONGEST_PADDING = 200  # bases that a record's alleles may share


class Alleles(NamedTuple):
    counted: str | None
    other: str | None

    @classmethod
    def of(cls, *pair: object) -> "Alleles":
        return cls(
            *(
                None if pd.isna(allele) or allele in _UNKNOWN else str(allele).upper()
                for allele in pair
            )
        )

    @property
    def swapped(self) -> "Alleles":
        return Alleles(self.other, self.counted)

    def could_be(self, alleles: "Alleles") -> bool:
        if None not in (*self, *alleles):
            return self.trimmed()[0] == alleles.trimmed()[0]
        return all(a is None or b is None or a == b for a, b in zip(self, alleles, strict=True))

    def trimmed(self) -> tuple["Alleles", int]:
        """Trim the bases that pad a multi-allelic record's alleles, and count those in front."""
        a, b = self
        if a is None or b is None:
            return self, 0
        while min(len(a), len(b)) > 1 and a[-1] == b[-1]:
            a, b = a[:-1], b[:-1]
        front = 0
        while front < min(len(a), len(b)) - 1 and a[front] == b[front]:
            front += 1
        return Alleles(a[front:], b[front:]), front

    def __str__(self) -> str:
        return "/".join(allele or "?" for allele in self)


class Site(NamedTuple):
    chromosome: str
    position: int

    @classmethod
    def of(cls, chromosome: object, position: float) -> "Site | None":
        """Make a site, or None if the chromosome or position is unknown, as PLINK's 0 is."""
        is_known = not pd.isna(chromosome) and chromosome_key(chromosome) and position > 0
        return cls(str(chromosome), int(position)) if is_known else None

    def __str__(self) -> str:
        return f"{self.chromosome}:{self.position}"


class Variant(NamedTuple):
    name: str
    alleles: Alleles
    site: Site | None = None
    ploidy: int | None = None  # the most copies that a sample can have


def variants_of(table: Table, columns: np.ndarray) -> list[Variant]:
    """The variants of some columns of a table that has alleles."""
    assert table.loci is not None
    fields = ["allele", "other", "chromosome", "position", "ploidy"]
    rows = table.loci.iloc[columns].reindex(columns=fields).itertuples(index=False)
    return [
        Variant(str(name), Alleles.of(counted, other), Site.of(chromosome, position), int(ploidy))
        for name, (counted, other, chromosome, position, ploidy) in zip(
            table.column_names[columns], rows, strict=True
        )
    ]


def find_variants(table: Table, wanted: Sequence[Variant], notes: Notes) -> np.ndarray:
    """Find each variant's column, or -1: by site and alleles if both sides know them, or by id."""
    ids = pa.array(table.column_names.astype(str), pa.string())
    wanted = [_placed(table, ids, variant) for variant in wanted]
    codes = {}
    if table.loci is not None and "position" in table.loci:
        sites: dict[object, float] = dict(
            sorted(variant.site for variant in wanted if variant.site)
        )
        if codes := human_codes(chromosome_ends(table.loci), sites):
            notes.facts.append(describe_codes(codes))
    at = np.array([_find(table, ids, variant, codes) for variant in wanted])
    renamed = [
        f"{variant.name} as {table.column_names[j]}"
        for variant, j in zip(wanted, at, strict=True)
        if j >= 0 and table.column_names[j] != variant.name
    ]
    if renamed:
        notes.facts.append(
            f"Found {count(len(renamed), 'variant')} under other names in {table.name}: "
            f"{examples(renamed)}."
        )
    return at


def _placed(table: Table, ids: pa.Array, variant: Variant) -> Variant:
    """Take a variant's site from its name, if the name was made from it and the table lacks it."""
    made = None if variant.site else _MADE_NAME.fullmatch(variant.name)
    if not made or _with_its_id(table, ids, variant):
        return variant
    site = Site.of(made[1], int(made[2]))
    return variant._replace(site=site, alleles=Alleles.of(made[4], made[3]))


def _find(table: Table, ids: pa.Array, variant: Variant, codes: dict[str, str]) -> int:
    candidates = namesakes = _with_its_id(table, ids, variant)
    if variant.site:
        unplaced = {j: other for j, other in namesakes.items() if other.site is None}
        candidates = _at_its_site(table, variant, codes) or unplaced
    if namesakes and not candidates:
        raise InputError(
            f"{variant.name!r} is at {variant.site} in the panel, but at "
            f"{next(iter(namesakes.values())).site} in {table.name}, which has nothing at the "
            "first. If the genome builds differ, lift one cohort over."
        )
    return _only(candidates, variant, table)


def _only(candidates: dict[int, Variant], variant: Variant, table: Table) -> int:
    if not candidates:
        return -1
    alike = [j for j, other in candidates.items() if other.alleles.could_be(variant.alleles)]
    alike = alike or [
        j for j, other in candidates.items() if other.alleles.swapped.could_be(variant.alleles)
    ]
    if not alike:
        raise _other_alleles(variant, next(iter(candidates.values())), table.name)
    if len(alike) > 1:
        named = [j for j in alike if candidates[j].name == variant.name]
        if len(named) != 1 or variant.name in table.repeated:
            names = [f"{candidates[j].name} ({candidates[j].alleles})" for j in alike]
            raise InputError(
                f"The panel's {variant.name!r} is repeated in {table.name}: it could be "
                f"{examples(names)}. Name one of them in the panel, or keep only one in the file."
            )
        alike = named
    return alike[0]


def _with_its_id(table: Table, ids: pa.Array, variant: Variant) -> dict[int, Variant]:
    """Find the columns that share a variant's id.

    A split record and a .raw file add the counted allele, so rs7, rs7_A and rs7_G are one id.
    """

    def bare(other: Variant) -> str:
        return other.name.removesuffix(f"_{other.alleles.counted}")

    stem = bare(variant)
    at = np.flatnonzero(pc.or_(pc.equal(ids, stem), pc.starts_with(ids, f"{stem}_")))
    found = zip(at.tolist(), variants_of(table, at), strict=True)
    return {j: other for j, other in found if other.name == variant.name or bare(other) == stem}


def _at_its_site(table: Table, variant: Variant, codes: dict[str, str]) -> dict[int, Variant]:
    assert table.loci is not None and variant.site is not None
    if "position" not in table.loci:
        return {}
    chromosome, position = variant.site
    is_near = np.abs(table.loci["position"].to_numpy() - position) <= _LONGEST_PADDING
    wanted, *keys = keys_of([chromosome, *table.loci["chromosome"][is_near]], codes)
    near = np.flatnonzero(is_near)[np.array([key == wanted for key in keys], bool)]
    found = zip(near.tolist(), variants_of(table, near), strict=True)
    return {j: other for j, other in found if _is_at_the_same_base(other, variant)}


def _is_at_the_same_base(a: Variant, b: Variant) -> bool:
    if a.site is None or b.site is None:
        return False
    shift = a.site.position - b.site.position
    if None in (*a.alleles, *b.alleles):
        return shift == 0
    return shift == b.alleles.trimmed()[1] - a.alleles.trimmed()[1]


def _other_alleles(mine: Variant, theirs: Variant, name: str) -> InputError:
    return InputError(
        f"{mine.name!r} has the alleles {theirs.alleles} in {name}, but {mine.alleles} in the "
        "model. Bring the cohorts to the same strand and build, or leave the variant out of the "
        "panel."
    )


def aligned(
    counts: np.ndarray, have: Sequence[Variant], want: Sequence[Variant], name: str, notes: Notes
) -> np.ndarray:
    """Recode `counts`, from the file `name`, to count the wanted allele of each variant."""
    counts, swapped, on_either_strand = counts.copy(), [], []
    for column, theirs, mine in zip(counts.T, have, want, strict=True):
        if mine.ploidy not in (None, theirs.ploidy) and not np.isnan(column).all():
            raise InputError(
                f"{mine.name!r} has a ploidy of {theirs.ploidy} in {name}, but of {mine.ploidy} in "
                "the model. Call both cohorts with the same ploidy."
            )
        if mine.alleles.could_be(theirs.alleles):
            continue
        if not mine.alleles.could_be(theirs.alleles.swapped):
            raise _other_alleles(mine, theirs, name)
        assert theirs.ploidy is not None
        if (column > theirs.ploidy + _PLOIDY_SLACK).any():
            raise InputError(
                f"{name} counts the other allele of {mine.name!r}, and is not diploid. Export it "
                "with the model's alleles."
            )
        column[:] = theirs.ploidy - column
        swapped.append(mine.name)
        if {mine.alleles.counted, theirs.alleles.counted} in _COMPLEMENTS:
            on_either_strand.append(mine.name)
    if swapped:
        warning = (
            f"{name} counts the other allele of {count(len(swapped), 'variant')} "
            f"({examples(swapped)}), so they were aligned with the model's."
        )
        if on_either_strand:
            warning += f" That is wrong for {examples(on_either_strand)} if the strands differ."
        notes.warnings.append(warning)
    return counts
