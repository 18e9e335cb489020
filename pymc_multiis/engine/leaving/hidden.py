"""What appears only once some data are left out: a further mode, or no posterior at all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.adapting import Students
from pymc_multiis.core.arrays import Array
from pymc_multiis.engine.exploring.explore import explore
from pymc_multiis.engine.leaving.likelihoods import Likelihoods
from pymc_multiis.engine.proposals import Proposal
from pymc_multiis.fallback import GiveWay
from pymc_multiis.formats import LEFT_OUT
from pymc_multiis.model.base import Point
from pymc_multiis.model.graphs.normalisers import is_improper
from pymc_multiis.model.space import Space
from pymc_multiis.points.points import Points
from pymc_multiis.thresholds import MIN_MODE_EFFECT

# The draws that show the spread of each mode.
_PER_MODE = 1000


@dataclass(frozen=True)
class Hidden:
    """Flags for the `groups` that may each hide a mode, and whether the fit has `missed` one.

    Each mode has one of the `centres` and one array of the `draws`, as rows of the space.
    """

    groups: Array
    missed: bool = False
    centres: Sequence[Array] = ()
    draws: Sequence[Array] = ()

    def cover(self, columns: Array) -> Students:
        """Put heavy-tailed parts at the modes, in some `columns` of the space."""
        covariances = [np.atleast_2d(np.cov(rows[:, columns].T)) for rows in self.draws]
        return Students(np.array(self.centres)[:, columns], np.array(covariances), settled=True)


def hidden_modes(likelihoods: Likelihoods, proposal: Proposal, whole: Point) -> Hidden | None:
    """Look for modes that appear without one group.

    A mode that appears without one group also appears without half of them, if that group is in the
    half. So two searches serve, however many groups there are. Gives None if there is no search.
    """
    problem, groups = likelihoods.problem, likelihoods.groups
    if not problem.estimator.adds_draws:
        return None
    halves = [np.unique(np.concatenate(groups.members[i::2])) for i in range(min(2, len(groups)))]
    points = Points.of(
        whole | {LEFT_OUT: groups.without(f"half/{i}", terms)} for i, terms in enumerate(halves)
    )
    found = explore(problem.at(points), proposal.runs)
    if not found.sites:
        return None
    missed = any(site.missed for site in found.sites)
    if not (modes := [(site.base, mode.normal) for site in found.sites for mode in site.modes]):
        return Hidden(np.zeros(len(groups), bool), missed)
    space, rng = Space.of(likelihoods.density), found.draws.rng(0)
    centres = [base.forward(normal.centre) for base, normal in modes]
    rows = np.vstack([*centres, found.draws.rows[found.draws.training[0][0][:50]]])
    each = np.hstack(
        [own for _, own in likelihoods.plain(whole, space.backward(whole, rows, {})[0])]
    )
    with np.errstate(invalid="ignore"):
        logs = space.log_density(whole, rows, {}, check=False) - each
    gain = logs[:, : len(centres)].max(axis=1) - np.median(logs[:, len(centres) :], axis=1)
    # A far mode may be wider than the main one, so it counts from a much lower height.
    hidden = ~(gain < 2 * np.log(MIN_MODE_EFFECT))
    draws = [base.forward(normal.draw(rng, _PER_MODE)) for base, normal in modes]
    return Hidden(hidden, missed, centres, draws)


def improper(likelihoods: Likelihoods, whole: Point, groups: Array) -> Array:
    """Flag those of `groups` without which a flat prior leaves the density flat in some direction.

    The gradients in the flat variables then span fewer directions than they do with all the data.
    """
    space, model = Space.of(likelihoods.density), likelihoods.density.setting(whole).model
    flat = [name for name in space.names if is_improper(model, model[name])]
    if not flat or not len(groups):
        return np.zeros(len(groups), bool)
    draws = likelihoods.problem.runs.draws
    positions = space.split(np.arange(space.forward(whole, draws.take([0])).shape[1])[None], draws)
    columns = np.concatenate([positions[name] for name in flat], axis=None)
    draws = draws.take(draws.spread(50 + 2 * len(columns)))
    rows = space.forward(whole, draws)

    def rank(point: Point) -> int:
        if (found := space.slope(point, rows, draws)) is None:
            raise GiveWay("the model has no gradient")
        slopes = (found[1] * rows.std(axis=0))[:, columns]
        return int(np.linalg.matrix_rank(slopes - slopes.mean(axis=0), tol=1e-6))

    full = rank(whole)
    return np.array(
        [rank(whole | {LEFT_OUT: own}) < full for own in likelihoods.groups.scenarios[groups]]
    )
