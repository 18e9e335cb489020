"""Quantiles under importance weights, with Woodruff's standard errors.

A quantile is the smallest draw at which the weighted distribution function F reaches the
probability p. F is a mean of indicators, so Theorem 3 gives its standard error s. Then ::

    MCSE = (F^-1(p + 1.96 s) - F^-1(p - 1.96 s)) / (2 * 1.96),

which is the delta method without a density estimate. Only the nearer tail of the draws is visited.
F counts the draws beyond the quantile, or the outermost value if the quantile is that very atom.

There are two layouts of the work. `quantile` takes a quantity that is the same at every point, and
sorts it once. `quantiles_at_point` takes many quantities at one point.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.moments import VarianceByRun
from pymc_multiis.core.variance import indicator
from pymc_multiis.core.weights import Weights

_Z = 1.96
# Equal weights reach round probabilities exactly, where rounding must not pick the draw.
_SLACK = 1e-10
# The draws of the resample that shows roughly how far a tail extends.
_RESAMPLE = 1000


def _tail(probability: float) -> tuple[int, float]:
    """Give the sign that makes a quantile's nearer tail the lower one, and that tail's mass."""
    return (-1, 1 - probability + _SLACK) if probability > 0.5 else (1, probability - _SLACK)


def _invert(values: Array, running: Array, mass: Array | float) -> Array:
    """Find in each row of sorted `values` where the `running` weight first reaches `mass`."""
    rows, low = np.arange(len(values)), np.zeros(len(values), int)
    # A row that never reaches the mass gives its last draw that has any weight.
    wanted, high = (
        np.minimum(np.clip(mass, _SLACK, 1 - _SLACK), running[:, -1]),
        low + values.shape[1] - 1,
    )
    while (low < high).any():
        middle = (low + high) // 2
        short = running[rows, middle] < wanted
        low, high = np.where(short, middle + 1, low), np.where(short, high, middle)
    return np.asarray(values[rows, high])


def _reach(weights: Weights, sums: Array, by_member: Array, variance: VarianceByRun) -> Array:
    """Give 1.96 standard errors of F, from the totals of the weights in the tail."""
    share = by_member.sum(axis=0)
    series = sums - weights.sums * share, by_member - weights.by_member * share
    return np.asarray(_Z * np.sqrt(variance(weights.mixture.influence(*series)).sum(axis=0)))


def _effective(parts: Array) -> Array:
    """Give Kish's effective number of the draws whose weights are the rows of `parts`."""
    return np.asarray(
        parts.sum(axis=1) ** 2 / np.maximum(np.einsum("ij,ij->i", parts, parts), 1e-300)
    )


def quantile(
    weights: Weights, values: Array, order: Array, probability: float, variance: VarianceByRun
) -> tuple[Array, Array, Array]:
    """Estimate one quantile of `values` (draws,), which `order` sorts, at each point.

    The results are the quantile, its MCSE, and the effective number of draws at or beyond it.
    """
    (sign, mass), mixture = _tail(probability), weights.mixture
    step = 1 + len(order) // _RESAMPLE
    roughly = step * np.cumsum(weights.of_draws(order[::sign][::step]), axis=0).min(axis=1)
    for length in (step * (5 + int((roughly < 1.5 * mass).sum())), len(order)):
        draws = order[::sign][:length]
        parts, line = weights.of_draws(draws), sign * values[draws]
        running = np.cumsum(parts, axis=0).T
        ordered = np.broadcast_to(line, running.shape)
        estimate = _invert(ordered, running, mass)
        cut = np.maximum(np.searchsorted(line, estimate), np.searchsorted(line, line[0], "right"))
        through = np.searchsorted(line, estimate, "right")
        first, last = cut.min(), through.max()
        parts[first:last] *= np.arange(first, last)[:, None] < through
        in_tail = _effective(parts[:last].T)
        parts[first:last] *= np.arange(first, last)[:, None] < cut
        sums = indicator(mixture.segments.of_draw[draws[:last]], len(weights.sums)) @ parts[:last]
        reach = _reach(weights, sums, mixture.by_draw[draws[:last]].T @ parts[:last], variance)
        # The tail must hold the upper end of the interval, and the whole of any atom there.
        upper = _invert(ordered, running, mass + reach)
        if (running[:, -1] >= mass + reach).all() and (upper < line[-1]).all():
            break
    width = upper - _invert(ordered, running, mass - reach)
    return sign * estimate, width / (2 * _Z), in_tail


def quantiles_at_point(
    weights: Weights, values: Array, probabilities: Sequence[float], variance: VarianceByRun
) -> tuple[Array, Array, Array]:
    """Do as `quantile` does, for many `values` (q, draws) at one point. Give (q, probabilities).

    Sorting is most of the work, so a small resample tells how much of each tail is needed.
    """
    own, mixture, count = weights.values[0], weights.mixture, len(values)
    marks = (np.arange(_RESAMPLE) + 0.5) / _RESAMPLE
    picks = np.searchsorted(np.cumsum(np.abs(own)), marks).clip(max=len(own) - 1)
    found = []
    for sign, mass in map(_tail, probabilities):
        signed = sign * values
        rank = min(int(_RESAMPLE * mass + 5 * np.sqrt(_RESAMPLE * mass) + 3), _RESAMPLE - 1)
        limit = np.partition(signed[:, picks], rank, axis=1)[:, [rank]]
        for length in (max(1, int((signed <= limit).sum(axis=1).max())), len(own)):
            draws = np.argpartition(signed, length - 1, axis=1)[:, :length]
            order = np.argsort(np.take_along_axis(signed, draws, axis=1), axis=1)
            draws = np.take_along_axis(draws, order, axis=1)
            ordered, running = np.take_along_axis(signed, draws, axis=1), own[draws].cumsum(axis=1)
            estimate = _invert(ordered, running, mass)
            rows, columns = np.nonzero((ordered < estimate[:, None]) | (ordered == ordered[:, :1]))
            tail = draws[rows, columns]
            cells = mixture.segments.of_draw[tail] * count + rows
            sums = np.bincount(cells, own[tail], len(weights.sums) * count).reshape(-1, count)
            parts = sparse.coo_array((own[tail], (rows, tail)), (count, len(own)))
            reach = _reach(weights, sums, (parts @ mixture.by_draw).T, variance)
            if (running[:, -1] >= mass + reach).all():
                break
        with np.errstate(invalid="ignore"):
            width = _invert(ordered, running, mass + reach) - _invert(
                ordered, running, mass - reach
            )
        found.append(
            (
                sign * estimate,
                width / (2 * _Z),
                _effective(own[draws] * (ordered <= estimate[:, None])),
            )
        )
    estimates, errors, drawn = np.transpose(found, (1, 2, 0))
    return estimates, errors, drawn
