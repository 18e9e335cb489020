"""An answer: estimates at a problem's points, with their verdict and the proposals behind them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pymc_multiis.core.arrays import Array, Index
from pymc_multiis.core.results import Result, Summaries, gather, take
from pymc_multiis.core.weights import Weights
from pymc_multiis.diagnostics.verdict import Verdict
from pymc_multiis.engine.estimate import DiagnosedFactors, Estimates
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals import Proposal
from pymc_multiis.lowrank import Shortcuts
from pymc_multiis.points.points import Points


@dataclass(frozen=True)
class Answer:
    """The results at `points`.

    `chosen` gives each point's place among the `proposals`. Each of those has `shortcuts` to the
    log densities of the points that it answered.
    """

    problem: Problem
    points: Points
    factors: DiagnosedFactors
    summaries: Summaries
    verdict: Verdict
    proposals: tuple[Proposal, ...]
    chosen: Array
    shortcuts: tuple[tuple[Points, Shortcuts], ...]

    @classmethod
    def of(cls, estimates: Estimates, verdict: Verdict) -> "Answer":
        """Hold what one proposal gave."""
        problem, proposal, points = estimates.problem, estimates.proposal, estimates.points
        factors = _over_all_runs(estimates.factors, proposal, len(problem.runs))
        summaries = _over_all_runs(estimates.summaries, proposal, len(problem.runs))
        chosen, shortcuts = np.zeros(len(points), int), ((points, estimates.shortcuts),)
        return cls(problem, points, factors, summaries, verdict, (proposal,), chosen, shortcuts)

    @classmethod
    def gather(
        cls, problem: Problem, places: Sequence[Array], parts: Sequence["Answer"]
    ) -> "Answer":
        """Put each part at its `places` among the problem's points."""
        order = np.argsort(np.concatenate(places))
        before = np.cumsum([0, *(len(part.proposals) for part in parts)])
        return cls(
            problem,
            problem.points,
            gather(places, [part.factors for part in parts]),
            gather(places, [part.summaries for part in parts]),
            Verdict.join([part.verdict for part in parts]).take(order),
            tuple(proposal for part in parts for proposal in part.proposals),
            np.concatenate([part.chosen + n for part, n in zip(parts, before, strict=False)])[
                order
            ],
            tuple(own for part in parts for own in part.shortcuts),
        )

    def take(self, index: Index) -> "Answer":
        """Select some of the points."""
        return replace(
            self,
            points=self.points.take(index),
            factors=take(self.factors, index),
            summaries=take(self.summaries, index),
            verdict=self.verdict.take(index),
            chosen=self.chosen[index],
        )

    def proposal_at(self, point: int) -> Proposal:
        """Give the proposal that answered one point."""
        return self.proposals[int(self.chosen[point])]

    def weights_at(self, point: int) -> Weights:
        """Weigh the draws of one point again."""
        (answered, shortcuts), own = self.shortcuts[int(self.chosen[point])], self.points[point]
        rows = shortcuts.log_density(np.flatnonzero(answered.matches(own))[:1])
        return next(self.proposal_at(point).pool.weigh(Points.of([own]), rows))

    @property
    def transported(self) -> Array:
        """Which points were answered with moved draws."""
        return np.array([proposal.transported for proposal in self.proposals])[self.chosen]

    @property
    def added_draws(self) -> Array:
        """How many draws were added to the runs' for each point."""
        return np.array([proposal.sample.added for proposal in self.proposals])[self.chosen]

    @property
    def main_proposal(self) -> int:
        """The place of the proposal that answered the most points."""
        return int(np.bincount(self.chosen).argmax())

    @property
    def extrapolated(self) -> Array:
        """Which points lie outside the hull of the runs that answered them."""
        outside = [self.points.outside(proposal.runs.skeleton) for proposal in self.proposals]
        return np.asarray(np.array(outside)[self.chosen, np.arange(len(self.points))])

    @property
    def left_out(self) -> Array:
        """Which runs some point was answered without."""
        runs, used = self.problem.given.kept, np.unique(self.chosen)
        return np.asarray(np.any([~np.isin(runs, self.proposals[i].runs.kept) for i in used], 0))


def _over_all_runs(result: Result, proposal: Proposal, count: int) -> Result:
    """Split by all `count` runs that were given. Those that were left out have no share."""
    arrays = dict(vars(result))
    for name, values in vars(result).items():
        if name.endswith("_by_run") and values.shape[-1]:
            arrays[name] = np.zeros((*values.shape[:-1], count))
            arrays[name][..., proposal.runs.kept] = proposal.by_given_run(values)
    return cast(Result, type(result)(**arrays))
