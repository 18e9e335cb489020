"""An exploration: the maps along a grid, and what a search found at some of its points."""

from dataclasses import dataclass

import numpy as np

from pymc_multiis.blas import products_on
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.folds import FOLDS
from pymc_multiis.engine.exploring.sites import Site, search_site
from pymc_multiis.engine.exploring.transport import Maps, fit_maps
from pymc_multiis.engine.exploring.unconstrained import Unconstrained
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.fallback import GiveWay, attempt
from pymc_multiis.points.points import Points
from pymc_multiis.points.scaling import Scaling
from pymc_multiis.thresholds import REACH_OF_SITE

# For each dimension of the grid: the points beyond the runs that get a map of their own, and the
# points among the runs that may be searched.
_KNOTS_BEYOND, _SITES_WITHIN = 6, 2
# A posterior is searched if it lies this far from all that were, as a mean square in its own sds.
_NEW_GROUND = 1.0


@dataclass(frozen=True)
class Exploration:
    """The runs' `draws`, the `maps` of each fold, and the `sites` that were searched at `points`.

    Without a search there are no sites.
    """

    draws: Unconstrained
    maps: list[Maps]
    points: Points
    sites: list[Site]

    @property
    def scaling(self) -> Scaling:
        """The coordinates of the grid."""
        return self.maps[0].scaling

    def near(self, points: Points, flags: list[bool]) -> Array:
        """Say which `points` are at, or beside, a site that has its flag set. No run's point is."""
        if not self.sites:
            return np.zeros(len(points), bool)
        apart = self.scaling.distances(points, self.points)
        beside = apart <= REACH_OF_SITE * apart.min(axis=1, keepdims=True)
        at_run = np.any([points.matches(run) for run in self.draws.runs.skeleton], axis=0)
        return np.asarray((beside & flags).any(axis=1) & ~at_run)


def explore(problem: Problem, given: SolvedRuns) -> Exploration:
    """Approximate the posterior over the problem's points and its baseline, and search it."""
    with products_on(1):
        draws, known = Unconstrained.of(given, problem.density), given.skeleton.unique()
        assert given.runs.layout is not None
        defined = {*given.runs.layout.shapes, *given.runs.layout.deterministics}
        if odd := problem.quantities.read - defined - set(problem.density.names):
            raise GiveWay(f"the model does not define {sorted(odd)}")
        targets = problem.points.joined(Points.of([problem.baseline]))
        scaling, outside = Scaling.of(known.joined(targets)), targets.outside(known)
        beyond = scaling.spread(targets.take(outside), known, _KNOTS_BEYOND)
        maps = [fit_maps(draws, fold, scaling, beyond) for fold in range(FOLDS)]
        unsearched = Exploration(draws, maps, known.take([]), [])
        if not problem.estimator.adds_draws:
            return unsearched
        within = scaling.spread(targets.take(~outside), known, _SITES_WITHIN)
        return attempt("the search", _searched, unsearched, beyond, within) or unsearched


def missed_a_mode(problem: Problem, run: int) -> bool:
    """Search the posterior of one run, and say whether it has a mode that the run never visited."""
    with products_on(1):
        others = np.arange(len(problem.runs)) != run
        own = problem.given.without(others, problem.baseline) if others.any() else problem.given
        draws, point = Unconstrained.of(own, problem.density), own.skeleton[0]
        maps = fit_maps(draws, 0, Scaling.of(own.skeleton), None)
        return search_site(draws, maps, point, point, draws.rng(0)).missed


def _searched(found: Exploration, beyond: Points, within: Points) -> Exploration:
    """Search at the ends and corners of the grid, and wherever else the posterior is new."""
    draws, maps, scaling = found.draws, found.maps[0], found.scaling
    if draws.space.discrete:
        raise GiveWay(f"no draws can be added for the discrete variables {draws.space.discrete}")
    known, rng = draws.runs.skeleton.unique(), draws.rng(0)
    # `beyond` and `within` each have their outermost points first.
    points, first = beyond.joined(within), np.zeros(len(beyond) + len(within), bool)
    for own, start, count in ((beyond, 0, 2), (within, len(beyond), 1)):
        for index in own.groups().values() if len(own) else []:
            first[start + index[: count * scaling.dimensions(own.take(index)) + 1]] = True
    z = rng.standard_normal((16, len(maps.base.centre)))
    seen, chosen = [maps.at(point) for point in known], []
    for i, normal in enumerate(map(maps.at, points)):
        apart = min(np.sum((normal.inverse(other.forward(z)) - z) ** 2) / len(z) for other in seen)
        if first[i] or apart > _NEW_GROUND:
            seen.append(normal)
            chosen.append(i)
    points = points.take(chosen)
    nearest = scaling.distances(points, known).argmin(axis=1)
    sites = [
        search_site(draws, maps, p, known[i], rng) for p, i in zip(points, nearest, strict=True)
    ]
    return Exploration(draws, found.maps, points, sites)
