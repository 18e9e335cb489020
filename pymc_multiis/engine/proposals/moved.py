"""The runs' draws, moved with the hyperparameters by transport."""

from dataclasses import replace

from pymc_multiis.core.solved import SolvedSkeleton
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals.proposal import Proposal
from pymc_multiis.engine.solved_runs import SolvedRuns, run_at
from pymc_multiis.fallback import GiveWay
from pymc_multiis.points.points import Points


def moved(problem: Problem, given: SolvedRuns, points: Points) -> Proposal:
    """Propose the draws of the `given` runs, under maps that reach `points` and the baseline."""
    runs = given.runs
    if runs.layout is None:
        raise GiveWay("it needs the whole density, which a log_density may leave out")
    from pymc_multiis.engine.transport.fitting import fit_transport

    targets = points.joined(Points.of([problem.baseline]))
    density, draws = fit_transport(
        runs, problem.density, targets, given.solved.times, problem.quantities.read
    )
    stage = replace(given.stages[0], log_density=runs.rows(density, draws))
    solved = SolvedSkeleton(stage, given.estimator, None, run_at(runs.skeleton, problem.baseline))
    variables = [*runs.layout.shapes, *runs.layout.deterministics]
    quantities = problem.quantities.on_moved_draws(variables)
    return replace(Proposal.of(given, draws, density, solved, quantities), transported=True)
