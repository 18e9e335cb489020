"""The runs' draws alone, for quantities whose values exist only at those draws.

The weights of those draws cannot show a tail that no draw has visited. So added draws are still
made, to tell at which points the runs' own draws suffice.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from pymc_multiis.core.arrays import Array
from pymc_multiis.engine.proposals.added import added
from pymc_multiis.engine.proposals.order import Order
from pymc_multiis.engine.proposals.plain import plain
from pymc_multiis.engine.proposals.proposal import DrawPool, Proposal, Sample
from pymc_multiis.engine.quantities import Quantities
from pymc_multiis.fallback import attempt
from pymc_multiis.points.points import Points
from pymc_multiis.thresholds import MAX_UNSEEN_VARIANCE


def stored(order: Order) -> Sample:
    """Take the draws of the runs, with a test of where they are not enough."""
    sample, problem = plain(order), order.problem
    if problem.quantities.computed and problem.effects.deterministics:
        # The values may have been computed from a Deterministic that changes with the point.
        return replace(sample, outrun=partial(_off_the_runs, order.given.skeleton))
    if order.exploration is None or not isinstance(order.index, slice):
        return sample
    bare = replace(order, problem=replace(problem, quantities=Quantities()))
    wide = attempt("added draws", lambda: Proposal.of(order.given, added(bare), problem.baseline))
    if wide is None:
        return sample
    return replace(sample, outrun=partial(_outrun, wide.pool, order.given.stages[0].sizes))


def _off_the_runs(skeleton: Points, points: Points) -> Array:
    return ~np.any([points.matches(run) for run in skeleton], axis=0)


def _outrun(wide: DrawPool, sizes: Array, points: Points) -> Array:
    """Flag the points at which the runs' draws show too little of the variance of their weights.

    With w the ratio of a point's posterior to the runs' mixture, that variance is the posterior
    mean of w, less one. The `wide` pool estimates it well, and the runs' draws alone may not.
    """
    at_runs, count = wide.rows(wide.skeleton), int(sizes.sum())
    totals = np.concatenate([w.log_m for w in wide.weigh(wide.skeleton, at_runs.copy())])
    mixture = special.logsumexp(at_runs - totals[:, None], axis=0, b=sizes[:, None] / count)
    flags = np.zeros(len(points), bool)
    for i, row in enumerate(wide.rows(points)):
        weights = next(wide.weigh(points.take([i]), row[None].copy()))
        with np.errstate(all="ignore"):
            ratio = np.exp(np.minimum(row - weights.log_m[0] - mixture, 50))
            seen = count * np.sum(ratio[:count] ** 2) / ratio[:count].sum() ** 2
            flags[i] = not weights.values[0] @ np.nan_to_num(ratio) <= MAX_UNSEEN_VARIANCE * seen
    return flags
