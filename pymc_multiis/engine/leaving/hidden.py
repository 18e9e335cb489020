"""The search for modes that appear only once some data are left out."""

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.engine.exploring.explore import explore
from pymc_multiis.engine.leaving.likelihoods import Likelihoods
from pymc_multiis.engine.proposals import Proposal
from pymc_multiis.formats import LEFT_OUT
from pymc_multiis.model.base import Point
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
