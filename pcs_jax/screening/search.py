"""The second pass through a FAISS index, tuned to find the links that decide the answer.

Scores come from exact products with the responses that the index finds, so they are never too
high. A variable with a link near the deciding level is then scored against every response.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pcs_jax import forks
from pcs_jax.data.notes import Notes
from pcs_jax.engine import hosts
from pcs_jax.engine.search.layout import Layout, Size, cheapest_layout
from pcs_jax.engine.search.links import simulate_links
from pcs_jax.kernels.passes import RowScores
from pcs_jax.screening.options import Options
from pcs_jax.screening.solve import Scorer, Solution
from pcs_jax.stats import rates
from pcs_jax.stats.law import NullLaw

if TYPE_CHECKING:
    from pcs_jax.engine.search.index import ResponseIndex

_PILOT = 500  # variables that are scored exactly, to plan by and to measure `recall`
_MOST_FOR_PLANNING = 0.03  # of the exact search's cost, since planning may be in vain
_PLANNING_COST = 0.6e9  # nanoseconds, as in layout.py
_WORTHWHILE = 0.7  # an index must promise this share of the exact search's cost, or less
_PLANNING_LINKS, _CHECKING_LINKS = 600, 2000
_WANTED_RATE = 0.96  # on the links that tune the index, so that fresh ones give 95%
_LEAST_GAIN = 0.003  # in that rate, for more probes to be worth another try
_RESCORED = 0.005  # the share of null variables that may be scored in full
_FLOOR_RESPONSES = 32  # every variable meets these exactly, which bounds its score from below
_ROUNDING = 1e-5

Level = Callable[[np.ndarray], float]  # from the pilot's exact scores


class Pilot(NamedTuple):
    columns: np.ndarray
    rho: np.ndarray
    strongest: np.ndarray  # each one's largest |h|


@dataclass(frozen=True, eq=False)
class Search:
    """What a search found, and the means to say how well."""

    scores: RowScores
    exact: np.ndarray  # the columns whose scores are known to be exact
    recall: float
    index: "ResponseIndex"
    bar: float  # a link that is found at this strength gets its variable an exact score
    seed: int

    def hit_rate(self, level: float) -> float:
        """The share that is found of links of exactly this strength."""
        return _hit_rate(self.index, level, self.bar, np.random.default_rng([self.seed, 1]))


def index_search(
    solution: Solution, options: Options, level_of: Level, notes: Notes
) -> Search | None:
    """None if the exact search should run: because it was asked for, is quicker, or is needed."""
    if options.search != "faiss":
        return None
    responses, *others = solution.tests.sets
    if not others and responses.gaps is None:
        return _search(solution.scorer(responses.basis), responses.v, options, level_of)
    if options.faiss_index is not None:
        notes.doubts.append(
            "faiss_index was not used: responses with their own gaps or variance shares cannot "
            "share an index."
        )
    return None


def _search(scorer: Scorer, v: np.ndarray, options: Options, level_of: Level) -> Search | None:
    """None if the exact search would be quicker, unless the options name an index."""
    (m, q), engine = v.shape, scorer.engine
    delta, description, seed = options.delta, options.faiss_index, options.seed
    size = Size(m, int(hosts.total(np.array(engine.source.shape[1]))), q)
    if description is None and not _could_win(size, engine.hardware.platform):
        return None
    floor = scorer.score(v[None, :, : max(delta, _FLOOR_RESPONSES)], delta)
    if not floor.tally.usable:
        return None
    rng = np.random.default_rng(seed)
    pilot = _pilot(scorer, v, np.flatnonzero(floor.norm), delta, rng)
    responses = np.ascontiguousarray(v.T, engine.dtype)
    if description is None:
        level = min(level_of(pilot.rho), 1)
        chance = float(NullLaw(m, size.p, q).quantile(_RESCORED))
        bar = min(level - _ROUNDING, max(chance, np.quantile(pilot.strongest, 1 - 2 * _RESCORED)))
        tuned = _tuned(scorer, size, responses, pilot, level, bar, seed)
        if not hosts.stack(tuned is not None).all() or tuned is None:
            return None
        index, effort = tuned
    else:
        index, effort, bar = _faiss().from_description(responses, description, delta, seed), q, 1

    strongest, rho = _sweep(scorer, index, delta, min(effort, 1 << 16))
    rho = np.maximum(rho, floor.rho)
    exact = np.flatnonzero(strongest >= bar)
    if len(exact):
        rho[exact] = scorer.score(v[None], delta, exact).rho
    recall = float(np.mean(rho[pilot.columns] > pilot.rho - _ROUNDING))
    scores = floor._replace(rho=np.minimum(rho, 1), peaks=np.empty(0))
    return Search(scores, exact, recall, index, bar, seed)


def deciding_level(law: NullLaw, options: Options, pilot: np.ndarray) -> float:
    """The score that a variable will need to be selected, as far as a sample's scores tell."""
    if options.top_k is not None:
        return _kth_score(law, options.top_k, pilot)
    if options.error_rate == "fwer":
        return law.threshold(options.alpha)
    found = rates.benjamini_hochberg(np.exp(law.log_tail(pilot))) <= options.alpha
    return float(law.quantile(options.alpha * max(found.mean(), 1 / law.p)))


