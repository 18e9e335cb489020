"""Stage 2's importance distribution: the mixture of the runs (section 3 of the paper).

A draw's weight for a target nu is ``u = nu / sum_s (a_s nu_s / m_s)``, with the m of stage 1. The
notation is that of `logistic`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_multiis.core.arrays import Array, safe_log
from pymc_multiis.core.logistic import hessian, spread
from pymc_multiis.core.variance import Combination, Segments


@dataclass(frozen=True)
class Influence:
    """The errors of m estimates, to first order, from which `SolvedSkeleton.variance` follows.

    Each estimate has a series Y over the draws, and its error is ::

        <Y> - E<Y> + g' (estimated zeta - zeta),    with g_r = -<Y p_r>.

    The first part is stage 2's sampling error, and the second is the error of stage 1 carried
    forward.

    Attributes
    ----------
    sums : ndarray (segments, m)
        Each batch's part of ``<Y>``.
    gradient : ndarray (k, m)
        The g.
    combination : Combination, optional
        For a low-rank shortcut: the estimates are then its combinations of the m columns.
    """

    sums: Array
    gradient: Array
    combination: Combination | None = None

    def __sub__(self, other: "Influence") -> "Influence":
        """Subtract from each quantity's estimates the one that `other` has for it."""
        count = other.sums.shape[1]
        sums, gradient = (
            (own.reshape(len(own), count, -1) - theirs[..., None]).reshape(own.shape)
            for own, theirs in ((self.sums, other.sums), (self.gradient, other.gradient))
        )
        return Influence(sums, gradient)


class Mixture:
    """The runs' posteriors, mixed with `weights`.

    Attributes
    ----------
    membership : ndarray (k, draws)
        Each run's share of the mixture's density, whose logarithm is `log_total`.
    offset : ndarray (draws,)
        What turns a target's log density into the log of a draw's term in ``<u>``.
    calibration : ndarray (draws,) or None
        The factor by which control variates (Doss, 2010) change each weight.
    """

    def __init__(
        self, membership: Array, log_total: Array, weights: Array, segments: Segments, regress: bool
    ) -> None:
        self.segments = segments
        self.weights = weights
        self.membership = membership
        draw_weights = spread(weights, segments.slices)
        self.offset = safe_log(draw_weights) - np.where(draw_weights > 0, log_total, 0.0)
        self.calibration: Array | None = None
        if regress:
            self._regress(draw_weights)

    @cached_property
    def by_draw(self) -> Array:
        """The memberships as (draws, k), for gathering draws."""
        return np.ascontiguousarray(self.membership.T)

    def _regress(self, draw_weights: Array) -> None:
        """Prepare control variates: p - a has mean zero, and spans the usual regressors."""
        weighted = self.membership * draw_weights
        self._mean = weighted.sum(axis=1)
        centred = self.membership - self._mean[:, None]
        spectrum, axes = np.linalg.eigh((centred * draw_weights) @ centred.T)
        kept = spectrum > 1e-10
        self._precision = (axes[:, kept] / spectrum[kept]) @ axes[:, kept].T
        self._sums = self.segments.totals(weighted)
        self._hessian = hessian(weighted @ self.membership.T)
        # A regression's intercept is a reweighted mean, so one factor serves every series.
        self.calibration = 1 - ((self._mean - self.weights) @ self._precision) @ centred

    def influence(self, sums: Array, by_member: Array) -> Influence:
        """Linearise series, given their segment sums and their products (k, ...) with p."""
        sums, by_member = sums.reshape(len(sums), -1), by_member.reshape(len(by_member), -1)
        if self.calibration is None:
            return Influence(sums, -by_member)
        slope = self._precision @ (by_member - np.outer(self._mean, by_member.sum(axis=0)))
        return Influence(sums - self._sums @ slope, -by_member - self._hessian @ slope)
