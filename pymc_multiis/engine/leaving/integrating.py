"""The groups' own effects in a model's unconstrained space, laid out for `core.own_effects`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from pymc_multiis.core import own_effects
from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.engine.leaving.groups import Groups
from pymc_multiis.fallback import GiveWay
from pymc_multiis.model.base import Draws, Point
from pymc_multiis.model.own_effects import SHARED, Candidates
from pymc_multiis.model.space import Space

# For each variable, the group that owns each element, or `SHARED`.
Owners = dict[str, Array]


@dataclass(frozen=True)
class OwnEffects:
    """The effects of some `groups`, in the model of the `candidates` at `point`.

    Attributes
    ----------
    places, used : ndarray (groups, effects)
        The column of each effect in a row of the space, and which entries are not padding.
    centre, scale : ndarray (groups, effects)
        The middle and the spread of each effect in the runs.
    total : sparse array (groups, terms)
        Sums each group's terms of the likelihood and of the priors.
    """

    candidates: Candidates
    point: Point
    groups: Array
    places: Array
    used: Array
    centre: Array
    scale: Array
    total: sparse.csr_array

    @classmethod
    def of(
        cls, candidates: Candidates, point: Point, owners: Owners, groups: Groups, draws: Draws
    ) -> "OwnEffects":
        """Lay out the effects of the `owners`, in units that the runs' `draws` set."""
        space = candidates.space
        rows = space.forward(point, draws)
        columns, owner = (
            space.split(np.arange(rows.shape[1])[None], draws),
            np.full(rows.shape[1], SHARED),
        )
        for name, own in owners.items():
            owner[columns[name][0]] = own
        chosen, counts = np.unique(owner[owner != SHARED], return_counts=True)
        used = np.arange(counts.max()) < counts[:, None]
        places = np.zeros(used.shape, int)
        places[used] = np.argsort(owner, kind="stable")[-used.sum() :]
        low, centre, high = np.quantile(rows, [0.16, 0.5, 0.84], axis=0)[:, places]

        terms = candidates.terms(point, Draws(space.split(rows[:3], draws.take(slice(3)))))
        totals = [groups.indicator[chosen]]
        for name, own in zip(candidates.names, terms[len(groups.observed) :], strict=True):
            of_term = owners.get(name, np.full(own[0].size, SHARED)).reshape(own[0].size, -1)[:, 0]
            totals.append(sparse.csr_array(chosen[:, None] == of_term))
        scale = np.where(used, (high - low) / 2, 1.0)
        return cls(
            candidates, point, chosen, places, used, centre, scale, sparse.hstack(totals).tocsr()
        )

    @property
    def space(self) -> Space:
        """The model's unconstrained space."""
        return self.candidates.space

    def integrate(
        self,
        rows: Array,
        discrete: Mapping[str, Array],
        rng: np.random.Generator,
        afresh: bool = False,
    ) -> tuple[Array, Array, Array]:
        """Estimate log p(y_g | phi) (groups, draws) for `rows` of the space.

        Also give the rows, whose own effects are drawn anew if `afresh`. The last result is the log
        density (draws,) that such new effects have, up to a constant.
        """
        marginal, conditional = np.empty((len(self.groups), len(rows))), np.empty(len(rows))
        rows, width = rows.copy(), max(self.total.shape[1], 4 * self.used.size * self.used.shape[1])
        for block in blocks(len(rows), width):
            given = rows[block], {name: discrete[name][block] for name in self.space.discrete}
            own = self.used * (rows[block][:, self.places] - self.centre) / self.scale
            functions = partial(self._log_joint, *given), partial(self._gradient, *given)
            with np.errstate(all="ignore"):
                found = own_effects.integrate(own, self.used, *functions, rng, afresh)
                conditional[block] = (found.log_joint - found.log_marginal).sum(axis=1)
            marginal[:, block], rows[block] = (
                found.log_marginal.T,
                self._with(rows[block], found.own),
            )
        return marginal, rows, conditional

    def _with(self, rows: Array, theta: Array) -> Array:
        moved = rows.copy()
        moved[:, self.places[self.used]] = (self.centre + self.scale * theta)[:, self.used]
        return moved

    def _log_joint(self, rows: Array, discrete: Mapping[str, Array], theta: Array) -> Array:
        values = Draws(self.space.split(self._with(rows, theta), discrete), genuine=False)
        terms = side_by_side(self.candidates.terms(self.point, values))
        logs = (self.total @ terms.T).T + np.log(self.scale).sum(axis=1)
        if np.mean((~np.isfinite(logs)).all(axis=1)) > 0.01:
            # One group's impossible value has made the density of all the others so.
            raise GiveWay("the effects have bounds that no transform removes")
        return np.where(logs < np.inf, logs, -np.inf)

    def _gradient(self, rows: Array, discrete: Mapping[str, Array], theta: Array) -> Array:
        if (found := self.space.slope(self.point, self._with(rows, theta), discrete)) is None:
            raise GiveWay("the model has no gradient")
        return np.asarray(found[1][:, self.places] * self.scale)


def side_by_side(terms: Sequence[Array]) -> Array:
    """Flatten arrays (draws, ...), and join them."""
    return np.hstack([values.reshape(len(values), -1) for values in terms])
