"""Answering the points that each leave one group out.

Most groups move the posterior little, and reweighting the draws that answer the whole data is
enough. For the others, draws are added around their posteriors. A group that is still out of reach
is explored as a sweep's point is, with a map and a search of its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.core.mixture import Influence
from pymc_multiis.diagnostics import causes
from pymc_multiis.diagnostics.verdict import Spoils
from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.exploring.explore import is_searchable
from pymc_multiis.engine.leaving.around import Around
from pymc_multiis.engine.leaving.hidden import Hidden, hidden_modes, improper
from pymc_multiis.engine.leaving.likelihoods import Likelihoods
from pymc_multiis.engine.leaving.reweighted import Reweighted
from pymc_multiis.engine.pipeline import answer_from
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals import Proposal, propose
from pymc_multiis.engine.proposals.proposal import everywhere
from pymc_multiis.fallback import attempt
from pymc_multiis.formats import LEFT_OUT
from pymc_multiis.model.base import Point
from pymc_multiis.points.points import Points
from pymc_multiis.scheduler import Work
from pymc_multiis.thresholds import NEAR_A_RUN

# The groups that are reweighted together, that share added draws, and that are explored together.
_REWEIGHTED, _SURROUNDED, _EXPLORED = 500, 24, 6


@dataclass(frozen=True)
class Part:
    """What one proposal says of the `groups` at these positions, under one prior.

    `elpd` is the log density of each group given the rest, and `error` is its influence.
    """

    groups: Array
    found: Answer
    elpd: Array
    error: Influence

    def take(self, index: Array) -> "Part":
        """Select some of the groups."""
        error = Influence(self.error.sums[:, index], self.error.gradient[:, index])
        return Part(self.groups[index], self.found.take(index), self.elpd[index], error)

    def mcse(self, total: bool = False) -> Array:
        """Give the MCSE of each `elpd`, or of their `total`."""
        error = self.error
        if total:
            error = Influence(error.sums.sum(axis=1)[:, None], error.gradient.sum(axis=1)[:, None])
        return np.asarray(np.sqrt(self.found.proposals[0].pool.solved.variance(error).sum(axis=0)))


def answer_without(likelihoods: Likelihoods, redrawn: set[str], work: Work) -> Iterator[list[Part]]:
    """Answer every group under each of the problem's points, which all have the whole data.

    `redrawn` names the groups' own effects, and the Deterministics that depend on them.
    """
    problem, count = likelihoods.problem, len(likelihoods.groups)
    proposals = {int(i): own.proposal for own in propose(problem) for i in own.index}
    for i, whole in enumerate(problem.points):
        base, here = proposals[i], Points.of([whole])
        density = Reweighted(likelihoods, base.pool, whole)
        search = attempt("searching without some data", hidden_modes, likelihoods, base, whole)
        hidden = search or Hidden(np.zeros(count, bool))
        if not search and is_searchable(problem):
            base = replace(base, sample=replace(base.sample, search_failed=True))
        near = _spread(density.table, base.pool.at(whole).values[0]) < NEAR_A_RUN
        flat, far = np.zeros(count, bool), np.flatnonzero(~near)
        tested = attempt("testing whether a posterior is proper", improper, likelihoods, whole, far)
        flat[far] = True if tested is None else tested
        step = _Step(likelihoods, whole, redrawn, hidden, base.unreached(here)[0], flat)
        looked = base.sample.searched(here)[0] or not here.outside(base.runs.skeleton)[0]
        parts = []
        for index in np.array_split(np.arange(count), -(-count // _REWEIGHTED)):
            parts.append(step.reweighted(base, density, index, near & looked & bool(search)))
            work.advance(len(index))
        if search and not problem.quantities.fixed_to_runs:
            around = Around(likelihoods, base.runs, whole, density.owners, hidden)
            parts = step.improved(parts, ~near, partial(step.surrounded, around), _SURROUNDED)
        if not problem.quantities.fixed_to_runs:
            parts = step.improved(parts, np.zeros(count, bool), step.explored, _EXPLORED)
        yield parts


def _spread(table: Array, weights: Array) -> Array:
    """Give the posterior variance of each group's log likelihood."""
    weights, spread = np.maximum(weights, 0), np.empty(len(table))
    for block in blocks(len(table), len(weights)):
        logs = np.where(weights > 1e-12, table[block], 0.0)
        spread[block] = (logs - (logs @ weights)[:, None]) ** 2 @ weights
    return spread


