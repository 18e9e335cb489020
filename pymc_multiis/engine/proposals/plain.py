"""The runs' draws as they are: the paper's proposal. It uses all runs, or only the sound ones."""

from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals.proposal import Proposal
from pymc_multiis.engine.solved_runs import SolvedRuns, run_at


def plain(problem: Problem, given: SolvedRuns) -> Proposal:
    """Propose the draws of the `given` runs."""
    draws = given.runs.draws if given.solved.pooled else given.runs.draws.take(given.solved.index)
    return Proposal.of(given, draws, problem.density, given.solved, problem.quantities)


def sound_runs(problem: Problem) -> SolvedRuns:
    """Leave out the runs that have faults of their own, if the others can stand alone."""
    given, faulty = problem.given, problem.given.faulty
    if faulty.all() or not faulty.any() or (problem.anchor and faulty[problem.anchor[0]]):
        return given
    sound = given.without(faulty, problem.baseline)
    if run_at(sound.skeleton, problem.baseline) is not None:
        return sound
    # A baseline that only a faulty run could have drawn leaves nothing to divide by.
    return given if plain(problem, sound).pool.at(problem.baseline).empty[0] else sound
