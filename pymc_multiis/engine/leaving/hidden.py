"""What appears only once some data are left out: a further mode, or no posterior at all."""

import numpy as np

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


def hidden_modes(
    likelihoods: Likelihoods, proposal: Proposal, whole: Point
) -> tuple[Array, bool] | None:
    """Flag the groups that may each hide a mode, and say whether the fit itself has missed one.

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
    hidden = np.zeros(len(groups), bool)
    if centres := [site.base.forward(m.normal.centre) for site in found.sites for m in site.modes]:
        space, usual = (
            Space.of(likelihoods.density),
            found.draws.rows[found.draws.training[0][0][:50]],
        )
        rows = np.vstack([*centres, usual])
        each = np.hstack(
            [own for _, own in likelihoods.plain(whole, space.backward(whole, rows, {})[0])]
        )
        with np.errstate(invalid="ignore"):
            logs = space.log_density(whole, rows, {}, check=False) - each
        gain = logs[:, : len(centres)].max(axis=1) - np.median(logs[:, len(centres) :], axis=1)
        # A far mode may be wider than the main one, so it counts from a much lower height.
        hidden = ~(gain < 2 * np.log(MIN_MODE_EFFECT))
    return hidden, any(site.missed for site in found.sites)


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
