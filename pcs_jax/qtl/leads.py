"""For each response, the variable that leads in its window, and whether that is chance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.advice import summary
from pcs_jax.advice.diagnose import diagnose
from pcs_jax.advice.summary import ROWS, short_name
from pcs_jax.analysis.alleles import variant_fields
from pcs_jax.analysis.state import Analysis
from pcs_jax.core.checks.discoveries import Doubts, Findings
from pcs_jax.core.stats.rates import benjamini_hochberg
from pcs_jax.errors import InputError
from pcs_jax.io import loci
from pcs_jax.notes import Notes, Summarised
from pcs_jax.phrases import count
from pcs_jax.qtl.families import FOUND, LeadTest, described
from pcs_jax.qtl.locus import strongest_loci
from pcs_jax.qtl.scan import each_scan
from pcs_jax.qtl.signals import correlates_of_strongest, with_further_signals

_COLUMNS = (
    *("response", "variable", "h", "effect", "se", "tested", "distance"),
    *("nominal_pvalue", "pvalue", "qvalue"),
)


def find_leads(analysis: Analysis, notes: Notes) -> pd.DataFrame:
    study, settings = analysis.study, analysis.settings
    rng, scores = np.random.default_rng(settings.seed), None
    parts: list[pd.DataFrame] = []
    tests: list[LeadTest] = []
    for scan in each_scan(analysis):
        columns = scan.leads()
        test = LeadTest.of(scan, np.flatnonzero(columns >= 0), settings.permutations, rng)
        leads = described(scan, test, np.arange(len(columns)), columns)
        parts.append(leads.assign(scan=len(tests), signal=1))
        tests.append(test)
        scores = scores or scan.scores
    found = pd.concat(parts or [pd.DataFrame(columns=[*FOUND, "scan", "signal"], dtype=float)])
    found = found.sort_values("pvalue", kind="stable")
    found = found[~found.index.duplicated()]  # a response with two tests keeps the stronger
    found = found.assign(qvalue=benjamini_hochberg(found["pvalue"].to_numpy()))

    significant, findings = found[found["qvalue"] <= settings.alpha], None
    doubts: list[Doubts] = []
    if len(significant):
        findings = Findings.of_leads(analysis.fit, significant["column"], significant["h"])
        if settings.stepwise:
            found, doubts = with_further_signals(analysis, found, tests, notes)
    diagnose(analysis, scores, findings, notes, of_steps=doubts)
    if settings.permutations:
        sets = sum(len(test.nulls) for test in tests)
        notes.facts.append(f"The responses had {count(sets, 'set')} of permutations.")

    table = _table(analysis, found)
    table.attrs = {
        "scope": [
            *filter(None, [study.pairing]),
            summary.scope(analysis),
            *summary.the_table(analysis),
        ],
        "notes": (*summary.the_table(analysis), *notes.facts),
        "warnings": tuple(notes.warnings),
        "options": settings.record(),
        "next": summary.try_stepwise("leads", settings),
    }
    if analysis.study.x.loci is not None and "position" in analysis.study.x.loci:
        table.attrs["loci"] = strongest_loci(analysis, found)
    if settings.stepwise:
        table.attrs["correlates"] = correlates_of_strongest(analysis, found)
    return table


def _table(analysis: Analysis, found: pd.DataFrame) -> pd.DataFrame:
    """Assemble the table of leads, with at least one row for each response, in their order."""
    names, leads = analysis.study.x.column_names, found["column"].to_numpy(int)
    found = found.assign(
        variable=np.asarray(names.take(leads), object),
        distance=analysis.windows.distances(leads, found.index.to_numpy(int)),
    )
    untested = np.setdiff1d(np.arange(analysis.fit.design.q), found.index)
    table = pd.concat([found, pd.DataFrame({"tested": 0, "signal": 1}, untested)])
    table = table.iloc[np.lexsort([table["signal"], table.index])]
    table = table.assign(response=analysis.responses[table.index.to_numpy(int)])
    table = table.astype({"tested": int, "signal": int}).reset_index(drop=True)
    if names.dtype.kind in "iu":
        table["variable"] = table["variable"].astype("Int64")
    columns, variants = table["column"].fillna(-1).to_numpy(int), analysis.study.x.loci
    return table[[*_COLUMNS, "signal"] if analysis.settings.stepwise else list(_COLUMNS)].assign(
        n=table["n"].astype("Int64"),
        **loci.describe(variants, columns, "chromosome", "position", "allele"),
        **variant_fields(variants, columns, table["frequency"].to_numpy()),
        log10_nominal_pvalue=table["log10_nominal_pvalue"],
    )


_BELOW_THE_LEAD = 1e-9
_CIS = 5e6  # the distance within which a lead is not usually called trans
_FORMATS = {  # the p-values come first, so that a narrow page shows them
    "signal": "d",
    "pvalue": ".2g",
    "qvalue": ".2g",
    "nominal_pvalue": ".2g",
    "allele": ".8",
    "effect": "+.4g",
    "se": ".3g",
    "tested": ",",
    "distance": "+,.0f",
}


@dataclass(frozen=True, eq=False, repr=False)
class LeadsSummary(Summarised):
    """The summary of a table of leads, with what a report page needs of a `ScreenResult`."""

    table: pd.DataFrame

    def __post_init__(self) -> None:
        if "scope" not in self.table.attrs:
            raise InputError("That table is not as leads returned it. Give the one that it did.")

    @property
    def options(self) -> dict[str, Any]:
        return self.table.attrs["options"]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.table.attrs["warnings"]

    @property
    def is_significant(self) -> pd.Series:
        return self.table["qvalue"] <= self.options["alpha"]

    @property
    def first_signals(self) -> pd.DataFrame:
        """The row of each response's first signal."""
        table = self.table
        return table[table["signal"] == 1] if "signal" in table else table

    @property
    def threshold(self) -> float:
        """A score just below the |h| of the weakest significant lead, or 1 if there is none."""
        h = self.table["h"][self.is_significant].abs()
        return max(float(h.min()) - _BELOW_THE_LEAD, 0) if len(h) else 1

    def _every_note(self) -> tuple[str, ...]:
        return self.table.attrs["notes"]

    def _account(self) -> list[str]:
        return self.table.attrs["scope"]

    def _answer(self) -> list[str]:
        options, first = self.options, self.first_signals
        tested, qvalue = first["tested"], first["qvalue"]
        found, permutations = int((qvalue <= options["alpha"]).sum()), options["permutations"]
        lines = [
            f"{found:,} of {count(int((tested > 0).sum()), 'response')} "
            f"{'has' if found == 1 else 'have'} a lead at a false discovery rate of "
            f"{100 * options['alpha']:g}%"
            + (f", by {count(permutations, 'permutation')}." if permutations else "."),
        ]
        if "window" in options and tested.any():
            lines.append(
                f"Each was tested within {options['window']:,.0f} of its position, against a "
                f"median of {count(round(tested[tested > 0].median()), 'variable')}."
            )
        near = int((first["distance"][qvalue <= options["alpha"]].abs() <= _CIS).sum())
        if "exclude" in options:
            lines.append(f"The variables within {options['exclude']:,.0f} of each were left out.")
        elif near and "window" not in options:
            lines.append(
                f"That includes {count(near, 'cis lead')}, within {_CIS:,.0f} of the response. For "
                "a trans scan, leave such variables out with exclude (--exclude 5e6)."
            )
        if "signal" in self.table and found:
            several = int((self.table["signal"] == 2).sum())
            lines.append(
                f"Found {count(int(self.is_significant.sum()), 'independent signal')}, with more "
                f"than one for {count(several, 'response')}."
            )
            lines += summary.ABOUT_SIGNALS
        if empty := int((tested == 0).sum()):
            lines.append(f"There was nothing to test for {count(empty, 'response')}.")
        if options["shrinkage"] < 1 and not found:
            lines += summary.WHY_NOTHING, self.table.attrs.get("next", "")
        if options["shrinkage"] < 1 and "window" in options:
            lines.append("For the marginal test of QTL mapping, give shrinkage=1 (--shrinkage 1).")
        return lines

    def _preview(self, rows: int) -> pd.DataFrame:
        """The strongest leads, as text. A response's signals stay together."""
        table = self.table[self.table["tested"] > 0]
        least = table["pvalue"].groupby(table["response"]).transform("min")
        table = table.iloc[np.argsort(least, kind="stable")[:rows]]
        text = {name: table[name].astype(object).map(short_name) for name in table.columns[:2]}
        for name, form in _FORMATS.items():
            if name in table and table[name].notna().any():
                text[name] = table[name].map(f"{{:{form}}}".format, na_action="ignore").fillna("")
        return pd.DataFrame(text)

    def _body(self) -> list[str]:
        table = self._preview(ROWS)
        return table.to_string(index=False).splitlines() if len(table) else []
