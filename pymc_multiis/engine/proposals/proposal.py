"""A proposal: draws, and the mixture that they come from, against which any point is weighed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array, Shape
from pymc_multiis.core.solved import SolvedSkeleton
from pymc_multiis.core.weights import Weights
from pymc_multiis.engine.quantities import Quantities
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.model.base import Density, Draws, Point
from pymc_multiis.points import geometry
from pymc_multiis.points.points import Points, coordinates
from pymc_multiis.runs.runs import check_rows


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
    """

    draws: Draws
    density: Density
    solved: SolvedSkeleton
    quantities: Quantities
    skeleton: Points
    shapes: list[Shape]
    diverged: Array

    def rows(self, points: Points) -> Array:
        """Evaluate the log density (points, draws)."""
        listed = list(points)
        rows = self.density.rows(listed, self.draws)
        check_rows(rows, listed, self.shapes, self.solved.index)
        return rows

    def weigh(self, points: Points, rows: Array | None = None) -> Iterator[Weights]:
        """Yield the weights of `points` in one or more parts, from their `rows` if at hand."""
        distances = None
        if self.solved.by_distance:
            distances = geometry.distances(*coordinates(points, self.skeleton))
        return self.solved.weigh(self.rows(points) if rows is None else rows, distances)

    def at(self, point: Point) -> Weights:
        """Weigh one point."""
        return next(self.weigh(Points.of([point])))

    def values(self, point: Point, moves: bool | None = None) -> Array:
        """Evaluate the quantities (elements, draws): those that move, those that stay, or all."""
        if moves is None:
            return self.quantities.all_values(self.density, point, self.draws)
        return self.quantities.values(moves, self.density, point, self.draws)


@dataclass(frozen=True)
class Proposal:
    """A `pool` of draws, the `runs` that it rests on, and whether it is `transported`."""

    pool: DrawPool
    runs: SolvedRuns
    transported: bool = False

    @classmethod
    def of(
        cls,
        given: SolvedRuns,
        draws: Draws,
        density: Density,
        solved: SolvedSkeleton,
        asked: Quantities,
    ) -> "Proposal":
        """Propose `draws`, which stand for those of the `given` runs in the same order."""
        runs = given.runs
        pairs = zip(runs.diverged, runs.shapes, strict=True)
        flags = [np.zeros(shape) if own is None else own for own, shape in pairs]
        diverged = np.flatnonzero(np.concatenate(flags, axis=None)[given.solved.index])
        return cls(
            DrawPool(draws, density, solved, asked, runs.skeleton, runs.shapes, diverged), given
        )
