"""How well chains mix: autocorrelation time and R-hat, for many series at once.

Both follow Vehtari et al. (2021). ArviZ loops over the series in Python, which costs more than
a whole sweep, so they are vectorised here and tested against ArviZ.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from pymc_multiis.core.arrays import Array, Shape, blocks, sort_rows

MIN_DRAWS = 4
# Most chains forget within this many lags, which cost a quarter of a Fourier transform.
_FIRST_LAGS = 16


@dataclass(frozen=True)
class Mixing:
    """Autocorrelation time and R-hat, for each series."""

    time: Array
    rhat: Array


def diagnose(series: Array) -> Mixing:
    """Diagnose finite `series`, of shape (series, chains, draws)."""
    count, chains, draws = series.shape
    time, rhat = np.ones(count), np.ones(count)
    for block in blocks(count, chains * draws, 0.1):
        halves = _split(series[block])
        order, ordered = sort_rows(halves.reshape(len(halves), -1))
        scores = _unsorted(order, _normal_scores(ordered)).reshape(halves.shape)
        time[block], length = _time(scores), halves.shape[2]
        bulk = _rhat(scores.sum(axis=2), scores.reshape(len(scores), -1), length)
        # R-hat needs only each chain's total, so the folded scores may stay in order.
        owners, apart = _folded(ordered, np.floor_divide(order, length, out=order))
        folded = _normal_scores(apart)
        totals = np.bincount(owners.ravel(), folded.ravel()).reshape(len(scores), -1)
        rhat[block] = np.fmax(bulk, _rhat(totals, folded, length))
    return Mixing(time, rhat)


def autocorrelation_time(series: Array) -> Array:
    """Estimate draws per effective draw for `series`, of shape (series, chains, draws)."""
    count, chains, draws = series.shape
    time = np.ones(count)
    for block in blocks(count, chains * draws, 0.1):
        halves = _split(series[block])
        order, ordered = sort_rows(halves.reshape(len(halves), -1))
        time[block] = _time(_unsorted(order, _normal_scores(ordered)).reshape(halves.shape))
    return time


def _split(series: Array) -> Array:
    """Cut each chain in two, dropping the middle draw of an odd number."""
    count, chains, draws = series.shape
    even = np.delete(series, draws // 2, axis=2) if draws % 2 else series
    return np.asarray(even, dtype=float).reshape(count, 2 * chains, draws // 2)


def _folded(ordered: Array, owners: Array) -> tuple[Array, Array]:
    """Sort the distances from the median of each sorted row, with the chains that own them.

    The distances come as integers that rank alike. Both arguments are overwritten.
    """
    half, first = ordered.shape[1] // 2, owners.min(axis=1, keepdims=True)
    ordered -= (ordered[:, half - 1 : half] + ordered[:, half : half + 1]) / 2
    owners -= first
    # The chain takes the place of the last few bits, and clearing the first drops the sign.
    keys, mask = ordered.view(np.int64), (1 << int(owners[0].max()).bit_length()) - 1
    keys &= np.iinfo(np.int64).max & ~mask
    keys |= owners
    # Both sides are in order already, and a stable sort only merges them.
    keys.sort(axis=1, kind="stable")
    np.bitwise_and(keys, mask, out=owners)
    keys -= owners
    owners += first
    return owners, keys


@lru_cache(maxsize=4)
def _score_table(size: int) -> Array:
    # Tied values share their mean rank, a multiple of one half.
    return np.asarray(special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4)))


def _normal_scores(ordered: Array) -> Array:
    """Replace the values of sorted rows by the normal quantiles of their ranks."""
    rows, size = ordered.shape
    table = _score_table(size)
    scores = np.tile(table[::2], rows)
    same = np.zeros(ordered.shape, bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=same[:, 1:])
    if len(repeats := np.flatnonzero(same)):
        # Each stretch of repeats ties with the value before it.
        starts = repeats[~same.take(repeats - 1)] - 1
        counts = repeats[~same.take(repeats + 1, mode="wrap")] - starts
        scores[starts] = shared = table[2 * (starts % size) + counts]
        scores[repeats] = shared.repeat(counts)
    return scores.reshape(rows, size)


def _unsorted(order: Array, ordered: Array) -> Array:
    values = np.empty(order.size)
    values[order.ravel()] = ordered.ravel()
    return values


def _rhat(totals: Array, scores: Array, draws: int) -> Array:
    """Compare chains, from their `totals` (series, chains) and all `scores` in any order."""
    # Scores are of order one, so the short formula for a variance keeps its digits.
    chains, of_means = totals.shape[1], np.vecdot(totals, totals) / draws
    within = (np.vecdot(scores, scores) - of_means) / (chains * (draws - 1))
    between = (of_means / draws - totals.sum(axis=1) ** 2 / (chains * draws**2)) / (chains - 1)
    return np.asarray(np.sqrt((draws - 1) / draws + between / np.maximum(within, 1e-12)))


def _time(scores: Array) -> Array:
    """Estimate autocorrelation times, from the first lags alone where the sum ends among them."""
    count, chains, draws = scores.shape
    means, lags = scores.mean(axis=2, keepdims=True), draws - draws % 2
    between = means.var(axis=1, ddof=1)
    # Zeros between the chains let one product serve them all.
    centred = np.zeros((count, chains, draws + _FIRST_LAGS))
    np.subtract(scores, means, out=centred[..., :draws])
    flat = centred.reshape(count, -1)
    shifted = sliding_window_view(flat, flat.shape[1] - _FIRST_LAGS, axis=1)
    products = np.vecdot(shifted[:, : min(lags, _FIRST_LAGS)], shifted[:, :1])
    time, ended = _geyer(products / chains, between, (chains, draws))
    if not ended.all():
        length = fft.next_fast_len(2 * draws, real=True)
        spectrum = fft.rfft(centred[~ended, :, :draws], length)
        products = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)
        time[~ended] = _geyer(products[:, :lags], between[~ended], (chains, draws))[0]
    return time


def _geyer(products: Array, between: Array, shape: Shape) -> tuple[Array, Array]:
    """Sum Geyer's initial monotone sequence, and say whether it ended within these lags.

    `products` (series, lags) are those of a chain with itself, averaged over the chains.
    """
    chains, draws = shape
    covariance = products / draws
    within = covariance[:, :1] * draws / (draws - 1)
    total = covariance[:, :1] + between
    constant = total[:, 0] < 1e-12
    total[constant] = 1.0
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1.0
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    time = np.maximum(2 * np.maximum(pairs, 0).sum(axis=1) - 1, 1 / np.log10(chains * draws))
    return np.where(constant, 0.0, time), constant | (pairs[:, -1] <= 0)
