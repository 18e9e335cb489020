"""Coordinates in which a posterior changes smoothly with the point, and interpolation in them."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, spatial

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Point
from pymc_multiis.points.geometry import is_logarithmic, spread_out
from pymc_multiis.points.points import Points, coordinates

# Farther than any two points with the same labels can be.
_OTHER_LABEL = 1e3


@dataclass(frozen=True)
class Scaling:
    """Each number over its `span`, after its logarithm if it is `logged`."""

    logged: Array
    span: Array

    @classmethod
    def of(cls, points: Points) -> "Scaling":
        """Fit the coordinates to the range of `points`."""
        ends = np.transpose([points.matrix.min(axis=0), points.matrix.max(axis=0)])
        logged = np.array([is_logarithmic(pair) for pair in ends], bool)
        span = np.ptp(cls(logged, np.ones(len(logged)))(points), axis=0)
        return cls(logged, np.where(span > 0, span, 1.0))

    def __call__(self, points: Points) -> Array:
        """Place `points`, without their labels."""
        positive = np.log(np.maximum(points.matrix, 1e-300))
        return np.asarray(np.where(self.logged, positive, points.matrix) / self.span)

    def distances(self, points: Points, others: Points) -> Array:
        """Measure (points, others). A point with the same labels is always the nearer."""
        labels = [own[:, points.matrix.shape[1] :] for own in coordinates(points, others)]
        differ = labels[0] @ labels[1].T < len(points.labelled)
        return np.asarray(
            spatial.distance.cdist(self(points), self(others)) + _OTHER_LABEL * differ
        )

    def dimensions(self, points: Points) -> int:
        """Count the directions in which the numbers of `points` vary."""
        places = self(points)
        return int(np.linalg.matrix_rank(places - places[0], tol=1e-9)) if places.size else 0

    def spread(self, points: Points, taken: Points, per_dimension: int) -> Points:
        """Pick some of `points` for each label, far from each other and from those `taken`."""
        chosen: list[int] = []
        for labels, index in points.groups().items():
            own, known = points.take(index), taken.take(taken.groups().get(labels, []))
            dimensions = max(1, self.dimensions(own)) if len(own) else 0
            # In many dimensions there is still room for both ends of every axis.
            count = min(per_dimension * dimensions, max(60, 2 * dimensions + 1))
            chosen += index[spread_out(self(own), self(known), count)].tolist()
        return points.take(chosen)

    def shares(self, knots: Points, point: Point) -> Array:
        """Weigh `knots` so as to interpolate at `point`, among those that have its labels."""
        one = Points.of([{name: point[name] for name in knots.names}])
        apart, shares = self.distances(one, knots)[0], np.zeros(len(knots))
        if not 1e-12 < apart.min() < _OTHER_LABEL:
            shares[apart.argmin()] = 1.0
        else:
            index = np.flatnonzero(apart < _OTHER_LABEL)
            shares[index] = _spline(self(knots)[index], self(one)[0])
        return shares


def _spline(places: Array, target: Array) -> Array:
    """Weigh `places` so as to interpolate at `target` by a cubic spline in their span."""
    centre, identity = places.mean(axis=0), np.eye(len(places))
    _, spread, axes = np.linalg.svd(places - centre, full_matrices=False)
    axes = axes[spread > 1e-9]
    known, wanted = (places - centre) @ axes.T, (target - centre) @ axes.T
    if not len(axes):
        return identity[0]
    if len(axes) == 1 and known.min() <= wanted[0] <= known.max():
        order = np.argsort(known[:, 0])
        return np.asarray(interpolate.CubicSpline(known[order, 0], identity[order])(wanted[0]))
    spline = interpolate.RBFInterpolator(known, identity, kernel="cubic", degree=1)
    return np.asarray(spline(wanted[None])[0])
