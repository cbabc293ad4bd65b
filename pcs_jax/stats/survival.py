"""Survival curves and concordance, for outcomes as `cox` describes them."""

from typing import NamedTuple

import numpy as np


class Steps(NamedTuple):
    """A function of time that changes only at some."""

    times: np.ndarray  # rising
    values: np.ndarray  # before the first, and then from each on

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.times, times, "right")]


def _hazards(outcome: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times of events, and the events at each over the weight at risk."""
    times, place = np.unique(outcome[:, 1], return_inverse=True)
    events, at_risk = np.bincount(place, outcome[:, 0]), np.bincount(place, weights)[::-1].cumsum()
    return times[events > 0], events[events > 0] / at_risk[::-1][events > 0]


def kaplan_meier(outcome: np.ndarray) -> Steps:
    times, hazards = _hazards(outcome, np.ones(len(outcome)))
    return Steps(times, np.cumprod([1, *(1 - hazards)]))


def baseline_hazard(outcome: np.ndarray, risk: np.ndarray) -> Steps:
    """Breslow's cumulative hazard for a `risk`, the log of a relative hazard, of 0."""
    times, hazards = _hazards(outcome, np.exp(risk))
    return Steps(times, np.cumsum([0, *hazards]))


def discordance(outcome: np.ndarray, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each sample, the pairs that it is in and whose order is known; and how many of those
    `risk` has wrong, where a tie is half."""
    events, times = outcome[:, 0] > 0, outcome[:, 1]
    later, level = times[events, None] < times, times[events, None] == times
    is_known = later | (level & ~events)
    wrong = is_known * ((risk[events, None] < risk) + (risk[events, None] == risk) / np.float32(2))
    counts = np.array([is_known.sum(0), wrong.sum(0, float)])
    counts[:, events] += [is_known.sum(1), wrong.sum(1, float)]
    return counts[0], counts[1]
