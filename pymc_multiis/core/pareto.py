"""The shape of the weights' upper tail, for many points at once.

The fit is that of Zhang and Stephens (2009), with the tail length and the weak prior of Vehtari
et al. (2024). ArviZ fits one point at a time, which takes longer than the rest of a sweep.
"""

import numpy as np

from pymc_multiis.core.arrays import Array, blocks, softmax

_MIN_TAIL = 5


def tail_length(draws: int) -> int:
    """Count the weights that make up the tail."""
    return int(min(draws / 5, 3 * np.sqrt(draws)))


def largest(weights: Array, count: int | None = None) -> Array:
    """Sort the `count` largest of each row. By default that is the tail and the weight below it."""
    rows, draws = weights.shape
    count = count or tail_length(draws) + 1
    # A threshold from every 17th weight spares the sort most of its work.
    probe = weights[:, ::17]
    rank = probe.shape[1] - count // 12 - 8
    if rank > 0.5 * probe.shape[1]:
        above = np.flatnonzero(weights >= np.partition(probe, rank, axis=1)[:, [rank]])
        found = np.diff(np.searchsorted(above, draws * np.arange(rows + 1)))
        if found.min() >= count:
            kept = np.full((rows, found.max()), -np.inf)
            kept[np.arange(found.max()) < found[:, None]] = weights.take(above)
            weights = kept
    return np.sort(weights, axis=1)[:, -count:]


def _sum_log1p(slopes: Array, x: Array) -> Array:
    """Sum ``log(1 + slope * x)`` over `x` (rows, n), for each of `slopes` (rows, m).

    Four factors make a polynomial in the slope, and many polynomials share one logarithm.
    """
    if x.max() > 1e15:
        return np.asarray(np.log1p(slopes[:, :, None] * x[:, None]).sum(axis=2))
    group = 16 if x.max() < 1e3 else 4
    padded = np.zeros((len(x), -(-x.shape[1] // (4 * group)) * 4 * group))
    padded[:, -x.shape[1] :] = x
    # Each four are from different quarters, so that few of them are near zero at once.
    a, b, c, d = np.split(padded, 4, axis=1)
    s, t, p, q = a + b, c + d, a * b, c * d
    terms = np.stack([np.ones_like(s), s + t, p + q + s * t, p * t + q * s, p * q], axis=2)
    powers = np.stack([np.ones_like(slopes), slopes, *[slopes * slopes] * 3], axis=1)
    powers[:, 3:] *= powers[:, 1:3]
    factors = (terms @ powers).reshape(len(x), group, -1, slopes.shape[1])
    return np.asarray(np.log(factors.prod(axis=1)).sum(axis=1))


def pareto_shape(tails: Array) -> Array:
    """Fit k to each row of `tails`, as made by `largest`. Ties or a short tail give NaN."""
    length = tails.shape[1] - 1
    shape = np.full(len(tails), np.nan)
    if length < _MIN_TAIL:
        return shape
    excess = tails[:, 1:] - tails[:, :1]
    quartile = excess[:, int(length / 4 + 0.5) - 1]
    # Differences at the level of rounding are ties.
    rows = np.flatnonzero((quartile > 1e-9 * tails[:, 0]) & (quartile > 1e-250 * tails[:, -1]))
    candidates = 30 + int(np.sqrt(length))
    steps = 1 - np.sqrt(candidates / (np.arange(candidates) + 0.5))
    for block in blocks(len(rows), candidates * length, 0.5):
        x = excess[rows[block]] / quartile[rows[block], None]
        theta = 1 / x[:, -1:] + steps / 3
        with np.errstate(divide="ignore", invalid="ignore"):
            k = _sum_log1p(-theta, x) / length
            fit = length * (np.log(-theta / k) - k - 1)
        posterior, _ = softmax(np.where(np.isnan(fit), -np.inf, fit).T)
        total = np.log1p(-(posterior.T * theta).sum(axis=1, keepdims=True) * x).sum(axis=1)
        shape[rows[block]] = (total + 5) / (length + 10)
    return shape
