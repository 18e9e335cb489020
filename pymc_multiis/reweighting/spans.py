"""The error of the difference between each quantity's highest and lowest mean.

The errors at two points are strongly correlated, so it takes the draws to find it.
"""

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.mixture import Influence
from pymc_multiis.core.moments import BaselineMeans
from pymc_multiis.parallel import products_on
from pymc_multiis.points import Points
from pymc_multiis.reweighting.grid_pass import Request
from pymc_multiis.reweighting.routes import Answer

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
    analysis = found.analyses[0]
    counts = np.bincount(ends.ravel(), minlength=len(means)) * (found.route == 0)
    chosen = [i for i in np.argsort(-counts, kind="stable")[:_MAX_POINTS] if counts[i]]
    known = np.isin(ends, chosen).all(axis=0)
    if not known.any():
        return out[:0]
    pool, solved = analysis.pool, analysis.solved
    fixed = selection.values(False, pool.density, points[0], pool.draws)
    sums, gradient = (np.zeros((size, len(out))) for size in (solved.segments.count, solved.count))
    index = np.unique(ends[:, known])
    parts = pool.weigh(points.take(index), pool.rows(points.take(index)))
    with products_on(1):
        weighed = (part.row(row) for part in parts for row in range(len(part)))
        for i, weights in zip(index, weighed, strict=True):
            moving = selection.values(True, pool.density, points[i], pool.draws)
            signs = ((ends[1] == i).astype(float) - (ends[0] == i)) * known
            for values, start in ((fixed, 0), (moving, len(fixed))):
                if not len(rows := np.flatnonzero(signs[start : start + len(values)])):
                    continue
                own = BaselineMeans.at(
                    weights, values if len(rows) == len(values) else values[rows]
                )
                sums[:, start + rows] += own.influence.sums * signs[start + rows]
                gradient[:, start + rows] += own.influence.gradient * signs[start + rows]
        out[known, 2] = np.sqrt(solved.variance(Influence(sums, gradient)).sum(axis=0))[known]
    return out[known & np.isfinite(out).all(axis=1)]
