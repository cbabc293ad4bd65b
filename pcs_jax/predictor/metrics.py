"""How well some predictions did, with intervals that allow for few samples and for groups.

A metric is a function of the samples' weights. Its interval comes from the Bayesian bootstrap, with
a weight for each group. Few samples may hold no failure at all, so the lower limit also gives half
a group to the worst that could happen, and the upper limit to the best. For a proportion, that lies
between Jeffreys's interval and Clopper and Pearson's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pcs_jax.analysis.cox import ordered_pairs

LEVEL = 0.95
_UNSEEN = 0.5  # a fraction of a group
_WORST_LOSS = 4  # times the largest that was seen, where there is no bound
_FEWEST_FOR_TAILS = 20  # samples, for the errors to show whether they are skewed
_SKEWED = 1  # a skewness
_UNSETTLED = 0.15  # a mean square's standard error, as a fraction of it
_FEWEST_DRAWS, _MOST_DRAWS, _WEIGHTS = 500, 4000, 4_000_000
_PAIRS_AT_A_TIME = 1 << 22


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


UNDEFINED = Interval(np.nan, np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class Metric:
    name: str
    of: Callable[[np.ndarray], np.ndarray]  # from (draws, n) weights
    counted: np.ndarray  # (n,): the samples whose number limits its precision
    bounds: tuple[float, float] = (0, 1)
    share: float = 1  # the share of the metric that those samples decide
    finish: Callable[[np.ndarray], np.ndarray] = np.asarray  # must be increasing
    is_of_squares: bool = False  # so that a few samples may decide it
    doubt: str = ""  # why no interval can be trusted, if none can

    def less(self, other: Self, name: str) -> Self:
        """The gain of this metric over the same metric of other predictions."""
        return replace(self, name=name, of=lambda w: self.of(w) - other.of(w), bounds=(-1, 1))


def intervals(metrics: Sequence[Metric], groups: np.ndarray, seed: int) -> list[Interval]:
    """Each metric with its 95% interval. A metric that these samples leave undefined is NaN."""
    rng, n, found = np.random.default_rng(seed), len(groups), []
    draws = np.clip(_WEIGHTS // n, _FEWEST_DRAWS, _MOST_DRAWS)
    weights = np.vstack([np.ones(n), rng.exponential(size=(draws, groups.max() + 1))[:, groups]])
    for metric in metrics:
        with np.errstate(all="ignore"):
            estimate, *drawn = metric.of(weights)
        if not np.isfinite(estimate):
            found.append(UNDEFINED)
            continue
        size = len(np.unique(groups[metric.counted]))
        unseen, tail = metric.share * rng.beta(_UNSEEN, size, draws), (1 - LEVEL) / 2
        if metric.is_of_squares:  # Hesterberg's expanded percentiles, which allow for a small size
            tail = special.ndtr(special.stdtrit(size - 1, tail) * np.sqrt((size + 1) / (size - 1)))
        low, high = ((1 - unseen) * drawn + unseen * bound for bound in metric.bounds)
        low, high = np.quantile(low, tail), np.quantile(high, 1 - tail)
        ends = np.array([estimate, min(low, estimate), max(high, estimate)])
        ends[1:] = np.nan if metric.doubt else ends[1:]
        found.append(Interval(*metric.finish(ends).tolist()))
    return found


def mean_of(name: str, values: np.ndarray, among: np.ndarray | None = None) -> Metric:
    """The mean of values that lie between 0 and 1, as a metric."""
    among = np.ones(len(values), bool) if among is None else among
    return Metric(name, lambda w: w @ (values * among) / (w @ among), among)


def averaged(metrics: Sequence[Metric]) -> Metric:
    """Average a metric over the classes. The smallest class limits the precision."""
    least = min(metrics, key=lambda metric: metric.counted.sum())
    return replace(
        least, of=lambda w: np.mean([each.of(w) for each in metrics], 0), share=1 / len(metrics)
    )


def rmse(observed: np.ndarray, predicted: np.ndarray) -> Metric:
    squares = np.square(observed - predicted)
    return replace(
        mean_of("rmse", squares),
        bounds=(0, _WORST_LOSS * squares.max()),
        finish=np.sqrt,
        is_of_squares=True,
        doubt=_long_tail(observed - predicted),
    )


def _long_tail(errors: np.ndarray) -> str:
    """Why errors that were not seen may decide their mean square, if they may."""
    if (n := len(errors)) < _FEWEST_FOR_TAILS:
        return f"it takes {_FEWEST_FOR_TAILS} samples to see whether the errors have a long tail"
    squares = np.square(errors)
    if squares.std() <= _UNSETTLED * np.sqrt(n) * squares.mean() or not errors.std():
        return ""
    skewness = np.mean(((errors - errors.mean()) / errors.std()) ** 3)
    if abs(skewness) < _SKEWED:
        return ""
    return f"the errors have a long tail (a skewness of {skewness:.1f}), and larger ones may come"


def r2(observed: np.ndarray, predicted: np.ndarray) -> Metric:
    squares, centred = np.square(observed - predicted), observed - observed.mean()

    def of(w: np.ndarray) -> np.ndarray:
        return 1 - w @ squares / (w @ np.square(centred) - np.square(w @ centred) / w.sum(1))

    worst = 1 - _WORST_LOSS * squares.max() / (centred.var() or np.nan)
    return Metric("r2", of, np.ones(len(observed), bool), (worst, 1), is_of_squares=True)


def auc(is_positive: np.ndarray, score: np.ndarray) -> Metric:
    """The chance that a positive sample outscores a negative one, where a tie is half."""
    order = np.argsort(score)
    starts = np.flatnonzero(np.diff(score[order], prepend=-np.inf))

    def of(w: np.ndarray) -> np.ndarray:
        positive, negative = (
            np.add.reduceat((w * among)[:, order], starts, axis=1)
            for among in (is_positive, ~is_positive)
        )
        below = negative.cumsum(1) - negative / 2
        return (positive * below).sum(1) / positive.sum(1) / negative.sum(1)

    return Metric("auc", of, min(is_positive, ~is_positive, key=np.sum))


def concordance(outcome: np.ndarray, risk: np.ndarray) -> Metric:
    """Harrell's concordance, as a metric."""
    events = np.flatnonzero(outcome[:, 0])

    def of(w: np.ndarray) -> np.ndarray:
        pairs, right = np.zeros((2, len(w)))
        for some in np.array_split(events, 1 + len(events) * len(risk) // _PAIRS_AT_A_TIME):
            is_known, wrong = ordered_pairs(outcome, risk, some)
            pairs += (w[:, some] * (w @ is_known.T)).sum(1)
            right += (w[:, some] * (w @ (is_known - wrong).T)).sum(1)
        return right / pairs

    return Metric("concordance", of, outcome[:, 0] > 0)
