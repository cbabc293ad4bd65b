"""Where variables lie on the genome, as columns of a table."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from pcs_jax.lazy import pd

Column: TypeAlias = "np.ndarray | pd.api.extensions.ExtensionArray"

_ALIASES = (("X", "23", "XY", "25", "PAR1", "PAR2"), ("Y", "24"), ("MT", "26"))


def describe(loci: pd.DataFrame | None, columns: np.ndarray) -> dict[str, Column]:
    """Those that are known of `chromosome`, `position` and the counted `allele`."""
    table: dict[str, Column] = {}
    for name in "chromosome", "position", "allele":
        if loci is None or name not in loci:
            continue
        values = np.asarray(loci[name].array.take(columns))
        table[name] = pd.array(values.round(), "Int64") if name == "position" else values
    return table


def counted_from_one(loci: pd.DataFrame) -> np.ndarray:
    """The positions, with NaN for one that is not known. BED counts from 0."""
    positions = loci["position"].to_numpy(float) + np.asarray(loci.get("is_bed", False))
    return np.where((positions > 0) & (positions < np.inf), positions, np.nan)


class Chromosomes:
    """Some names, in which others are looked up, with or without `chr`."""

    def __init__(self, names: Iterable[object]) -> None:
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(names):
            self._places.setdefault(chromosome_key(name), []).append(place)

    def find(self, wanted: object) -> list[int]:
        """The rising places of those that are the `wanted` one.

        PLINK's numbers for the human sex chromosomes count only where nothing has the name itself,
        since in other species those are autosomes.
        """
        if (key := chromosome_key(wanted)) in self._places:
            return self._places[key]
        aliases = next((aliases for aliases in _ALIASES if key in aliases), ())
        return sorted(place for alias in aliases for place in self._places.get(alias, ()))


def on_chromosome(chromosomes: pd.Series, wanted: object) -> np.ndarray:
    codes, names = pd.factorize(chromosomes)
    codes[codes < 0] = len(names)  # an unknown one has no name
    return np.isin(codes, Chromosomes([*names, ""]).find(wanted))


def chromosome_key(name: object) -> str:
    key = str(name).strip().upper().removeprefix("CHR").lstrip("0")
    return "MT" if key == "M" else key
