"""The density without one group, from the density with all the data and that group's likelihood."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.engine.leaving.integrating import Owners
from pymc_multiis.engine.leaving.likelihoods import Likelihoods
from pymc_multiis.engine.proposals import DrawPool
from pymc_multiis.engine.quantities.listing import AtPoint, Quantities
from pymc_multiis.formats import LEFT_OUT
from pymc_multiis.model.base import Density, Draws, Point, identity
from pymc_multiis.model.expressions import ModelValue
from pymc_multiis.points.points import Points


class Reweighted(Density):
    """The density of a `pool`'s draws at one point, `whole`, less any one group's likelihood.

    A group's own effects are drawn afresh from their prior when that group is left out. The groups'
    likelihoods are evaluated here, unless they are `known`.
    """

    def __init__(
        self,
        likelihoods: Likelihoods,
        pool: DrawPool,
        whole: Point,
        known: tuple[Array, list[Owners]] | None = None,
    ) -> None:
        problem, layout = likelihoods.problem, likelihoods.problem.runs.layout
        assert layout is not None
        self._problem, self._pool, self._whole = problem, pool, whole
        self.names, self.held = pool.density.names, pool.density.held
        self._position = {label: i for i, label in enumerate(likelihoods.groups.labels)}
        here = AtPoint(pool.draws, pool.density, whole, pool.quantities)
        self._natural = Draws({name: here[name] for name in layout.shapes})
        # Values that are stored with the draws could not follow effects that are drawn afresh.
        integrates = not problem.quantities.fixed_to_runs
        self.table, self.owners = known or likelihoods.table(whole, self._natural, integrates)
        self._with_all = pool.rows(Points.of([whole]))[0]

    def _is_other(self, point: Point) -> bool:
        """Say whether `point` has other priors than `whole`, as the baseline may."""
        return identity(point | {LEFT_OUT: ""}) != identity(self._whole | {LEFT_OUT: ""})

    def rows(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate (points, draws), for the pool's draws."""
        out = np.empty((len(points), draws.size))
        for row, point in zip(out, points, strict=True):
            if point[LEFT_OUT] == self._whole[LEFT_OUT]:
                row[:] = (
                    self._pool.rows(Points.of([point]))[0]
                    if self._is_other(point)
                    else self._with_all
                )
                continue
            own = self.table[self._position[point[LEFT_OUT]]]
            row[:] = np.where(
                own > -np.inf, self._with_all - np.where(own > -np.inf, own, 0), -np.inf
            )
        return out

    @cached_property
    def _fresh(self) -> Mapping[str, Array]:
        """Draws of the own effects from their prior, given each draw's other variables."""
        assert self._problem.source is not None
        computed = Quantities(unstored=self._problem.runs.layout.deterministics)  # type: ignore[union-attr]
        here = AtPoint(self._natural, self._problem.density, self._whole, computed)
        names = dict.fromkeys(name for owners in self.owners for name in owners)
        return {name: ModelValue(self._problem.source, name)(here, self._whole) for name in names}

    def deterministics(self, names: Sequence[str], point: Point, draws: Draws) -> dict[str, Array]:
        """Give variables and Deterministics of the pool's draws, with a group's effects redrawn."""
        if self._is_other(point):
            here = AtPoint(draws, self._pool.density, point, self._pool.quantities)
            return {name: here[name] for name in names}
        arrays, group = dict(self._natural), self._position.get(point[LEFT_OUT], -2)
        for owners in self.owners:
            for name, own in owners.items():
                if (own == group).any():
                    arrays[name] = np.where(own == group, self._fresh[name], arrays[name])
        derived = [name for name in names if name not in arrays]
        natural = Draws(arrays, genuine=False) if group >= 0 else self._natural
        return arrays | self._problem.density.deterministics(derived, self._whole, natural)
