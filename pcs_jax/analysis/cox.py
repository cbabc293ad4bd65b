"""Cox's model of proportional hazards, with Efron's rule for ties, for many fits at once.

An outcome is an (n, 2) array: 1 for an event or 0 for censoring, and then the time.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

UNPENALISED = 1e-6  # keeps a standardised coefficient finite where its column alone is perfect
_MOST_STEPS, _MOST_HALVINGS = 60, 30
_CONVERGED = 1e-10  # the fall in the loss that the next step promises


class CoxFit(NamedTuple):
    coef: np.ndarray  # (fits, d)
    loss: np.ndarray  # (fits,): -log of the partial likelihood, and the penalty
    gradient: np.ndarray  # (fits, d)
    information: np.ndarray  # (fits, d, d)
    residuals: np.ndarray  # (fits, n): the martingale ones


@dataclass(frozen=True, eq=False)
class _RiskSets:
    """The samples by descending time, so that each risk set is a prefix ending with its ties."""

    starts: np.ndarray  # where each run of tied times begins
    tie: np.ndarray  # (n,): each sample's
    is_present: np.ndarray  # (fits, n)
    events: np.ndarray  # (fits, n)

    @classmethod
    def of(cls, outcome: np.ndarray, is_present: np.ndarray) -> Self:
        is_new = np.diff(outcome[:, 1], prepend=np.inf) < 0
        return cls(
            np.flatnonzero(is_new), np.cumsum(is_new) - 1, is_present, outcome[:, 0] * is_present
        )

    def by_tie(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=1)

    def fit_at(self, x: np.ndarray, coef: np.ndarray, penalties: np.ndarray) -> CoxFit:
        events, tie = self.events, self.tie
        # Efron: of a tie's d events, the l-th has lost l / d of them from its risk set.
        counts = self.by_tie(events)
        lost = (counts.cumsum(1)[:, tie] - events.cumsum(1)) / np.maximum(counts, 1)[:, tie]

        def at_risk(values: np.ndarray) -> np.ndarray:
            tied = self.by_tie(values * events[..., None])[:, tie]
            return self.by_tie(values).cumsum(1)[:, tie] - lost[..., None] * tied

        risk = (x @ coef[..., None])[..., 0]
        risk -= risk.max(1, keepdims=True)
        weights = np.exp(risk) * self.is_present
        totals = np.where(events > 0, at_risk(weights[..., None])[..., 0], 1)
        means = at_risk(weights[..., None] * x) * (events / totals)[..., None]
        hazard = self.by_tie(events / totals)[:, ::-1].cumsum(1)[:, ::-1]
        expected = weights * (hazard[:, tie] - events * self.by_tie(events * lost / totals)[:, tie])
        information = (x * expected[..., None]).mT @ x - means.mT @ means
        return CoxFit(
            coef=coef,
            loss=(events * (np.log(totals) - risk)).sum(1) + (penalties * coef**2).sum(-1) / 2,
            gradient=penalties * coef - ((events - expected)[:, None] @ x)[:, 0],
            information=information + penalties[..., None] * np.eye(x.shape[2]),
            residuals=events - expected,
        )


def fit_cox(x: np.ndarray, outcome: np.ndarray, penalties: np.ndarray | None = None) -> CoxFit:
    """Fit a Cox model to each (n, d) matrix of `x`, on the rows that have no NaN.

    The columns should be standardised. The ridge term is half of `penalties`, which is (d,) or
    (fits, d), times the squared coefficients.
    """
    penalties = np.full(x.shape[2], UNPENALISED) if penalties is None else penalties
    order = np.argsort(-outcome[:, 1], kind="stable")
    sets = _RiskSets.of(outcome[order], ~np.isnan(x).any(2)[:, order])
    x = np.where(sets.is_present[..., None], x[:, order], 0)
    with np.errstate(all="ignore"):  # a step may be too long, and is then halved
        fit = sets.fit_at(x, np.zeros((len(x), x.shape[2])), penalties)
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(fit.information, fit.gradient[..., None])[..., 0]
            if (step * fit.gradient).sum(1).max(initial=0) < _CONVERGED:
                break
            fit = _descended(sets, x, fit, step, penalties)
    return fit._replace(residuals=fit.residuals[:, np.argsort(order)])


def partial_loss(outcome: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """-log of the partial likelihood, for each row of log relative hazards."""
    order, ones = np.argsort(-outcome[:, 1], kind="stable"), np.ones((len(risks), 1))
    sets = _RiskSets.of(outcome[order], np.ones(risks.shape, bool))
    with np.errstate(all="ignore"):  # a risk may be too far below the others for its exponential
        loss = sets.fit_at(risks[:, order, None], ones, np.zeros(1)).loss
    return np.where(np.isfinite(loss), loss, np.inf)


def _descended(
    sets: _RiskSets, x: np.ndarray, fit: CoxFit, step: np.ndarray, penalties: np.ndarray
) -> CoxFit:
    for _ in range(_MOST_HALVINGS):
        tried = sets.fit_at(x, fit.coef - step, penalties)
        is_lower = (tried.loss <= fit.loss + _CONVERGED) & np.isfinite(tried.information).all(
            (1, 2)
        )
        if is_lower.all():
            return tried
        step = np.where(is_lower[:, None], step, step / 2)
    return sets.fit_at(x, fit.coef - step * is_lower[:, None], penalties)


class Steps(NamedTuple):
    """A step function of time."""

    times: np.ndarray  # sorted
    values: np.ndarray  # before the first, and then from each on

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.times, times, "right")]


def _hazards(outcome: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The event times, and at each the number of events over the weight of the risk set."""
    times, place = np.unique(outcome[:, 1], return_inverse=True)
    events, at_risk = np.bincount(place, outcome[:, 0]), np.bincount(place, weights)[::-1].cumsum()
    return times[events > 0], events[events > 0] / at_risk[::-1][events > 0]


