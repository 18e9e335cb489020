"""Judge: find the causes of "unreliable" at each point.

`diagnostics.causes` describes the causes, and `thresholds` holds every limit that is used here.
"""

import numpy as np

from pymc_multiis import thresholds
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.bridge import Bridge
from pymc_multiis.core.overlap import Overlap
from pymc_multiis.core.results import Ratios
from pymc_multiis.diagnostics import causes
from pymc_multiis.diagnostics.verdict import Spoils, Verdict
from pymc_multiis.engine.estimate import DiagnosedFactors, Estimates
from pymc_multiis.engine.proposals import Proposal
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.points.points import Points


def judge(estimates: Estimates) -> Verdict:
    """Test the causes that any point can have. An analysis may add its own."""
    problem, proposal, points = estimates.problem, estimates.proposal, estimates.points
    factors, overlap = estimates.factors, proposal.pool.solved.overlap
    weight, baseline = factors.weight_by_run, estimates.denominator.weight_by_run
    verdict = _of_weights(proposal, points, factors) | _of_overlap(overlap, weight, baseline)
    verdict |= _of_support(proposal, points)
    shares = map(proposal.by_given_run, (weight, factors.variance_by_run, baseline))
    verdict |= _of_runs(proposal.runs, overlap, *shares)

    # Weights that rest on a few draws are unreliable already, whichever draws those are.
    enough = ~verdict.where(causes.LOW_ESS)
    divergent = factors.divergent_weight > thresholds.MAX_DIVERGENT_WEIGHT
    thin = (estimates.summaries.tail_draws < thresholds.MIN_TAIL_DRAWS).any(axis=(1, 2))
    bad_baseline = False
    if estimates.at_baseline is not None:
        there = Points.of([problem.baseline])
        own = _of_weights(proposal, there, estimates.at_baseline) | _of_support(proposal, there)
        diverged = estimates.at_baseline.divergent_weight[0] > thresholds.MAX_DIVERGENT_WEIGHT
        bad_baseline = not own.reliable[0] or diverged or proposal.unreached(there)[0]
    sites = proposal.exploration.sites if proposal.exploration else []
    verdict = (
        verdict.adding(causes.DIVERGENT, divergent & enough)
        .adding(causes.BAD_BASELINE, bad_baseline, Spoils.CHANGE)
        .adding(causes.MISSING_CONSTANT, bool(problem.effects.missing), Spoils.BAYES_FACTOR)
        .adding(causes.THIN_TAIL, thin & enough)
        .adding(causes.UNREACHED_MODE, proposal.unreached(points))
        .adding(causes.MISSED_MODE, any(site.missed for site in sites))
    )
    if problem.quantities.fixed_to_runs:
        beyond = verdict.where(*causes.OF_WEIGHTS) | proposal.sample.outrun(points)
        verdict = verdict.adding(causes.STORED_VALUES, beyond)
    return verdict


def judge_ratios(given: SolvedRuns, baseline: int, ratios: Ratios) -> Verdict:
    """Judge stage 1's `ratios` against the run `baseline`. Each point is its own run."""
    overlap, weight = given.solved.overlap, np.eye(len(given.runs))
    verdict = _of_overlap(overlap, weight, weight[baseline])
    verdict |= _of_runs(given, overlap, weight, ratios.variance_by_run, weight[baseline])
    missing = bool(given.runs.effects.missing)
    return verdict.adding(causes.MISSING_CONSTANT, missing, Spoils.BAYES_FACTOR)


def judge_bridge(bridge: Bridge, size: int) -> Verdict:
    """Judge the marginal likelihoods of `size` points that all rest on `bridge`."""
    heavy = bridge.pareto_k >= thresholds.MAX_K and bridge.tail_ratio > thresholds.STEEP_BRIDGE_TAIL
    return (
        Verdict(size)
        .adding(causes.BRIDGE_APART, not bridge.overlaps, Spoils.BAYES_FACTOR)
        .adding(causes.BRIDGE_TAIL, heavy, Spoils.BAYES_FACTOR)
        .adding(causes.BRIDGE_AT_ODDS, not bridge.agrees, Spoils.BAYES_FACTOR)
    )


def _of_weights(proposal: Proposal, points: Points, factors: DiagnosedFactors) -> Verdict:
    """Test whether the weights have a light tail, and rest on enough draws."""
    heavy = factors.pareto_k >= thresholds.MAX_K
    # A fold whose map missed the posterior lacks the rare large weights that it should have.
    uneven = factors.fold_gap * np.sqrt(factors.ess_mcmc) > thresholds.MAX_FOLD_GAP
    unsearched = points.outside(proposal.runs.skeleton) & ~proposal.sample.searched(points)
    doubtful = factors.pareto_k >= thresholds.MAX_K_UNSEARCHED
    return (
        Verdict(len(points))
        .adding(causes.HEAVY_TAIL, heavy & ~unsearched)
        .adding(causes.UNSEARCHED_TAIL, doubtful & unsearched)
        .adding(causes.FAILED_SEARCH, unsearched & proposal.sample.search_failed)
        .adding(causes.UNEVEN_FOLDS, uneven & ~heavy)
        .adding(causes.LOW_ESS, ~(factors.ess_mcmc >= thresholds.MIN_ESS))
    )


def _of_support(proposal: Proposal, points: Points) -> Verdict:
    """Test whether a point allows values that no run could have drawn."""
    assert proposal.runs.support is not None
    uncovered, _ = proposal.runs.support.uncovered(points)
    return (
        Verdict(len(points))
        .adding(causes.UNCOVERED_SUPPORT, uncovered)
        .adding(causes.ROUNDED_MASS, proposal.rounded(points))
    )


def _of_overlap(overlap: Overlap, weight: Array, baseline: Array) -> Verdict:
    """Test whether overlapping runs link each point to the baseline.

    `weight` (points, k) and `baseline` (k,) are the runs' shares of the weights. A point that lies
    within another group of runs has sound summaries. One that straddles two groups has not.
    """
    verdict, weighed = Verdict(len(weight)), weight.sum(axis=1) > 0
    for groups in (overlap.linked, overlap.well_linked):
        apart = groups.apart(weight, baseline) & weighed
        verdict = verdict.adding(causes.NO_OVERLAP, apart, Spoils.BAYES_FACTOR)
        verdict = verdict.adding(causes.NO_OVERLAP, apart & (groups.of(weight) < 0))
    return verdict


def _of_runs(
    given: SolvedRuns, overlap: Overlap, weight: Array, variance: Array, baseline: Array
) -> Verdict:
    """Test whether a point depends on a faulty run.

    Through its own `weight`, the run spoils everything. Through the `baseline`'s, it spoils the
    change. Through the `variance` alone, as a link between the two, it spoils the Bayes factor.
    """
    share, finite = thresholds.MIN_SHARE_OF_RUN, np.where(np.isfinite(variance), variance, 0.0)
    depends = {
        Spoils.SUMMARIES: np.abs(weight) >= share,
        Spoils.CHANGE: baseline[None] >= share,
        Spoils.BAYES_FACTOR: (finite > share * finite.sum(axis=1, keepdims=True))
        & (finite > 1e-20),
    }
    verdict, groups = Verdict(len(weight)), overlap.linked.labels[: len(given.runs)]
    for fault, faulty in given.faults.items():
        # A stuck run shows no variance, yet it distorts every ratio that it is linked to.
        reach = np.isin(groups, groups[faulty]) if fault == causes.STUCK else faulty
        for spoils, runs in depends.items():
            verdict = verdict.adding(fault, (runs & reach).any(axis=1), spoils)
    return verdict
