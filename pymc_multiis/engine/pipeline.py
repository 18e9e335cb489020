"""The line that every analysis calls: propose, estimate, judge."""

from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.estimate import estimate
from pymc_multiis.engine.judge import judge
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals import Proposal, propose
from pymc_multiis.points.points import Points
from pymc_multiis.scheduler import HERE, Work


def answer(problem: Problem, work: Work = HERE) -> Answer:
    """Answer every point of `problem`, each from the proposal that suits it."""
    assignments = propose(problem)
    parts = [
        answer_from(problem, own.proposal, problem.points.take(own.index), work)
        for own in assignments
    ]
    return Answer.gather(problem, [own.index for own in assignments], parts)


def answer_from(problem: Problem, proposal: Proposal, points: Points, work: Work = HERE) -> Answer:
    """Estimate and judge at `points`, from one proposal.

    A search or an integral over the hyperparameters needs one smooth surface. It takes one proposal
    from ``propose(problem, together=True)``, and calls this for the points that it visits.
    """
    estimates = estimate(problem, proposal, points, work)
    return Answer.of(estimates, judge(estimates))
