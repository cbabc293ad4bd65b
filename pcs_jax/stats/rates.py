"""Error rates that depend on the other scores, or on permuted responses."""

import numpy as np

# Scores this close are equal but for rounding, and a tie counts against the discovery.
TIE = 1e-5


def permutation_pvalues(rho: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Family-wise p-values from each permutation's largest score."""
    beaten = np.searchsorted(np.sort(peaks), rho - TIE)
    return (1 + len(peaks) - beaten) / (1 + len(peaks))


def permutation_threshold(alpha: float, peaks: np.ndarray) -> float:
    """The score above which `permutation_pvalues` is at most `alpha`; infinite if none is."""
    reachable = np.count_nonzero(np.arange(1, len(peaks) + 1) / (1 + len(peaks)) <= alpha)
    return float(np.sort(peaks)[-reachable]) + TIE if reachable else np.inf


def benjamini_hochberg(tails: np.ndarray) -> np.ndarray:
    """The q-value of each of these single-variable p-values."""
    order = np.argsort(tails)[::-1]
    ranks = np.arange(len(tails), 0, -1)
    qvalues = np.empty_like(tails)
    qvalues[order] = np.minimum.accumulate(tails[order] * len(tails) / ranks)
    return qvalues
