"""Propose: the draws that will answer a point. Each kind of proposal is one file here."""

from collections.abc import Iterator

from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals.moved import moved
from pymc_multiis.engine.proposals.plain import plain, sound_runs
from pymc_multiis.engine.proposals.proposal import DrawPool, Proposal
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.fallback import GiveWay, attempt
from pymc_multiis.points.points import Points

__all__ = ["DrawPool", "Proposal", "candidates", "plain", "sound_runs", "with_transport"]


def with_transport(problem: Problem, given: SolvedRuns, points: Points) -> Proposal | None:
    """Propose moved draws for `points`, if the estimator and the density allow that."""
    estimator = problem.estimator
    if estimator.transport is True:
        try:
            return moved(problem, given, points)
        except GiveWay as error:
            raise ValueError(
                f"Transport cannot be used here: {error}. Give a PyMC model that allows it, or "
                "leave transport at 'auto'."
            ) from error
    if estimator.transport is False or estimator.stage1 is not None:
        return None
    return attempt("transport", moved, problem, given, points)


def candidates(problem: Problem) -> Iterator[Proposal]:
    """Yield each proposal that could answer all of a problem's points, in order of preference."""
    forced = problem.estimator.transport is True
    if not forced:
        yield plain(problem, problem.given)
    sound = sound_runs(problem)
    if sound is not problem.given and not forced:
        yield plain(problem, sound)
    if (transported := with_transport(problem, sound, problem.points)) is not None:
        yield transported
