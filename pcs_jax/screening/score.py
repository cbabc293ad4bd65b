"""The second pass: exact scores with any permutations, or approximate ones through FAISS."""

import itertools

import numpy as np

from pcs_jax import forks
from pcs_jax.engine import hosts
from pcs_jax.kernels.passes import RowScores
from pcs_jax.screening.design import span
from pcs_jax.screening.options import Options
from pcs_jax.screening.solve import Solution

_RESPONSES_IN_A_PASS = 1024  # permuted ones included, which is what bounds their memory
_RECALL_SAMPLE = 500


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


def approximate_scores(solution: Solution, options: Options) -> tuple[RowScores, float, str]:
    """Scores that are exact or too low, the share of a sample that are exact, and the index."""
    from pcs_jax.engine.neighbours import ResponseIndex  # FAISS is slow to import

    forks.check_can_run("FAISS")
    scores = solution.score(solution.design.v[None, :, :1], 1)
    engine, v = solution.engine, solution.design.v.astype(solution.engine.dtype)
    index = ResponseIndex(v, options.delta, options.faiss_index, options.seed)
    rho = np.empty(engine.source.shape[1], engine.dtype)
    with hosts.together():
        for columns, part in engine.each_direction(
            solution.solver.matrix, index.scores, 4096, "Searching"
        ):
            rho[columns] = np.minimum(part, 1)
    rho = hosts.concatenate(rho)
    usable, rng = np.flatnonzero(scores.norm), np.random.default_rng(options.seed)
    sample = np.sort(rng.choice(usable, min(_RECALL_SAMPLE, len(usable)), replace=False))
    recall = float(np.mean(rho[sample] > exact_scores(solution, options, sample).rho - 1e-5))
    return scores._replace(rho=rho, peaks=np.empty(0)), recall, index.description
