"""Fitting maps: at each run from its draws and gradients, and beyond the runs by optimisation."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymc_multiis import geometry
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.folds import FOLDS, cross_fitting, standardise, thinned
from pymc_multiis.density.base import Density, Draws, Point
from pymc_multiis.density.checked import CheckedDensity
from pymc_multiis.density.space import Space
from pymc_multiis.exceptions import TransportError
from pymc_multiis.points import Points
from pymc_multiis.sampling.runs import Runs
from pymc_multiis.transport.maps import FOLD, STANDARD, Maps, Scaling, Transport

# Draws of each fold that fit a run's map, and that steer one beyond the runs.
_FITTING, _STEERING = 500, 64
_ANCHORS_PER_DIMENSION, _MAX_ANCHORS = 6, 60
_ITERATIONS = 30


@dataclass(frozen=True)
class _Anchor:
    """The runs at one point: their map (2, folds, d), and the draws that fitted each fold's."""

    point: Point
    map: Array
    training: list[Array]


def fit_transport(
    runs: Runs, density: Density, targets: Points, times: Array, needed: Collection[str]
) -> tuple[Transport, Draws]:
    """Fit maps that reach `targets`. Give the density of the standardised draws, and those draws.

    The variables that are `needed` must be able to follow the maps.
    """
    assert isinstance(density, CheckedDensity)
    assert runs.layout is not None
    space, draws = Space.of(density), runs.draws
    if odd := set(needed) - {*runs.layout.shapes, *runs.layout.deterministics, *density.names}:
        raise TransportError(f"the model does not define {sorted(odd)}")
    if not space.names or min(length for _, length in runs.shapes) < 10 * FOLDS:
        raise TransportError("the model has no continuous variable, or the chains are too short")
    try:
        rows = np.vstack(
            [
                space.forward(p, draws.take(r))
                for p, r in zip(runs.skeleton, runs.slices, strict=True)
            ]
        )
    except (NotImplementedError, ValueError) as error:
        raise TransportError(f"the draws cannot be unconstrained ({error})") from error
    if not np.isfinite(rows).all():
        raise TransportError("some draws lie on the edge of their support")

    fold, training = cross_fitting(runs.shapes, times)
    anchors = []
    for point in runs.skeleton.unique():
        here = np.flatnonzero(runs.skeleton.matches(point))
        own = [np.concatenate([training[i][f] for i in here]) for f in range(FOLDS)]
        anchors.append(_Anchor(point, _map_of_run(space, point, rows, draws, own), own))
    for anchor in anchors:
        centre, scale = anchor.map[0], np.exp(anchor.map[1])
        for run in (runs.slices[i] for i in np.flatnonzero(runs.skeleton.matches(anchor.point))):
            rows[run] -= centre[fold[run]]
            rows[run] /= scale[fold[run]]
    standard = Draws(dict(draws) | {STANDARD: rows, FOLD: fold})

    known = Points.of(anchor.point for anchor in anchors)
    scaling = Scaling.of(known.joined(targets))
    beyond = _anchors_beyond(known, targets, scaling)
    maps = [anchor.map for anchor in anchors]
    steering: dict[int, _Steering] = {}
    for point, place in zip(beyond, scaling(beyond) if len(beyond) else (), strict=True):
        nearest = int(np.linalg.norm(scaling(known) - place, axis=1).argmin())
        if nearest not in steering:
            steering[nearest] = _Steering(space, anchors[nearest], standard)
        maps.append(steering[nearest].towards(point))
    transport = Transport(space, Maps(known.joined(beyond), np.array(maps), scaling))
    _check(transport, standard, known.joined(beyond), [n for n in needed if n not in density.names])
    return transport, standard


def _map_of_run(
    space: Space, point: Point, rows: Array, draws: Draws, training: list[Array]
) -> Array:
    found = []
    for index in training:
        few = thinned(index, _FITTING)
        slope = space.slope(point, rows[few], {name: draws[name][few] for name in space.discrete})
        usable = slope is not None and np.isfinite(slope[1]).all()
        found.append(
            standardise(rows[few], slope[1]) if slope and usable else standardise(rows[index])
        )
    centres, scales = map(np.array, zip(*found, strict=True))
    if not (scales > 0).all():
        raise TransportError("a variable does not move in part of a run")
    return np.array([centres, np.log(scales)])


