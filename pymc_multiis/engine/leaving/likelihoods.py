"""The log likelihood of every group, evaluated once for all draws."""

import tempfile
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.engine.leaving.groups import Groups
from pymc_multiis.engine.leaving.integrating import OwnEffects, Owners, side_by_side
from pymc_multiis.engine.problem import Problem
from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Draws, Point
from pymc_multiis.model.batched import Batched
from pymc_multiis.model.checked import CheckedDensity
from pymc_multiis.model.graphs.extract import FACTOR
from pymc_multiis.model.graphs.signature import content
from pymc_multiis.model.observations import check_droppable, pointwise
from pymc_multiis.model.own_effects import Candidates
from pymc_multiis.model.space import Space

# A table of log likelihoods with more numbers than this is kept in a temporary file.
_IN_MEMORY = 40_000_000


@dataclass(frozen=True)
class Likelihoods:
    """The log likelihood of each of the `groups`, for any draws of the problem's model."""

    problem: Problem
    groups: Groups
    _prepared: dict[object, tuple[Batched, Candidates]] = field(default_factory=dict)
    _owners: dict[object, list[Owners]] = field(default_factory=dict)

    @property
    def density(self) -> CheckedDensity:
        """The model's density."""
        assert isinstance(self.problem.density, CheckedDensity)
        return self.problem.density

    def _at(self, point: Point) -> tuple[Batched, Candidates]:
        at, observed = self.density.setting(point), self.groups.observed
        if at.graphs not in self._prepared:
            terms = pointwise(at, [own.name for own in observed])
            self._prepared[at.graphs] = terms, Candidates(Space.of(self.density), point, observed)
        return self._prepared[at.graphs]

    def _state(self, point: Point) -> Hashable:
        """Identify the likelihood at `point`. Its data may switch any dependence on or off."""
        at = self.density.setting(point)
        read = set(ancestors([at.graphs.graphs[FACTOR, own.name] for own in self.groups.observed]))
        return at.graphs, *(content(value) for var, value in at.data.items() if var in read)

    def owners(self, point: Point) -> list[Owners]:
        """Find the groups' own effects, for each layer of groups. Refuse dependent observations."""

        def find() -> list[Owners]:
            space, draws = Space.of(self.density), self.problem.runs.draws
            few = draws.take(draws.spread(200))
            values = Draws(space.split(space.forward(point, few), few))
            return [self._at(point)[1].owners(point, values, layer) for layer in self.groups.layers]

        if (state := self._state(point)) not in self._owners:
            at = self.density.setting(point)
            for own, together in zip(self.groups.observed, self.groups.blocks, strict=True):
                check_droppable(at, own, together, self.problem.runs.draws)
            self._owners[state] = attempt("finding each group's own effects", find) or []
        return self._owners[state]

    def redrawn(self) -> tuple[set[str], set[str]]:
        """Name the variables that hold own effects, and then those that hold mostly such.

        Both sets include the Deterministics that depend on them.
        """
        some, mostly = set(), set()
        for point in self.problem.points:
            for owners in self.owners(point):
                some |= set(owners)
                mostly |= {name for name, own in owners.items() if np.mean(own >= 0) > 0.5}
        at, layout = self.density.setting(self.problem.baseline), self.problem.runs.layout
        assert layout is not None
        uses = {name: at.uses(name) for name in layout.deterministics}
        return (
            some | {name for name in uses if uses[name] & some},
            mostly | {name for name in uses if uses[name] & mostly},
        )

    def plain(self, point: Point, draws: Draws) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of the draws, and the log likelihood (groups, draws) given all variables."""
        data = list(self.density.setting(point).data.values())
        for block in blocks(draws.size, self.groups.size, 0.5):
            terms = self._at(point)[0](data, draws.take(block))
            yield block, self.groups.indicator @ side_by_side(terms).T

    def table(self, point: Point, draws: Draws, integrates: bool) -> tuple[Array, list[Owners]]:
        """Evaluate (groups, draws). Also give any own effects that were integrated out."""
        shape, done = (len(self.groups), draws.size), []
        table = np.empty(shape) if np.prod(shape) <= _IN_MEMORY else _on_disk(shape)
        for block, values in self.plain(point, draws):
            table[:, block] = values

        def integrated(owners: Owners) -> tuple[Array, Array]:
            own, rng = self.own_effects(point, owners), np.random.default_rng(draws.seed)
            return own.groups, own.integrate(own.space.forward(point, draws), draws, rng)[0]

        for owners in filter(None, self.owners(point) if integrates else []):
            if found := attempt("integrating out own effects", integrated, owners):
                table[found[0]] = found[1]
                done.append(owners)
        return table, done

    def own_effects(self, point: Point, owners: Owners) -> OwnEffects:
        """Prepare to integrate out the effects of some `owners`."""
        return OwnEffects.of(
            self._at(point)[1], point, owners, self.groups, self.problem.runs.draws
        )


def _on_disk(shape: tuple[int, int]) -> Array:
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, float, "w+", shape=shape)
