"""Fitting maps: at each run from its draws and gradients, and beyond the runs by optimisation."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import optimize, spatial

from pymc_multiis.core.arrays import Array, thinned
from pymc_multiis.core.folds import FOLD, FOLDS, STANDARD, cross_fitting, standardise
from pymc_multiis.engine.transport.maps import Maps, Scaling, Transport
from pymc_multiis.fallback import GiveWay
from pymc_multiis.model.base import Density, Draws, Point
from pymc_multiis.model.checked import CheckedDensity
from pymc_multiis.model.space import Space
from pymc_multiis.points import geometry
from pymc_multiis.points.points import Points, coordinates
from pymc_multiis.runs.runs import Runs

# Draws of each fold that fit a run's map, and that steer one beyond the runs.
_FITTING, _STEERING = 500, 64
_ANCHORS_PER_DIMENSION, _MAX_ANCHORS = 6, 60
# Rounds of optimisation, steps in each, and the gradient, in sds, at which a map is good enough.
_ROUNDS, _ITERATIONS, _FLAT = 4, 15, 0.02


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
        raise GiveWay(f"the model does not define {sorted(odd)}")
    if not space.names or min(length for _, length in runs.shapes) < 10 * FOLDS:
        raise GiveWay("the model has no continuous variable, or the chains are too short")
    try:
        rows = np.vstack(
            [
                space.forward(p, draws.take(r))
                for p, r in zip(runs.skeleton, runs.slices, strict=True)
            ]
        )
    except (NotImplementedError, ValueError) as error:
        raise GiveWay(f"the draws cannot be unconstrained ({error})") from error
    if not np.isfinite(rows).all():
        raise GiveWay("some draws lie on the edge of their support")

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
    labels = [own[:, known.matrix.shape[1] :] for own in coordinates(beyond, known)]
    apart = spatial.distance.cdist(scaling(beyond), scaling(known))
    apart += spatial.distance.cdist(*labels) if known.labelled else 0
    # Going outwards, each map starts from a near one.
    order = np.argsort(apart.min(axis=1), kind="stable")
    beyond, maps = beyond.take(order), [anchor.map for anchor in anchors]
    steering: dict[int, _Steering] = {}
    for point, place, run in zip(beyond, scaling(beyond), apart[order].argmin(axis=1), strict=True):
        if run not in steering:
            steering[run] = _Steering(space, anchors[run], standard, scaling(known)[run])
        maps.append(steering[run].towards(point, place))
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
        raise GiveWay("a variable does not move in part of a run")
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
    A few draws suffice, once they are adjusted so that the anchor's own map is the best one there.
    """

    def __init__(self, space: Space, anchor: _Anchor, standard: Draws, place: Array) -> None:
        self._space = space
        count = min(_STEERING, *map(len, anchor.training))
        index = np.array([thinned(own, count) for own in anchor.training])
        self._others = {name: standard[name][index.ravel()] for name in space.discrete}
        # These draws were standardised by their own fold's map, not by the one that they fit.
        own = anchor.map[:, standard[FOLD][index]]
        centre, scale = anchor.map[0][:, None], np.exp(anchor.map[1])[:, None]
        self._z = (own[0] + np.exp(own[1]) * standard[STANDARD][index] - centre) / scale
        best = self._optimised(anchor.map, anchor.point)
        self._z = (best[0][:, None] + np.exp(best[1])[:, None] * self._z - centre) / scale
        self._places, self._maps = [place], [anchor.map]

    def towards(self, point: Point, place: Array) -> Array:
        """Give the map at `point`, starting from the nearest that is known."""
        nearest = int(np.linalg.norm(np.array(self._places) - place, axis=1).argmin())
        self._maps.append(self._optimised(self._maps[nearest], point))
        self._places.append(place)
        return self._maps[-1]

    def _optimised(self, start: Array, point: Point) -> Array:
        # Steps are in units of the present scales, so they are measured afresh in each round.
        for _ in range(_ROUNDS):
            options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 0, "gtol": _FLAT}
            found = optimize.minimize(
                self._loss, np.zeros(start.size), (start, point), "L-BFGS-B", True, options=options
            )
            step = found.x.reshape(start.shape)
            start = _stepped(start, step)
            if np.abs(step[1]).max() < 0.5 and np.abs(found.jac).max() < 5 * _FLAT:
                break
        return start

    def _loss(self, flat: Array, start: Array, point: Point) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            centre, log_scale = _stepped(start, flat.reshape(start.shape))
            spread = np.exp(log_scale)[:, None] * self._z
            rows = (centre[:, None] + spread).reshape(-1, spread.shape[2])
            if (found := self._space.slope(point, rows, self._others)) is None:
                raise GiveWay("going beyond the runs needs a gradient, which the model lacks")
            value, slope = found[0].mean() * FOLDS + log_scale.sum(), found[1].reshape(spread.shape)
            gradient = np.array([slope.mean(1) * np.exp(start[1]), (slope * spread).mean(1) + 1])
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (-value, -gradient.ravel()) if finite else (1e30, np.zeros(flat.size))


def _stepped(start: Array, step: Array) -> Array:
    return np.array([start[0] + np.exp(start[1]) * step[0], start[1] + step[1]])


def _check(transport: Transport, standard: Draws, anchors: Points, needed: list[str]) -> None:
    """Refuse a support with an edge that no transform removes: a map would move draws over it."""
    probes = standard.take(standard.spread(200))
    z = probes[STANDARD]
    wider = Draws(dict(probes) | {STANDARD: z + (z - z.mean(axis=0)) / 2}, genuine=False)
    if not np.isfinite(transport.rows([anchors[0], anchors[-1]], wider)).all():
        raise GiveWay("the support has an edge that no transform removes")
    try:
        transport.deterministics(needed, anchors[0], probes)
    except ValueError as error:
        raise GiveWay(str(error)) from error
