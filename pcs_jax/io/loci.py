"""Where variables lie on the genome, as columns of a table."""

from __future__ import annotations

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


def on_chromosome(chromosomes: pd.Series, wanted: object) -> np.ndarray:
    """Which are the `wanted` one, with or without `chr`.

    PLINK's numbers for the human sex chromosomes count only where nothing has the name itself,
    since in other species those are autosomes.
    """
    codes, names = pd.factorize(chromosomes)
    keys, key = np.array([*map(chromosome_key, names), ""]), chromosome_key(wanted)
    is_alike = keys == key
    if not is_alike.any():
        is_alike = np.isin(keys, next((aliases for aliases in _ALIASES if key in aliases), ()))
    return is_alike[codes]


def chromosome_key(name: object) -> str:
    key = str(name).strip().upper().removeprefix("CHR").lstrip("0")
    return "MT" if key == "M" else key
