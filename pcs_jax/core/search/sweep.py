"""The second pass through a FAISS index, tuned to find the links that decide the answer.

AllScores come from exact products with the responses that the index finds, so they are never too
high. A variable with a link near the deciding level is then scored against every response.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.engine.scores import AllScores
from pcs_jax.core.fitted import Fitted, Test
from pcs_jax.core.problem import Options
from pcs_jax.core.search.costs import IndexPlan, Size, cheapest_plan, simulate_links
from pcs_jax.core.search.recipe import Recipe
from pcs_jax.core.stats import rates
from pcs_jax.core.stats.basis import unit
from pcs_jax.core.stats.law import NullLaw
from pcs_jax.errors import import_for
from pcs_jax.threads import check_can_run

if TYPE_CHECKING:
    from pcs_jax.core.search.index import ResponseIndex

_FLOOR_RESPONSES = 32  # every variable meets these exactly, which bounds its score from below
_MOST_EFFORT = 1 << 16  # that blocks are sized for, so that FAISS still gets many queries at once


@dataclass(frozen=True, eq=False)
class Search:
    """The result of an approximate search, with what is needed to estimate its recall."""

    scores: AllScores
    exact: np.ndarray  # the columns whose scores are known to be exact
    recall: float
    index: "ResponseIndex"
    goal: Goal

    def hit_rate(self, level: float) -> float:
        """The fraction of links of exactly this strength that the index finds."""
        return replace(self.goal, level=level).hit_rate(self.index)


def index_search(fit: Fitted, level: float | None = None) -> Search | None:
    """Score through an index that finds links of strength `level`, by default the deciding one.

    It gives None if the exact search should run instead, because that is quicker or is needed.
    """
    if not fit.hypotheses.is_one_complete_set:
        return None
    [test], engine, options = fit.each_test(), fit.engine, fit.options
    v, delta = test.responses.residuals, options.delta
    size = Size(test.whitener.basis.m, engine.p, v.shape[1])
    if options.faiss_index is None and not could_win(size, engine.hardware.platform):
        return None
    test = test._replace(whitener=test.whitener.in_axes())  # an index needs coordinates
    floor = test.score(engine, v[None, :, : max(delta, _FLOOR_RESPONSES)], delta)
    if not floor.counts.usable:
        return None
    pilot = Pilot.draw(engine, test, np.flatnonzero(floor.norm), options)
    responses = np.ascontiguousarray((test.whitener.basis.axes @ v).T, engine.dtype)
    if options.faiss_index is None:
        if level is None:
            level = deciding_level(fit.law(engine.p), options, pilot.rho)
        goal = Goal.of(level, size, pilot, options.seed)
        built = tune(engine, test, size, responses, pilot, goal)
        if not engine.everywhere(built is not None) or built is None:
            return None
    else:
        goal = Goal(level=1, bar=1, seed=options.seed)
        recipe = Recipe.parse(options.faiss_index)
        built = Built(indexes().from_recipe(responses, recipe, delta, options.seed), effort=size.q)

    strongest, rho = _sweep(engine, test, built, delta)
    rho = np.maximum(rho, floor.rho)
    exact = np.flatnonzero(strongest >= goal.bar)
    if len(exact):
        rho[exact] = test.score(engine.subset(exact), v[None], delta).rho
    recall = float(np.mean(rho[pilot.columns] > pilot.rho - _SAME_SCORE))
    scores = AllScores(np.minimum(rho, 1), floor.norm, np.empty(0), floor.counts)
    return Search(scores, exact, recall, built.index, goal)


def _sweep(engine: Engine, test: Test, built: Built, delta: int) -> tuple[np.ndarray, ...]:
    """For every variable, the strongest and the `delta`-th strongest link that is found."""

    def search(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        strengths = built.index.strengths(unit(products, 0).T).astype(engine.dtype, copy=False)
        has_enough = delta <= built.index.candidates
        rho = strengths[:, -delta].copy() if has_enough else np.zeros_like(strengths[:, -1])
        return strengths[:, -1].copy(), rho

    none, effort = np.empty(0, engine.dtype), min(built.effort, _MOST_EFFORT)
    return engine.map_products(test.whitener.matrix, search, (none, none), effort, "Searching")


_SAME_SCORE = 1e-5  # scores that differ by less are the same
_PILOT = 500  # variables that are scored exactly, to plan by and to measure `recall`
_MOST_FOR_PLANNING = 0.03  # a fraction of the exact search's cost, since planning may be in vain
_PLANNING_COST = 0.6e9  # nanoseconds, as in `costs`
_WORTHWHILE = 0.7  # an index must promise this fraction of the exact search's cost, or less
_PLANNING_LINKS, _CHECKING_LINKS = 600, 2000
_WANTED_RATE = 0.96  # on the links that tune the index, so that fresh ones give 95%
_LEAST_GAIN = 0.003  # in that rate, for more probes to be worth another try
_MORE_PROBES, _MORE_CANDIDATES = 1.25, 3  # factors, for the next try
_RESCORED = 0.005  # the fraction of null variables that may be scored in full
# Each use has its own random links, so that the rate that is stated is not the one tuned for.
_PLANNING, _STATING, _TUNING = range(3)


class Pilot(NamedTuple):
    """A sample of the variables, scored exactly."""

    columns: np.ndarray
    rho: np.ndarray
    strongest: np.ndarray  # each one's largest |h|

    @classmethod
    def draw(cls, engine: Engine, test: Test, usable: np.ndarray, options: Options) -> "Pilot":
        rng = np.random.default_rng(options.seed)
        columns = np.sort(rng.choice(usable, min(_PILOT, len(usable)), replace=False))
        few, v = engine.subset(columns), test.responses.residuals[None]
        rho = np.minimum(test.score(few, v, options.delta).rho, 1)
        strongest = rho if options.delta == 1 else test.score(few, v, 1).rho
        return cls(columns, rho, strongest)


@dataclass(frozen=True)
class Goal:
    level: float  # the strength of the links that are to be found
    bar: float  # a link that is found at this strength gets its variable an exact score
    seed: int

    @classmethod
    def of(cls, level: float, size: Size, pilot: Pilot, seed: int) -> "Goal":
        level = min(level, 1)
        by_chance = NullLaw(size.m, size.p, size.q).quantile(_RESCORED)
        affordable = max(by_chance, np.quantile(pilot.strongest, 1 - 2 * _RESCORED))
        return cls(level, min(level - _SAME_SCORE, affordable), seed)

    def hit_rate(self, index: "ResponseIndex", use: int = _STATING) -> float:
        rng = np.random.default_rng([self.seed, use])
        links = simulate_links(index.responses, min(self.level, 1), _CHECKING_LINKS, rng)
        strongest = index.strengths(links.directions, all_cores=True)[:, -1]
        return float(np.mean(strongest >= min(self.level - _SAME_SCORE, self.bar)))


@dataclass(frozen=True, eq=False)
class Built:
    index: "ResponseIndex"
    effort: int  # a query costs as much as meeting so many responses


def deciding_level(law: NullLaw, options: Options, pilot: np.ndarray) -> float:
    """Estimate from a sample's scores the score that a variable will need to be selected."""
    if options.top_k is not None:
        return _kth_score(law, options.top_k, pilot)
    if options.error_rate == "fwer":
        return law.threshold(options.alpha)
    found = rates.benjamini_hochberg(np.exp(law.log_tail(pilot))) <= options.alpha
    return law.quantile(options.alpha * max(found.mean(), 1 / law.p))


