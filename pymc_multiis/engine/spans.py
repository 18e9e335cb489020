"""The error of the difference between each quantity's highest and lowest mean.

The errors at two points are strongly correlated, so it takes the draws to find it.
"""

from collections.abc import Iterable

import numpy as np

from pymc_multiis.blas import products_on
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.mixture import Influence
from pymc_multiis.core.moments import BaselineMeans
from pymc_multiis.core.solved import SolvedSkeleton
from pymc_multiis.core.weights import DirectWeights
from pymc_multiis.engine.estimate import Request
from pymc_multiis.engine.pipeline import Answer
from pymc_multiis.points.points import Points

# An attribute, since a selection cannot cut it: the means themselves identify each row.
SPANS = "multiis_spans"
# Extremes gather at a few corners. Each point costs another pass, so the rare ones go without.
_MAX_POINTS = 8


def spans(found: Answer, points: Points, request: Request) -> Array:
    """Give rows of the lowest mean over the reliable points, the highest, and that error."""
    means, selection = found.summaries.mean, request.selection
    out = np.full((means.shape[1], 3), np.nan)
    kept = np.flatnonzero(found.verdict.expectations)
    if len(kept) < 2 or not len(out):
        return out[:0]
    ends = kept[np.array([means[kept].argmin(axis=0), means[kept].argmax(axis=0)])]
    out[:, :2] = np.take_along_axis(means, ends, axis=0).T
    # Points that another route answered cost too much, and share no series with these.
    counts = np.bincount(ends.ravel(), minlength=len(means)) * (found.route == 0)
    chosen = [i for i in np.argsort(-counts, kind="stable")[:_MAX_POINTS] if counts[i]]
    known = np.isin(ends, chosen).all(axis=0)
    if not known.any():
        return out[:0]
    pool, index = found.analyses[0].pool, np.unique(ends[:, known])
    signs = ((ends[1] == index[:, None]).astype(float) - (ends[0] == index[:, None])) * known
    extremes = points.take(index)
    fixed = selection.values(False, pool.density, points[0], pool.draws)
    # The density is evaluated here, where its products may still use every core.
    parts = pool.weigh(extremes, pool.rows(extremes))
    weighed = (part.row(row) for part in parts for row in range(len(part)))
    moving = (selection.values(True, pool.density, point, pool.draws) for point in extremes)
    out[known, 2] = _error(pool.solved, weighed, fixed, moving, signs)[known]
    return out[known & np.isfinite(out).all(axis=1)]


@products_on(1)
def _error(
    solved: SolvedSkeleton,
    weighed: Iterable[DirectWeights],
    fixed: Array,
    moving: Iterable[Array],
    signs: Array,
) -> Array:
    """Find the error of each quantity's means, summed over some points with `signs` (points, q)."""
    count = signs.shape[1]
    sums, gradient = np.zeros((solved.segments.count, count)), np.zeros((solved.count, count))
    for weights, here, sign in zip(weighed, moving, signs, strict=True):
        for values, start in ((fixed, 0), (here, len(fixed))):
            if not len(rows := np.flatnonzero(sign[start : start + len(values)])):
                continue
            own = BaselineMeans.at(weights, values if len(rows) == len(values) else values[rows])
            sums[:, start + rows] += own.influence.sums * sign[start + rows]
            gradient[:, start + rows] += own.influence.gradient * sign[start + rows]
    return np.asarray(np.sqrt(solved.variance(Influence(sums, gradient)).sum(axis=0)))
