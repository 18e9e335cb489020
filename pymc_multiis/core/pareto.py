"""Pareto k: the shape of the importance weights' upper tail, for many points at once.

Weights whose tail has shape k have about 1 / k finite moments. The fit is that of Zhang and
Stephens (2009), with the tail length and the weak prior of Vehtari et al. (2024). ArviZ fits one
point at a time, which takes longer than the rest of a sweep.
"""

from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array, softmax
from pymc_multiis.thresholds import MAX_K_UNSEARCHED, RESOLUTION_OF_TAIL

# Fewer weights than this show no shape.
_MIN_TAIL = 5


@dataclass(frozen=True)
class Tails:
    """For each point, Pareto k as `shape`, and the `rise` from below the tail to its top."""

    shape: Array
    rise: Array

    @classmethod
    def of(cls, tails: Array) -> "Tails":
        """Describe each row of `tails`, as made by `largest`.

        The fit has no scale, so it takes a pile of nearly equal weights, with a few just above it,
        for a very heavy tail. Weights against a mixture pile up like that. So a high k is fitted
        again, with each weight at least as high as in an even spread over the tail's resolution. A
        real tail rises faster than that, and keeps its k.
        """
        shape = pareto_shape(tails)
        if (high := shape >= MAX_K_UNSEARCHED).any():
            spread = tails[high, :1] * np.linspace(1, 1 + RESOLUTION_OF_TAIL, tails.shape[1])
            shape[high] = pareto_shape(np.maximum(tails[high], spread))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            rise = tails[:, -1] / tails[:, 0]
        return Tails(shape, rise)


def tail_length(draws: int) -> int:
    """Count the weights that make up the tail."""
    return int(min(draws / 5, 3 * np.sqrt(draws)))


def largest(weights: Array, count: int | None = None) -> Array:
    """Sort the `count` largest of each row. By default that is the tail and the weight below it."""
    count = count or tail_length(weights.shape[1]) + 1
    return np.sort(np.partition(weights, -count, axis=1)[:, -count:], axis=1)


def pareto_shape(tails: Array) -> Array:
    """Fit k to each row of `tails`, as made by `largest`. Ties or a short tail give NaN.

    For n exceedances x and a given ``t = k / scale``, the likelihood is highest at
    ``k = mean(log(1 + t x))``, where its logarithm is ``n (log(t / k) - k - 1)``. The estimate of t
    is its mean over a grid of candidates, weighted by that profile likelihood.
    """
    length = tails.shape[1] - 1
    shape = np.full(len(tails), np.nan)
    if length < _MIN_TAIL:
        return shape
    quartile = tails[:, int(length / 4 + 0.5)] - tails[:, 0]
    # Differences at the level of rounding are ties.
    rows = (quartile > 1e-9 * tails[:, 0]) & (quartile > 1e-250 * tails[:, -1])
    x = (tails[rows, 1:] - tails[rows, :1]) / quartile[rows, None]

    def best_k(t: Array) -> Array:
        terms = t[:, None] * x
        terms += 1
        return np.asarray(np.einsum("ij->i", np.log(terms, out=terms)) / length)

    count = 30 + int(np.sqrt(length))
    candidates = (np.sqrt(count / (np.arange(count) + 0.5)) - 1)[:, None] / 3 - 1 / x[:, -1]
    k = np.array([best_k(t) for t in candidates])
    with np.errstate(divide="ignore", invalid="ignore"):
        profile = length * (np.log(candidates / k) - k - 1)
    posterior, _ = softmax(np.where(np.isnan(profile), -np.inf, profile))
    # The weak prior adds ten observations at k = 0.5.
    shape[rows] = (length * best_k((posterior * candidates).sum(axis=0)) + 5) / (length + 10)
    return shape
