"""The runs' draws, and independent draws added wherever the posterior goes along the grid.

The added draws come from one heavy-tailed mixture, with a part at each run, at each site that was
searched, and at each further mode that was found there. They are one more run in the paper's
estimator, so its standard errors hold. No draw moves, so the likelihood is evaluated only once.
"""

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from pymc_multiis.core.arrays import Array, without_overflow
from pymc_multiis.core.defensive import Blend, Distribution, around_a_mode
from pymc_multiis.core.folds import FOLD
from pymc_multiis.engine.exploring.explore import Exploration
from pymc_multiis.engine.exploring.transport import Maps
from pymc_multiis.engine.proposals.order import Order, density_by_fold, weightless, with_added_run
from pymc_multiis.engine.proposals.proposal import Sample
from pymc_multiis.fallback import GiveWay
from pymc_multiis.model.base import Draws, Point

if TYPE_CHECKING:
    from pymc_multiis.model.space import Space

# The share of the added draws that lie at the runs, and so link all the others to them.
_AT_THE_RUNS = 0.25
# An unconstrained value that has no weight, and the draws that test whether a transform reaches.
_FAR_OUT, _TRIED = 700.0, 500


def added(order: Order) -> Sample:
    """Add draws to those of the runs."""
    found, problem, skeleton = order.explored, order.problem, order.given.skeleton
    space, density = found.draws.space, problem.density
    same = [found.draws.same_transforms(point) for point in found.points]
    assert order.given.support is not None
    covered = ~order.given.support.uncovered(found.points)[0]
    usable = [alike or (covered[i] and _is_inside(found, i)) for i, alike in enumerate(same)]
    if not any(usable) or not all(map(found.draws.same_transforms, skeleton.unique())):
        raise GiveWay("the support moves, or no point was searched")
    mixtures = [_mixture(found, maps, usable, same) for maps in found.maps]
    new, fold = order.draw_added(mixtures)
    fold = np.concatenate([found.draws.fold[order.index], fold])
    rows = np.vstack([order.rows, new])

    # The runs' log densities leave out what all points share, so that of the mixture must too.
    points, count = [*skeleton.unique(), *found.points.take(np.array(usable))], len(rows) - len(new)
    first, shared = _split_density(
        order, [*skeleton.unique(), *found.points.take(np.array(same))], new
    )
    own = density_by_fold(mixtures, rows, fold)

    def log_weights(index: Array) -> Array:
        changing = density.rows(points, space.backward(points[0], new[index], {})[0])
        return np.asarray(changing + (shared - own[count:])[index])

    with np.errstate(invalid="ignore"):
        dropped = weightless(first + shared - own[count:], log_weights)
    new[dropped], shared[dropped] = rows[0], 0.0
    at_runs = order.given.stages[0].log_density[:, order.index]
    run = order.run
    for i, point in enumerate(skeleton):
        here = np.flatnonzero(run == i)
        own[here] -= space.log_density(point, rows[here], {}) - at_runs[i, here]
    own[count:] -= shared

    natural = space.backward(skeleton[0], new, {})[0]
    derived = sorted(problem.quantities.read & set(order.draws) - set(natural))
    arrays = dict(natural) | density.deterministics(derived, skeleton[0], natural)
    pooled = {name: np.concatenate([order.draws[name], values]) for name, values in arrays.items()}
    at_new = density.rows(list(skeleton), natural)
    at_runs = np.hstack([at_runs, without_overflow(at_new)])
    return Sample(
        Draws(pooled | {FOLD: fold}),
        density,
        problem.quantities,
        with_added_run(at_runs, own, dropped),
        len(new),
        searched=lambda points: ~found.near(points, [not flag for flag in usable]),
        unreached=partial(found.near, flags=_unreached(found, usable)),
    )


@dataclass(frozen=True)
class _Retransformed:
    """A `part` under the transforms at `point`, carried to those at `run`, which cover its support.

    A uniform prior for a scale, for example, has a logit where the run has a logarithm.
    """

    part: Distribution
    space: "Space"
    point: Point
    run: Point

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        drawn = self.part.draw(rng, count)
        with np.errstate(all="ignore"):
            rows = (
                self.space.forward(self.run, self.space.backward(self.point, drawn, {})[0])
                if count
                else drawn
            )
        # A value that was rounded onto a bound goes so far out that it has no weight.
        return np.asarray(np.nan_to_num(rows, nan=_FAR_OUT, posinf=_FAR_OUT, neginf=-_FAR_OUT))

    def log_density(self, rows: Array) -> Array:
        with np.errstate(all="ignore"):
            natural, at_run = self.space.backward(self.run, rows, {})
            own = self.space.forward(self.point, natural)
            inside = np.isfinite(own).all(axis=1)
            own = np.where(inside[:, None], own, 0.0)
            logs = self.part.log_density(own) - self.space.backward(self.point, own, {})[1] + at_run
        return np.where(inside & np.isfinite(logs), logs, -np.inf)


def _is_inside(found: Exploration, site: int) -> bool:
    """Say whether the runs' transforms reach all that the search found at one site."""
    maps, point, own, space = (
        found.maps[0],
        found.points[site],
        found.sites[site],
        found.draws.space,
    )
    rows = own.cover([maps.at(point), maps.base], [own.base]).draw(found.draws.rng(0), _TRIED)
    with np.errstate(all="ignore"):
        carried = space.forward(found.draws.runs.skeleton[0], space.backward(point, rows, {})[0])
    return carried.shape == rows.shape and not np.isnan(carried).any()


def _unreached(found: Exploration, usable: list[bool]) -> list[bool]:
    """Flag the sites with modes that have no part in the mixture."""
    pairs = zip(found.sites, usable, strict=True)
    return [site.crowded or (bool(site.modes) and not used) for site, used in pairs]


def _mixture(found: Exploration, maps: Maps, usable: list[bool], same: list[bool]) -> Blend:
    """Make one fold's mixture, of the `usable` sites. Not all have the runs' transforms."""
    size, runs = len(maps.base.centre), found.draws.runs.skeleton.unique()
    parts: list[Distribution] = [
        around_a_mode(size, None, [maps.at(point), maps.base]) for point in runs
    ]
    for point, site, alike in compress(zip(found.points, found.sites, same, strict=True), usable):
        part = site.cover([maps.at(point), maps.base], [site.base])
        parts.append(part if alike else _Retransformed(part, found.draws.space, point, runs[0]))
    at_sites = [(1 - _AT_THE_RUNS) / sum(usable)] * sum(usable)
    return Blend(parts, [_AT_THE_RUNS / len(runs)] * len(runs) + at_sites)


def _split_density(order: Order, points: list[Point], rows: Array) -> tuple[Array, Array]:
    """Split the log density of `rows` at the first of `points` into what changes, and the rest.

    Most rows suit the first point well enough. For any other row, the rest is found at the point
    that suits it best, where the least precision is lost.
    """
    space, density = order.explored.draws.space, order.problem.density
    with np.errstate(all="ignore"):
        natural = space.backward(points[0], rows, {})[0]
        first = without_overflow(density.rows(points[:1], natural)[0])
        best, changing = np.zeros(len(rows), int), first.copy()
        if len(far := np.flatnonzero(~(first > -1e6))):
            each = without_overflow(density.rows(points, natural.take(far)))
            best[far], changing[far] = each.argmax(axis=0), each.max(axis=0)
        shared = np.empty(len(rows))
        for i in np.unique(best):
            whole = space.log_density(points[i], rows[best == i], {}, check=False)
            shared[best == i] = whole - changing[best == i]
    return first, shared
