"""A table of leads in plain words, for the terminal and the report."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.notes import count, printable
from pcs_jax.selection.summary import ROWS, short_name

_ROUNDING = 1e-9
_FORMATS = {"h": "+.4f", "effect": "+.4g", "se": ".3g", "tested": ",", "distance": "+,.0f"}


@dataclass(frozen=True, eq=False, repr=False)
class LeadsSummary:
    """It offers a page what a `ScreenResult` does."""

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
    def threshold(self) -> float:
        """Just below the |h| of the weakest significant lead, or 1 if there is none."""
        h = self.table["h"][self.is_significant].abs()
        return max(float(h.min()) - _ROUNDING, 0) if len(h) else 1

    _preface = ()

    def _other_notes(self) -> list[str]:
        told = " ".join(self.table.attrs["scope"])
        return [note for note in self.table.attrs["notes"] if note not in told]

    def _conclusion(self) -> list[str]:
        options, tested = self.options, self.table["tested"]
        found, permutations = int(self.is_significant.sum()), options["permutations"]
        lines = [
            " ".join(self.table.attrs["scope"]),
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
        if empty := int((tested == 0).sum()):
            lines.append(f"There was nothing to test for {count(empty, 'response')}.")
        if options["shrinkage"] < 1 and "window" in options:
            lines.append("For the marginal test of QTL mapping, give shrinkage=1 (--shrinkage 1).")
        return lines

    def _preview(self, rows: int) -> pd.DataFrame:
        """The strongest leads, as text."""
        table = self.table[self.table["tested"] > 0].sort_values("pvalue", kind="stable")[:rows]
        text = {name: table[name].astype(object).map(short_name) for name in table.columns[:2]}
        for name in table.columns[2:]:
            if table[name].notna().any():
                text[name] = table[name].map(f"{{:{_FORMATS.get(name, '.2g')}}}".format)
        return pd.DataFrame(text)

    def __repr__(self) -> str:
        lines, table = list(map(printable, self._conclusion())), self._preview(ROWS)
        return "\n".join([*lines, "", table.to_string(index=False)] if len(table) else lines)
