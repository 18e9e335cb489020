"""A proposal: draws, and the mixture that they come from, against which any point is weighed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_multiis.core.arrays import Array, Shape, run_slices
from pymc_multiis.core.solved import SolvedSkeleton
from pymc_multiis.core.stages import Stage
from pymc_multiis.core.weights import Weights
from pymc_multiis.engine.exploring.explore import Exploration
from pymc_multiis.engine.quantities import Quantities
from pymc_multiis.engine.solved_runs import SolvedRuns, run_at
from pymc_multiis.model.base import Density, Draws, Point, identity
from pymc_multiis.points import geometry
from pymc_multiis.points.points import Points, coordinates
from pymc_multiis.runs.runs import check_rows


def everywhere(points: Points) -> Array:
    """Flag every point."""
    return np.ones(len(points), bool)


def nowhere(points: Points) -> Array:
    """Flag no point."""
    return np.zeros(len(points), bool)


@dataclass(frozen=True)
class DrawPool:
    """Draws with what weighs and summarises them at any point. A worker needs nothing else.

    Attributes
    ----------
    draws : Draws
        The draws of stage 2.
    density : Density
        Their log density at any point.
    solved : SolvedSkeleton
        Their mixture, and the batches that give every standard error.
    quantities : Quantities
        The problem's quantities, as functions of these draws.
    skeleton, shapes
        The points of the runs, and their chains and draws.
    diverged : ndarray
        The positions of the divergent draws.
    transported : bool
        Whether the draws move with the point.
    """

    draws: Draws
    density: Density
    solved: SolvedSkeleton
    quantities: Quantities
    skeleton: Points
    shapes: list[Shape]
    diverged: Array
    transported: bool

    def rows(self, points: Points) -> Array:
        """Evaluate the log density (points, draws)."""
        listed = list(points)
        rows = self.density.rows(listed, self.draws)
        given = run_slices(self.shapes)[-1].stop
        check_rows(rows[:, :given], listed, self.shapes, self.solved.index)
        # As for a sampler, an added draw at which the density overflows is impossible.
        rows[:, given:][~(rows[:, given:] < np.inf)] = -np.inf
        return rows

    def weigh(self, points: Points, rows: Array | None = None) -> Iterator[Weights]:
        """Yield the weights of `points` in one or more parts, from their `rows` if at hand."""
        distances = None
        if self.solved.by_distance:
            distances = geometry.distances(*coordinates(points, self.skeleton))
        return self.solved.weigh(self.rows(points) if rows is None else rows, distances)

    def at(self, point: Point) -> Weights:
        """Weigh one point."""
        here, known = Points.of([point]), self.draws.cache.get(DrawPool)
        if known is not None and known[0] == (self.density, identity(point)):
            rows = known[1]
        else:
            self.remember(point, rows := self.rows(here))
        return next(self.weigh(here, rows.copy()))

    def remember(self, point: Point, rows: Array) -> None:
        """Keep the log density at one point, since several steps in a row ask for the baseline."""
        self.draws.cache[DrawPool] = (self.density, identity(point)), rows

    def values(self, point: Point, moves: bool | None = None) -> Array:
        """Evaluate the quantities (elements, draws): those that move, those that stay, or all."""
        if moves is None:
            return self.quantities.all_values(self.density, point, self.draws)
        return self.quantities.values(moves, self.density, point, self.draws)


@dataclass(frozen=True)
class Sample:
    """What a kind of proposal supplies: some of the runs' draws, followed by any `added` ones.

    Attributes
    ----------
    draws, density, quantities
        As in `DrawPool`.
    rows : ndarray (runs, draws)
        The log density at each skeleton point. Stage 1 is solved again from these if draws are
        added or transported. With added draws, a last row has their own density. All rows must
        leave out the same terms as `density`.
    added : int
    transported : bool
    searched, unreached, outrun : callable
        From points to flags: where the draws cover what a search of the posterior found, where
        the search found mass that they do not cover, and where stored values do not serve.
    search_failed : bool
        Whether the posterior should have been searched, and was not.
    """

    draws: Draws
    density: Density
    quantities: Quantities
    rows: Array
    added: int = 0
    transported: bool = False
    searched: Callable[[Points], Array] = nowhere
    unreached: Callable[[Points], Array] = nowhere
    outrun: Callable[[Points], Array] = nowhere
    search_failed: bool = False

    def stage(self, shapes: list[Shape], times: Array) -> Stage:
        """Lay the draws out as runs. Added draws are one more run, whose draws are independent."""
        if self.added:
            shapes, times = [*shapes, (1, self.added)], np.append(times, 1.0)
        return replace(Stage.of(self.rows, shapes, times), added=bool(self.added))


@dataclass(frozen=True)
class Proposal:
    """A `pool` of draws, made from a `sample` of the `runs` and any `exploration` of the grid."""

    pool: DrawPool
    runs: SolvedRuns
    sample: Sample
    exploration: Exploration | None

    @classmethod
    def of(
        cls,
        given: SolvedRuns,
        sample: Sample,
        baseline: Point,
        exploration: Exploration | None = None,
    ) -> "Proposal":
        """Solve stage 1 for a sample that has all the draws of the `given` runs."""
        runs, solved, draws = given.runs, given.solved, sample.draws
        if sample.added or sample.transported:
            stage = sample.stage(runs.shapes, given.stages[0].known_times)
            stage = replace(stage, marks=given.stages[0].marks)
            solved = SolvedSkeleton(stage, given.estimator, None, run_at(runs.skeleton, baseline))
        elif not solved.pooled:
            draws = draws.take(solved.index)
        pairs = zip(runs.diverged, runs.shapes, strict=True)
        flags = [np.zeros(shape) if own is None else own for own, shape in pairs]
        diverged = np.flatnonzero(np.concatenate(flags, axis=None)[solved.index])
        layout = runs.skeleton, runs.shapes, diverged
        pool = DrawPool(
            draws, sample.density, solved, sample.quantities, *layout, sample.transported
        )
        if solved.pooled and (run := run_at(runs.skeleton, baseline)) is not None:
            pool.remember(baseline, sample.rows[[run]])
        return cls(pool, given, sample, exploration)

    @property
    def transported(self) -> bool:
        """Whether the draws move with the point."""
        return self.sample.transported

    def unreached(self, points: Points) -> Array:
        """Say at which `points` the search found mass that these draws cannot weigh."""
        beyond, found = self.sample.unreached(points), self.exploration
        groups = self.pool.solved.overlap.well_linked.labels
        # Added draws that cannot even stand in for a run's own mode say nothing of another.
        if found is not None and self.sample.added and groups[-1] not in groups[:-1]:
            beyond = beyond | found.near(points, [bool(site.modes) for site in found.sites])
        return beyond

    def rounded(self, points: Points) -> Array:
        """Say at which `points` the search found mass that no draws at all could weigh."""
        return self.exploration.rounded(points) if self.exploration else nowhere(points)

    def by_given_run(self, shares: Array) -> Array:
        """Share the added draws' part of `shares` (..., runs) among the runs, by their sizes.

        The added draws were placed from the runs, and their number grows with them.
        """
        if not self.sample.added:
            return shares
        sizes = self.runs.stages[0].sizes
        return np.asarray(shares[..., :-1] + shares[..., -1:] * sizes / sizes.sum())

    def without_quantities(self) -> "Proposal":
        """Give the same proposal for Bayes factors alone."""
        return replace(self, pool=replace(self.pool, quantities=Quantities()))
