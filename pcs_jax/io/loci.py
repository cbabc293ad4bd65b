"""Where variables lie on the genome, as columns of a table.

Those that are known of: `chromosome`, `position`, an interval's `start`, `end` and `strand`, and
whether it `is_bed`; and for variants the counted `allele`, the `other`, the `ploidy`, and the
samples that are `haploid`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import TypeAlias

import numpy as np

from pcs_jax.lazy import pd

Column: TypeAlias = "np.ndarray | pd.api.extensions.ExtensionArray"

_TITLES = {"other": "other_allele"}
_SPELLINGS = {"M": "MT", "XY": "X", "PAR1": "X", "PAR2": "X"}
_HUMAN_CODES = {"23": "X", "24": "Y", "25": "X", "26": "MT"}  # PLINK's
_HUMAN_AUTOSOMES = 22
_SHORTEST_AUTOSOME = 5e6  # that is numbered 26 in any species; a mitochondrion is far shorter
_STRANDS = {"+": 1, "1": 1, "+1": 1, "-": -1, "\u2212": -1, "-1": -1}


class Haploid(IntEnum):
    """Which samples have one copy of a variant. Their values still run from 0 to 2."""

    NOBODY = 0
    MALES = 1
    EVERYONE = 2

    @classmethod
    def on(cls, chromosome: object) -> Haploid:
        """Infer the ploidy from the chromosome's name, for a format that gives none.

        A number says nothing, since species differ.
        """
        by_name = {"X": cls.MALES, "Y": cls.EVERYONE, "MT": cls.EVERYONE, "M": cls.EVERYONE}
        return by_name.get(_bare(chromosome), cls.NOBODY)


def describe(loci: pd.DataFrame | None, columns: np.ndarray, *names: str) -> dict[str, Column]:
    """The known `fields` of some columns, under their titles in a result. -1 means no column."""
    table: dict[str, Column] = {}
    for name in names:
        if loci is None or name not in loci:
            continue
        values = np.asarray(loci[name].array.take(columns, allow_fill=True))
        if name == "position":
            is_bed = "is_bed" in loci and loci["is_bed"].iloc[columns].eq(True).to_numpy()
            values = pd.array(values.round() + is_bed, "Int64")  # BED counts its starts from 0
        table[_TITLES.get(name, name)] = values
    return table


def counted_from_one(loci: pd.DataFrame, name: str = "position") -> np.ndarray:
    """Positions counted from 1, with NaN where unknown. BED counts its starts from 0."""
    positions = loci[name].to_numpy(float)
    if name != "end" and "is_bed" in loci:
        positions = positions + loci["is_bed"].eq(True).to_numpy()
    return np.where((positions > 0) & (positions < np.inf), positions, np.nan)


def strands(cells: pd.Index) -> np.ndarray:
    """Parse strands as 1 or -1, or NaN where the strand is not known."""
    return np.asarray(cells.map(_STRANDS), float)


def chromosome_key(name: object) -> str:
    """A key that is the same for every spelling of a chromosome, and empty for an unknown one."""
    return _SPELLINGS.get(_bare(name), _bare(name))


def chromosome_ends(loci: pd.DataFrame) -> dict[object, float]:
    """The last position on each chromosome."""
    return loci["position"].groupby(loci["chromosome"], observed=True).max().to_dict()


def human_codes(first: Mapping[object, float], second: Mapping[object, float]) -> dict[str, str]:
    """Map PLINK's numbers for X, Y and MT to their keys, given both sides' `chromosome_ends`.

    In other species those numbers are autosomes. So they stand for nothing unless one side has them
    in place of the letters, the other has the letters in place of them, and neither has a
    chromosome that humans lack.
    """
    for numbered, lettered in (first, second), (second, first):
        ends = {_bare(name): end for name, end in numbered.items()}
        letters = set(map(_bare, lettered))
        is_human = (
            _highest(letters) <= _HUMAN_AUTOSOMES
            and _highest(ends) <= _highest(_HUMAN_CODES)
            and not ends.get("26", 0) > _SHORTEST_AUTOSOME
            and not {"X", "Y", "Z", "W"} & set(ends)
            and not {"Z", "W"} & letters
        )
        wanted = set(map(chromosome_key, letters))
        codes = {code: key for code, key in _HUMAN_CODES.items() if code in ends and key in wanted}
        if is_human and codes:
            return codes
    return {}


def keys_of(chromosomes: Iterable[object], codes: Mapping[str, str]) -> list[str]:
    return [codes.get(key, key) for key in map(chromosome_key, chromosomes)]


def describe_codes(codes: Mapping[str, str]) -> str:
    taken = " and ".join(f"{code} for {key}" for code, key in codes.items())
    return f"Took chromosome {taken}, as PLINK numbers the human ones."


def _bare(name: object) -> str:
    return str(name).strip().upper().removeprefix("CHR").lstrip("0")


def _highest(keys: Iterable[str]) -> int:
    return max((int(key) for key in keys if key.isdecimal()), default=0)
