"""The second pass: exact scores with any permutations, or approximate ones through FAISS."""

import itertools
from dataclasses import replace

import numpy as np

from pcs_jax.engine import hosts
from pcs_jax.kernels.passes import RowScores
from pcs_jax.screening.design import span
from pcs_jax.screening.options import Options
from pcs_jax.screening.solve import Solution

_RESPONSES_IN_A_PASS = 1024  # permuted ones included, which is what bounds their memory
_RECALL_SAMPLE = 500


def exact_scores(solution: Solution, options: Options) -> RowScores:
    """Scores for the responses, and in `peaks` the largest score under each permutation."""
    design, joint = solution.design, options.statistic == "joint"
    rng = np.random.default_rng(options.seed)
    sets = itertools.chain([design.v], design.permuted(rng, options.permutations))
    total, q = 1 + options.permutations, span(design.v).shape[1] if joint else design.v.shape[1]
    batches = -(-total // max(1, _RESPONSES_IN_A_PASS // q))
    size, peaks = -(-total // batches), []
    for batch in range(batches):
        targets = np.zeros((size, q, solution.solver.shape[1]))
        for target, v in zip(targets, sets, strict=False):
            rows = span(v).T[:q] if joint else v.T
            target[: len(rows)] = rows @ solution.solver
        scores = solution.engine.score(solution.solver, targets, None if joint else options.delta)
        peaks.append(scores.peaks)
        if not batch:
            rho, norm = np.minimum(scores.rho, 1, out=scores.rho), scores.norm
    return RowScores(rho, norm, np.concatenate(peaks)[1:total])


def rescore(solution: Solution, options: Options, columns: np.ndarray) -> np.ndarray:
    """Exact scores for a few columns, given in rising order."""
    return exact_scores(replace(solution, engine=solution.engine.subset(columns)), options).rho


def approximate_scores(solution: Solution, options: Options) -> tuple[RowScores, float, str]:
    """Scores that are exact or too low, the share of a sample that are exact, and the index."""
    from pcs_jax.engine.neighbours import ResponseIndex  # FAISS is slow to import

    engine, v = solution.engine, solution.design.v.astype(solution.engine.dtype)
    index = ResponseIndex(v, options.delta, options.faiss_index, options.seed)
    rho = np.empty(engine.source.shape[1], engine.dtype)
    with hosts.together():
        for columns, part in engine.each_direction(
            solution.solver, index.scores, 4096, "Searching"
        ):
            rho[columns] = np.minimum(part, 1)
    rho = hosts.concatenate(rho)
    norm = engine.score(solution.solver, (v[:, :1].T @ solution.solver)[None], 1).norm
    usable, rng = np.flatnonzero(norm), np.random.default_rng(options.seed)
    sample = np.sort(rng.choice(usable, min(_RECALL_SAMPLE, len(usable)), replace=False))
    recall = float(np.mean(rho[sample] > rescore(solution, options, sample) - 1e-5))
    return RowScores(rho, norm, np.empty(0)), recall, index.description
