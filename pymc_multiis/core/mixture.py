"""The proposal of stage 2: the mixture of the skeleton (section 3 of the paper)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_multiis.core.arrays import Array, safe_log
from pymc_multiis.core.logistic import hessian, spread
from pymc_multiis.core.variance import Combination, Segments


@dataclass(frozen=True)
class Influence:
    """What m estimates owe to the draws, to first order.

    `sums` (segments, m) holds the segment sums of each estimate's stage 2 series, and `gradient`
    (k, m) its derivative in stage 1's parameters, the paper's zeta. With a `combination`, the
    estimates are its combinations of the columns.
    """

    sums: Array
    gradient: Array
    combination: Combination | None = None

    def __sub__(self, other: "Influence") -> "Influence":
        """Subtract from each quantity's estimates the one that `other` has for it."""
        # What is taken from every column is taken once from a combination of them.
        count = other.sums.shape[1]
        sums, gradient = (
            (own.reshape(len(own), count, -1) - theirs[..., None]).reshape(own.shape)
            for own, theirs in ((self.sums, other.sums), (self.gradient, other.gradient))
        )
        return Influence(sums, gradient, self.combination)


class Mixture:
    """The proposal: the skeleton's posteriors, mixed with `weights`.

    `membership` (k, draws) is each one's share of the mixture's density, `log_total` (draws,).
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

    def influence(
        self, sums: Array, by_member: Array, combination: Combination | None = None
    ) -> Influence:
        """Linearise series, given their segment sums and their products (k, ...) with p."""
        sums, by_member = sums.reshape(len(sums), -1), by_member.reshape(len(by_member), -1)
        if self.calibration is None:
            return Influence(sums, -by_member, combination)
        slope = self._precision @ (by_member - np.outer(self._mean, by_member.sum(axis=0)))
        return Influence(sums - self._sums @ slope, -by_member - self._hessian @ slope, combination)
