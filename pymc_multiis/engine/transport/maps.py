"""Maps ``x = c(h) + s(h) z``, and the density of z.

With q the whole density in the unconstrained space, ``q(c + s z) prod(s)`` has the same integral,
so reweighting z gives the same answers for any map that was not fitted to the draws it moves.
Each draw therefore belongs to a fold, whose map was fitted to another fold.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.folds import FOLD, STANDARD
from pymc_multiis.model.base import Density, Draws, Point
from pymc_multiis.model.space import Space
from pymc_multiis.points.geometry import is_logarithmic
from pymc_multiis.points.points import Points


@dataclass(frozen=True)
class Scaling:
    """Coordinates in which maps are smooth: the logarithm of whatever is always positive."""

    logged: Array
    span: Array

    @classmethod
    def of(cls, points: Points) -> "Scaling":
        """Fit the coordinates to `points`."""
        ends = zip(points.matrix.min(axis=0), points.matrix.max(axis=0), strict=True)
        logged = np.array([is_logarithmic(np.array(pair)) for pair in ends], bool)
        span = np.ptp(cls(logged, np.ones(len(logged)))(points), axis=0)
        return cls(logged, np.where(span > 0, span, 1.0))

    def __call__(self, points: Points) -> Array:
        """Place `points`."""
        positive = np.log(np.maximum(points.matrix, 1e-300))
        return np.asarray(np.where(self.logged, positive, points.matrix) / self.span)


class Maps:
    """The c and log s (anchors, 2, folds, d) at some anchors, joined smoothly within each label."""

    def __init__(self, anchors: Points, values: Array, scaling: Scaling) -> None:
        self._anchors, self._values, self._scaling = anchors, values, scaling
        self._groups, self._places = anchors.groups(), scaling(anchors)

    def __call__(self, point: Point) -> Array:
        """Give c and log s (2, folds, d) at `point`."""
        one = Points.of([{name: point[name] for name in self._anchors.names}])
        index = self._groups.get(next(iter(one.groups())), np.zeros(1, int))
        shares = _interpolation(self._places[index], self._scaling(one)[0])
        return np.tensordot(shares, self._values[index], 1)


def _interpolation(places: Array, target: Array) -> Array:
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


class Transport(Density):
    """The density of z. Every variable of the model is a Deterministic of z and the point."""

    def __init__(self, space: Space, maps: Maps) -> None:
        self._space, self._maps = space, maps
        self.names, self.held = space.density.names, space.density.held
        self.thread_safe = space.density.thread_safe

    def _moved(self, point: Point, draws: Draws) -> tuple[Array, Array]:
        """Give x, and the log Jacobian of the map."""
        (centre, log_scale), fold = self._maps(point), draws[FOLD]
        rows, scale = np.empty(draws[STANDARD].shape), np.exp(log_scale)
        starts = np.flatnonzero(np.diff(fold, prepend=-1))
        for start, stop in zip(starts, [*starts[1:], len(fold)], strict=True):
            np.multiply(draws[STANDARD][start:stop], scale[fold[start]], out=rows[start:stop])
            rows[start:stop] += centre[fold[start]]
        return rows, log_scale.sum(axis=1)[fold]

    def rows(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate (points, draws)."""
        out = np.empty((len(points), draws.size))
        for i, point in enumerate(points):
            rows, jacobian = self._moved(point, draws)
            check = draws.genuine and i in (0, len(points) - 1)
            out[i] = self._space.log_density(point, rows, draws, check) + jacobian
        return out

    def deterministics(self, names: Sequence[str], point: Point, draws: Draws) -> dict[str, Array]:
        """Move the free variables to `point`, and recompute the Deterministics among `names`."""
        check = self._space.density.compiles_once or self not in draws.cache
        draws.cache[self] = True
        natural, _ = self._space.backward(point, self._moved(point, draws)[0], draws, check)
        derived = [name for name in names if name not in natural]
        return dict(natural) | self._space.density.deterministics(derived, point, natural)
