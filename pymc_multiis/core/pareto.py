"""The shape of the weights' upper tail, for many points at once.

The fit is that of Zhang and Stephens (2009), with the tail length and the weak prior of Vehtari
et al. (2024). ArviZ fits one point at a time, which takes longer than the rest of a sweep.
"""

from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array, blocks, softmax

_MIN_TAIL = 5
_MAX_DEGREE = 16


@dataclass(frozen=True)
class Tails:
    """For each point, Pareto k, and the ratio of the largest weight to the one below the tail."""

    shape: Array
    rise: Array

    @classmethod
    def of(cls, tails: Array) -> "Tails":
        """Describe each row of `tails`, as made by `largest`."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            rise = tails[:, -1] / tails[:, 0]
        return Tails(pareto_shape(tails), rise)


def tail_length(draws: int) -> int:
    """Count the weights that make up the tail."""
    return int(min(draws / 5, 3 * np.sqrt(draws)))


def largest(weights: Array, count: int | None = None) -> Array:
    """Sort the `count` largest of each row. By default that is the tail and the weight below it."""
    rows, draws = weights.shape
    count = count or tail_length(draws) + 1
    # In long rows, a threshold from every 17th weight spares the partition most of its work.
    probe = weights[:, ::17]
    rank = probe.shape[1] - count // 12 - 8
    if rank > 0.94 * probe.shape[1]:
        above = np.flatnonzero(weights >= np.partition(probe, rank, axis=1)[:, [rank]])
        found = np.diff(np.searchsorted(above, draws * np.arange(rows + 1)))
        if found.min() >= count:
            kept = np.full((rows, found.max()), -np.inf)
            kept[np.arange(found.max()) < found[:, None]] = weights.take(above)
            weights = kept
    if weights.shape[1] > 2 * count:
        weights = np.partition(weights, -count, axis=1)[:, -count:]
    return np.sort(weights, axis=1)[:, -count:]


def _times(p: Array, q: Array) -> Array:
    """Multiply polynomials of one degree, whose coefficients lie along the first axis."""
    out = np.empty((2 * len(p) - 1, *p.shape[1:]))
    np.multiply(p[0], q, out=out[: len(q)])
    np.multiply(p[1:], q[-1], out=out[len(q) :])
    for power in range(1, len(p)):
        out[power : power + len(q) - 1] += p[power] * q[:-1]
    return out


def _sum_logs(factors: Array, together: int) -> Array:
    """Sum the logarithms of `factors` (..., n, rows) over n, taking one for so many `together`."""
    grouped = factors.reshape(*factors.shape[:-2], together, -1, factors.shape[-1])
    return np.asarray(np.log(grouped.prod(axis=-3)).sum(axis=-2))


def _fit(x: Array, t: Array) -> Array:
    """Average the candidates `t` (m,) for each column of `x` (n, rows), and give n times its k.

    With ``theta = 1 / max(x) - t``, each ``1 - theta x`` is a line in t, and a product of them a
    polynomial. No coefficient is negative, so no digits are lost.
    """
    length, top = len(x), x[-1].max()
    # So many factors cannot overflow.
    together = 64 if top < 1e3 else 16 if top < 1e15 else 1
    lines = np.zeros((2, -(-length // together) * together, x.shape[1]))
    lines[1, :length] = x
    np.subtract(1, lines[1] / x[-1], out=lines[0])
    terms = lines
    while len(terms) - 1 < min(together, _MAX_DEGREE):
        half = terms.shape[1] // 2
        terms = _times(terms[:, :half], terms[:, half:])
    values = np.vander(t, len(terms), increasing=True) @ terms.reshape(len(terms), -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        k = _sum_logs(values.reshape(len(t), *terms.shape[1:]), together // (len(terms) - 1))
        k /= length
        fit = length * (np.log((t[:, None] - 1 / x[-1]) / k) - k - 1)
    posterior, _ = softmax(np.where(np.isnan(fit), -np.inf, fit))
    return _sum_logs(lines[0] + (t @ posterior) * lines[1], together)


def pareto_shape(tails: Array) -> Array:
    """Fit k to each row of `tails`, as made by `largest`. Ties or a short tail give NaN."""
    length = tails.shape[1] - 1
    shape = np.full(len(tails), np.nan)
    if length < _MIN_TAIL:
        return shape
    quartile = tails[:, int(length / 4 + 0.5)] - tails[:, 0]
    # Differences at the level of rounding are ties.
    rows = np.flatnonzero((quartile > 1e-9 * tails[:, 0]) & (quartile > 1e-250 * tails[:, -1]))
    candidates = 30 + int(np.sqrt(length))
    t = (np.sqrt(candidates / (np.arange(candidates) + 0.5)) - 1) / 3
    for block in blocks(len(rows), length, 0.012):
        own = tails[rows[block]]
        x = (own[:, 1:] - own[:, :1]) / quartile[rows[block], None]
        shape[rows[block]] = (_fit(x.T, t) + 5) / (length + 10)
    return shape
