"""Checks that each run has its stated density, and that the runs are independent of each other.

The estimators assume both. A fit made at another point, or two fits that share a seed, break the
assumptions without any sign in a single run.
"""

from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import special

from pymc_multiis.core.arrays import Array, Shape
from pymc_multiis.core.stages import Stage
from pymc_multiis.core.variance import Segments, make_segments
from pymc_multiis.thresholds import MAX_DISAGREEMENT, MIN_DRAWS_TO_COMPARE

# The batches that give the standard error of a correlation between two runs.
_BATCHES = 50


@lru_cache(maxsize=4)
def _batches(shape: Shape, time: int) -> Segments:
    """Cut one run into batches. Most runs share their shape, and so share these."""
    return make_segments("auto", None, [shape], np.array([time]), None)


def disagreement(stage: Stage, sound: Array, values: Array | None = None) -> Array:
    """Score each `sound` run against the one that it overlaps most, in standard errors.

    Runs with densities p and q can both be reweighted to the density between them,
    ``p q / (p + q)``, with bounded weights. Their two estimates of any mean there must agree. The
    series that are compared are `values` (series, draws), or by default ``(p - q) / (p + q)``.
    The result is (k, series).
    """
    scores = np.zeros((len(stage.shapes), 1 if values is None else len(values)))
    # Runs at one point agree whatever the density is.
    probe = stage.log_density[:, :: max(1, stage.log_density.shape[1] // 50)]
    usable = np.outer(sound, sound) & (probe[:, None] != probe).any(axis=2)
    nearest = np.argmax(np.where(usable, stage.natural.joint, -1), axis=1)
    for pair in {(min(pair), max(pair)) for pair in enumerate(nearest) if usable[pair]}:
        scores[list(pair)] = np.maximum(scores[list(pair)], _compare(stage, *pair, values))
    return scores


def _compare(stage: Stage, first: int, second: int, values: Array | None) -> Array | float:
    """Score the gap between two runs in the location and the spread of each series."""
    weights, series, log_m = {}, {}, stage.natural.log_m
    for own, other, sign in ((first, second, 1), (second, first, -1)):
        run = stage.slices[own]
        ratio = stage.log_density[other, run] - stage.log_density[own, run]
        # Rounding keeps noise in the last digits from standing for a difference.
        weights[own] = special.expit((ratio + (log_m[own] - log_m[other])).round(6))
        series[own] = sign * (2 * weights[own][None] - 1) if values is None else values[:, run]
    probes = np.sort(series[first][:, ::8], axis=1)
    centre = probes[:, probes.shape[1] // 2, None]
    scale = np.abs(series[first] - centre).mean(axis=1, keepdims=True)
    scale[~(scale > 0)] = 1.0

    means, variance = [], np.full(2 * len(centre), 1e-12)
    for own, raw in weights.items():
        time = max(stage.known_times[own], 1)
        if raw.sum() ** 2 <= MIN_DRAWS_TO_COMPARE * time * (raw @ raw):
            return 0.0
        share = raw / raw.sum()
        # Clipped series have a variance, however heavy the tails of the values are.
        signed = ((series[own] - centre) / scale).clip(-3, 3)
        bounded = np.vstack([signed, np.abs(signed)])
        means.append(bounded @ share)
        batches = _batches(stage.shapes[own], int(np.ceil(max(time, 5))))
        sums = batches.totals((bounded - means[-1][:, None]) * share)
        # The floor covers rare events, which one run may have missed altogether.
        variance += batches.variance(sums)[0] + (10 * time * (share @ share)) ** 2
    score = np.nan_to_num(np.abs(means[0] - means[1]) / np.sqrt(variance))
    return np.asarray(score.reshape(2, -1).max(axis=0))


def swapped(stage: Stage) -> tuple[int, int] | None:
    """Find two runs that each fit the other's point better than their own, beyond doubt."""
    gains = []
    for own, run in enumerate(stage.slices):
        ratio = np.clip(stage.log_density[:, run] - stage.log_density[own, run], -1e100, None)
        gains.append((ratio.mean(axis=1), ratio.std(axis=1)))
    for i, j in combinations(range(len(gains)), 2):
        # The sum is minus a symmetric Kullback-Leibler divergence. Allow for very slow chains.
        total, spread = gains[i][0][j] + gains[j][0][i], gains[i][1][j] + gains[j][1][i]
        if total > spread / 2 + 1e-6 and min(stage.sizes[[i, j]]) >= 100:
            return i, j
    return None


def in_step(runs: list[Array]) -> Array:
    """Correlate the moves of runs, each (series, chains, draws), as a shared seed would make them.

    A move is up, down or none. The result (k, k) is 0 wherever chance explains the correlation.
    """
    count = len(runs)
    series, chains, draws = np.min([run.shape for run in runs], axis=0)
    size = min(chains * (draws - 1), 20_000) // _BATCHES
    found = np.zeros((count, count))
    for row in range(series if size > 1 else 0):
        values = np.array([run[row, :chains, :draws] for run in runs])
        before, after = values[..., :-1], values[..., 1:]
        moves = np.subtract(after > before, after < before, dtype=np.int8).reshape(count, -1)
        moves = moves[:, : size * _BATCHES].astype(float)
        moves -= moves.mean(axis=1, keepdims=True)
        sd = np.maximum(np.sqrt(np.vecdot(moves, moves) / moves.shape[1]), 1e-9)
        batches = moves.reshape(count, _BATCHES, size).transpose(1, 0, 2)
        products = batches @ batches.mT / (size * np.outer(sd, sd))
        error = np.maximum(products.std(axis=0, ddof=1), size**-0.5) / np.sqrt(_BATCHES)
        mean = products.mean(axis=0)
        found = np.maximum(found, np.where(mean > MAX_DISAGREEMENT * error, mean, 0.0))
    np.fill_diagonal(found, 0.0)
    return found
