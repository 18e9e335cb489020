"""Where points lie: their scale, their distances, and the hull of a skeleton.

The functions take coordinates (points, d), as `points.coordinates` gives them.
"""

import numpy as np
from scipy import optimize, spatial

from pymc_multiis.core.arrays import Array

# Differences below this, in coordinates of order one, are rounding.
_TOLERANCE = 1e-9


def is_logarithmic(values: Array) -> bool:
    """Say whether a hyperparameter that takes these `values` belongs on the log scale.

    This is the one rule for searches, maps, designs and axes. Positive values are taken for a
    scale, which is logarithmic, unless there are enough of them to show that they are spaced about
    as evenly on their own scale. So the two ends of a positive range are always logarithmic.
    """
    unique = np.unique(values)
    if len(unique) < 2 or unique[0] <= 0:
        return False
    plain, logged = np.diff(unique), np.diff(np.log(unique))
    more_even = logged.std() / logged.mean() < 0.75 * plain.std() / plain.mean() - _TOLERANCE
    return len(unique) == 2 or bool(more_even)


def spaced(low: float, high: float, count: int) -> Array:
    """Space `count` values evenly from `low` to `high`, on the scale that suits that range."""
    space = np.geomspace if is_logarithmic(np.array([low, high])) else np.linspace
    return np.asarray(space(low, high, count))


def in_unit_box(points: Array, grid: Array) -> Array:
    """Map `points` so that `grid` spans 0 to 1, on the log scale where that is the grid's own."""
    points, grid = points.copy(), grid.copy()
    for axis in range(grid.shape[1]):
        if is_logarithmic(grid[:, axis]) and points[:, axis].min() > 0:
            points[:, axis], grid[:, axis] = np.log(points[:, axis]), np.log(grid[:, axis])
    span = np.ptp(grid, axis=0)
    return np.asarray((points - grid.min(axis=0)) / np.where(span > 0, span, 1.0))


def distances(points: Array, skeleton: Array) -> Array:
    """Measure (points, runs), with each hyperparameter scaled by its range in the skeleton."""
    span = np.ptp(skeleton, axis=0)
    span = np.where(span > 0, span, np.where(skeleton[0] != 0, np.abs(skeleton[0]), 1.0))
    result = spatial.distance.cdist(points / span, skeleton / span)
    return np.where(result < _TOLERANCE, 0.0, result)


def outside_hull(points: Array, skeleton: Array) -> Array:
    """Say which `points` lie outside the convex hull of `skeleton`."""
    low, high = skeleton.min(axis=0), skeleton.max(axis=0)
    slack = 1e-12 * np.maximum(high - low, np.maximum(np.abs(low), np.abs(high)))
    outside = ((points < low - slack) | (points > high + slack)).any(axis=1)
    varies = high > low
    corners = (skeleton - low)[:, varies] / (high - low)[varies]
    is_corner = ((corners == 0) | (corners == 1)).all(axis=1)
    if len(np.unique(corners[is_corner], axis=0)) >= 2 ** int(varies.sum()):
        return np.asarray(outside)
    # Non-negative least squares also copes with a flat hull, which Qhull refuses.
    system = np.vstack([corners.T, np.ones(len(corners))])
    for i in np.flatnonzero(~outside):
        target = np.append((points[i] - low)[varies] / (high - low)[varies], 1.0)
        outside[i] = optimize.nnls(system, target, maxiter=100 * len(corners))[1] > _TOLERANCE
    return np.asarray(outside)


def spread_out(places: Array, taken: Array, count: int) -> list[int]:
    """Pick up to `count` of `places`, each the farthest from those `taken` or picked before it."""
    nearest = np.full(len(places), np.inf)
    for place in taken:
        nearest = np.minimum(nearest, np.linalg.norm(places - place, axis=1))
    picked: list[int] = []
    while len(picked) < count and nearest.max(initial=0) > 1e-9:
        picked.append(int(np.argmax(nearest.round(9))))
        nearest = np.minimum(nearest, np.linalg.norm(places - places[picked[-1]], axis=1))
    return picked
