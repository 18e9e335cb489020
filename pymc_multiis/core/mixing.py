"""How well chains mix: the autocorrelation time and R-hat, for many series at once.

Both are those of Vehtari et al. (2021), on split chains whose values are replaced by the normal
scores of their ranks. ArviZ loops over the series in Python, which costs more than a whole sweep,
so they are vectorised here and tested against ArviZ.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

from pymc_multiis.core.arrays import Array, blocks

# Each half of a split chain needs two draws for a variance.
MIN_DRAWS = 4


@dataclass(frozen=True)
class Mixing:
    """For each series, the autocorrelation `time` (draws per effective draw) and `rhat`."""

    time: Array
    rhat: Array


def diagnose(series: Array) -> Mixing:
    """Diagnose finite `series`, of shape (series, chains, draws).

    R-hat is the larger of that of the values, which compares the chains' locations, and that of
    their distances from the median, which compares the chains' spreads.
    """
    count, chains, draws = series.shape
    time, rhat = np.ones(count), np.ones(count)
    for block in blocks(count, chains * draws, 0.1):
        halves = _split(series[block])
        scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - _median(halves)[:, None, None]))
        time[block], rhat[block] = _time(scores), np.fmax(_rhat(scores), _rhat(folded))
    return Mixing(time, rhat)


def autocorrelation_time(series: Array) -> Array:
    """Estimate draws per effective draw for `series`, of shape (series, chains, draws)."""
    count, chains, draws = series.shape
    time = np.ones(count)
    for block in blocks(count, chains * draws, 0.1):
        time[block] = _time(_normal_scores(_split(series[block])))
    return time


def _split(series: Array) -> Array:
    """Cut each chain in two, dropping the middle draw of an odd number."""
    count, chains, draws = series.shape
    even = np.delete(series, draws // 2, axis=2) if draws % 2 else series
    return np.asarray(even, dtype=float).reshape(count, 2 * chains, draws // 2)


def _median(series: Array) -> Array:
    """Give the median of each series of even size. `np.median` takes four times as long."""
    ordered = np.sort(series.reshape(len(series), -1), axis=1)
    middle = ordered.shape[1] // 2
    return np.asarray((ordered[:, middle - 1] + ordered[:, middle]) / 2)


def _normal_scores(series: Array) -> Array:
    """Replace each of a series' n values by the normal quantile of ``(rank - 3/8) / (n + 1/4)``."""
    rows = series.reshape(len(series), -1)
    table, scores = _scores_of_ranks(rows.shape[1]), np.empty(rows.shape)
    for row, out in zip(rows, scores, strict=True):
        _, position, counts = np.unique(row, return_inverse=True, return_counts=True)
        out[:] = table[2 * np.cumsum(counts) - counts + 1][position]
    return scores.reshape(series.shape)


@lru_cache(maxsize=4)
def _scores_of_ranks(size: int) -> Array:
    """Tabulate the ranks 0, 1/2, 1 and so on, since tied values share their mean rank."""
    return np.asarray(special.ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)))


def _rhat(scores: Array) -> Array:
    """Compute ``sqrt((n - 1) / n + Var(chain means) / mean(chain variances))``."""
    draws = scores.shape[2]
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    between = scores.mean(axis=2).var(axis=1, ddof=1)
    return np.asarray(np.sqrt((draws - 1) / draws + between / np.maximum(within, 1e-12)))


def _time(scores: Array) -> Array:
    """Sum the autocorrelations by Geyer's initial monotone sequence. A constant series gives 0."""
    _, chains, draws = scores.shape
    means = scores.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(scores - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, : draws - draws % 2] / draws

    within = covariance[:, :1] * draws / (draws - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    constant = total[:, 0] < 1e-12
    total[constant] = 1.0
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1.0
    # For a reversible chain, the sums of neighbouring lags are positive and decreasing.
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    time = np.maximum(2 * np.maximum(pairs, 0).sum(axis=1) - 1, 1 / np.log10(chains * draws))
    return np.where(constant, 0.0, time)