def kaplan_meier(outcome: np.ndarray) -> Steps:
    times, hazards = _hazards(outcome, np.ones(len(outcome)))
    return Steps(times, np.cumprod([1, *(1 - hazards)]))


class Baseline(NamedTuple):
    """Breslow's cumulative hazard for a sample whose log relative hazard is 0."""

    hazard: Steps
    follow_up: float  # the longest, beyond which it is not known

    @classmethod
    def of(cls, outcome: np.ndarray, risk: np.ndarray) -> Self:
        times, hazards = _hazards(outcome, np.exp(risk))
        return cls(Steps(times, np.cumsum([0, *hazards])), float(outcome[:, 1].max()))

    def survival(self, risk: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The (samples, times) chances of no event, for some log relative hazards."""
        with np.errstate(over="ignore", divide="ignore"):
            return np.exp(-np.exp(risk[:, None] + np.log(self.hazard.at(times))))


def ordered_pairs(
    outcome: np.ndarray, risk: np.ndarray, some: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the comparable pairs for `some` samples that had the event.

    The two results are (some, n). The first says whether the other sample is known to outlast this
    one. The second says whether `risk` orders the pair wrongly, where a tie counts as half.
    """
    events, times = outcome[:, 0] > 0, outcome[:, 1]
    is_known = (times[some, None] < times) | ((times[some, None] == times) & ~events)
    wrong = (risk[some, None] < risk) + (risk[some, None] == risk) / np.float32(2)
    return is_known, is_known * wrong


def discordance(outcome: np.ndarray, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each sample, count the comparable pairs that it is in, and the discordant ones."""
    events = outcome[:, 0] > 0
    is_known, wrong = ordered_pairs(outcome, risk, events)
    counts = np.array([is_known.sum(0), wrong.sum(0, float)])
    counts[:, events] += [is_known.sum(1), wrong.sum(1, float)]
    return counts[0], counts[1]


def log_rank(outcome: np.ndarray, groups: np.ndarray) -> float:
    """The log-rank p-value between groups that are numbered from 0, or NaN if there is no test."""
    from scipy import special

    times, place = np.unique(outcome[:, 1], return_inverse=True)
    events, leaving = np.zeros((2, len(times), groups.max() + 1))
    np.add.at(events, (place, groups), outcome[:, 0])
    np.add.at(leaving, (place, groups), 1)
    at_risk = leaving[::-1].cumsum(0)[::-1]
    total, died = at_risk.sum(1), events.sum(1)
    shares, spread = at_risk / total[:, None], died * (total - died) / np.maximum(total - 1, 1)
    excess = events.sum(0) - died @ shares
    covariance = np.diag(spread @ shares) - shares.T @ (spread[:, None] * shares)
    if not (freedom := np.linalg.matrix_rank(covariance, tol=1e-9)):
        return np.nan
    return float(special.chdtrc(freedom, excess @ np.linalg.pinv(covariance, 1e-9) @ excess))
