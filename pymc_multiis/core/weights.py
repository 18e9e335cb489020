"""Importance weights against the mixture, for a block of points."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.core.mixture import Influence, Mixture
from pymc_multiis.core.pareto import Tails, largest


class Weights(ABC):
    """Normalised weights of g points, seen only through the sums that estimates need.

    Attributes
    ----------
    log_m : ndarray (g,)
        The log of each total before normalising, or NaN where no draw is possible.
    tails : Tails
        The shape of each point's largest weights.
    sums, by_member : ndarray (segments, g) and (k, g)
        The totals by segment, and the products with the mixture's memberships.
    """

    mixture: Mixture
    log_m: Array
    tails: Tails
    sums: Array
    by_member: Array

    def __len__(self) -> int:
        return len(self.log_m)

    @property
    def empty(self) -> Array:
        """At which points no draw is possible."""
        return np.asarray(np.isnan(self.log_m))

    def influence(self) -> Influence:
        """Linearise `log_m`."""
        return self.mixture.influence(self.sums, self.by_member)

    @property
    def width(self) -> int:
        """The number of series that a quantity needs."""
        return len(self)

    def pieces(self) -> Iterator[tuple[slice, "Weights"]]:
        """Cut the points so finely that all their weights fit in memory at once."""
        yield slice(None), self

    def by_run(self) -> Array:
        """Total the weights by run, giving (g, k)."""
        return np.asarray(self.mixture.segments.by_run @ self.sums).T

    @abstractmethod
    def squares(self) -> Array:
        """Total the squared weights by run, giving (g, k)."""

    @abstractmethod
    def moments(self, powers: Array, reference: Influence | None) -> tuple[Array, list[Influence]]:
        """Average `powers` (2 q, draws): q quantities, then their squares.

        Gives the averages (2 q, g), and influences whose estimates, in order, are the means, the
        variances, and the means less any `reference`.
        """

    @abstractmethod
    def of_draws(self, index: Array) -> Array:
        """Take the weights (m, g) of m draws."""

    @abstractmethod
    def of_own_draws(self, index: Array) -> Array:
        """Take the weights (g, m) of m draws that differ by point."""

    @abstractmethod
    def row(self, i: int) -> "DirectWeights":
        """Take one point of the block."""


class DirectWeights(Weights):
    """Weights that are held whole, as `values` (g, draws). Overwrites `log_density`."""

    def __init__(self, mixture: Mixture, log_density: Array) -> None:
        count, draws = log_density.shape
        self.mixture = mixture
        self.values = log_density
        self.log_m = np.empty(count)
        # Strips stay in cache, yet are wide enough that threads seldom wait for the interpreter.
        for strip in blocks(count, draws, 0.1):
            self.log_m[strip] = self._normalise(log_density[strip])
        self.sums = mixture.segments.totals(self.values)
        self.by_member = mixture.membership @ self.values.T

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
    def tails(self) -> Tails:  # type: ignore[override]
        """The tails of the weights as they were before any control variates."""
        factor, (count, draws) = self.mixture.calibration, self.values.shape
        strips = (self.values[strip] for strip in blocks(count, draws, 0.1))
        return Tails.of(np.vstack([largest(s if factor is None else s / factor) for s in strips]))

    @cached_property
    def by_draw(self) -> Array:
        """The weights as (draws, g), for gathering draws."""
        out = np.empty(self.values.shape[::-1])
        for part in blocks(len(out), out.shape[1], 0.01):
            out[part] = self.values[:, part].T
        return out

    def squares(self) -> Array:
        """Total the squared weights by run, giving (g, k)."""
        parts = (self.values[:, run] for run in self.mixture.segments.slices)
        return np.column_stack([np.einsum("ij,ij->i", part, part) for part in parts])

    def products(self, values: Array) -> tuple[Array, Array]:
        """Do as `sums` and `by_member` for weights times `values` (q, draws): (..., q, g)."""
        membership = self.mixture.membership
        g, q, k = len(self.values), len(values), len(membership)
        # Multiply p into the narrower side, and leave the rest to a matrix product.
        narrow, wide = (values, self.values) if q <= g else (self.values, values)
        total = np.zeros((k * len(narrow), len(wide)))
        parts = list(blocks(values.shape[1], max(len(total), 64), 0.15))
        room = np.empty((k, len(narrow), max(part.stop - part.start for part in parts)))
        for part in parts:
            pairs = room[..., : part.stop - part.start]
            np.multiply(membership[:, None, part], narrow[None, :, part], out=pairs)
            total += pairs.reshape(len(total), -1) @ wide[:, part].T
        by_member = total.reshape(k, q, g) if q <= g else total.reshape(k, g, q).mT
        return self.mixture.segments.products(self.values, values), by_member

    def moments(self, powers: Array, reference: Influence | None) -> tuple[Array, list[Influence]]:
        """Average `powers` (2 q, draws), and linearise the means, variances and changes."""
        q, (sums, by_member) = len(powers) // 2, self.products(powers)
        raw = by_member.sum(axis=0)
        # The series are f - mean, and (f - mean)^2 - spread.
        for products, plain in ((sums, self.sums), (by_member, self.by_member)):
            for part in blocks(len(products), raw.size, 0.02):
                strip = products[part]
                strip -= plain[part, None] * raw
                strip[:, q:] -= strip[:, :q] * (2 * raw[:q])
        means = self.mixture.influence(sums[:, :q], by_member[:, :q])
        spreads = self.mixture.influence(sums[:, q:], by_member[:, q:])
        return raw, [means, spreads] if reference is None else [means, spreads, means - reference]

    def of_draws(self, index: Array) -> Array:
        """Take the weights (m, g) of m draws."""
        # Transposing all pays only if many are taken.
        few = "by_draw" not in vars(self) and 100 * len(index) < self.values.shape[1]
        return self.values[:, index].T if few else self.by_draw.take(index, axis=0)

    def of_own_draws(self, index: Array) -> Array:
        """Take the weights (g, m) of m draws that differ by point."""
        return np.take_along_axis(self.values, index, axis=1)

    def row(self, i: int) -> "DirectWeights":
        """Take one point of the block."""
        one = object.__new__(DirectWeights)
        one.mixture = self.mixture
        for name in ("values", "log_m"):
            setattr(one, name, getattr(self, name)[i : i + 1])
        one.sums, one.by_member = self.sums[:, i : i + 1], self.by_member[:, i : i + 1]
        return one
