"""Stepwise selection by the screen's own test, at shrinkage 1.

1. Screen with the picks so far as covariates, and add the best variable while it is significant,
   and not only because of its shape and the response's.
2. Test each pick given the others, and drop the weakest while it is not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.inference.diagnostics.diagnose import diagnose
from pcs_jax.inference.diagnostics.discoveries import Doubts, Findings, find_doubts
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.inference.pairs import Pairs, strongest_pairs
from pcs_jax.inference.second_pass import any_scores, exact_scores
from pcs_jax.notes import Notes, count, examples
from pcs_jax.selection.ranking.order import top
from pcs_jax.selection.result import LEADERS, ScreenResult, make_result
from pcs_jax.selection.stepwise.correlates import close_correlates
from pcs_jax.stats.basis import NEGLIGIBLE
from pcs_jax.stats.law import NullLaw, equivalent
from pcs_jax.stats.rates import PValues, Significance

_RIVALS = 200  # the best variables of a step, among which its pick's correlates are sought


class Pick(NamedTuple):
    column: int
    values: np.ndarray  # (n,)
    rivals: np.ndarray
    doubts: Doubts
    law: NullLaw  # of its step,
    peaks: np.ndarray  # and that step's largest score under each permutation


class Signal(NamedTuple):
    """A pick, given the others."""

    rho: float
    pvalue: PValues
    threshold: float
    pair: Pairs
    h: np.ndarray  # (1, q)


@dataclass(frozen=True, eq=False)
class GivenSignals(Significance):
    """Every other variable is tested given all of the signals."""

    signals: dict[int, Signal]

    @property
    def significant(self) -> np.ndarray:
        return np.array(sorted(self.signals), int)

    @property
    def threshold(self) -> float:
        least = min((signal.threshold for signal in self.signals.values()), default=None)
        return super().threshold if least is None else least

    def pvalues(self, columns: np.ndarray | slice) -> PValues:
        found = super().pvalues(columns)
        listed = np.arange(len(self.rho))[columns] if isinstance(columns, slice) else columns
        for column, signal in self.signals.items():
            found.plain[listed == column], found.log10[listed == column] = signal.pvalue
        return found


def find_signals(fit: Fitted, notes: Notes) -> ScreenResult:
    scores = exact_scores(fit)
    weight = (scores.norm > 0).astype(scores.norm.dtype)
    first = _test(fit, scores.rho, weight, scores.counts.usable, scores.peaks)
    picks, last, test = _forward(fit, first, notes)
    kept, signals = _backward(fit, picks)
    if len(kept) < len(picks):
        last, test = _screen_given(fit, kept, weight, notes)

    found = Findings(first.rho, np.empty(0, int), first.threshold, first.law, scores=scores)
    inflation = diagnose(fit, scores, found, notes, of_steps=[pick.doubts for pick in kept])
    selected, correlates = np.array([pick.column for pick in kept], int), []
    others = top(max(LEADERS - len(kept), 1), test.weight, test.rho)
    pairs, h = [signal.pair for signal in signals], [signal.h for signal in signals]
    if len(others):
        described = strongest_pairs(last, np.sort(others), others)
        pairs, h = [*pairs, described[0]], [*h, described[1]]
    if kept:
        rivals = np.unique(np.concatenate([pick.rivals for pick in kept]))
        correlates = close_correlates(fit, selected, _values(kept), rivals)
    best = Pairs.join(pairs)
    rho = test.rho.copy()
    rho[selected] = [signal.rho for signal in signals]
    by_column = dict(zip(selected.tolist(), signals, strict=True))
    return make_result(
        last,
        notes,
        GivenSignals(rho, weight, test.law, test.peaks, test.alpha, test.error_rate, by_column),
        selected=selected,
        inflation=inflation,
        _leaders=np.r_[selected, others][:LEADERS],
        _leaders_h=np.vstack(h)[:LEADERS],
        _best=best.take(np.argsort(best.columns)),
        _correlates=tuple(correlates),
    )


def given_signals(fit: Fitted, signals: np.ndarray) -> Fitted:
    """The state in which every other variable was tested."""
    return (len(signals) and _given(fit, fit.engine.subset(np.sort(signals)).values())) or fit


def _forward(
    fit: Fitted, test: Significance, notes: Notes
) -> tuple[list[Pick], Fitted, Significance]:
    """The picks, and the state and the test that are given them all."""
    picks: list[Pick] = []
    given, freedom = fit, min(responses.basis.m for responses in fit.hypotheses.sets) - fit.rank + 1
    while len(test.significant):
        if picks and 2 * (len(picks) + 1) >= freedom:
            notes.facts.append(
                f"Stopped at {count(len(picks), 'signal')}, since another would use up half of "
                f"the {freedom:,} degrees of freedom. There may be more."
            )
            break
        rivals = top(_RIVALS, test.weight, test.rho)
        best = rivals[:1]
        doubts = find_doubts(given, Findings(test.rho, best, test.threshold, test.law))
        if doubts.lost:
            name, [why, *_] = examples(fit.study.x.column_names.take(best)), doubts.warnings(fit)
            notes.warnings.append(f"Stopped without adding {name} as a signal. {why}")
            break
        values = fit.engine.subset(best).values()[:, 0]
        picks.append(Pick(int(best[0]), values, rivals, doubts, test.law, test.peaks))
        given, test = _screen_given(fit, picks, test.weight, notes)
    return picks, given, test


def _backward(fit: Fitted, picks: list[Pick]) -> tuple[list[Pick], list[Signal]]:
    """Among k picks, each must pass the test of step k, which had as many covariates."""
    kept = list(picks)
    while kept:
        step, signals = picks[len(kept) - 1], []
        for j, pick in enumerate(kept):
            if (given := _given(fit, np.delete(_values(kept), j, axis=1))) is None:
                weakest = j
                break
            signals.append(_signal(given, pick, step))
        else:
            weakest = max(range(j + 1), key=lambda i: (signals[i].pvalue.log10, -signals[i].rho))
            if signals[weakest].pvalue.plain <= fit.settings.alpha:
                return kept, signals
        del kept[weakest]
    return [], []


def _signal(given: Fitted, pick: Pick, step: Pick) -> Signal:
    settings, column = given.settings, np.array([pick.column])
    pair, h = strongest_pairs(given, column, column)
    if settings.is_joint:  # the length of its direction within the responses' span
        within = np.linalg.lstsq(given.hypotheses.sets[0].residuals.T, h[0], rcond=NEGLIGIBLE)[0]
        rho = np.linalg.norm(within, axis=0, keepdims=True).clip(max=1)
    else:
        rho = np.sort(np.abs(h))[:, -settings.delta].clip(max=1)
    peaks = equivalent(step.peaks, step.law.m, given.hypotheses.m)
    test = _test(given, rho, np.ones(1), step.law.p, peaks)
    return Signal(rho.item(), test.pvalues(slice(None)), test.threshold, pair, h)


def _screen_given(
    fit: Fitted, picks: list[Pick], weight: np.ndarray, notes: Notes
) -> tuple[Fitted, Significance]:
    if (given := _given(fit, _values(picks)) if picks else fit) is None:
        notes.facts.append(
            f"Stopped at {count(len(picks), 'signal')}, which leave nothing to test."
        )
        nothing = np.zeros_like(weight)
        return fit, _test(fit, nothing, nothing, len(weight), np.empty(0))
    scores = any_scores(given)
    return given, _test(given, scores.rho, scores.norm, max(scores.counts.usable, 1), scores.peaks)


def _given(fit: Fitted, picks: np.ndarray) -> Fitted | None:
    """It is None if they leave nothing to test, as when they put survival times in their order."""
    try:
        return fit.given(picks) if picks.size else fit
    except InputError:
        return None


def _values(picks: list[Pick]) -> np.ndarray:
    return np.column_stack([pick.values for pick in picks])


def _test(
    fit: Fitted, rho: np.ndarray, weight: np.ndarray, usable: int, peaks: np.ndarray
) -> Significance:
    return Significance(rho, weight, fit.law(usable), peaks, fit.settings.alpha, "fwer")