def _anchors_beyond(known: Points, targets: Points, scaling: Scaling) -> Points:
    """Choose targets outside the runs' hull, between which maps can be interpolated."""
    outside = targets.take(targets.outside(known))
    if not len(outside):
        return outside
    places, chosen = scaling(outside), []
    for labels, index in outside.groups().items():
        dimensions = max(1, int((np.ptp(places[index], axis=0) > 0).sum()))
        count = min(_ANCHORS_PER_DIMENSION * dimensions, _MAX_ANCHORS)
        taken = scaling(known)[known.groups().get(labels, [])]
        chosen += index[geometry.spread_out(places[index], taken, count)].tolist()
    return outside.take(chosen)


class _Steering:
    """Finds the map that brings one anchor's standardised draws closest to another posterior.

    It maximises their mean log density there, which is to minimise a Kullback-Leibler divergence.
    The gradient at the anchor itself is mere noise, and taking it off lets a few draws suffice.
    """

    def __init__(self, space: Space, anchor: _Anchor, standard: Draws) -> None:
        self._space, self._map = space, anchor.map
        count = min(_STEERING, *map(len, anchor.training))
        index = np.array([thinned(own, count) for own in anchor.training])
        # These draws were standardised by their own fold's map, not by the one that they fit.
        own = anchor.map[:, standard[FOLD][index]]
        rows = own[0] + np.exp(own[1]) * standard[STANDARD][index]
        self._z = (rows - anchor.map[0][:, None]) / np.exp(anchor.map[1])[:, None]
        self._others = {name: standard[name][index.ravel()] for name in space.discrete}
        self._noise = self._objective(np.zeros(anchor.map.shape), anchor.point)[1]

    def _moved(self, step: Array) -> Array:
        return np.array([self._map[0] + np.exp(self._map[1]) * step[0], self._map[1] + step[1]])

    def _objective(self, step: Array, point: Point) -> tuple[float, Array]:
        centre, log_scale = self._moved(step)
        spread = np.exp(log_scale)[:, None] * self._z
        rows = (centre[:, None] + spread).reshape(-1, spread.shape[2])
        if (found := self._space.slope(point, rows, self._others)) is None:
            raise TransportError("going beyond the runs needs a gradient, which this model lacks")
        value, slope = found[0].mean() * FOLDS + log_scale.sum(), found[1].reshape(spread.shape)
        gradient = [slope.mean(axis=1) * np.exp(self._map[1]), (slope * spread).mean(axis=1) + 1]
        return value, np.array(gradient)

    def towards(self, point: Point) -> Array:
        """Give the map at `point`."""

        def loss(flat: Array) -> tuple[float, Array]:
            step = flat.reshape(self._map.shape)
            with np.errstate(all="ignore"):
                value, gradient = self._objective(step, point)
                value, gradient = value - np.sum(self._noise * step), gradient - self._noise
            finite = np.isfinite(value) and np.isfinite(gradient).all()
            return (level - value, -gradient.ravel()) if finite else (1e30, np.zeros(flat.size))

        start, level = np.zeros(self._map.size), 0.0
        level = -loss(start)[0]
        options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-3, "gtol": 1e-2}
        best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        return self._moved(best.x.reshape(self._map.shape))


def _check(transport: Transport, standard: Draws, anchors: Points, needed: list[str]) -> None:
    """Refuse a support with an edge that no transform removes: a map would move draws over it."""
    probes = standard.take(standard.spread(200))
    z = probes[STANDARD]
    wider = Draws(dict(probes) | {STANDARD: z + (z - z.mean(axis=0)) / 2}, genuine=False)
    if not np.isfinite(transport.rows([anchors[0], anchors[-1]], wider)).all():
        raise TransportError("the support has an edge that no transform removes")
    try:
        transport.deterministics(needed, anchors[0], probes)
    except ValueError as error:
        raise TransportError(str(error)) from error
