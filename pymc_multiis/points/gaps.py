"""Where a further run would link runs that do not overlap."""

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Point
from pymc_multiis.points import geometry
from pymc_multiis.points.points import Points, coordinates


def gap_point(skeleton: Points, groups: Array, run: int, grid: Points) -> Point:
    """Find the middle of the narrowest gap between the group of `run` and the other runs."""
    inside = groups == groups[run]
    scaled = geometry.in_unit_box(*coordinates(skeleton, grid))
    apart = np.linalg.norm(scaled[:, None] - scaled, axis=2) + np.where(inside, np.inf, 0)
    apart[~inside] = np.inf
    a, b = (skeleton[int(i)] for i in np.unravel_index(apart.argmin(), apart.shape))
    middle = {}
    for name in a:
        if isinstance(a[name], str | bool):
            middle[name] = b[name]
            continue
        low, high = np.minimum(a[name], b[name]), np.maximum(a[name], b[name])
        middle[name] = np.vectorize(lambda x, y: geometry.spaced(x, y, 3)[1])(low, high)
        # A hyperparameter that is whole everywhere may have to be.
        if not (grid.values[name] % 1).any() and np.all(high - low >= 2):
            middle[name] = middle[name].round()
    return Points.of([middle])[0]
