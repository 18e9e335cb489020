"""Stage 2: importance weights against the mixture of the skeleton (section 3 of the paper)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_multiis.core.arrays import Array, blocks, safe_log, softmax
from pymc_multiis.core.logistic import hessian, spread
from pymc_multiis.core.pareto import largest, tail_length
from pymc_multiis.core.variance import Segments


@dataclass(frozen=True)
class Influence:
    """What m estimates owe to the draws, to first order.

    `sums` (segments, m) holds the segment sums of each estimate's stage 2 series, and `gradient`
    (k, m) its derivative in stage 1's parameters, the paper's zeta.
    """

    sums: Array
    gradient: Array

    def __sub__(self, other: "Influence") -> "Influence":
        return Influence(self.sums - other.sums, self.gradient - other.gradient)


class Mixture:
    """The proposal: the skeleton's posteriors, mixed with `weights`."""

    def __init__(
        self, log_density: Array, log_m: Array, weights: Array, segments: Segments, regress: bool
    ) -> None:
        self.segments = segments
        self.weights = weights
        self.membership, log_total = softmax(log_density + (safe_log(weights) - log_m)[:, None])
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
        """Linearise series, given their segment sums and their products (k, m) with p."""
        if self.calibration is None:
            return Influence(sums, -by_member)
        slope = self._precision @ (by_member - np.outer(self._mean, by_member.sum(axis=0)))
        return Influence(sums - self._sums @ slope, -by_member - self._hessian @ slope)


class Weights:
    """Normalised importance weights for a block of points. Overwrites `log_density` (g, draws)."""

    def __init__(self, mixture: Mixture, log_density: Array) -> None:
        count, draws = log_density.shape
        self.mixture = mixture
        self.values = log_density
        self.log_m = np.empty(count)
        self.tails = np.empty((count, tail_length(draws) + 1))
        # Strips stay in cache, yet are wide enough that threads seldom wait for the interpreter.
        for strip in blocks(count, draws, 0.1):
            self.log_m[strip], self.tails[strip] = self._normalise(log_density[strip])
        self.empty = np.isnan(self.log_m)
        self.sums = mixture.segments.totals(self.values)
        self.by_member = mixture.membership @ self.values.T

    def _normalise(self, rows: Array) -> tuple[Array, Array]:
        """Turn log densities into weights. Give the log of each total, or NaN, and each tail."""
        rows += self.mixture.offset
        top = rows.max(axis=1)
        if not (top < np.inf).all():
            raise ValueError(
                f"A log density is NaN or +inf at draw {np.argwhere(~(rows < np.inf))[0, 1]}. "
                "It must be finite, or -inf outside the support."
            )
        rows -= np.where(top > -np.inf, top, 0.0)[:, None]
        np.exp(rows, out=rows)
        tails = largest(rows)
        if self.mixture.calibration is not None:
            rows *= self.mixture.calibration
        total = rows.sum(axis=1)
        rows *= 1 / np.where(total > 0, total, np.inf)[:, None]
        return top + np.log(np.where(total > 0, total, np.nan)), tails

    @cached_property
    def by_draw(self) -> Array:
        """The weights as (draws, g), for gathering draws."""
        out = np.empty(self.values.shape[::-1])
        for part in blocks(len(out), out.shape[1], 0.01):
            out[part] = self.values[:, part].T
        return out

    def row(self, i: int) -> "Weights":
        """Take one point of the block."""
        one = object.__new__(Weights)
        one.mixture = self.mixture
        for name in ("values", "log_m", "tails", "empty"):
            setattr(one, name, getattr(self, name)[i : i + 1])
        one.sums, one.by_member = self.sums[:, i : i + 1], self.by_member[:, i : i + 1]
        return one

    def influence(self) -> Influence:
        """Linearise `log_m`."""
        return self.mixture.influence(self.sums, self.by_member)

    def products_by_member(self, values: Array) -> Array:
        """Sum weight times p times `values` (q, draws), giving (k, q, g)."""
        membership = self.mixture.membership
        g, q, k = len(self.values), len(values), len(membership)
        # Multiply p into the narrower side, and leave the rest to a matrix product.
        narrow, wide = (values, self.values) if q <= g else (self.values, values)
        total = np.zeros((k * len(narrow), len(wide)))
        for part in blocks(values.shape[1], max(len(total), 64), 0.05):
            pairs = membership[:, None, part] * narrow[None, :, part]
            total += pairs.reshape(len(total), -1) @ wide[:, part].T
        return total.reshape(k, q, g) if q <= g else total.reshape(k, g, q).mT
