"""Checks that each run has its stated density, and that runs are independent."""

from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import special

from pymc_multiis.core.arrays import Array, Shape
from pymc_multiis.core.stages import Stage
from pymc_multiis.core.variance import Segments, make_segments

# Far beyond chance, even among thousands of comparisons with roughly estimated errors.
THRESHOLD = 6.0
_MIN_BRIDGE_DRAWS = 30
_BATCHES = 50


@lru_cache(maxsize=4)
def _batches(shape: Shape, time: int) -> Segments:
    return make_segments("auto", None, [shape], np.array([time]), None)


def disagreement(stage: Stage, sound: Array, values: Array | None = None) -> Array:
    """Score each `sound` run (k, series) against the one it overlaps most, in standard errors.

    Both can be reweighted to the density between them, ``p q / (p + q)``, with bounded weights.
    The two means of a series must then agree. The default series is the log ratio of p to q.
    """
    count, times = len(stage.shapes), stage.known_times
    scores = np.zeros((count, 1 if values is None else len(values)))
    solution = stage.natural
    # Runs at one point agree whatever the density is.
    probe = stage.log_density[:, :: max(1, stage.log_density.shape[1] // 50)]
    usable = np.outer(sound, sound) & (probe[:, None] != probe).any(axis=2)
    nearest = np.argmax(np.where(usable, solution.joint, -1), axis=1)
    for pair in {tuple(sorted(pair)) for pair in enumerate(nearest) if usable[pair]}:
        shares, series = [], []
        for own, other in (pair, pair[::-1]):
            run = stage.slices[own]
            ratio = stage.log_density[other, run] - stage.log_density[own, run]
            ratio += solution.log_m[own] - solution.log_m[other]
            # Rounding keeps noise in the last digits from standing for a difference.
            shares.append(special.expit(ratio.round(6)))
            oriented = (2 * shares[-1][None] - 1) * (1 if own < other else -1)
            series.append(oriented if values is None else values[:, run])
        probes = np.sort(series[0][:, ::8], axis=1)
        centre = probes[:, probes.shape[1] // 2, None]
        scale = np.abs(series[0] - centre).mean(axis=1, keepdims=True)
        scale[~(scale > 0)] = 1.0
        means, variance = [], np.full(2 * len(centre), 1e-12)
        for own, weights, part in zip(pair, shares, series, strict=True):
            if weights.sum() ** 2 <= _MIN_BRIDGE_DRAWS * max(times[own], 1) * (weights @ weights):
                break
            weights /= weights.sum()
            bounded = np.empty((len(variance), len(weights)))
            signed = np.subtract(part, centre, out=bounded[: len(part)])
            signed /= scale
            np.abs(signed.clip(-3, 3, out=signed), out=bounded[len(part) :])
            means.append(bounded @ weights)
            bounded *= weights
            segments = _batches(stage.shapes[own], int(np.ceil(max(times[own], 5))))
            sums = segments.totals(bounded) - segments.totals(weights[None]) * means[-1]
            # The floor covers rare events, which one run may have missed altogether.
            floor = 10 * max(times[own], 1) * (weights @ weights)
            variance += segments.variance(sums)[0] + floor**2
        else:
            score = np.nan_to_num(np.abs(means[0] - means[1]) / np.sqrt(variance))
            scores[list(pair)] = np.maximum(scores[list(pair)], score.reshape(2, -1).max(axis=0))
    return scores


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
    """Correlate (k, k) the moves of runs (series, chains, draws); 0 where chance explains it."""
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
        found = np.maximum(found, np.where(mean > THRESHOLD * error, mean, 0.0))
    np.fill_diagonal(found, 0.0)
    return found
