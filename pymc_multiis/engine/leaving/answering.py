"""Answering the points that each leave one group out.

Most groups move the posterior little, and reweighting the draws that answer the whole data is
enough. Any other group is explored as a sweep's point is, with a map, a search and added draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.core.mixture import Influence
from pymc_multiis.diagnostics import causes
from pymc_multiis.diagnostics.verdict import Spoils
from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.exploring.explore import explore
from pymc_multiis.engine.leaving.weights import Likelihoods, Reweighted
from pymc_multiis.engine.pipeline import answer_from
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals import Proposal, propose
from pymc_multiis.fallback import attempt
from pymc_multiis.formats import LEFT_OUT
from pymc_multiis.model.base import Point
from pymc_multiis.model.space import Space
from pymc_multiis.points.points import Points
from pymc_multiis.scheduler import Work
from pymc_multiis.thresholds import FAR_WITHOUT_A_GROUP, MIN_MODE_EFFECT, NEAR_A_RUN

# The groups that are reweighted together, and those that are explored together.
_REWEIGHTED, _EXPLORED = 500, 6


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
            error = Influence(*(x.sum(axis=1, keepdims=True) for x in (error.sums, error.gradient)))
        return np.asarray(np.sqrt(self.found.proposals[0].pool.solved.variance(error).sum(axis=0)))


def answer_without(likelihoods: Likelihoods, redrawn: set[str], work: Work) -> Iterator[list[Part]]:
    """Answer every group under each of the problem's points, which all have the whole data.

    `redrawn` names the groups' own effects, and the Deterministics that depend on them.
    """
    problem = likelihoods.problem
    proposals = {int(i): own.proposal for own in propose(problem) for i in own.index}
    for i, whole in enumerate(problem.points):
        parts, doubt = _reweighted(likelihoods, proposals[i], whole, redrawn, work)
        yield _with_explored(likelihoods, whole, parts, doubt)


def _points(likelihoods: Likelihoods, whole: Point, groups: Array) -> Points:
    """List the points without each of some `groups`, and last the one with the whole data."""
    labels = [*likelihoods.groups.scenarios[groups], whole[LEFT_OUT]]
    return Points.of([whole | {LEFT_OUT: label} for label in labels])


def _part(problem: Problem, proposal: Proposal, points: Points, groups: Array) -> Part:
    """Answer `points`, the last of which has the whole data."""
    found, pool = answer_from(problem, proposal, points), proposal.pool
    whole, logs, errors = pool.at(points[-1]), [], []
    for block in pool.solved.blocks(len(groups)):
        for weights in pool.weigh(points.take(block)):
            logs.append(whole.log_m - weights.log_m)
            errors.append(weights.influence() - whole.influence())
    error = Influence(np.hstack([e.sums for e in errors]), np.hstack([e.gradient for e in errors]))
    unknown = not found.verdict.reliable_expectations[-1]
    verdict = found.verdict.adding(
        causes.BAD_BASELINE, unknown & found.verdict.reliable, Spoils.BAYES_FACTOR
    )
    return Part(
        groups, replace(found, verdict=verdict).take(slice(-1)), np.concatenate(logs), error
    )


def _reweighted(
    likelihoods: Likelihoods, proposal: Proposal, whole: Point, redrawn: set[str], work: Work
) -> tuple[list[Part], Array]:
    """Reweight the draws of `proposal`. Also give the variance of each group's log weights."""
    problem, pool, groups = likelihoods.problem, proposal.pool, likelihoods.groups
    density = Reweighted(likelihoods, pool, whole)
    weights, spread = np.maximum(pool.at(whole).values[0], 0), np.empty(len(groups))
    for block in blocks(len(groups), len(weights)):
        logs = np.where(weights > 1e-12, density.table[block], 0.0)
        spread[block] = (logs - (logs @ weights)[:, None]) ** 2 @ weights
    hidden, missed = attempt(
        "searching without some data", _search, likelihoods, proposal, whole
    ) or (None, False)
    here = Points.of([whole])
    looked = proposal.sample.searched(here)[0] or not here.outside(proposal.runs.skeleton)[0]
    near = (spread < NEAR_A_RUN) & looked & (hidden is not None)
    unreached = proposal.unreached(here)[0] | (
        np.zeros(len(groups), bool) if hidden is None else hidden
    )
    flags = {"searched": (near, looked), "unreached": (unreached, proposal.unreached(here)[0])}
    tests = {
        name: partial(_flags, dict(zip(groups.labels, own, strict=True)), rest)
        for name, (own, rest) in flags.items()
    }
    if problem.quantities.fixed_to_runs:
        tests["outrun"] = partial(_flags, {}, proposal.sample.outrun(here)[0])
    quantities = replace(pool.quantities, stale={*pool.quantities.stale, *redrawn})
    proposal = replace(
        proposal,
        pool=replace(pool, density=density, quantities=quantities),
        sample=replace(proposal.sample, **tests),  # type: ignore[arg-type]
    )
    # No shortcut applies, since nothing lies between two labels.
    plain = replace(
        problem,
        given=replace(problem.given, estimator=replace(problem.estimator, interpolate=False)),
    )
    parts = []
    for index in np.array_split(np.arange(len(groups)), -(-len(groups) // _REWEIGHTED)):
        part = _part(plain, proposal, _points(likelihoods, whole, index), index)
        verdict = part.found.verdict.adding(causes.MISSED_MODE, missed)
        parts.append(replace(part, found=replace(part.found, verdict=verdict)))
        work.advance(len(index))
    return parts, spread


def _flags(of_groups: dict[str, bool], otherwise: bool, points: Points) -> Array:
    return np.array([of_groups.get(label, otherwise) for label in points.values[LEFT_OUT]], bool)


def _search(
    likelihoods: Likelihoods, proposal: Proposal, whole: Point
) -> tuple[Array, bool] | None:
    """Flag the groups that may each hide a mode, and say whether the fit itself has missed one.

    A mode that appears without one group also appears without half of them, if that group is in the
    half. So two searches serve, however many groups there are. Gives None if there is no search.
    """
    problem, groups = likelihoods.problem, likelihoods.groups
    if not problem.estimator.adds_draws:
        return None
    halves = [np.unique(np.concatenate(groups.members[i::2])) for i in range(min(2, len(groups)))]
    points = Points.of(
        whole | {LEFT_OUT: groups.without(f"half/{i}", terms)} for i, terms in enumerate(halves)
    )
    found = explore(problem.at(points), proposal.runs)
    if not found.sites:
        return None
    hidden = np.zeros(len(groups), bool)
    if centres := [site.base.forward(m.normal.centre) for site in found.sites for m in site.modes]:
        space, usual = (
            Space.of(likelihoods.density),
            found.draws.rows[found.draws.training[0][0][:50]],
        )
        rows = np.vstack([*centres, usual])
        each = np.hstack(
            [own for _, own in likelihoods.plain(whole, space.backward(whole, rows, {})[0])]
        )
        with np.errstate(invalid="ignore"):
            logs = space.log_density(whole, rows, {}, check=False) - each
        gain = logs[:, : len(centres)].max(axis=1) - np.median(logs[:, len(centres) :], axis=1)
        # A far mode may be wider than the main one, so it counts from a much lower height.
        hidden = ~(gain < 2 * np.log(MIN_MODE_EFFECT))
    return hidden, any(site.missed for site in found.sites)


def _with_explored(
    likelihoods: Likelihoods, whole: Point, parts: list[Part], spread: Array
) -> list[Part]:
    """Explore the groups that reweighting does not settle, and keep the better answer for each."""
    problem = likelihoods.problem
    found = Answer.gather(problem, [part.groups for part in parts], [part.found for part in parts])
    verdict, ess = found.verdict, found.factors.ess_mcmc
    failed = verdict.where(*causes.OF_WEIGHTS, causes.NO_OVERLAP)
    curable = ~verdict.where(*causes.RUN_FAULTS, causes.MISSED_MODE, causes.STORED_VALUES)
    curable |= np.isin(likelihoods.groups.labels, problem.runs.skeleton.values[LEFT_OUT])
    waiting = np.flatnonzero((failed | (spread > FAR_WITHOUT_A_GROUP)) & curable)
    waiting, better = waiting[np.argsort(-ess[waiting], kind="stable")], []
    for start in range(0, len(waiting), _EXPLORED):
        index = waiting[start : start + _EXPLORED]
        own = problem.at(_points(likelihoods, whole, index))
        part = _part(own, propose(own, together=True)[0].proposal, own.points, index)
        new, gain = part.found.verdict, part.found.factors.ess_mcmc / np.maximum(ess[index], 1)
        sound = new.reliable_expectations & (failed[index] | (gain > 0.5))
        taken = sound | new.where(causes.UNREACHED_MODE) | (failed[index] & (gain > 1))
        better.append(part.take(np.flatnonzero(taken)))
        if failed[index].any() and not sound.any():
            # The nearest groups come first. If none of these could be reached, the rest will not.
            break
    done = np.concatenate([[], *(part.groups for part in better)])
    kept = [part.take(np.flatnonzero(~np.isin(part.groups, done))) for part in parts]
    return [part for part in kept + better if len(part.groups)]
