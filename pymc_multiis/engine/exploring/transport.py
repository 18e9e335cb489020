"""Maps along a grid: fitted at the runs, steered to some points beyond them, and joined by splines.

The map at a point takes a standard draw z to a draw of the posterior there. It is also a normal
approximation to that posterior. Each fold of the draws has its own maps, fitted to another fold.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_multiis.core.arrays import Array, thinned
from pymc_multiis.core.maps import Family, Steering
from pymc_multiis.core.references import (
    Normal,
    candidates,
    fit_normal,
    if_varying,
    leading,
    misfit,
    span,
)
from pymc_multiis.engine.exploring.unconstrained import Unconstrained
from pymc_multiis.fallback import GiveWay
from pymc_multiis.model.base import Point
from pymc_multiis.points.points import Points
from pymc_multiis.points.scaling import Scaling

# The training draws that fit the map of a run.
_FITTING = 600
# The draws that steer a map beyond the runs: at least so many, and so many for each of its axes.
# A costly density gets half as many for each axis.
_STEERING, _STEERING_PER_AXIS = 64, 8
# Up to this many dimensions, a map may change every correlation.
_MAX_FULL = 64
# In more, it changes those along the directions in which the density changes most.
_RANK = 12


@dataclass(frozen=True)
class Maps:
    """The maps of one fold.

    Attributes
    ----------
    base : Normal
        The normal fit to the first run. All maps work in its standard form, where the posterior is
        about as wide in every direction, so that errors of interpolation are not magnified.
    family : Family
    knots, vectors
        The points at which maps were fitted, and those maps.
    scaling : Scaling
    """

    base: Normal
    family: Family
    knots: Points
    vectors: Array
    scaling: Scaling

    def at(self, point: Point) -> Normal:
        """Give the map at `point`, from z to the standard form of the base."""
        return self.family.map(self.scaling.shares(self.knots, point) @ self.vectors)


@dataclass(frozen=True)
class _Training:
    """The draws at `index` of the runs at `point`, with their log density and any gradient."""

    point: Point
    index: Array
    rows: Array
    values: Array
    gradients: Array | None

    @classmethod
    def at(cls, draws: Unconstrained, point: Point, fold: int) -> "_Training":
        index = thinned(draws.training_at(point, fold), _FITTING)
        rows = draws.rows[index]
        others = {name: draws.runs.draws[name][index] for name in draws.space.discrete}
        found = draws.space.slope(point, rows, others)
        if found is None or not np.isfinite(found[1]).all():
            return cls(point, index, rows, draws.space.log_density(point, rows, others), None)
        return cls(point, index, rows, *found)

    def part(self, index: slice, base: Normal | None = None) -> tuple[Array, Array | None]:
        """Take some rows and gradients, in the standard form of `base` if there is one."""
        rows, gradients = (
            self.rows[index],
            None if self.gradients is None else self.gradients[index],
        )
        if base is None:
            return rows, gradients
        return base.inverse(rows), None if gradients is None else base.pull(gradients)

    @property
    def halves(self) -> tuple[slice, slice]:
        """The draws that fit rival normals, and those that choose among them."""
        cut = 2 * len(self.index) // 3
        return slice(cut), slice(cut, None)


def fit_maps(draws: Unconstrained, fold: int, scaling: Scaling, beyond: Points | None) -> Maps:
    """Fit one fold's maps at the runs, and steer them to any points `beyond` the runs."""
    knots = draws.runs.skeleton.unique()
    runs = [_Training.at(draws, point, fold) for point in knots]
    base = _base(runs[0])
    apart = np.zeros((0, 1)) if beyond is None else scaling.distances(beyond, knots)
    # Going outwards from the runs, each map starts from the nearest one that is known.
    order = np.argsort(apart.min(axis=1), kind="stable")
    steps = [(beyond[i], int(apart[i].argmin())) for i in order if beyond is not None]
    family = _family(draws, runs, base, steps)
    vectors = [family.vector(_map_of_run(run, base, family)) for run in runs]
    steering = {
        run: _steering(runs[run], base, family, vectors[run], draws.costly)
        for run in {r for _, r in steps}
    }
    for point, run in steps:
        here, (own, index) = Points.of([point]), steering[run]
        start = vectors[int(scaling.distances(here, knots).argmin())]
        vectors.append(own.towards(draws.slope(point, base, index), start))
        knots = knots.joined(here)
    return Maps(base, family, knots, np.array(vectors), scaling)


def _base(run: _Training) -> Normal:
    """Fit the normal whose structure, diagonal, low-rank or full, suits held-out draws best."""
    if not np.ptp(run.rows, axis=0).all():
        raise GiveWay("a variable does not move in part of a run")
    fitted, held_out = run.halves
    with np.errstate(all="ignore"):
        rivals = dict(candidates(*run.part(fitted)))
    errors = {
        name: misfit(n, run.rows[held_out], run.values[held_out]) for name, n in rivals.items()
    }
    final = dict(candidates(*run.part(slice(None))))
    return final[min(final, key=lambda name: errors.get(name, np.inf))]


def _family(
    draws: Unconstrained, runs: list[_Training], base: Normal, steps: list[tuple[Point, int]]
) -> Family:
    """Choose the directions in which the maps may change correlations."""
    count, size = runs[0].rows.shape
    if size <= min(_MAX_FULL, count // 3):
        return Family(np.eye(size))
    changes = []
    for point, run in steps:
        few = slice(None, None, max(1, count // 32))
        (rows, gradients), index = runs[run].part(few, base), runs[run].index[few]
        change = np.nan_to_num(draws.slope(point, base, index)(rows)[1] - gradients)
        # Every point counts alike, however far it lies.
        changes.append(change / (1e-300 + np.linalg.norm(change)))
    directions = [base.axes[:, np.argsort(-np.abs(np.log(base.stretch)))[: 2 * _RANK]]]
    if changes:
        directions.append(leading(np.vstack(changes), _RANK))
    return Family(span(directions)[:, : min(size - 1, count // 3)])


def _map_of_run(run: _Training, base: Normal, family: Family) -> Normal:
    """Fit a run's map. It has correlations of its own only if held-out draws call for them."""
    run = replace(run, gradients=if_varying(run.gradients))
    fitted, held_out = run.halves
    unit = np.ones(len(family.basis)) if family.full else None
    structures = [(family.basis[:, :0], None), (family.basis, unit)]

    def error(structure: tuple[Array, Array | None]) -> float:
        found = fit_normal(*run.part(fitted, base), *structure)
        rows = run.part(held_out, base)[0]
        return np.inf if found is None else misfit(found, rows, run.values[held_out])

    found = fit_normal(*run.part(slice(None), base), *min(structures, key=error))
    if found is None:
        raise GiveWay("a variable does not move in part of a run")
    return found


def _steering(
    run: _Training, base: Normal, family: Family, own: Array, costly: bool
) -> tuple[Steering, Array]:
    """Prepare to steer from `run`, whose map is `own`. Also say which draws do the steering."""
    rows, gradients = run.part(slice(None), base)
    if gradients is None:
        raise GiveWay("going beyond the runs needs a gradient, which the model lacks")
    count = max(_STEERING, _STEERING_PER_AXIS // (1 + costly) * family.basis.shape[1])
    few, normal = thinned(np.arange(len(rows)), count), family.map(own)
    own_draws = normal.inverse(rows[few]), normal.pull(gradients[few])
    return Steering(family, *own_draws, rough=costly), run.index[few]
