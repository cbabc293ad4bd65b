"""Stepwise selection by the screen's own test, at shrinkage 1.

1. Screen with the picks so far as covariates, and add the best variable while it is significant,
   and not only because of its shape and the response's.
2. Test each pick given the others, and drop the weakest while it is not.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pcs_jax.core.checks.discoveries import Doubts, Findings, find_doubts
from pcs_jax.core.correlates import Correlates, close_correlates
from pcs_jax.core.engine.scores import AllScores, Index
from pcs_jax.core.fitted import Fitted
from pcs_jax.core.pairs import Pairs, strongest_pairs
from pcs_jax.core.ranking.order import Ranking
from pcs_jax.core.records import Counts
from pcs_jax.core.score import score
from pcs_jax.core.select import BEST_RANKED_KEPT, Selection
from pcs_jax.core.stats.basis import NEGLIGIBLE
from pcs_jax.core.stats.law import NullLaw, equivalent
from pcs_jax.core.stats.rates import PValues, Significance
from pcs_jax.errors import InputError

_RIVALS = 200  # the best variables of a step, among which its pick's correlates are sought


class Pick(NamedTuple):
    column: int
    values: np.ndarray  # (n,)
    rivals: np.ndarray
    doubts: Doubts
    law: NullLaw  # the null law at the step that made this pick
    peaks: np.ndarray  # and that step's largest score under each permutation


class Signal(NamedTuple):
    """A variable that stepwise selection picked, with its test given the other picks."""

    rho: float
    pvalue: PValues
    threshold: float
    pair: Pairs
    h: np.ndarray  # (1, q)


@dataclass(frozen=True, eq=False)
class GivenSignals(Significance):
    """The tests of a stepwise search, in which each variable is tested given the signals."""

    signals: dict[int, Signal]
    first: AllScores  # from the step without any signals

    def rho_at(self, columns: Index) -> np.ndarray:
        rho, listed = self.scores.rho_at(columns).copy(), self._listed(columns)
        for column, signal in self.signals.items():
            rho[listed == column] = signal.rho
        return rho

    def weight_at(self, columns: Index) -> np.ndarray:
        norm = self.first.norm_at(columns)
        return (norm > 0).astype(norm.dtype)

    @property
    def significant(self) -> np.ndarray:
        return np.array(sorted(self.signals), int)

    @property
    def threshold(self) -> float:
        least = min((signal.threshold for signal in self.signals.values()), default=None)
        return super().threshold if least is None else least

    def pvalues(self, columns: Index) -> PValues:
        found, listed = super().pvalues(columns), self._listed(columns)
        for column, signal in self.signals.items():
            found.plain[listed == column], found.log10[listed == column] = signal.pvalue
        return found

    def _listed(self, columns: Index) -> np.ndarray:
        return np.arange(self.scores.p)[columns] if isinstance(columns, slice) else columns


class Stop(NamedTuple):
    """Why the search ended, if not because nothing more was significant."""

    reason: Literal["degrees of freedom", "shapes", "nothing left"]
    signals: int  # that had been found
    freedom: int = 0  # the degrees of freedom, if those were the reason
    column: int = -1  # the variable that was not added, if its shape was the reason
    doubts: Doubts | None = None  # about that variable


@dataclass(frozen=True, eq=False, kw_only=True)
class StepwiseSelection(Selection):
    """A selection whose `scores` are those of the first step, and whose `test` is the last's."""

    given: Fitted  # the state with the signals as covariates
    first_test: Significance
    doubts: list[Doubts]  # about each signal, at the step that added it
    correlates: list[Correlates]  # one for each signal
    stops: list[Stop]


def select_stepwise(fit: Fitted) -> StepwiseSelection:
    """Find the variables that each add something to the others."""
    scores = score(fit)
    first = _test(fit, scores, scores.counts.usable)
    stops: list[Stop] = []
    picks, last, test = _forward(fit, first, stops)
    kept, signals = _backward(fit, picks)
    if len(kept) < len(picks):
        last, test = _screen_given(fit, kept, stops)

    selected, correlates = np.array([pick.column for pick in kept], int), []
    others = test.scores.best(max(BEST_RANKED_KEPT - len(kept), 1))
    pairs, h = [signal.pair for signal in signals], [signal.h for signal in signals]
    if len(others):
        described = strongest_pairs(last, np.sort(others), others)
        pairs, h = [*pairs, described[0]], [*h, described[1]]
    if kept:
        rivals = np.unique(np.concatenate([pick.rivals for pick in kept]))
        correlates = close_correlates(fit, selected, _values(kept), rivals)
    best = Pairs.join(pairs)
    by_column = dict(zip(selected.tolist(), signals, strict=True))
    return StepwiseSelection(
        fit=fit,
        scores=scores,
        test=GivenSignals(test.scores, test.law, test.alpha, test.error_rate, by_column, scores),
        selected=selected,
        best_ranked=np.r_[selected, others][:BEST_RANKED_KEPT],
        best_ranked_h=np.vstack(h)[:BEST_RANKED_KEPT],
        pairs=best.take(np.argsort(best.columns)),
        ranking=Ranking("rho"),
        given=last,
        first_test=first,
        doubts=[pick.doubts for pick in kept],
        correlates=correlates,
        stops=stops,
    )


