"""The exact tails of the weights of a dense grid, from log densities of low rank.

They need none of the other weights, so another thread can find them meanwhile.
"""

from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.core.pareto import Tails, largest, tail_length

# A bound on the tails costs as much as this many points for each row of the log densities.
_POINTS_PER_BOUND, _BRANCHES = 16, 4


@dataclass(frozen=True)
class LocatedTails(Tails):
    """Tails, with the position of each point's `heaviest` draw and its log weight, `top`."""

    heaviest: Array
    top: Array


def low_rank_tails(scores: Array, rows: Array, offset: Array) -> LocatedTails:
    """Describe the tails of the log weights ``scores @ rows + offset``."""
    # The first row is constant, and changes no ranks.
    shapes = np.column_stack([scores[:, 1:], np.ones(len(scores))])
    logs, heaviest = _heaviest(shapes, np.vstack([rows[1:], offset]), tail_length(len(offset)) + 1)
    top = logs[:, -1].copy()
    logs -= top[:, None]
    found = Tails.of(np.exp(logs, out=logs))
    return LocatedTails(found.shape, found.rise, heaviest, top + scores[:, 0] * rows[0, 0])


def _heaviest(scores: Array, rows: Array, count: int) -> tuple[Array, Array]:
    """Sort the `count` largest of each row of ``scores @ rows``, and locate the very largest.

    Neighbouring points have much the same heavy draws, so ever smaller groups of them set aside
    the draws that are in no member's tail. The last of the `scores` is one at every point.
    """
    bounds = len(scores) / (_POINTS_PER_BOUND * len(rows)) * (rows.shape[1] > 2 * count)
    kept = _possible(scores, rows, count) if bounds > 0.5 else None
    rows = rows if kept is None else rows.take(kept, axis=1)
    if bounds > 1:
        groups = np.array_split(scores, min(_BRANCHES, int(np.ceil(bounds))))
        found = [_heaviest(group, rows, count) for group in groups]
    else:
        strips = (scores[strip] @ rows for strip in blocks(len(scores), rows.shape[1], 0.15))
        found = [(largest(values, count), values.argmax(axis=1)) for values in strips]
    tails, places = map(np.concatenate, zip(*found, strict=True))
    return tails, places if kept is None else kept[places]


def _possible(scores: Array, rows: Array, count: int) -> Array:
    """Locate all columns that may be among the `count` largest in a row of ``scores @ rows``."""
    centre = scores.sum(axis=0) / len(scores)
    middle, apart = centre @ rows, (scores - centre)[:, :-1]
    axes = np.linalg.eigh(apart.T @ apart)[1]
    swings = np.dot((axes * np.abs(apart @ axes).max(axis=0)).T, rows[:-1])
    # What a point adds to all its draws changes no ranks, so it may be taken out.
    swings -= swings[:, middle.argmax(), None].copy()
    reach = np.abs(swings, out=swings).sum(axis=0)
    lowest = middle - reach
    lowest.partition(-count)
    reach += middle
    return np.flatnonzero(reach >= lowest[-count] - 1e-9 * (1 + abs(lowest[-count])))
