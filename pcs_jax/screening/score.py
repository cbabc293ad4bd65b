"""The second pass: exact scores, with any permutations."""

import itertools

import numpy as np

from pcs_jax.kernels.passes import RowScores
from pcs_jax.screening.design import span
from pcs_jax.screening.options import Options
from pcs_jax.screening.solve import Solution

_RESPONSES_IN_A_PASS = 1024  # permuted ones included, which is what bounds their memory


def exact_scores(
    solution: Solution, options: Options, columns: np.ndarray | None = None
) -> RowScores:
    """Scores for the responses, and in `peaks` the largest score under each permutation.

    `columns`, in rising order, limits them to a few variables.
    """
    design, joint = solution.design, options.statistic == "joint"
    sets = itertools.chain([design.v], design.permuted(options.seed, options.permutations))
    m, q = span(design.v).shape if joint else design.v.shape
    total = 1 + options.permutations
    batches = -(-total // max(1, _RESPONSES_IN_A_PASS // q))
    peaks = []
    for batch in range(batches):
        stacked = np.zeros((-(-total // batches), m, q))
        for slot, v in zip(stacked, sets, strict=False):
            responses = span(v)[:, :q] if joint else v
            slot[:, : responses.shape[1]] = responses
        scores = solution.score(stacked, None if joint else options.delta, columns)
        peaks.append(scores.peaks)
        if not batch:
            first = scores
    if first.peaks[0] > 1:  # by rounding
        np.minimum(first.rho, 1, out=first.rho)
    return first._replace(peaks=np.concatenate(peaks)[1:total])
