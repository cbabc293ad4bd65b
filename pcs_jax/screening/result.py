"""What a screen found."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pcs_jax.advice import summary
from pcs_jax.analysis.alleles import variant_fields
from pcs_jax.core.pairs import Pairs
from pcs_jax.core.stats.rates import PValues, Significance
from pcs_jax.errors import check_truth
from pcs_jax.io import loci
from pcs_jax.io.output import write_table
from pcs_jax.lazy import pd
from pcs_jax.notes import Summarised
from pcs_jax.phrases import printable

_ROWS_AT_A_TIME = 100_000


class _Names:
    """A field that reads as a pandas index. A range is converted only when it is read."""

    def __set_name__(self, owner: type, field: str) -> None:
        self._field = field

    def __set__(self, result: ScreenResult, names: pd.Index | range) -> None:
        vars(result)[self._field] = names

    def __get__(self, result: ScreenResult | None, owner: type) -> pd.Index:
        if result is None:
            raise AttributeError("it has no default")
        if isinstance(names := vars(result)[self._field], range):
            names = vars(result)[self._field] = pd.RangeIndex(len(names))
        return names


class _PerVariable:
    """A field that reads as an array. A function that fetches one is called when it is read."""

    def __set_name__(self, owner: type, field: str) -> None:
        self._field = field

    def __set__(self, result: ScreenResult, values: np.ndarray | Callable[[], np.ndarray]) -> None:
        vars(result)[self._field] = values

    def __get__(self, result: ScreenResult | None, owner: type) -> np.ndarray:
        if result is None:
            raise AttributeError("it has no default")
        if callable(values := vars(result)[self._field]):
            values = vars(result)[self._field] = values()
        return values


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScreenResult(Summarised):
    """The outcome of `screen`. Arrays of length p are in the order of X's columns.

    It holds no reference to X. `print` gives a summary, and `to_frame` the table.
    """

    selected: np.ndarray  # column indices, best first
    rho: _PerVariable = _PerVariable()
    weight: _PerVariable = _PerVariable()  # D / mean(D); 0 marks a variable that was set aside
    refined_weight: np.ndarray | None = None  # with rank_by="refined"
    variables: _Names = _Names()
    responses: _Names = _Names()
    n: int  # samples used
    variance_share: np.ndarray | None  # with groups or kinship: for each response
    inflation: float  # m mean(h^2), which is 1 by chance
    recall: float | None = None  # with FAISS: the fraction of sampled scores that were exact
    # With FAISS: the fraction found of links that are just strong enough to be selected.
    hit_rate: float | None = None
    options: dict[str, Any]
    device: str
    kernels: str  # "avx512", "avx2", "portable", "jax", "cuda" or "cuda and jax"
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _test: Significance
    _indexed: bool = False  # whether an index was searched
    _best_ranked: np.ndarray  # the best-ranked columns, selected or not
    _best_ranked_h: np.ndarray  # their rows of H
    _best: Pairs  # the strongest of each variable that is selected or among the best-ranked
    _loci: pd.DataFrame | None
    _how: tuple[str, ...]  # what was paired, tested and allowed for
    _next: str  # what to try if it found nothing
    _correlates: tuple[summary.NamedCorrelates, ...] = ()  # for each signal, with `stepwise`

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
        """The selected variables, best first; or all of them, in the order of X.

        Only the selected and the best-ranked have an effect and its test. `edges` gives them all.
        """
        check_truth("all_variables", all_variables)
        if all_variables:
            return self._all_rows(np.arange(self._test.scores.p), self._best)
        return self._rows(self.selected, self._best)

    def save(self, path: str | os.PathLike, all_variables: bool = False) -> None:
        """Write `to_frame` as .csv, .tsv or .parquet. The file appears whole or not at all."""
        check_truth("all_variables", all_variables)
        pieces = (self._all_rows(columns, self._best) for columns in self._runs())
        write_table(pieces if all_variables else [self.to_frame()], path)

    @cached_property
    def _pvalues(self) -> PValues:
        return self._test.pvalues(slice(None))

    def _runs(self, size: int = _ROWS_AT_A_TIME) -> Iterator[np.ndarray]:
        p = self._test.scores.p
        return (np.arange(start, min(start + size, p)) for start in range(0, p, size))

    def _all_rows(self, columns: np.ndarray, best: Pairs) -> pd.DataFrame:
        return self._rows(columns, best, selected=np.isin(columns, self.selected))

    def _rows(
        self, columns: np.ndarray, best: Pairs, selected: np.ndarray | None = None
    ) -> pd.DataFrame:
        """Make the table of some variables. The order of its columns is a saved format."""
        pvalues, strongest = self._test.pvalues(columns), self._strongest(columns, best)
        table: dict[str, object] = {
            "variable": self.variables.take(columns),
            "rho": self._test.rho_at(columns),
            "pvalue": pvalues.plain,
            "log10_pvalue": pvalues.log10,
        }
        if (qvalues := self._test.qvalues(columns)) is not None:
            table["qvalue"] = qvalues
        table["weight"] = self._test.weight_at(columns)
        table |= {name: strongest[name] for name in ("response", "h")}
        if self.refined_weight is not None:
            table |= {"refined_weight": self.refined_weight[columns], "pvalue_of": "one-pass rho"}
        if selected is not None:
            table["selected"] = selected
        table |= {name: strongest[name] for name in ("effect", "se")}
        table |= loci.describe(self._loci, columns, "chromosome", "position", "allele")
        table |= {name: strongest[name] for name in ("nominal_pvalue", "n")}
        table |= variant_fields(self._loci, columns, strongest["frequency"])
        table["log10_nominal_pvalue"] = strongest["log10_nominal_pvalue"]
        return pd.DataFrame(table, copy=False)

    def _strongest(self, columns: np.ndarray, best: Pairs) -> dict[str, Any]:
        """Each variable's strongest pair, with the response by name; NaN if undescribed."""
        at = np.searchsorted(best.columns, columns).clip(max=len(best.columns) - 1)
        known = best.columns[at] == columns
        if self.responses.dtype.kind in "iu":
            numbers = self.responses.to_numpy(np.int64)[best.responses]
            response = pd.arrays.IntegerArray(numbers[at], ~known)
        else:
            names = self.responses.map(str).array
            response = names.take(np.where(known, best.responses[at], -1), allow_fill=True)
        figures = {"h": best.h, "frequency": best.frequency} | best.statistics()
        table = {name: np.where(known, values[at], np.nan) for name, values in figures.items()}
        return table | {"response": response, "n": pd.arrays.IntegerArray(best.n[at], ~known)}

    def _preview(self, rows: int) -> pd.DataFrame:
        return pd.DataFrame(self._preview_cells(rows))

    def _preview_cells(self, rows: int) -> dict[str, list[str]]:
        """The head of the selection, or the best-ranked variables if it is empty, as text."""
        columns = (self.selected if len(self.selected) else self._best_ranked)[:rows]
        best, at = self._best, np.searchsorted(self._best.columns, columns)
        variables, responses = vars(self)["variables"], vars(self)["responses"]
        cells = {
            "variable": [summary.short_name(variables[j]) for j in columns],
            "rho": [f"{rho:.4f}" for rho in self._test.rho_at(columns)],
            "pvalue": [*map(summary.power_of_ten, self._test.pvalues(columns).log10)],
        }
        refined = None if self.refined_weight is None else self.refined_weight[columns]
        for name, values in ("qvalue", self._test.qvalues(columns)), ("refined_weight", refined):
            if values is not None:
                cells[name] = [f"{value:.3g}" for value in values]
        cells["response"] = [summary.short_name(responses[j]) for j in best.responses[at]]
        cells["h"] = [f"{h:+.4f}" for h in best.h[at]]
        for title, alleles in loci.describe(self._loci, columns, "allele").items():
            cells[title] = [summary.short_name(allele, 8) for allele in alleles]
        return cells | {
            "effect": [f"{effect:+.4g}" for effect in best.effect[at]],
            "se": [f"{se:.3g}" for se in best.se[at]],
        }

    def _every_note(self) -> tuple[str, ...]:
        return self.notes

    def _account(self) -> list[str]:
        inflation = f"The inflation of the test statistics is {self.inflation:.2f}"
        lines = [*self._how, f"{inflation}, where chance gives 1."]
        if self.hit_rate is None or self.recall is None:
            return lines
        if not self._indexed:
            return [*lines, summary.NO_INDEX]
        return [*lines, summary.index_quality(self.hit_rate, self.recall, self.options)]

    def _answer(self) -> list[str]:
        lines = [
            *summary.conclusion(self.selected, self._test, self.options),
            *summary.advice(self.selected, self._test, self.options, self.inflation, self._next),
        ]
        has_many = len(vars(self)["responses"]) >= summary.MANY_RESPONSES
        return [*lines, summary.TO_LEADS] if has_many else lines

    def _body(self) -> list[str]:
        lines, more = (
            summary.aligned(self._preview_cells(summary.ROWS)),
            len(self.selected) - summary.ROWS,
        )
        return [*lines, f"... and {more:,} more"] if more > 0 else lines

    def _repr_html_(self) -> str:
        def paragraphs(lines: Iterable[str]) -> str:
            return "".join(f"<p>{html.escape(printable(line))}</p>" for line in lines)

        top = paragraphs([*self._answer(), *(f"Warning: {warning}" for warning in self.warnings)])
        table = self._preview(summary.ROWS).to_html(index=False, border=0)
        below = paragraphs(self._account())
        return f'<div class="tex2jax_ignore mathjax_ignore">{top}{table}{below}</div>'
