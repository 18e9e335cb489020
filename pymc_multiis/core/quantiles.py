"""Quantiles under importance weights, with Woodruff's standard errors.

A quantile is the smallest draw at which the weighted distribution function reaches the
probability. Its SE maps a 95% interval for that function back through its inverse, which is the
delta method without a density estimate. Only the nearer tail of the sorted draws is visited.
"""

from collections.abc import Sequence

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.mixture import Weights
from pymc_multiis.core.moments import VarianceByRun
from pymc_multiis.core.variance import indicator

_BIN = 32
_CHUNK_ELEMENTS = 100_000
_Z = 1.96
# Equal weights reach round probabilities exactly, where rounding must not pick the draw.
_SLACK = 1e-10


class _Tail:
    """The weights (draws, g) in a given order, gathered only as far as they are needed."""

    def __init__(self, by_draw: Array, order: Array) -> None:
        self._by_draw, self._order = by_draw, order
        size = min(_CHUNK_ELEMENTS // by_draw.shape[1], len(order) // 4)
        self._step = _BIN * max(1, size // _BIN)
        self.chunks: list[tuple[int, Array]] = []
        self._running = [np.zeros((1, by_draw.shape[1]))]

    def _extend(self) -> None:
        start = len(self.chunks) * self._step
        chunk = self._by_draw.take(self._order[start : start + self._step], axis=0)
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
        inside = np.cumsum(self._by_draw[self._order[positions], points[:, None]], axis=1)
        reached = inside + running[bins, points][:, None] >= mass[:, None]
        reached[:, -1] = True
        return np.asarray(positions[points, reached.argmax(axis=1)])


def quantiles_at_point(
    weights: Weights, values: Array, probabilities: Sequence[float], variance: VarianceByRun
) -> tuple[Array, Array]:
    """Do as `quantile` does, for many `values` (q, draws) at one point. Give (q, probabilities)."""
    own, mixture = weights.values[0], weights.mixture
    # All the other draws together weigh less than the slack.
    kept = np.flatnonzero(np.abs(own) > _SLACK / len(own) / 10)
    if not len(kept):
        return (np.full((len(values), len(probabilities)), np.nan),) * 2
    values, own = values if len(kept) == len(own) else values[:, kept], own[kept]
    by_segment = indicator(mixture.segments.of_draw[kept], len(weights.sums)) * own
    by_member = mixture.membership[:, kept] * own
    order, rows = np.argsort(values, axis=1), np.arange(len(values))
    estimates, errors = [], []
    for probability in probabilities:
        upper = probability > 0.5
        mass = np.full(len(values), 1 - probability + _SLACK if upper else probability - _SLACK)
        walk = order[:, ::-1] if upper else order
        running = _running(own, walk, min(1.0, 2 * mass[0] + 0.05))

        def locate(mass: Array, walk: Array = walk, running: Array = running) -> Array:
            mass = np.clip(mass, _SLACK, 1 - _SLACK)
            running = running if (running[:, -1] >= mass).all() else _running(own, walk, 1.0)
            reached = running >= mass[:, None]
            reached[:, -1] = True
            return np.asarray(values[rows, walk[rows, reached.argmax(axis=1)]])

        estimate = locate(mass)
        before = values > estimate[:, None] if upper else values < estimate[:, None]
        # An atom at the very end has nothing before it, so its own weight stands in.
        ends = ~before.any(axis=1)
        before[ends] = values[ends] == estimate[ends, None]
        inside = before.T.astype(float, order="C")
        members = by_member @ inside
        share = members.sum(axis=0)
        sums = by_segment @ inside - weights.sums * share
        influence = mixture.influence(sums, members - weights.by_member * share)
        reach = _Z * np.sqrt(variance(influence).sum(axis=0))
        estimates.append(estimate)
        with np.errstate(invalid="ignore"):
            errors.append(np.abs(locate(mass + reach) - locate(mass - reach)) / (2 * _Z))
    return np.column_stack(estimates), np.column_stack(errors)


def _running(weights: Array, walk: Array, share: float) -> Array:
    """Accumulate the weights along the first `share` of each row of `walk`."""
    return np.cumsum(weights[walk[:, : max(1, round(share * len(weights)))]], axis=1)


def quantile(
    weights: Weights, values: Array, order: Array, probability: float, variance: VarianceByRun
) -> tuple[Array, Array]:
    """Estimate one quantile of `values` (draws,), which `order` sorts, and its SE at each point."""
    upper = probability > 0.5
    mass = np.full(len(weights.values), 1 - probability + _SLACK if upper else probability - _SLACK)
    walk = order[::-1] if upper else order
    tail = _Tail(weights.by_draw, walk)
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
