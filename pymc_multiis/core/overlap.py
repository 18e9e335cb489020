"""Which runs overlap, so that the ratio of their normalising constants can be estimated.

Two runs have about ``n <p_r p_s>`` of all n draws in common. A standard error cannot stand in for
that count, because the estimated error shrinks again as the overlap nears zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from pymc_multiis import thresholds
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.logistic import Solution


@dataclass(frozen=True)
class Groups:
    """The group of each run, as `labels`, and the `stray` weight allowed from outside a group."""

    labels: Array
    stray: float

    def of(self, weight_by_run: Array) -> Array:
        """Label each point (g, k) with the group that holds its weight, or -1 if none does."""
        held = weight_by_run @ (self.labels[:, None] == np.arange(self.labels.max() + 1))
        return np.where(held.max(axis=1) >= 1 - self.stray, held.argmax(axis=1), -1)

    def apart(self, weight_by_run: Array, baseline: Array) -> Array:
        """Say which points are not in the group of the baseline, whose weights are (k,)."""
        if self.labels.max() == 0:
            return np.zeros(len(weight_by_run), bool)
        own = self.of(weight_by_run)
        return np.asarray((own < 0) | (own != self.of(baseline[None])[0]))


class Overlap:
    """The overlap among runs, from a regression in which every draw counts alike.

    Attributes
    ----------
    matrix : ndarray (k, k)
        Row i is the chance that a draw at point i is taken for one from each run.
    linked, well_linked : Groups
        Runs whose ratios can be estimated at all, and with a standard error that holds.
    """

    def __init__(self, solution: Solution, times: Array) -> None:
        self.matrix = solution.joint / solution.weights[:, None]
        shared = solution.joint * solution.membership.shape[1]
        slowest = np.maximum(np.maximum.outer(times, times), thresholds.MIN_TIME_OF_OVERLAP)
        self.linked = Groups(
            _merge(shared, thresholds.MIN_DRAWS_TO_LINK), thresholds.MAX_WEIGHT_UNLINKED
        )
        self.well_linked = Groups(
            _merge(shared / slowest, thresholds.MIN_DRAWS_TO_OVERLAP),
            thresholds.MAX_WEIGHT_NOT_OVERLAPPING,
        )


def _merge(shared: Array, enough: float) -> Array:
    """Join groups for as long as two of them have `enough` draws in common."""
    labels = np.arange(len(shared))
    while labels.any():
        member = (labels[:, None] == np.arange(labels.max() + 1)).astype(float)
        count, merged = csgraph.connected_components(member.T @ shared @ member >= enough)
        if count == member.shape[1]:
            break
        labels = merged[labels]
    return labels
