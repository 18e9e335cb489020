"""The error of the difference between each quantity's highest and lowest mean.

The errors at two points are strongly correlated, so it takes the draws to find it.
"""

import numpy as np

from pymc_multiis.blas import products_on
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.mixture import Influence
from pymc_multiis.core.moments import BaselineMeans
from pymc_multiis.engine.answer import Answer

# Extremes gather at a few corners. Each point costs another pass, so the rare ones go without.
_MAX_POINTS = 8


@products_on(1)
def spans(found: Answer) -> Array:
    """Give rows of a quantity's lowest mean over the reliable points, its highest, and that error.

    The means themselves identify each row, so the rows survive any selection from the sweep.
    """
    means, kept = found.summaries.mean, np.flatnonzero(found.verdict.reliable_expectations)
    if len(kept) < 2 or not means.shape[1]:
        return np.zeros((0, 3))
    ends = kept[np.array([means[kept].argmin(axis=0), means[kept].argmax(axis=0)])]
    # Only points that one proposal answered share their series.
    counts = np.bincount(ends.ravel(), minlength=len(means)) * (found.chosen == found.main_proposal)
    chosen = [i for i in np.argsort(-counts, kind="stable")[:_MAX_POINTS] if counts[i]]
    known = np.isin(ends, chosen).all(axis=0)

    pool = found.proposals[found.main_proposal].pool
    solved, count = pool.solved, len(known)
    sums, gradient = np.zeros((solved.segments.count, count)), np.zeros((solved.count, count))
    for i in np.unique(ends[:, known]):
        sign = ((ends[1] == i).astype(float) - (ends[0] == i)) * known
        rows, point = np.flatnonzero(sign), found.points[i]
        own = BaselineMeans.at(found.weights_at(i), pool.values(point)[rows]).influence
        sums[:, rows] += own.sums * sign[rows]
        gradient[:, rows] += own.gradient * sign[rows]
    error = np.sqrt(solved.variance(Influence(sums, gradient)).sum(axis=0))
    table = np.column_stack([*np.take_along_axis(means, ends, axis=0), error])
    return np.asarray(table[known & np.isfinite(table).all(axis=1)])
