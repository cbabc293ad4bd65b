"""The second pass through a FAISS index, tuned to find the links that decide the answer.

Scores come from exact products with the responses that the index finds, so they are never too
high. A variable with a link near the deciding level is then scored against every response.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pcs_jax.algebra.records import RowScores
from pcs_jax.data.notes import Notes
from pcs_jax.engine import hosts
from pcs_jax.screening.design.basis import unit
from pcs_jax.screening.first_pass import FirstPass
from pcs_jax.screening.inverse import Inverse
from pcs_jax.screening.options import Options
from pcs_jax.screening.search.costs import Size
from pcs_jax.screening.search.recipe import Recipe
from pcs_jax.screening.search.tuning import ROUNDING, Built, Goal, Pilot, could_win, indexes, tune
from pcs_jax.screening.second_pass import SecondPass

if TYPE_CHECKING:
    from pcs_jax.screening.search.index import ResponseIndex

_FLOOR_RESPONSES = 32  # every variable meets these exactly, which bounds its score from below
_MOST_EFFORT = 1 << 16  # that blocks are sized for, so that FAISS still gets many queries at once

Level = Callable[[np.ndarray], float]  # from the pilot's exact scores


@dataclass(frozen=True, eq=False)
class Search:
    """What a search found, and the means to say how well."""

    scores: RowScores
    exact: np.ndarray  # the columns whose scores are known to be exact
    recall: float
    index: "ResponseIndex"
    goal: Goal

    def hit_rate(self, level: float) -> float:
        """The fraction that is found of links of exactly this strength."""
        return replace(self.goal, level=level).hit_rate(self.index)


def index_search(first: FirstPass, level_of: Level, notes: Notes) -> Search | None:
    """None if the exact search should run: because it was asked for, is quicker, or is needed."""
    options = first.options
    if options.search != "faiss":
        return None
    responses, *others = first.hypotheses.sets
    if not others and responses.is_missing is None:
        basis, inverse = responses.basis, first.inverse(responses.basis)
        if inverse.solver is None:  # an index needs coordinates
            inverse = Inverse.of_gram(basis, None, shrinkage=1)
        return _search(SecondPass(first.engine, inverse), responses.residuals, options, level_of)
    if options.faiss_index is not None:
        notes.warnings.append(
            "faiss_index was not used: responses with their own missing values or variance "
            "components cannot share an index."
        )
    return None


def _search(second: SecondPass, v: np.ndarray, options: Options, level_of: Level) -> Search | None:
    """None if the exact search would be quicker, unless the options name an index."""
    m, q = second.inverse.basis.m, v.shape[1]
    engine, delta = second.engine, options.delta
    size = Size(m, int(hosts.total(np.array(engine.source.shape[1]))), q)
    if options.faiss_index is None and not could_win(size, engine.hardware.platform):
        return None
    floor = second.score(v[None, :, : max(delta, _FLOOR_RESPONSES)], delta)
    if not floor.counts.usable:
        return None
    pilot = Pilot.draw(second, v, np.flatnonzero(floor.norm), options)
    responses = np.ascontiguousarray((second.inverse.basis.axes @ v).T, engine.dtype)
    if options.faiss_index is None:
        goal = Goal.of(level_of(pilot.rho), size, pilot, options.seed)
        built = tune(second, size, responses, pilot, goal)
        every_host_has_one = hosts.stack(built is not None).all()
        if built is None or not every_host_has_one:
            return None
    else:
        goal = Goal(level=1, bar=1, seed=options.seed)
        recipe = Recipe.parse(options.faiss_index)
        built = Built(indexes().from_recipe(responses, recipe, delta, options.seed), effort=q)

    strongest, rho = _sweep(second, built, delta)
    rho = np.maximum(rho, floor.rho)
    exact = np.flatnonzero(strongest >= goal.bar)
    if len(exact):
        rho[exact] = second.score(v[None], delta, exact).rho
    recall = float(np.mean(rho[pilot.columns] > pilot.rho - ROUNDING))
    scores = floor._replace(rho=np.minimum(rho, 1), peaks=np.empty(0))
    return Search(scores, exact, recall, built.index, goal)


def _sweep(second: SecondPass, built: Built, delta: int) -> tuple[np.ndarray, np.ndarray]:
    """For every variable, the strongest and the `delta`-th strongest link that is found."""
    engine, index, effort = second.engine, built.index, min(built.effort, _MOST_EFFORT)
    strongest, rho = np.zeros((2, engine.source.shape[1]), engine.dtype)
    with hosts.together():
        blocks = engine.each_product(
            second.inverse.matrix, lambda w: index.strengths(unit(w, 0).T), effort, "Searching"
        )
        for columns, strengths in blocks:
            strongest[columns] = strengths[:, -1]
            if delta <= index.candidates:
                rho[columns] = strengths[:, -delta]
    return hosts.concatenate(strongest), hosts.concatenate(rho)
