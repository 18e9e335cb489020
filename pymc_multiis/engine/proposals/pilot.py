"""Foreseeing how precise a kind of proposal would be, from a small pilot of it.

A pilot has a thinned part of the runs, as the maps' training did, and added draws of its own.
Choosing by the final weights would favour the proposals that happened to miss a tail.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_multiis.core.arrays import Array, thinned, without_overflow
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.solved import SolvedSkeleton
from pymc_multiis.core.weights import Weights
from pymc_multiis.engine.proposals.order import Order
from pymc_multiis.engine.proposals.proposal import Sample
from pymc_multiis.points.points import Points
from pymc_multiis.runs.runs import rows_on_threads

# A kind of proposal: a function that fills an order.
Kind = Callable[[Order], Sample]

# A pilot has about this many of the runs' draws, or the second number if the density is costly,
# and at least the third from each run.
_DRAWS, _FEWER_DRAWS, _MIN_PER_RUN = 800, 500, 200


@dataclass(frozen=True)
class Forecast:
    """At some points: the foreseen `variance` of the log Bayes factor, and the effective draws.

    `sample` is the pilot itself, and `pareto_k` is the shape of its weights' tail.
    """

    sample: Sample
    variance: Array
    ess: Array
    pareto_k: Array

    @property
    def risk(self) -> Array:
        """The variance of the log Bayes factor, plus that of a mean in its posterior sds."""
        return np.asarray(self.variance + 1 / np.maximum(self.ess, 1e-300))


def forecast(kind: Kind, order: Order, points: Points) -> Forecast:
    """Foresee what `kind` would give for `order`, at `points`."""
    given = order.given
    sizes = given.stages[0].sizes
    wanted = _FEWER_DRAWS if order.problem.costly else _DRAWS
    share = min(1.0, max(wanted, _MIN_PER_RUN * len(sizes)) / sizes.sum())
    runs = [np.arange(run.start, run.stop) for run in given.runs.slices]
    parts = [thinned(own, max(int(share * len(own)), 20)) for own in runs]
    added = max(int(share * order.added), min(order.added, 300))
    sample = kind(replace(order, index=np.concatenate(parts), added=added, stream=order.stream + 1))
    stage = sample.stage([(1, len(part)) for part in parts], np.ones(len(parts)))
    solved = SolvedSkeleton(stage, Estimator(se="bm", batch_size=1))

    rows = rows_on_threads(
        sample.density, [*points, order.problem.baseline], sample.draws.unchecked()
    )
    weights = Weights(solved.mixture, without_overflow(rows))
    # The pilot's draws are taken as independent, and each stands for so many effective ones.
    effective = np.append(sizes / np.maximum(given.solved.times, 1), order.added)[: solved.count]
    cost = stage.sizes / effective
    variance = cost @ solved.variance(weights.influence() - weights.row(len(points)).influence())
    by_run, squares = weights.by_run(), weights.squares()
    # The error between runs that do not overlap cannot be estimated, and is large.
    apart = solved.overlap.linked.apart(by_run, by_run[-1]) | weights.empty
    ess = np.where(weights.empty, 0.0, 1 / np.maximum(squares @ cost, 1e-300))
    variance = np.where(apart, 1.0, variance)
    return Forecast(sample, variance[:-1], ess[:-1], weights.tails.shape[:-1])
