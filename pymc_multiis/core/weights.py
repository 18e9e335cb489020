"""Stage 2's importance weights, for a block of points at once.

With ``u`` as in `mixture` and the mean ``<.>`` as in `logistic`, a point's marginal likelihood is
``<u>``. The weights here are the terms of that mean divided by their total, so that a posterior
mean is a plain weighted sum.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.mixture import Influence, Mixture
from pymc_multiis.core.pareto import Tails, largest


class Weights:
    """The normalised weights of g points, made in place from their `log_density` (g, draws).

    Estimates use the weights only through this class's sums, so that a low-rank shortcut can supply
    those without ever holding all the weights.

    Attributes
    ----------
    values : ndarray (g, draws)
    log_m : ndarray (g,)
        The log of each total before normalising, or NaN where no draw is possible.
    sums, by_member : ndarray (segments, g) and (k, g)
        The totals by segment, and the totals of the weights times each of the mixture's
        memberships.
    """

    def __init__(self, mixture: Mixture, log_density: Array) -> None:
        self.mixture = mixture
        self.log_m = self._normalise(log_density)
        self.values = log_density
        self.sums = mixture.segments.totals(self.values)
        self.by_member = mixture.membership @ self.values.T

    def __len__(self) -> int:
        return len(self.log_m)

    @property
    def empty(self) -> Array:
        """At which points no draw is possible."""
        return np.asarray(np.isnan(self.log_m))

    def influence(self) -> Influence:
        """Linearise `log_m`, whose series is the normalised weight itself."""
        return self.mixture.influence(self.sums, self.by_member)

    @property
    def width(self) -> int:
        """The number of series that each quantity needs, which sets how many fit in memory."""
        return len(self)

    def pieces(self) -> Iterator[tuple[slice, "Weights"]]:
        """Cut the points so finely that all their weights fit in memory at once."""
        yield slice(None), self

    def by_run(self) -> Array:
        """Total the weights by run, giving (g, k)."""
        return np.asarray(self.mixture.segments.by_run @ self.sums).T

    def _normalise(self, rows: Array) -> Array:
        """Turn log densities into weights. Give the log of each total, or NaN."""
        rows += self.mixture.offset
        top = rows.max(axis=1)
        if not (top < np.inf).all():
            raise ValueError(
                f"A log density is NaN or +inf at draw {np.argwhere(~(rows < np.inf))[0, 1]}. "
                "It must be finite, or -inf outside the support."
            )
        rows -= np.where(top > -np.inf, top, 0.0)[:, None]
        np.exp(rows, out=rows)
        if self.mixture.calibration is not None:
            rows *= self.mixture.calibration
        total = rows.sum(axis=1)
        rows *= 1 / np.where(total > 0, total, np.inf)[:, None]
        return np.asarray(top + np.log(np.where(total > 0, total, np.nan)))

    @cached_property
    def tails(self) -> Tails:
        """The tails of the weights as they were before any control variates."""
        factor = self.mixture.calibration
        return Tails.of(largest(self.values if factor is None else self.values / factor))

    @cached_property
    def _by_draw(self) -> Array:
        """The weights as (draws, g), from which quantiles gather draws many times faster."""
        return np.ascontiguousarray(self.values.T)

    def squares(self) -> Array:
        """Total the squared weights by run, giving (g, k)."""
        parts = (self.values[:, run] for run in self.mixture.segments.slices)
        return np.column_stack([np.einsum("ij,ij->i", part, part) for part in parts])

    def products(self, values: Array) -> tuple[Array, Array]:
        """Total the weights times `values` (q, draws), by segment and against each membership."""
        membership = self.mixture.membership
        # The memberships multiply the side with fewer rows, and a matrix product does the rest.
        if len(values) <= len(self):
            by_member = [(values * share) @ self.values.T for share in membership]
        else:
            by_member = [values @ (self.values * share).T for share in membership]
        return self.mixture.segments.products(self.values, values), np.array(by_member)

    def moments(self, powers: Array, reference: Influence | None) -> tuple[Array, list[Influence]]:
        """Average `powers` (2 q, draws): q quantities, and then their squares.

        The results are the averages (2 q, g), and the influences of the means, of the variances,
        and of the means less any `reference`, in that order. `core.moments` gives their series.
        """
        q, (sums, by_member) = len(powers) // 2, self.products(powers)
        raw = by_member.sum(axis=0)
        # Turn the totals of U f and of U f^2 into those of the series of the mean and the variance.
        for totals, of_weights in ((sums, self.sums), (by_member, self.by_member)):
            totals -= of_weights[:, None] * raw
            totals[:, q:] -= totals[:, :q] * (2 * raw[:q])
        means = self.mixture.influence(sums[:, :q], by_member[:, :q])
        variances = self.mixture.influence(sums[:, q:], by_member[:, q:])
        changes = [] if reference is None else [means - reference]
        return raw, [means, variances, *changes]

    def of_draws(self, index: Array) -> Array:
        """Take the weights (m, g) of m draws."""
        return self._by_draw.take(index, axis=0)

    def total_of(self, draws: Array) -> Array:
        """Total the weights (g,) of the draws at some positions."""
        return np.asarray(self.values[:, draws].sum(axis=1))

    def row(self, i: int) -> "Weights":
        """Take one point of the block."""
        one, here = object.__new__(Weights), slice(i, i + 1)
        one.mixture, one.values, one.log_m = self.mixture, self.values[here], self.log_m[here]
        one.sums, one.by_member = self.sums[:, here], self.by_member[:, here]
        return one
