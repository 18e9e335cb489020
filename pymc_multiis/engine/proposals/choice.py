"""Choosing the proposal that will answer each point, before any estimate is made."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pymc_multiis.blas import products_on
from pymc_multiis.core.arrays import Array
from pymc_multiis.engine.exploring.explore import explore, is_searchable
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals.added import added
from pymc_multiis.engine.proposals.moved import moved
from pymc_multiis.engine.proposals.order import Order
from pymc_multiis.engine.proposals.pilot import Forecast, Kind, forecast
from pymc_multiis.engine.proposals.plain import plain
from pymc_multiis.engine.proposals.proposal import Proposal
from pymc_multiis.engine.proposals.stored import stored
from pymc_multiis.engine.solved_runs import SolvedRuns, run_at
from pymc_multiis.fallback import GiveWay, attempt
from pymc_multiis.points.points import Points
from pymc_multiis.points.scaling import Scaling
from pymc_multiis.thresholds import K_OF_INFINITE_VARIANCE, MIN_ESS

T = TypeVar("T")

# How far a proposal could be trusted at a point. The lowest grade is the best, and the last two add
# up.
_SOUND, _UNSEARCHED, _FAILS = range(3)
# In place of a kind's position: the plain draws of all runs, the faulty ones included.
_ALL_RUNS = -1
# The added draws: for each site that was searched, and the least and the most for all of them.
_PER_SITE, _MIN_ADDED, _MAX_ADDED = 700, 2000, 8000
_MAX_ADDED_IF_COSTLY: dict[Kind, int] = {added: 16000, moved: 6000}
# For each dimension of the grid, the points at which pilots are compared, and those for a costly
# density.
_PROBES, _FEWER_PROBES = 9, 5
# A dearer kind is tried only while an MCSE of a log Bayes factor is foreseen to exceed the first
# number, or the effective draws to fall short of the second.
_PRECISE, _PLENTY = 0.008, 800
# A dearer kind is taken only if it divides the risk by this much. Less may be the pilot's noise.
_CLEARLY_BETTER = 1.5


@dataclass(frozen=True)
class Assignment:
    """A `proposal`, and the positions of the points that it is to answer."""

    proposal: Proposal
    index: Array


def propose(problem: Problem, together: bool = False) -> list[Assignment]:
    """Give each point the proposal that suits it, or with `together`, one proposal to all."""
    order = _order(problem, _sound_runs(problem))
    kinds, left_out = _kinds(order), order.given is not problem.given
    chosen, ess = np.zeros(len(problem.points), int), np.full(len(problem.points), np.inf)
    if problem.estimator.transport is not True and (len(kinds) > 1 or left_out):
        with products_on(1):
            chosen, ess, failing = _choose(kinds, order, together)
        # The first kind is `plain`, which no added draws would help.
        ess = np.where(chosen > 0, ess, np.inf)
        if left_out:
            # Where the sound runs fail, the faulty ones at least give a hint, which is marked.
            chosen[failing.all() if together else failing] = _ALL_RUNS
    assignments = []
    for i in np.unique(chosen):
        own = of_all_runs(problem) if i == _ALL_RUNS else None
        if own is None and (kind := kinds[i]) is not plain:
            enough = _with_enough_draws(kind, order, ess)
            own = _tried(problem, f"{kind.__name__} draws", _made, kind, enough)
        assignments.append(Assignment(own or _made(plain, order), np.flatnonzero(chosen == i)))
    return assignments


def _kinds(order: Order) -> list[Kind]:
    """List the kinds of proposal that may fill `order`, cheapest first.

    With ``transport=True`` there are no pilots, and the first is taken.
    """
    found, transport = order.exploration, order.problem.estimator.transport
    if fixed := order.problem.quantities.fixed_to_runs:
        if transport is True:
            raise ValueError(
                f"Transport cannot be used here: the model does not define {sorted(fixed)}. "
                "Compute that through pmi.derived, or leave transport at 'auto'."
            )
        return [stored]
    allowed: dict[Kind, bool] = {
        plain: transport is not True,
        added: transport is not True and found is not None and bool(found.sites),
        moved: transport is not False and found is not None,
    }
    return [kind for kind, may in allowed.items() if may]


def _choose(kinds: list[Kind], order: Order, together: bool) -> tuple[Array, Array, Array]:
    """Give each point its place among `kinds`, that kind's foreseen ESS, and whether it may fail.

    Pilots are compared at some probes. Where those are all the points, each point has its own
    choice. A denser grid gets one choice for each value of its categorical hyperparameters, so that
    its curves have no steps, and departs from that only where another kind has a better grade.
    """
    points = order.problem.points
    scaling = Scaling.of(points.joined(order.given.skeleton))
    probes = _probes(order, scaling)
    singly = not together and len(probes) == len(points.unique())
    grades, steady, risks, ess = _run_pilots(kinds, order, probes, singly)

    def best_at(index: Array) -> int:
        return _best(grades[:, index], steady[:, index], risks[:, index])

    by_probe = np.array([best_at(np.array([j])) for j in range(len(probes))])
    if together:
        by_probe[:] = _best(grades, steady, risks)
    for labels, index in probes.groups().items():
        if not together and len(index) < len(points.take(points.groups()[labels]).unique()):
            common = best_at(index)
            by_probe[index[grades[common, index] == grades[by_probe[index], index]]] = common
    nearest = scaling.distances(points, probes).argmin(axis=1)
    own = by_probe[nearest], nearest
    return own[0], ess[own], grades[own] >= _FAILS


def _probes(order: Order, scaling: Scaling) -> Points:
    """Pick the points at which pilots are compared: some evenly spread, and some between the runs.

    Every kind does well at a run, and an even spread over an even skeleton falls on the runs alone.
    """
    points, skeleton = order.problem.points, order.given.skeleton
    count = _FEWER_PROBES if order.problem.costly else _PROBES
    even = scaling.spread(points, points.take([]), count)
    # One run leaves no gaps, so more pilots would only cost time.
    if len(skeleton) == 1:
        return even
    return even.joined(scaling.spread(points, skeleton, count)).unique()


def _run_pilots(
    kinds: list[Kind], order: Order, probes: Points, singly: bool
) -> tuple[Array, Array, Array, Array]:
    """Try one kind after another, until each probe is *settled*: a dearer kind would not pay.

    The results are arrays (kinds, probes): the grade, steadiness, risk and ESS, as `_best` reads
    them. If the probes are chosen for `singly`, a settled one gets no further pilot.
    """
    problem = order.problem
    grades, risks, ess = np.full((3, len(kinds), len(probes)), np.inf)
    settled, steady = np.zeros(len(probes), bool), np.zeros(grades.shape, bool)
    for i, kind in enumerate(kinds):
        if kind is moved:
            # Moved draws take the whole likelihood at each point. Where that is costly, precision
            # alone is no reason for them.
            settled |= ((grades == _SOUND) & steady).any(axis=0) & problem.costly
            # A linear map carries draws off a posterior that bends, which leaves rare large weights
            # that no pilot foresees. Added draws follow the bend.
            ample = ((grades == _SOUND) & (ess > _PLENTY / 2)).any(axis=0)
            settled |= ample & order.explored.bends
            # With a function that builds the model, they cost a compilation at every point.
            settled |= (grades.min(axis=0) < _FAILS).all() and not problem.density.compiles_once
        if settled.all():
            break
        at = ~settled if singly else np.ones(len(probes), bool)
        tried = probes.take(at)
        if (pilot := attempt(f"{kind.__name__} draws", forecast, kind, order, tried)) is None:
            continue
        # Adding more draws is far cheaper than moving them, so a costly pilot may count on that.
        most = pilot.ess * (_most_added(kind, order) / order.added if problem.costly else 1)
        grades[i, at] = _grades(replace(pilot, ess=most), order, tried)
        risks[i, at], ess[i, at] = pilot.risk, pilot.ess
        steady[i, at] = ~(pilot.pareto_k >= K_OF_INFINITE_VARIANCE) & (most > _PLENTY / 2)
        precise = (pilot.variance < _PRECISE**2) & (pilot.ess > _PLENTY)
        settled[at] |= (grades[i, at] == _SOUND) & steady[i, at] & precise
    return grades, steady, risks, ess


def _most_added(kind: Kind, order: Order) -> int:
    """Count the draws that `kind` may add. Where the density is costly, few may be moved."""
    most = _MAX_ADDED_IF_COSTLY.get(kind, 0) if order.problem.costly else _MAX_ADDED
    return max(order.added, most)


def _with_enough_draws(kind: Kind, order: Order, ess: Array) -> Order:
    """Add more draws if the foreseen `ess` of some point is short of plenty."""
    aim = _PLENTY * (1 if order.problem.costly else 2)
    wanted = order.added * aim / max(ess.min(initial=np.inf), 1.0)
    return replace(order, added=int(np.clip(wanted, order.added, _most_added(kind, order))))


def _grades(pilot: Forecast, order: Order, probes: Points) -> Array:
    """Grade one pilot at each probe."""
    assert order.given.support is not None
    fails = (pilot.ess < MIN_ESS) | pilot.sample.unreached(probes)
    fails |= order.given.support.uncovered(probes)[0]
    unsearched = probes.outside(order.given.skeleton) & ~pilot.sample.searched(probes)
    return np.asarray(_FAILS * fails + _UNSEARCHED * unsearched)


def _best(grades: Array, steady: Array, risks: Array) -> int:
    """Pick a kind from arrays (kinds, probes): by `grades`, steadiness, and then the worst risk.

    A kind is `steady` where it has draws to spare and its weights have a light tail. One that is
    not may look more precise, but a few large weights in its final draws can fail the verdict.
    """
    within_reach = grades.min(axis=0) < _FAILS
    judged = within_reach if within_reach.any() else slice(None)
    worst, shaky = risks[:, judged].max(axis=1), ~steady[:, judged].all(axis=1)
    best, totals = 0, grades.sum(axis=1)
    for i in range(1, len(grades)):
        challenger = totals[i], shaky[i], _CLEARLY_BETTER * worst[i]
        if challenger < (totals[best], shaky[best], worst[best]):
            best = i
    return best


def _sound_runs(problem: Problem) -> SolvedRuns:
    """Leave out the runs that have faults of their own, if the others can stand alone."""
    given, faulty = problem.given, problem.given.faulty
    if faulty.all() or not faulty.any():
        return given
    sound = given.without(faulty, problem.baseline)
    if run_at(sound.skeleton, problem.baseline) is not None:
        return sound
    # A baseline that only a faulty run could have drawn leaves nothing to divide by.
    possible = problem.density.rows([problem.baseline], sound.runs.draws) > -np.inf
    return sound if possible.any() else given


def _order(problem: Problem, given: SolvedRuns) -> Order:
    """Explore the posterior if any proposal could use that, and settle how many draws to add."""
    estimator, found = problem.estimator, None
    wanted = estimator.stage1 is None and (estimator.adds_draws or estimator.transport is not False)
    everything = given.skeleton.joined(problem.points).joined(Points.of([problem.baseline]))
    possible = given.runs.layout is not None and len(everything.unique()) > 1
    failed = False
    if estimator.transport is True or (wanted and possible):
        found = _tried(problem, "exploring the posterior", explore, problem, given)
        failed = not (found and found.sites) and is_searchable(problem)
    sites = len(found.sites) if found and not problem.costly else 0
    count = np.clip(_PER_SITE * sites, _MIN_ADDED, _MAX_ADDED)
    count = max(count, given.runs.draws.size // 4, 2 * (estimator.batch_size or 0))
    return Order(problem, given, found, added=int(count), search_failed=failed)


def _made(kind: Kind, order: Order) -> Proposal:
    # A mixture takes many small products, each of which would wait for a busy second core.
    with products_on(1):
        sample = replace(kind(order), search_failed=order.search_failed)
    return Proposal.of(order.given, sample, order.problem.baseline, order.exploration)


def of_all_runs(problem: Problem) -> Proposal:
    """Propose the draws of all runs as they are, faulty or not."""
    return _made(plain, Order(problem, problem.given, None))


def _tried(problem: Problem, what: str, step: Callable[..., T], *arguments: object) -> T | None:
    """Take a step that may give way, unless the user insists on transport."""
    if problem.estimator.transport is not True:
        return attempt(what, step, *arguments)
    try:
        return step(*arguments)
    except GiveWay as error:
        raise ValueError(
            f"Transport cannot be used here: {error}. Give a PyMC model that allows it, or leave "
            "transport at 'auto'."
        ) from error
