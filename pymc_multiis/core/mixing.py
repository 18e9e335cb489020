"""How well chains mix: autocorrelation time and R-hat, for many series at once.

Both follow Vehtari et al. (2021). ArviZ loops over the series in Python, which costs more than
a whole sweep, so they are vectorised here and tested against ArviZ.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

from pymc_multiis.core.arrays import Array, blocks, sort_rows

MIN_DRAWS = 4


@dataclass(frozen=True)
class Mixing:
    """Autocorrelation time, R-hat and whether a chain never moves, for each series."""

    time: Array
    rhat: Array
    stuck: Array


def diagnose(series: Array) -> Mixing:
    """Diagnose `series`, of shape (series, chains, draws)."""
    count, chains, draws = series.shape
    time, rhat, stuck = np.ones(count), np.ones(count), np.zeros(count, bool)
    for block in blocks(count, chains * draws, 0.1):
        part = np.asarray(series[block], dtype=float)
        stuck[block] = (part.min(axis=2) == part.max(axis=2)).any(axis=1)
        halves = _split(part)
        scores, median = _normal_scores(halves)
        folded, _ = _normal_scores(np.abs(halves - median[:, None, None]))
        time[block] = _time(scores)
        rhat[block] = np.fmax(_rhat(scores), _rhat(folded))
    return Mixing(time, rhat, stuck)


def autocorrelation_time(series: Array) -> Array:
    """Estimate draws per effective draw for `series`, of shape (series, chains, draws)."""
    count, chains, draws = series.shape
    time = np.ones(count)
    for block in blocks(count, chains * draws, 0.1):
        time[block] = _time(_normal_scores(_split(np.asarray(series[block], dtype=float)))[0])
    return time


def _split(series: Array) -> Array:
    half = series.shape[2] // 2
    return np.concatenate([series[:, :, :half], series[:, :, -half:]], axis=1)


@lru_cache(maxsize=4)
def _score_table(size: int) -> Array:
    # Tied values share their mean rank, a multiple of one half.
    return np.asarray(special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4)))


def _normal_scores(series: Array) -> tuple[Array, Array]:
    """Replace values by the normal quantiles of their ranks; also return each median."""
    flat = series.reshape(len(series), -1)
    size = flat.shape[1]
    order, ordered = sort_rows(flat)
    table = _score_table(size)
    scores = np.empty(flat.size)
    scores[order] = table[::2]
    same = np.zeros(flat.shape, bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=same[:, 1:])
    if len(repeats := np.flatnonzero(same)):
        # Each stretch of repeats ties with the value before it.
        first = np.flatnonzero(np.diff(repeats, prepend=-1) > 1)
        starts, counts = repeats[first] - 1, np.diff(first, append=len(repeats))
        shared = table[2 * (starts % size) + counts]
        scores[order.take(starts)] = shared
        scores[order.take(repeats)] = np.repeat(shared, counts)
    median = (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2
    return scores.reshape(series.shape), np.where(np.isfinite(median), median, 0.0)


def _rhat(scores: Array) -> Array:
    draws = scores.shape[2]
    # Scores are of order one, so the short formula for a variance keeps its digits.
    means = scores.mean(axis=2)
    within = (np.vecdot(scores, scores) - draws * means**2).mean(axis=1) / (draws - 1)
    between = means.var(axis=1, ddof=1)
    ratio = between / np.maximum(within, 1e-12)
    return np.asarray(np.sqrt((draws - 1) / draws + ratio))


def _time(scores: Array) -> Array:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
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
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    time = np.maximum(2 * np.maximum(pairs, 0).sum(axis=1) - 1, 1 / np.log10(chains * draws))
    return np.where(constant, 0.0, time)