def given_signals(fit: Fitted, signals: np.ndarray) -> Fitted:
    """The fitted state with all the signals as covariates."""
    return (len(signals) and _given(fit, fit.engine.subset(np.sort(signals)).values())) or fit


def _forward(
    fit: Fitted, test: Significance, stops: list[Stop]
) -> tuple[list[Pick], Fitted, Significance]:
    """Pick variables one at a time. Return the picks, and the state and test given them all."""
    picks: list[Pick] = []
    given, freedom = fit, min(responses.basis.m for responses in fit.hypotheses.sets) - fit.rank + 1
    while len(test.significant):
        if picks and 2 * (len(picks) + 1) >= freedom:
            stops.append(Stop("degrees of freedom", len(picks), freedom))
            break
        rivals = test.scores.best(_RIVALS)
        best = rivals[:1]
        doubts = find_doubts(given, Findings(test.scores, best, test.threshold, test.law))
        if doubts.lost:
            stops.append(Stop("shapes", len(picks), column=int(best[0]), doubts=doubts))
            break
        values = fit.engine.subset(best).values()[:, 0]
        picks.append(Pick(int(best[0]), values, rivals, doubts, test.law, test.scores.peaks))
        given, test = _screen_given(fit, picks, stops)
    return picks, given, test


def _backward(fit: Fitted, picks: list[Pick]) -> tuple[list[Pick], list[Signal]]:
    """Drop picks that the others make redundant.

    Among k picks, each must pass the test of step k, which had as many covariates.
    """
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
            if signals[weakest].pvalue.plain <= fit.options.alpha:
                return kept, signals
        del kept[weakest]
    return [], []


def _signal(given: Fitted, pick: Pick, step: Pick) -> Signal:
    options, column = given.options, np.array([pick.column])
    pair, h = strongest_pairs(given, column, column)
    if options.is_joint:  # the length of its direction within the responses' span
        within = np.linalg.lstsq(given.hypotheses.sets[0].residuals.T, h[0], rcond=NEGLIGIBLE)[0]
        rho = np.linalg.norm(within, axis=0, keepdims=True).clip(max=1)
    else:
        rho = np.sort(np.abs(h))[:, -options.delta].clip(max=1)
    peaks = equivalent(step.peaks, step.law.m, given.hypotheses.m)
    test = _test(given, AllScores(rho, np.ones(1), peaks, Counts(1, 0, 0, 0, 0)), step.law.p)
    return Signal(rho.item(), test.pvalues(slice(None)), test.threshold, pair, h)


def _screen_given(fit: Fitted, picks: list[Pick], stops: list[Stop]) -> tuple[Fitted, Significance]:
    if (given := _given(fit, _values(picks)) if picks else fit) is None:
        stops.append(Stop("nothing left", len(picks)))
        zeros = np.zeros(fit.engine.p, fit.engine.dtype)
        return fit, _test(
            fit, AllScores(zeros, zeros, np.empty(0), Counts(0, 0, 0, 0, 0)), len(zeros)
        )
    scores = score(given, may_be_unusable=True)
    return given, _test(given, scores, max(scores.counts.usable, 1))


def _given(fit: Fitted, picks: np.ndarray) -> Fitted | None:
    """The fitted state with the picks as covariates.

    It is None if they leave nothing to test, as when they put survival times in their exact order.
    """
    try:
        return fit.given(picks) if picks.size else fit
    except InputError:
        return None


def _values(picks: list[Pick]) -> np.ndarray:
    return np.column_stack([pick.values for pick in picks])


def _test(fit: Fitted, scores: AllScores, tested: int) -> Significance:
    return Significance(scores, fit.law(tested), fit.options.alpha, "fwer")