def _kth_score(law: NullLaw, k: int, pilot: np.ndarray) -> float:
    """The null law's k-th score, moved by as much as the sample's median differs from the law's;
    or, if that is higher, a score that the sample shows k variables to reach."""
    shift = law.log_p0(np.median(pilot)) - law.log_p0(law.quantile(0.5))
    log_p0 = law.log_p0(law.quantile(min(k / law.p, 1))) + shift
    extrapolated = NullLaw(law.m, 1).quantile(np.exp(log_p0))
    rank = min(math.ceil(k / law.p * len(pilot)) + 2, len(pilot))
    return float(max(extrapolated, np.sort(pilot)[-rank]))


def _could_win(size: Size, platform: str) -> bool:
    """Decided from the sizes alone, so that a no costs nothing. FAISS never outruns a GPU."""
    planning = _PLANNING_COST + 2 * size.exact_cost * _PILOT / size.p
    return (
        platform == "cpu"
        and planning < _MOST_FOR_PLANNING * size.exact_cost
        and size.least_index_cost < _WORTHWHILE * size.exact_cost
    )


def _pilot(
    scorer: Scorer, v: np.ndarray, usable: np.ndarray, delta: int, rng: np.random.Generator
) -> Pilot:
    columns = np.sort(rng.choice(usable, min(_PILOT, len(usable)), replace=False))
    rho = np.minimum(scorer.score(v[None], delta, columns).rho, 1)
    return Pilot(columns, rho, rho if delta == 1 else scorer.score(v[None], 1, columns).rho)


def _tuned(
    scorer: Scorer,
    size: Size,
    responses: np.ndarray,
    pilot: Pilot,
    level: float,
    bar: float,
    seed: int,
) -> tuple["ResponseIndex", int] | None:
    """An index that finds links at `level`, and its cost in responses; or None if none pays."""
    rng = np.random.default_rng([seed, 0])
    links = simulate_links(responses, level, _PLANNING_LINKS, rng)
    directions = scorer.engine.directions(pilot.columns, scorer.solver.matrix)
    layout = cheapest_layout(size, responses, links, directions.astype(np.float32), seed)
    rescoring = np.mean(pilot.strongest >= bar) * size.exact_cost

    def pays(layout: Layout, share: float) -> bool:
        return layout.cost(size) + rescoring < share * size.exact_cost

    if layout is None or not pays(layout, _WORTHWHILE):
        return None
    index = _faiss().from_layout(responses, layout, seed)
    earlier = 0.0
    while (rate := _hit_rate(index, level, bar, np.random.default_rng([seed, 2]))) < _WANTED_RATE:
        if rate > earlier + _LEAST_GAIN:
            layout = replace(layout, probes=math.ceil(1.25 * layout.probes))
        else:  # the lists hold the links, but correlated responses outrank them in the codes
            layout = replace(layout, candidates=3 * layout.candidates)
        if not pays(layout, 1) or layout.probes > layout.lists:
            return None
        index, earlier = index.searched_as(layout), rate
    return index, layout.as_responses(size.m)


def _hit_rate(index: "ResponseIndex", level: float, bar: float, rng: np.random.Generator) -> float:
    links = simulate_links(index.responses, min(level, 1), _CHECKING_LINKS, rng)
    strongest = index.strengths(links.directions, all_cores=True)[:, -1]
    return float(np.mean(strongest >= min(level - _ROUNDING, bar)))


def _sweep(
    scorer: Scorer, index: "ResponseIndex", delta: int, effort: int
) -> tuple[np.ndarray, np.ndarray]:
    """For every variable, the strongest and the `delta`-th strongest link that is found."""
    engine = scorer.engine
    found = np.zeros((2, engine.source.shape[1]), engine.dtype)
    with hosts.together():
        blocks = engine.each_direction(scorer.solver.matrix, index.strengths, effort, "Searching")
        for columns, strengths in blocks:
            found[0, columns] = strengths[:, -1]
            if delta <= index.candidates:
                found[1, columns] = strengths[:, -delta]
    return hosts.concatenate(found[0]), hosts.concatenate(found[1])


def _faiss() -> ModuleType:
    """The module that builds indexes. FAISS is slow to import, so that waits until now."""
    forks.check_can_run("FAISS")
    return import_module("pcs_jax.engine.search.index")