@dataclass(frozen=True)
class _Step:
    """The ways to answer groups under the prior of `whole`.

    Some modes are `hidden` by a group. One may be `unreached` with the whole data too.
    Without a group that is flagged as `improper`, there is no posterior.
    """

    likelihoods: Likelihoods
    whole: Point
    redrawn: set[str]
    hidden: Hidden
    unreached: bool
    improper: Array

    def reweighted(
        self, proposal: Proposal, density: Reweighted, index: Array, searched: Array
    ) -> Part:
        """Answer the groups at `index` from the draws of `proposal`, whose `density` lacks them."""
        problem, pool, sample = self.likelihoods.problem, proposal.pool, proposal.sample
        labels, here = self.likelihoods.groups.labels, Points.of([self.whole])
        unreached = self.hidden.groups | self.unreached
        sample = replace(
            sample,
            searched=partial(
                _flags, dict(zip(labels, searched, strict=True)), sample.searched(here)[0]
            ),
            unreached=partial(_flags, dict(zip(labels, unreached, strict=True)), False),
            outrun=partial(_flags, {}, sample.outrun(here)[0]),
        )
        quantities = replace(pool.quantities, stale={*pool.quantities.stale, *self.redrawn})
        pool = replace(pool, density=density, quantities=quantities)
        # No shortcut applies, since nothing lies between two labels.
        given = replace(problem.given, estimator=replace(problem.estimator, interpolate=False))
        own = replace(problem, given=given, points=self._points(index))
        return self._part(own, replace(proposal, pool=pool, sample=sample), index)

    def surrounded(self, around: Around, index: Array) -> Part | None:
        """Answer the groups at `index` from the runs' draws and draws that are added for them."""
        if (
            found := attempt("draws around the posteriors without some data", around.sample, index)
        ) is None:
            return None
        sample, table, hiding = found
        sample = replace(sample, searched=everywhere)
        proposal = Proposal.of(around.given, sample, self.likelihoods.problem.baseline)
        density = Reweighted(self.likelihoods, proposal.pool, self.whole, (table, around.owners))
        step = replace(self, hidden=replace(self.hidden, groups=hiding))
        return step.reweighted(proposal, density, index, np.ones(len(hiding), bool))

    def explored(self, index: Array) -> Part:
        """Answer the groups at `index` from the model without their terms, as a sweep would."""
        own = self.likelihoods.problem.at(self._points(index))
        return self._part(own, propose(own, together=True)[0].proposal, index)

    def improved(
        self, parts: list[Part], doubtful: Array, way: Callable[[Array], Part | None], size: int
    ) -> list[Part]:
        """Try another `way` on the groups that are `doubtful` or have failed, `size` at a time."""
        problem = self.likelihoods.problem
        found = Answer.gather(
            problem, [part.groups for part in parts], [part.found for part in parts]
        )
        verdict, ess = found.verdict, np.maximum(found.factors.ess_mcmc, 1)
        failed = verdict.where(*causes.OF_WEIGHTS, causes.NO_OVERLAP)
        curable = ~verdict.where(*causes.RUN_FAULTS, causes.MISSED_MODE)
        curable |= np.isin(self.likelihoods.groups.labels, problem.runs.skeleton.values[LEFT_OUT])
        waiting = np.flatnonzero((failed | doubtful) & curable & ~self.improper)
        waiting, better = waiting[np.argsort(-ess[waiting], kind="stable")], []
        for index in (waiting[start : start + size] for start in range(0, len(waiting), size)):
            if (part := way(index)) is None:
                break
            new, gain = part.found.verdict, part.found.factors.ess_mcmc / ess[index]
            sound = ~new.where(*causes.OF_WEIGHTS, causes.NO_OVERLAP)
            # The first answer of a doubtful group may look sound only because it missed a tail.
            better.append(part.take(np.flatnonzero(sound | ~failed[index] | (gain > 1))))
            if not sound.any():
                # The nearest groups come first. If none of these was reached, the rest will not be.
                break
        done = np.concatenate([[], *(part.groups for part in better)])
        kept = [part.take(np.flatnonzero(~np.isin(part.groups, done))) for part in parts]
        return [part for part in kept + better if len(part.groups)]

    def _points(self, index: Array) -> Points:
        """List the points without each of some groups, and last the one with the whole data."""
        labels = [*self.likelihoods.groups.scenarios[index], self.whole[LEFT_OUT]]
        return Points.of([self.whole | {LEFT_OUT: label} for label in labels])

    def _part(self, problem: Problem, proposal: Proposal, index: Array) -> Part:
        """Answer the points of `problem`, and compare each with the last."""
        found, pool = answer_from(problem, proposal, problem.points), proposal.pool
        whole, logs, errors = pool.at(self.whole), [], []
        for block in pool.solved.blocks(len(index)):
            for weights in pool.weigh(problem.points.take(block)):
                logs.append(whole.log_m - weights.log_m)
                errors.append(weights.influence() - whole.influence())
        error = Influence(
            np.hstack([e.sums for e in errors]), np.hstack([e.gradient for e in errors])
        )
        unknown = ~found.verdict.reliable_expectations[-1] & found.verdict.reliable
        verdict = found.verdict.adding(causes.BAD_BASELINE, unknown, Spoils.BAYES_FACTOR)
        verdict = verdict.adding(causes.IMPROPER_POSTERIOR, np.append(self.improper[index], False))
        found = replace(found, verdict=verdict.adding(causes.MISSED_MODE, self.hidden.missed))
        return Part(index, found.take(slice(-1)), np.concatenate(logs), error)


def _flags(of_groups: dict[str, bool], otherwise: bool, points: Points) -> Array:
    return np.array([of_groups.get(label, otherwise) for label in points.values[LEFT_OUT]], bool)
