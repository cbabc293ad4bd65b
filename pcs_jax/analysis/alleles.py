"""What the values of a genotype file mean: copies of an allele, out of each sample's ploidy."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.rarity import Rarity
from pcs_jax.io import loci
from pcs_jax.io.loci import Haploid
from pcs_jax.io.table import Table
from pcs_jax.lazy import pd

_DOSAGE_ROUNDING = 1e-6  # the rounding error in a sum of dosages


@dataclass(frozen=True, eq=False)
class AlleleCounts(Rarity):
    """Applies `min_count` to a variant's minor alleles. `Rarity` describes the methods.

    The passes count every variant at the highest ploidy, which never counts too few.
    """

    x: Table

    @property
    def trials(self) -> int:
        return int(self.x.ploidy.max())

    def take(self, columns: np.ndarray) -> Self:
        return replace(self, x=self.x.take(columns=columns))

    def is_rare(
        self, columns: np.ndarray, values: np.ndarray, observed: np.ndarray, min_count: int
    ) -> np.ndarray:
        return self.minor_alleles(columns, values, observed) < min_count - _DOSAGE_ROUNDING

    def overcounted(self, engine: Engine, min_count: int) -> np.ndarray | None:
        x = self.x
        if not min_count or not x.has_alleles:
            return None
        has_fewer = (x.ploidy < self.trials) | (haploids(x, slice(None)) > 0)
        columns = np.flatnonzero(has_fewer | (x.sample_ploidy is not None))
        if not len(columns):
            return None
        everyone, rare = np.ones((x.shape[0], 1)), np.zeros(x.shape[1], bool)

        def recount(values: np.ndarray, start: int) -> list[tuple[np.ndarray, ...]]:
            in_run = columns[start : start + values.shape[1]]
            return [(self.is_rare(in_run, values, everyone, min_count)[:, 0],)]

        [rare[columns]] = engine.subset(columns).map_values(recount, (np.empty(0, bool),))
        return rare

    def steps(self, columns: np.ndarray) -> np.ndarray:
        return np.where(haploids(self.x, columns) == Haploid.EVERYONE, 2.0, 1.0)

    def frequencies(
        self, columns: np.ndarray, values: np.ndarray, observed: np.ndarray
    ) -> np.ndarray:
        counted, every = self._alleles(columns, values, observed)
        return counted / np.where(every > 0, every, np.nan)

    def minor_alleles(
        self, columns: np.ndarray, values: np.ndarray, observed: np.ndarray
    ) -> np.ndarray:
        """(variants, sets): the copies of the rarer allele in each set of samples."""
        counted, every = self._alleles(columns, values, observed)
        return np.minimum(counted, every - counted)

    def _alleles(
        self, columns: np.ndarray, values: np.ndarray, observed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(variants, sets) twice: the copies of the counted allele, and of any allele."""
        x, is_called = self.x, ~np.isnan(values)
        shares = is_called.astype(float)
        if (haploid := haploids(x, columns)).any():
            is_male = np.zeros(x.shape[0], bool) if x.is_male is None else x.is_male
            shares[(haploid == Haploid.EVERYONE) | np.outer(is_male, haploid == Haploid.MALES)] /= 2
        counted = np.where(is_called, values, 0) * shares
        ploidy = x.ploidy[columns]
        if x.sample_ploidy is not None:
            ploidy = np.minimum(ploidy, x.sample_ploidy[:, None])
        return counted.T @ observed, (ploidy * shares).T @ observed


def haploids(x: Table, columns: np.ndarray | slice) -> np.ndarray:
    """For each of some variants, the `Haploid` code that says who has only one copy."""
    if x.loci is None or "haploid" not in x.loci:
        return np.broadcast_to(np.int8(Haploid.NOBODY), x.shape[1])[columns]
    return x.loci["haploid"].to_numpy()[columns]


def variant_fields(
    variants: "pd.DataFrame | None", columns: np.ndarray, frequency: np.ndarray
) -> dict[str, loci.Column]:
    """A table's columns for the other allele and the frequency, where the file gave alleles."""
    has_alleles = variants is not None and "ploidy" in variants
    return loci.describe(variants, columns, "other") | (
        {"frequency": frequency} if has_alleles else {}
    )
