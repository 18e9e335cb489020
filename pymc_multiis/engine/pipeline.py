"""The line that every analysis calls: propose, estimate, judge."""

import numpy as np
from scipy import special

from pymc_multiis import thresholds
from pymc_multiis.core.arrays import Array
from pymc_multiis.diagnostics import causes
from pymc_multiis.diagnostics.verdict import Spoils
from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.estimate import estimate
from pymc_multiis.engine.judge import judge
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals import Proposal, candidates, plain, sound_runs, with_transport
from pymc_multiis.points.points import Points
from pymc_multiis.scheduler import HERE, Work


def answer_from(problem: Problem, proposal: Proposal, points: Points, work: Work = HERE) -> Answer:
    """Estimate and judge at `points`, from one proposal."""
    estimates = estimate(problem, proposal, points, work)
    return Answer.of(estimates, judge(estimates))


def answer(problem: Problem, work: Work = HERE) -> Answer:
    """Answer every point: from all runs, then without faulty ones, and then with transport."""
    best = answer_from(problem, next(candidates(problem)), problem.points, work)
    if problem.estimator.transport is True or not _wanting(best).any():
        return best
    sound, tainted = sound_runs(problem), best.verdict.where(*causes.RUN_FAULTS)
    if sound is not problem.given and tainted.any():
        best = _better(best, plain(problem, sound), np.flatnonzero(tainted), work)
    # Moving the draws helps neither with a faulty run nor with a lack of support.
    hopeless = best.verdict.where(causes.UNCOVERED_SUPPORT) | (tainted & (sound is problem.given))
    index = np.flatnonzero(_wanting(best) & ~hopeless)
    if len(index) and (moved := with_transport(problem, sound, problem.points.take(index))):
        best = _better(best, moved, index, work)
    return best


def _spoiled(found: Answer) -> Array:
    verdict = found.verdict.without(causes.MISSING_CONSTANT)
    return verdict.level(*verdict.spoils)


def _wanting(found: Answer) -> Array:
    """Say which points are unreliable, or may have passed only by missing a long tail."""
    doubtful = found.extrapolated & (found.factors.pareto_k >= thresholds.DOUBTFUL_K)
    doubtful &= found.factors.tail_ratio > thresholds.DOUBTFUL_TAIL
    return np.asarray(doubtful | (_spoiled(found) > Spoils.NOTHING))


def _better(best: Answer, proposal: Proposal, index: Array, work: Work) -> Answer:
    """Answer the points at `index` from another proposal, and keep the better of each two."""
    problem, old = best.problem, best.take(index)
    new = answer_from(problem, proposal, old.points, Work(work.executor))
    # Even an unreliable answer shows a reliable one to be wrong, if it rests on more draws.
    credible = (_spoiled(new) == Spoils.NOTHING) | (new.factors.ess > old.factors.ess)
    refutes = credible & (_spoiled(old) == Spoils.NOTHING) & _contradict(new, old)
    taken = (_spoiled(new) < _spoiled(old)) | refutes
    everywhere = np.arange(len(problem.points))
    return Answer.gather(problem, [everywhere, index[taken]], [best, new.take(taken)])


def _contradict(one: Answer, other: Answer) -> Array:
    """Say at which points two answers differ by more than chance allows, one time in twenty."""

    def columns(found: Answer, prefix: str) -> Array:
        moments = (getattr(found.summaries, prefix + name) for name in ("mean", "sd"))
        return np.column_stack([getattr(found.factors, f"{prefix}log_bf"), *moments])

    first, error = columns(one, ""), np.hypot(columns(one, "mcse_"), columns(other, "mcse_"))
    limit = -special.ndtri(0.025 / first.shape[1]) * error + 1e-9 * np.abs(first)
    return np.asarray((np.abs(first - columns(other, "")) > limit).any(axis=1))
