"""An exploration: the maps along a grid, and what a search found at some of its points."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_multiis.blas import products_on
from pymc_multiis.core.arrays import Array, thinned
from pymc_multiis.core.folds import FOLDS, MIN_LENGTH
from pymc_multiis.engine.exploring.sites import Site, search_site
from pymc_multiis.engine.exploring.tails import Standard
from pymc_multiis.engine.exploring.transport import Maps, fit_maps
from pymc_multiis.engine.exploring.unconstrained import Unconstrained, space_of
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.fallback import GiveWay, attempt
from pymc_multiis.points.points import Points
from pymc_multiis.points.scaling import Scaling
from pymc_multiis.thresholds import NEAR_A_RUN, REACH_OF_SITE

# For each dimension of the grid: the points beyond the runs that get a map of their own, and the
# points among the runs that may be searched.
_KNOTS_BEYOND, _SITES_WITHIN = 6, 2
# A posterior is searched if it lies this far from all that were, as a mean square in its own sds.
_NEW_GROUND = 1.0
# More than this many points that are near a run share their search.
_MANY_NEAR = 8


@dataclass(frozen=True)
class Exploration:
    """The runs' `draws`, the `maps` of each fold, and the `sites` that were searched at `points`.

    Without a search there are no sites. The `cleared` points shared a search that found nothing.
    """

    draws: Unconstrained
    maps: list[Maps]
    points: Points
    sites: list[Site]
    cleared: Points

    @property
    def scaling(self) -> Scaling:
        """The coordinates of the grid."""
        return self.maps[0].scaling

    @property
    def bends(self) -> bool:
        """Whether the search followed a ridge at some site."""
        return any(site.ridges for site in self.sites)

    def near(self, points: Points, flags: list[bool]) -> Array:
        """Say which `points` are at, or beside, a site that has its flag set. No run's point is."""
        if not self.sites:
            return np.zeros(len(points), bool)
        apart = self.scaling.distances(points, self.points)
        beside = apart <= REACH_OF_SITE * apart.min(axis=1, keepdims=True)
        exempt = self.scaling.distances(points, self.draws.runs.skeleton.joined(self.cleared))
        return np.asarray((beside & flags).any(axis=1) & (exempt.min(axis=1) > 1e-12))

    def rounded(self, points: Points) -> Array:
        """Say at which `points` mass is rounded away. Those beside such a site are each tried."""
        flags = np.array([site.rounded for site in self.sites], bool)
        if not flags.any():
            return np.zeros(len(points), bool)
        found = self.near(points, flags.tolist())
        nearest = np.where(flags, self.scaling.distances(points, self.points), np.inf).argmin(1)
        for i in np.flatnonzero(found):
            posterior = Standard(self.draws, self.maps[0], points[i])
            profiles = posterior.profiles(self.sites[nearest[i]].profiles.directions)
            found[i] = posterior.is_rounded(profiles)
        return found


def explore(problem: Problem, given: SolvedRuns) -> Exploration:
    """Approximate the posterior over the problem's points and its baseline, and search it."""
    with products_on(1):
        draws, known = (
            Unconstrained.of(given, problem.density, problem.costly),
            given.skeleton.unique(),
        )
        targets = problem.points.joined(Points.of([problem.baseline]))
        scaling, outside = Scaling.of(known.joined(targets)), targets.outside(known)
        beyond = scaling.spread(targets.take(outside), known, _KNOTS_BEYOND)
        within = scaling.spread(targets.take(~outside), known, _SITES_WITHIN)
        searches = problem.estimator.adds_draws
        if searches and problem.estimator.transport is not True and len(beyond) > _MANY_NEAR:
            found = attempt("one search for many priors", _jointly, draws, scaling, beyond, within)
            if found is not None:
                return found
        unsearched = _mapped(draws, scaling, beyond)
        found = attempt("the search", _searched, unsearched, beyond, within) if searches else None
        return found or unsearched


def is_searchable(problem: Problem) -> bool:
    """Say whether a search is wanted, and the model and the fit are of a kind that allows one.

    If such a model goes unsearched, something has failed, and the verdict must say so.
    """
    layout = problem.runs.layout
    if not problem.estimator.adds_draws or layout is None or layout.discrete:
        return False
    if min(length for _, length in problem.runs.shapes) < MIN_LENGTH:
        return False
    # A model that cannot even be asked is not known to lack a gradient.
    asked = space_of(problem.density).has_gradient
    return attempt("differentiating the model", asked, problem.runs.skeleton[0]) is not False


def _mapped(draws: Unconstrained, scaling: Scaling, beyond: Points) -> Exploration:
    """Fit the maps, without a search."""
    maps, nothing = [fit_maps(draws, k, scaling, beyond) for k in range(FOLDS)], beyond.take([])
    return Exploration(draws, maps, nothing, [], nothing)


def _jointly(
    draws: Unconstrained, scaling: Scaling, beyond: Points, within: Points
) -> Exploration | None:
    """Explore with one search for the points that each move one hyperparameter a little.

    Each such point multiplies the first run's density by a ratio that is about constant where the
    run has draws. The corner that makes all those moves upwards has the product of the ratios. So
    it has any far mode that one of the points has, and likewise downwards. A screen then needs two
    searches, however many priors it has. Gives None if there are few such points.
    """
    run, density = draws.runs.skeleton[0], draws.space.density
    probes = draws.runs.draws.take(thinned(draws.training_at(run, 0), 200))
    rows, here = density.rows([run, *beyond], probes), Points.of([run])
    with np.errstate(invalid="ignore"):
        near = (rows[1:] - rows[0]).var(axis=1) < NEAR_A_RUN
    moved = (
        (v != here.values[n]).reshape(len(v), -1).any(axis=1) for n, v in beyond.values.items()
    )
    near &= sum(moved) == 1
    if near.sum() <= _MANY_NEAR or beyond.labelled:
        return None
    values = beyond.take(near).joined(here).values
    corners = Points({n: np.stack([v.min(axis=0), v.max(axis=0)]) for n, v in values.items()})
    corners = corners.take(~corners.matches(run))
    density.check_domain(list(corners))
    points = corners.joined(beyond.take(~near))
    found = _searched(_mapped(draws, scaling, points), points, within)
    if any(site.modes or site.crowded or site.rounded for site in found.sites[: len(corners)]):
        raise GiveWay("the posterior has further mass, so each point is searched")
    return replace(found, cleared=beyond.take(near))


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
    return replace(found, points=points, sites=sites)
