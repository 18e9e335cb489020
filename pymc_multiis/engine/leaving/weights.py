"""The density without one group, from the density with all the data and that group's likelihood."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.core.own_effects import log_marginal
from pymc_multiis.engine.leaving.groups import Groups
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals import DrawPool
from pymc_multiis.engine.quantities.listing import AtPoint, Quantities
from pymc_multiis.fallback import GiveWay, attempt
from pymc_multiis.formats import LEFT_OUT
from pymc_multiis.model.base import Density, Draws, Point, identity
from pymc_multiis.model.batched import Batched
from pymc_multiis.model.checked import CheckedDensity
from pymc_multiis.model.expressions import ModelValue
from pymc_multiis.model.observations import pointwise
from pymc_multiis.model.own_effects import Candidates
from pymc_multiis.model.space import Space
from pymc_multiis.points.points import Points

# A table of log likelihoods with more numbers than this is kept in a temporary file.
_IN_MEMORY = 40_000_000
# For each variable, the group that owns each element, or -1.
Owners = dict[str, Array]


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

    def owners(self, point: Point) -> list[Owners]:
        """Find the groups' own effects, for each layer of groups."""

        def find() -> list[Owners]:
            space, draws = Space.of(self.density), self.problem.runs.draws
            few = draws.take(draws.spread(200))
            values = Draws(space.split(space.forward(point, few), few))
            return [self._at(point)[1].owners(point, values, layer) for layer in self.groups.layers]

        graphs = self.density.setting(point).graphs
        if graphs not in self._owners:
            self._owners[graphs] = attempt("finding each group's own effects", find) or []
        return self._owners[graphs]

    def redrawn(self) -> tuple[set[str], set[str]]:
        """Name the variables that hold own effects, and then those that hold mostly such.

        Both sets include the Deterministics that depend on them.
        """
        some, mostly = set(), set()
        for point in self.density.distinct(self.problem.points):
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
            yield block, self.groups.indicator @ _side_by_side(terms).T

    def table(self, point: Point, draws: Draws, integrates: bool) -> tuple[Array, list[Owners]]:
        """Evaluate (groups, draws). Also give the own effects that were integrated out."""
        shape, done = (len(self.groups), draws.size), []
        table = np.empty(shape) if np.prod(shape) <= _IN_MEMORY else _on_disk(shape)
        for block, values in self.plain(point, draws):
            table[:, block] = values
        for owners in filter(None, self.owners(point) if integrates else []):
            found = attempt("integrating out own effects", self._integrated, point, draws, owners)
            if found is not None:
                table[found[0]] = found[1]
                done.append(owners)
        return table, done

    def _integrated(self, point: Point, draws: Draws, owners: Owners) -> tuple[Array, Array]:
        """Give the groups that own effects, and their marginal log likelihood (groups, draws)."""
        space, candidates = Space.of(self.density), self._at(point)[1]
        rows = space.forward(point, draws)
        columns = space.split(np.arange(rows.shape[1])[None], draws)
        owner = np.full(rows.shape[1], -1)
        for name, own in owners.items():
            owner[columns[name][0]] = own
        chosen, counts = np.unique(owner[owner >= 0], return_counts=True)
        used = np.arange(counts.max()) < counts[:, None]
        places = np.zeros(used.shape, int)
        places[used] = np.argsort(owner, kind="stable")[-used.sum() :]
        # The runs' draws set the units. Added draws have heavy tails.
        low, centre, high = np.quantile(rows[: self.problem.runs.draws.size], [0.16, 0.5, 0.84], 0)
        centre, scale = centre[places], np.where(used, (high - low)[places] / 2, 1.0)

        shapes = candidates.terms(point, Draws(space.split(rows[:3], draws.take(slice(3)))))
        totals = [self.groups.indicator[chosen]]
        for name, terms in zip(candidates.names, shapes[len(self.groups.observed) :], strict=True):
            of_term = owners.get(name, np.full(terms[0].size, -1)).reshape(terms[0].size, -1)[:, 0]
            totals.append(sparse.csr_array((chosen[:, None] == of_term).astype(float)))
        total, rng = sparse.hstack(totals).tocsr(), np.random.default_rng(draws.seed)

        def integrate(block: slice) -> Array:
            others = {name: draws[name][block] for name in space.discrete}

            def with_own(theta: Array) -> Array:
                moved = rows[block].copy()
                moved[:, places[used]] = (centre + scale * theta)[:, used]
                return moved

            def log_joint(theta: Array) -> Array:
                terms = candidates.terms(
                    point, Draws(space.split(with_own(theta), others), genuine=False)
                )
                values = (total @ _side_by_side(terms).T).T + np.log(scale).sum(axis=1)
                if np.mean((~np.isfinite(values)).all(axis=1)) > 0.01:
                    # One group's impossible value has made the density of all the others so.
                    raise GiveWay("the effects have bounds that no transform removes")
                return np.where(values < np.inf, values, -np.inf)

            def gradient(theta: Array) -> Array:
                if (found := space.slope(point, with_own(theta), others)) is None:
                    raise GiveWay("the model has no gradient")
                return np.asarray(found[1][:, places] * scale)

            own = used * (rows[block][:, places] - centre) / scale
            with np.errstate(all="ignore"):
                return log_marginal(own, used, log_joint, gradient, rng)

        width = max(total.shape[1], 4 * used.size * used.shape[1])
        return chosen, np.vstack([integrate(block) for block in blocks(draws.size, width)]).T


def _side_by_side(terms: Sequence[Array]) -> Array:
    return np.hstack([values.reshape(len(values), -1) for values in terms])


def _on_disk(shape: tuple[int, int]) -> Array:
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, float, "w+", shape=shape)


class Reweighted(Density):
    """The density of a `pool`'s draws at one point, `whole`, less any one group's likelihood.

    A group's own effects are drawn afresh from their prior when that group is left out.
    """

    def __init__(self, likelihoods: Likelihoods, pool: DrawPool, whole: Point) -> None:
        problem, layout = likelihoods.problem, likelihoods.problem.runs.layout
        assert layout is not None
        self._problem, self._pool, self._whole = problem, pool, whole
        self.names, self.held = pool.density.names, pool.density.held
        self._position = {label: i for i, label in enumerate(likelihoods.groups.labels)}
        here = AtPoint(pool.draws, pool.density, whole, pool.quantities)
        self._natural = Draws({name: here[name] for name in layout.shapes})
        # Values that are stored with the draws could not follow effects that are drawn afresh.
        integrates = not problem.quantities.fixed_to_runs
        self.table, self._owners = likelihoods.table(whole, self._natural, integrates)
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
        names = dict.fromkeys(name for owners in self._owners for name in owners)
        return {name: ModelValue(self._problem.source, name)(here, self._whole) for name in names}

    def deterministics(self, names: Sequence[str], point: Point, draws: Draws) -> dict[str, Array]:
        """Give variables and Deterministics of the pool's draws, with a group's effects redrawn."""
        if self._is_other(point):
            here = AtPoint(draws, self._pool.density, point, self._pool.quantities)
            return {name: here[name] for name in names}
        arrays, group = dict(self._natural), self._position.get(point[LEFT_OUT], -2)
        for owners in self._owners:
            for name, own in owners.items():
                if (own == group).any():
                    arrays[name] = np.where(own == group, self._fresh[name], arrays[name])
        derived = [name for name in names if name not in arrays]
        natural = Draws(arrays, genuine=False) if group >= 0 else self._natural
        return arrays | self._problem.density.deterministics(derived, self._whole, natural)
