"""Quantiles under importance weights, with Woodruff's standard errors.

A quantile is the smallest draw at which the weighted distribution function reaches the
probability. Its SE maps a 95% interval for that function back through its inverse, which is the
delta method without a density estimate. Only the nearer tail of the sorted draws is visited.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_multiis.core.arrays import Array, sort_rows
from pymc_multiis.core.moments import VarianceByRun
from pymc_multiis.core.variance import indicator
from pymc_multiis.core.weights import DirectWeights, Weights

_BIN = 32
_CHUNK_ELEMENTS = 100_000
_RESAMPLE = 1000
_Z = 1.96
# Equal weights reach round probabilities exactly, where rounding must not pick the draw.
_SLACK = 1e-10


class _Tail:
    """The weights (draws, g) in a given order, gathered only as far as they are needed."""

    def __init__(self, weights: Weights, order: Array) -> None:
        self._weights, self._order = weights, order
        size = min(_CHUNK_ELEMENTS // len(weights), len(order) // 4)
        self._step = _BIN * max(1, size // _BIN)
        self.chunks: list[tuple[int, Array]] = []
        self._running = [np.zeros((1, len(weights)))]

    def _extend(self) -> None:
        start = len(self.chunks) * self._step
        chunk = self._weights.of_draws(self._order[start : start + self._step])
        self.chunks.append((start, chunk))
        whole = len(chunk) // _BIN
        bins = np.ones(_BIN) @ chunk[: whole * _BIN].reshape(whole, _BIN, chunk.shape[1])
        if whole * _BIN < len(chunk):
            bins = np.vstack([bins, chunk[whole * _BIN :].sum(axis=0)])
        self._running.append(self._running[-1][-1] + np.cumsum(bins, axis=0))

    def cover(self, length: int) -> None:
        """Gather at least `length` draws."""
        while len(self.chunks) * self._step < length:
            self._extend()

    def locate(self, mass: Array) -> Array:
        """Find the position at which each point's running weight first reaches `mass` (g,)."""
        size = len(self._order)
        mass = np.clip(mass, _SLACK, 1 - _SLACK)
        while len(self.chunks) * self._step < size and (self._running[-1][-1] < mass).any():
            self._extend()
        running = np.concatenate(self._running)
        points = np.arange(len(mass))
        bins = np.argmax(running[1:] >= mass, axis=0)
        positions = np.minimum(bins[:, None] * _BIN + np.arange(_BIN), size - 1)
        inside = np.cumsum(self._weights.of_own_draws(self._order[positions]), axis=1)
        reached = inside + running[bins, points][:, None] >= mass[:, None]
        reached[:, -1] = True
        return np.asarray(positions[points, reached.argmax(axis=1)])


class _LowTails:
    """The draws of each row of `values` (q, draws) up to its `limit`, sorted and padded."""

    def __init__(self, values: Array, weights: Array, limit: Array) -> None:
        flat = np.flatnonzero(~(values > limit[:, None]))
        starts = np.searchsorted(flat, np.arange(len(values) + 1) * values.shape[1])
        self._counts = np.diff(starts)
        real = np.arange(self._counts.max()) < self._counts[:, None]
        index = flat[np.minimum(starts[:-1, None] + np.arange(real.shape[1]), starts[1:, None] - 1)]
        unsorted = np.where(real, values.take(index), np.nan)
        order = sort_rows(np.fmin(unsorted, np.inf))[0]
        self.values, self.draws = unsorted.take(order), index.take(order)
        self.draws -= values.shape[1] * np.arange(len(values))[:, None]
        self.weights = weights.take(self.draws) * real.take(order)
        self.running = np.cumsum(self.weights, axis=1)

    def locate(self, mass: Array) -> Array:
        """Find the value at which each row's running weight first reaches `mass` (q,)."""
        reached = self.running >= np.clip(mass, _SLACK, 1 - _SLACK)[:, None]
        position = np.where(reached.any(axis=1), reached.argmax(axis=1), self._counts - 1)
        return np.asarray(self.values[np.arange(len(position)), position])


