"""What a validation found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.advice.summary import short_name
from pcs_jax.analysis.cox import Baseline, kaplan_meier
from pcs_jax.notes import Summarised
from pcs_jax.phrases import count
from pcs_jax.predictor.outcomes.base import Judged, Outcome
from pcs_jax.predictor.risk_groups import risk_groups

_MOST_ROWS = 12  # the coefficients that the summary shows
_TITLES = {"r2": "R²", "auc": "AUC"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Summarised):
    """The outcome of `validate`. `print` gives a summary, and `to_frame` the metrics.

    `coefficients` has each `variable` of the panel and then each covariate, refitted on these
    samples without a penalty: its `estimate`, the 95% interval from `low` to `high`, and its
    `pvalue`. They are NaN where that fit is not defined or would not hold,
    and a warning says why.
    """

    coefficients: pd.DataFrame
    n: int  # samples used
    options: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _metrics: pd.DataFrame
    _preface: tuple[str, ...]  # the notes that every summary gives
    _outcome: Outcome
    _judged: Judged
    _predicted: np.ndarray
    _baseline: Baseline | None  # of a built-in Cox model
    _values: pd.DataFrame  # of the panel
    _groups: int

    def to_frame(self) -> pd.DataFrame:
        """Each `metric`, with its `estimate` and the 95% interval from `low` to `high`."""
        return self._metrics.copy()

    def _every_note(self) -> tuple[str, ...]:
        return self.notes

    def _account(self) -> list[str]:
        of_groups = f" from {count(self._groups, 'group')}" if self._groups < self.n else ""
        k = self._values.shape[1]
        return [
            *self._preface,
            f"Validated a panel of {k:,} on {count(self.n, 'sample')}{of_groups}.",
        ]

    def _answer(self) -> list[str]:
        main, classes = self._metrics.iloc[0], self._judged.classes
        title = _TITLES.get(main["metric"], main["metric"])
        of = f" of {main['response']!r}" if "response" in main else ""
        lines = [f"The {title}{of} is {_with_interval(main)}."]
        by_name = self._metrics.drop_duplicates("metric").set_index("metric")
        if (added := f"{main['metric']}_added") in by_name.index:
            alone = by_name["estimate"][f"{main['metric']}_of_covariates"]
            lines.append(
                f"The covariates alone give {alone:.3f}, and the panel adds "
                f"{_with_interval(by_name.loc[added])}."
            )
        if classes is not None and len(classes) == 2:
            lines.append(
                f"The positive class is {str(classes[1])!r}, which is called from a probability of "
                f"{self.options['threshold']:g}."
            )
            share = self._judged.observed[:, 1].mean()
            lines.append(f"ppv and npv hold where {share:.0%} of samples are positive, as here.")
        elif classes is not None:
            lines.append(
                "The AUC, the sensitivity, the specificity and the slope are means over the "
                "classes, each against the rest."
            )
        if (slope := by_name.loc["calibration_slope"])["high"] < 1:
            lines.append(
                f"The calibration slope is {_with_interval(slope)}, so the predictions are too "
                "extreme. Fitting with calibrate (--calibrate) shrinks them."
            )
        return lines + self._about_survival()

    def _about_survival(self) -> list[str]:
        """Set each risk group's predicted survival beside Kaplan and Meier's, at one time."""
        if self._baseline is None:
            return []
        observed, risk = self._judged.observed, self._predicted[:, 0]
        groups = risk_groups(risk, np.zeros(self.n))
        followed = min(observed[members, 1].max() for members in groups.values())
        time = np.array([min(np.median(observed[:, 1]), followed, self._baseline.follow_up)])
        chances = self._baseline.survival(risk, time)
        each = (
            f"{chances[members].mean():.0%} and {kaplan_meier(observed[members]).at(time)[0]:.0%} "
            f"at {name} risk"
            for name, members in groups.items()
        )
        return [f"Predicted and observed survival to time {time[0]:.3g}: {'; '.join(each)}."]

    def _about_coefficients(self) -> str:
        return (
            f"Each estimate is {self._outcome.estimate} for one unit, refitted on these samples "
            "without a penalty."
        )

    @property
    def _defined(self) -> pd.DataFrame:
        return self.coefficients.dropna(subset="estimate").dropna(axis="columns", how="all")

    def _tables(self, rows: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Format the metrics, and the first few coefficients that are defined, as text."""
        return _as_text(self._metrics, "{:.3f}"), _as_text(self._defined[:rows], "{:.3g}")

    def _body(self) -> list[str]:
        metrics, coefficients = self._tables(_MOST_ROWS)
        lines = [metrics.to_string(index=False)]
        if len(coefficients):
            lines += "", self._about_coefficients(), coefficients.to_string(index=False)
        if (more := len(self._defined) - len(coefficients)) > 0:
            lines.append(f"... and {more:,} more")
        return lines


def _with_interval(row: pd.Series) -> str:
    if np.isnan(row["estimate"]):
        return "not defined"
    return f"{row['estimate']:.3f} (95% interval {row['low']:.3f} to {row['high']:.3f})"


def _as_text(table: pd.DataFrame, form: str) -> pd.DataFrame:
    def cell(value: object) -> str:
        if not isinstance(value, float):
            return short_name(value)
        if np.isnan(value):
            return ""
        return form.format(value) if 1e-2 <= abs(value) < 1e4 or not value else f"{value:.3g}"

    return table.map(cell)
