"""The runs' draws, moved with the hyperparameters by transport.

With q the whole density in the unconstrained space and T the map at a point, ``q(T(z)) |T'|`` has
the same integral as q. So the draws are put in standard form z, and the paper's estimator runs on
those. Heavy-tailed draws of z are added as one more run.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.defensive import Blend, Inverse
from pymc_multiis.core.folds import FOLD, STANDARD
from pymc_multiis.core.references import Normal
from pymc_multiis.engine.exploring.explore import Exploration
from pymc_multiis.engine.exploring.transport import Maps
from pymc_multiis.engine.proposals.order import Order, density_by_fold, weightless, with_added_run
from pymc_multiis.engine.proposals.proposal import Sample, everywhere
from pymc_multiis.fallback import GiveWay
from pymc_multiis.model.base import Density, Draws, Point
from pymc_multiis.points.points import Points
from pymc_multiis.runs.runs import rows_on_threads

if TYPE_CHECKING:
    from pymc_multiis.model.space import Space


class Transport(Density):
    """The density of z. Every variable of the model is a Deterministic of z and the point."""

    def __init__(self, space: "Space", maps: Sequence[Maps]) -> None:
        self._space, self._maps = space, maps
        self.names, self.held = space.density.names, space.density.held
        self.thread_safe = space.density.thread_safe

    def _by_fold(self, point: Point, fold: Array) -> Iterator[tuple[Array, Normal, Normal]]:
        """Yield the draws of each fold, with the two maps that carry z to x at `point`."""
        shares = self._maps[0].scaling.shares(self._maps[0].knots, point)
        for i, maps in enumerate(self._maps):
            if (members := fold == i).any():
                yield members, maps.family.map(shares @ maps.vectors), maps.base

    def standard(self, point: Point, rows: Array, fold: Array) -> Array:
        """Turn the draws of a run at `point` into z."""
        z = np.empty(rows.shape)
        for members, inner, base in self._by_fold(point, fold):
            z[members] = inner.inverse(base.inverse(rows[members]))
        return z

    def _moved(self, point: Point, draws: Draws) -> tuple[Array, Array]:
        """Give x at `point`, and the log Jacobian of the map."""
        rows, jacobian = np.empty(draws[STANDARD].shape), np.empty(draws.size)
        for members, inner, base in self._by_fold(point, draws[FOLD]):
            rows[members] = base.forward(inner.forward(draws[STANDARD][members]))
            jacobian[members] = inner.log_volume + base.log_volume
        return rows, jacobian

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


def moved(order: Order) -> Sample:
    """Put the runs' draws in standard form, and add draws of that form if there was a search."""
    found, runs = order.explored, order.given.runs
    assert runs.layout is not None
    density, fold = Transport(found.draws.space, found.maps), found.draws.fold[order.index]
    z = order.rows.copy()
    run = order.run
    for i, point in enumerate(runs.skeleton):
        z[run == i] = density.standard(point, z[run == i], fold[run == i])
    discrete = {name: order.draws[name] for name in found.draws.space.discrete}
    draws = Draws(discrete | {STANDARD: z, FOLD: fold})
    _check(density, draws, list(found.maps[0].knots), order)

    quantities = order.problem.quantities.on_moved_draws(
        [*runs.layout.shapes, *runs.layout.deterministics]
    )
    if not found.sites:
        rows = rows_on_threads(density, list(runs.skeleton), draws)
        return Sample(draws, density, quantities, rows, transported=True)

    mixtures = [_mixture(found, maps) for maps in found.maps]
    new, new_fold = order.draw_added(mixtures)
    probes = Draws({STANDARD: new, FOLD: new_fold}, genuine=False)
    own = density_by_fold(mixtures, new, new_fold)
    dropped = weightless(
        density.rows([runs.skeleton[0]], probes)[0] - own,
        lambda index: rows_on_threads(density, list(found.points), probes.take(index)) - own[index],
    )
    new[dropped] = z[0]
    draws = Draws({STANDARD: np.vstack([z, new]), FOLD: np.concatenate([fold, new_fold])})
    rows = rows_on_threads(density, list(runs.skeleton), draws)
    rows = with_added_run(rows, density_by_fold(mixtures, draws[STANDARD], draws[FOLD]), dropped)
    unreached = partial(_unreached, found)
    return Sample(draws, density, quantities, rows, len(new), True, everywhere, unreached)


def _mixture(found: Exploration, maps: Maps) -> Blend:
    """Cover what the search found, in one fold's standard form.

    The folds' maps differ by their noise, which is more than the width of a narrow ridge.
    """
    parts = [
        site.cover([], [site.base, Inverse(maps.base), Inverse(maps.at(point))])
        for point, site in zip(found.points, found.sites, strict=True)
    ]
    return Blend(parts, [1.0] * len(parts))


def _unreached(found: Exploration, points: Points) -> Array:
    """Flag the points between sites with several modes. One map cannot follow them all there."""
    between = found.scaling.distances(points, found.points).min(axis=1) > 1e-9
    several = found.near(points, [bool(site.modes) for site in found.sites])
    return np.asarray((several & between) | found.near(points, [s.crowded for s in found.sites]))


def _check(density: Transport, draws: Draws, knots: list[Point], order: Order) -> None:
    """Refuse a support with an edge that no transform removes: a map would move draws over it."""
    probes = draws.take(draws.spread(200))
    z = probes[STANDARD]
    wider = Draws(dict(probes) | {STANDARD: z + (z - z.mean(axis=0)) / 2}, genuine=False)
    if not np.isfinite(density.rows([knots[0], knots[-1]], wider)).all():
        raise GiveWay("the support has an edge that no transform removes")
    needed = [name for name in order.problem.quantities.read if name not in density.names]
    try:
        density.deterministics(needed, knots[0], probes)
    except ValueError as error:
        raise GiveWay(str(error)) from error