def quantiles_at_point(
    weights: DirectWeights, values: Array, probabilities: Sequence[float], variance: VarianceByRun
) -> tuple[Array, Array]:
    """Do as `quantile` does, for many `values` (q, draws) at one point. Give (q, probabilities).

    Sorting is most of the work, so a small resample tells how much of each tail is needed.
    """
    own = weights.values[0]
    marks = (np.arange(_RESAMPLE) + 0.5) / _RESAMPLE
    picks = np.searchsorted(np.cumsum(np.abs(own)), marks).clip(max=len(own) - 1)
    resample, found = np.sort(values[:, picks], axis=1), []
    for probability in probabilities:
        sign = -1 if probability > 0.5 else 1
        mass = 1 - probability + _SLACK if sign < 0 else probability - _SLACK
        rank = min(int(_RESAMPLE * mass + 5 * np.sqrt(_RESAMPLE * mass) + 3), _RESAMPLE - 1)
        signed = values if sign > 0 else -values
        for limit in (sign * resample[:, ::sign][:, rank], np.full(len(values), np.inf)):
            tails = _LowTails(signed, own, limit)
            estimate, reach = _low_quantile(weights, tails, mass, variance)
            if (tails.running[:, -1] >= mass + reach).all():
                break
        with np.errstate(invalid="ignore"):
            width = tails.locate(mass + reach) - tails.locate(mass - reach)
        found.append((sign * estimate, np.abs(width) / (2 * _Z)))
    estimates, errors = np.transpose(found, (1, 2, 0))
    return estimates, errors


def _low_quantile(
    weights: Weights, tails: _LowTails, mass: float, variance: VarianceByRun
) -> tuple[Array, Array]:
    """Give each row's quantile, and how far its distribution function may be off there."""
    mixture, count = weights.mixture, len(tails.values)
    estimate = tails.locate(np.full(count, mass))
    before = tails.values < estimate[:, None]
    # An atom at the very end has nothing before it, so its own weight stands in.
    ends = ~before.any(axis=1)
    before[ends] = tails.values[ends] == estimate[ends, None]
    lengths, draws, parts = before.sum(axis=1), tails.draws[before], tails.weights[before]
    cells = mixture.segments.of_draw[draws] * count + np.repeat(np.arange(count), lengths)
    sums = np.bincount(cells, parts, len(weights.sums) * count).reshape(-1, count)
    chosen = (parts, draws, np.append(0, np.cumsum(lengths)))
    by_member = (sparse.csr_array(chosen, (count, len(mixture.offset))) @ mixture.by_draw).T
    share = by_member.sum(axis=0)
    influence = mixture.influence(
        sums - weights.sums * share, by_member - weights.by_member * share
    )
    return estimate, _Z * np.sqrt(variance(influence).sum(axis=0))


def quantile(
    weights: Weights, values: Array, order: Array, probability: float, variance: VarianceByRun
) -> tuple[Array, Array]:
    """Estimate one quantile of `values` (draws,), which `order` sorts, and its SE at each point."""
    upper = probability > 0.5
    mass = np.full(len(weights), 1 - probability + _SLACK if upper else probability - _SLACK)
    walk = order[::-1] if upper else order
    tail = _Tail(weights, walk)
    estimate = values[walk[tail.locate(mass)]]

    below = np.searchsorted(values, estimate, "left", sorter=order)
    through = np.searchsorted(values, estimate, "right", sorter=order)
    before, beyond = (len(order) - through, len(order) - below) if upper else (below, through)
    # An atom at the very end has nothing before it, so its own weight stands in.
    cut = np.where(before > 0, before, beyond)

    mixture = weights.mixture
    sums, by_member = np.zeros(weights.sums.shape), np.zeros(weights.by_member.shape)
    first, last = int(cut.min()), int(cut.max())
    tail.cover(last)
    for start, chunk in tail.chunks:
        if start >= last:
            break
        part = chunk[: last - start]
        if start + len(part) > first:
            part *= np.arange(start, start + len(part))[:, None] < cut
        draws = walk[start : start + len(part)]
        sums += indicator(mixture.segments.of_draw[draws], len(sums)) @ part
        by_member += mixture.membership.take(draws, axis=1) @ part
    share = by_member.sum(axis=0)
    sums -= weights.sums * share
    influence = mixture.influence(sums, by_member - weights.by_member * share)
    reach = _Z * np.sqrt(variance(influence).sum(axis=0))
    width = values[walk[tail.locate(mass + reach)]] - values[walk[tail.locate(mass - reach)]]
    return estimate, np.abs(width) / (2 * _Z)
