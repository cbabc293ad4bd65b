"""The state after the first pass, which never changes and serves any number of second passes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcs_jax.core.design import SampleDesign, joint_rank, make_design
from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.engine.scores import AllScores
from pcs_jax.core.hypotheses import Hypotheses, make_hypotheses
from pcs_jax.core.problem import Options, Problem
from pcs_jax.core.stats.basis import span
from pcs_jax.core.stats.law import NullLaw
from pcs_jax.core.stats.responses import Responses
from pcs_jax.core.subsample import Subsample
from pcs_jax.core.whiten import BasisWhitener


class Test(NamedTuple):
    """A set of responses that share a basis, with the inverse of G in that basis."""

    responses: Responses
    whitener: BasisWhitener

    def score(self, engine: Engine, residuals: np.ndarray, delta: int | None) -> AllScores:
        """Run a second pass against (sets, units, q) responses, which lie in this test's basis."""
        return engine.score(self.whitener.factor, self.whitener.targets(residuals), delta)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A problem whose G has been summed and inverted."""

    problem: Problem
    options: Options
    design: SampleDesign
    hypotheses: Hypotheses
    engine: Engine
    subsample: Subsample
    gram: np.ndarray | None  # the lower triangle of G, if it was needed
    whitener: BasisWhitener  # in the design's plain basis
    rank: int  # the dimensions that the responses span, for the joint statistic; otherwise 1

    @property
    def n(self) -> int:
        return self.problem.x.shape[0]

    def each_test(self) -> Iterator[Test]:
        """Yield each set of responses with its whitener, made on demand to save memory."""
        for responses in self.hypotheses.sets:
            whitener = self.whitener
            if responses.basis is not self.design.plain:
                whitener = BasisWhitener.of_gram(responses.basis, self.gram, self.options.shrinkage)
            yield Test(responses, whitener)

    def given(self, picks: np.ndarray) -> "Fitted":
        """The state with these (n, k) values as further covariates. It is for shrinkage 1 alone.

        It needs no pass. A response that the picks explain fully scores 0.
        """
        problem, options = self.problem, self.options
        design = make_design(problem, options, picks)
        if self.design.emptied is not None:
            design = design.without(span(design.plain.project(self.design.emptied)))
        hypotheses = make_hypotheses(problem, design, options, self.gram, self.subsample)
        return replace(
            self,
            design=design,
            hypotheses=hypotheses,
            engine=replace(self.engine, covariates=design.adjustments),
            whitener=BasisWhitener(design.plain),
            rank=joint_rank(hypotheses.sets[0]) if options.is_joint else 1,
        )

    def narrowed(self, columns: np.ndarray) -> "Fitted":
        """The state for passes over some sorted columns, which are numbered anew. G stays whole."""
        x, rarity = self.problem.x.take(columns=columns), self.problem.rarity.take(columns)
        problem = replace(self.problem, x=x, rarity=rarity)
        return replace(self, problem=problem, engine=self.engine.subset(columns))

    def recounts_rare(self, responses: Responses) -> bool:
        """Whether these responses have missing values, so that `min_count` applies to each."""
        is_observed = self.design.is_observed[:, responses.columns]
        return bool(self.options.min_count) and not is_observed.all()

    def is_rare(self, columns: np.ndarray, values: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """(variables, responses): whether a variable fails `min_count` in a response's samples."""
        observed = self.design.is_observed[:, responses]
        return self.problem.rarity.is_rare(columns, values, observed, self.options.min_count)

    def law(self, p: int) -> NullLaw:
        """The null law of the scores, if `p` variables are tested."""
        q = 1 if self.options.is_joint else self.design.q
        return NullLaw(self.hypotheses.m, p, q, self.options.delta, self.rank)
