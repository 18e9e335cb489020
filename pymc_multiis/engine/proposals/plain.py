"""The runs' draws as they are: the paper's proposal."""

from dataclasses import replace
from functools import partial

from pymc_multiis.engine.proposals.order import Order
from pymc_multiis.engine.proposals.proposal import Sample


def plain(order: Order) -> Sample:
    """Take the draws of the runs, and nothing else."""
    given, problem, found = order.given, order.problem, order.exploration
    rows = given.stages[0].log_density[:, order.index]
    draws = problem.quantities.beside(order.draws, order.index)
    sample = Sample(draws, problem.density, problem.quantities, rows)
    if found is None:
        return sample
    further = [bool(site.modes) or site.crowded for site in found.sites]
    return replace(sample, unreached=partial(found.near, flags=further))