def _kth_score(law: NullLaw, k: int, pilot: np.ndarray) -> float:
    """Estimate the k-th largest score of all the variables, from a sample of them.

    It is the null law's k-th score, shifted as the sample's median is from the law's. If the sample
    shows that k variables reach a higher score, it is that score.
    """
    shift = law.log_p0(np.median(pilot)) - law.log_p0(law.quantile(0.5))
    log_p0 = law.log_p0(law.quantile(min(k / law.p, 1))) + shift
    extrapolated = NullLaw(law.m, 1).quantile(np.exp(log_p0))
    rank = min(math.ceil(k / law.p * len(pilot)) + 2, len(pilot))  # 2 more, to allow for chance
    return float(max(extrapolated, np.sort(pilot)[-rank]))


def could_win(size: Size, platform: str) -> bool:
    """Whether an index could beat the exact search, judged from the sizes alone.

    FAISS never outruns a GPU.
    """
    planning = _PLANNING_COST + 2 * size.exact_cost * _PILOT / size.p
    return (
        platform == "cpu"
        and planning < _MOST_FOR_PLANNING * size.exact_cost
        and size.least_index_cost < _WORTHWHILE * size.exact_cost
    )


def tune(
    engine: Engine, test: Test, size: Size, responses: np.ndarray, pilot: Pilot, goal: Goal
) -> Built | None:
    """Find an index that reaches the wanted recall, or None if none is faster than exact search."""
    rng = np.random.default_rng([goal.seed, _PLANNING])
    links = simulate_links(responses, goal.level, _PLANNING_LINKS, rng)
    directions = unit(engine.subset(pilot.columns).products(test.whitener.matrix), 0).T
    plan = cheapest_plan(size, responses, links, directions.astype(np.float32), goal.seed)
    rescoring = np.mean(pilot.strongest >= goal.bar) * size.exact_cost

    def pays(plan: IndexPlan, fraction: float) -> bool:
        return plan.cost(size) + rescoring < fraction * size.exact_cost

    if plan is None or not pays(plan, _WORTHWHILE):
        return None
    index = indexes().from_plan(responses, plan, goal.seed)
    earlier = 0.0
    while (rate := goal.hit_rate(index, _TUNING)) < _WANTED_RATE:
        if rate > earlier + _LEAST_GAIN:
            plan = replace(plan, probes=math.ceil(_MORE_PROBES * plan.probes))
        else:  # the lists hold the links, but correlated responses outrank them in the codes
            plan = replace(plan, candidates=_MORE_CANDIDATES * plan.candidates)
        if not pays(plan, fraction=1) or plan.probes > plan.lists:
            return None
        index, earlier = index.searched_as(plan), rate
    return Built(index, plan.as_responses(size.m))


def indexes() -> ModuleType:
    """Import the module that builds indexes. It waits until now, since FAISS loads slowly."""
    check_can_run("FAISS")
    import_for("Searching with an index", "faiss")
    from pcs_jax.core.search import index

    return index
