"""What a screen found."""

import html
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.data.notes import printable
from pcs_jax.formats.output import write_table
from pcs_jax.screening import loci, summary
from pcs_jax.screening.rows import Strongest
from pcs_jax.screening.significance import PValues, Significance

_ROWS_AT_A_TIME = 100_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScreenResult:
    """The outcome of `screen`. Arrays of length p are in the order of X's columns.

    It holds no reference to X. `print` gives a summary, and `to_frame` the table.
    """

    selected: np.ndarray  # column indices, best first
    rho: np.ndarray
    weight: np.ndarray  # D / mean(D); 0 marks a variable that was set aside
    refined_weight: np.ndarray | None  # with rank_by="refined"
    variables: pd.Index
    responses: pd.Index
    n: int  # samples used
    variance_share: np.ndarray | None  # with groups or kinship: for each response
    recall: float | None  # with search="faiss": the share of sampled scores that were exact
    hit_rate: float | None  # likewise: the share found of links just strong enough to be selected
    options: dict[str, Any]
    device: str
    kernels: str  # "avx512", "avx2", "portable" or "jax"
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _test: Significance
    _indexed: bool  # whether an index was searched
    _leaders: np.ndarray  # the best-ranked columns, selected or not
    _leaders_h: np.ndarray  # their rows of H
    _best: Strongest
    _loci: pd.DataFrame | None
    _random_effect: str  # in words; empty if there is none
    _pairing: str  # the one of the notes that every summary gives

    @property
    def threshold(self) -> float:
        """The score that a variable needs to be significant at `alpha`."""
        return self._test.threshold

    @property
    def log10_pvalue(self) -> np.ndarray:
        """Log10 of the family-wise p-values. It stays finite where `pvalue` reaches 0."""
        return self._pvalues.log10

    @property
    def pvalue(self) -> np.ndarray:
        """Family-wise p-values of `rho`, in float64."""
        return self._pvalues.plain

    @property
    def qvalue(self) -> np.ndarray | None:
        """Benjamini-Hochberg q-values, with `error_rate="fdr"`."""
        return self._test.qvalue

    def to_frame(self, all_variables: bool = False) -> pd.DataFrame:
        """The selected variables, best first; or all of them, in the order of X."""
        return self._all_rows(0, len(self.rho)) if all_variables else self._rows(self.selected)

    def save(self, path: str | os.PathLike, all_variables: bool = False) -> None:
        """Write `to_frame` as .csv, .tsv or .parquet. The file appears whole or not at all."""

        def pieces() -> Iterator[pd.DataFrame]:
            for start in range(0, p := len(self.rho), _ROWS_AT_A_TIME):
                yield self._all_rows(start, min(start + _ROWS_AT_A_TIME, p))

        write_table(pieces() if all_variables else [self.to_frame()], path)

    @cached_property
    def _pvalues(self) -> PValues:
        return self._test.pvalues(slice(None))

    def _all_rows(self, start: int, stop: int) -> pd.DataFrame:
        columns = np.arange(start, stop)
        return self._rows(columns, selected=np.isin(columns, self.selected))

    def _rows(self, columns: np.ndarray, **flags: np.ndarray) -> pd.DataFrame:
        pvalue, log10_pvalue = self._test.pvalues(columns)
        described = self._strongest(columns)
        table = {
            "variable": self.variables.take(columns),
            "rho": self.rho[columns],
            "pvalue": pvalue,
            "log10_pvalue": log10_pvalue,
            **({} if self.qvalue is None else {"qvalue": self.qvalue[columns]}),
            "weight": self.weight[columns],
            "response": described.pop("response"),
            "h": described.pop("h"),
        }
        if self.refined_weight is not None:
            table |= {"refined_weight": self.refined_weight[columns], "pvalue_of": "one-pass rho"}
        return pd.DataFrame(
            table | flags | described | loci.describe(self._loci, columns), copy=False
        )

    def _strongest(self, columns: np.ndarray) -> dict[str, Any]:
        """The columns about the strongest response, with gaps where that was not looked for."""
        best = self._best
        at = np.searchsorted(best.columns, columns).clip(max=len(best.columns) - 1)
        known = best.columns[at] == columns
        if self.responses.dtype.kind in "iu":
            numbers = self.responses.to_numpy(np.int64)[best.response]
            response = pd.arrays.IntegerArray(numbers[at], ~known)
        else:
            names = self.responses[best.response].map(str).array
            response = names.take(np.where(known, at, -1), allow_fill=True)
        figures = {"h": best.h, "effect": best.effect, "se": best.se}
        figures = {name: np.where(known, values[at], np.nan) for name, values in figures.items()}
        return {"response": response, **figures}

    def _preview(self, rows: int) -> pd.DataFrame:
        """The head of the selection, or the best-ranked variables if it is empty, as text."""
        return summary.formatted(
            self._rows((self.selected if len(self.selected) else self._leaders)[:rows])
        )

    def _other_notes(self) -> list[str]:
        """Those that the summary does not give."""
        return [note for note in self.notes if note != self._pairing]

    def _verdict(self) -> list[str]:
        shape = self.n, len(self.rho), len(self.responses)
        ran_on = f"{self.device} with the {self.kernels} kernels"
        lines = summary.verdict(shape, self.selected, self._test, ran_on)
        if self._random_effect:
            lines.append(self._random_effect)
        if self.hit_rate is None or self.recall is None:
            return lines
        if not self._indexed:
            return [*lines, summary.NO_INDEX]
        return [*lines, summary.index_quality(self.hit_rate, self.recall, self._test.options)]

    def __repr__(self) -> str:
        more = len(self.selected) - summary.ROWS
        lines = [printable(self._pairing)] if self._pairing else []
        lines += [*self._verdict(), "", self._preview(summary.ROWS).to_string(index=False)]
        if more > 0:
            lines.append(f"... and {more:,} more")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        lines = [printable(self._pairing)] if self._pairing else []
        lines += [*self._verdict(), *(f"Warning: {warning}" for warning in self.warnings)]
        text = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        table = self._preview(summary.ROWS).to_html(index=False, border=0)
        return f'<div class="tex2jax_ignore mathjax_ignore">{text}{table}</div>'
