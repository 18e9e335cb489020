"""The exact tails of the weights of a dense grid, from log densities of low rank.

Pareto k needs each point's largest weights, and finding those among all draws would take most of a
sweep. Neighbouring points have much the same heavy draws, so bounds on the log weights of a group
of points set most draws aside.
"""

from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.pareto import Tails, largest, tail_length

# Up to this many points share one bound.
_GROUP = 32


@dataclass(frozen=True)
class LocatedTails(Tails):
    """Tails, with the position of each point's `heaviest` draw and its log weight, `top`."""

    heaviest: Array
    top: Array


def low_rank_tails(scores: Array, rows: Array, offset: Array) -> LocatedTails:
    """Describe the tails of the log weights ``scores @ rows + offset``."""
    # The first row is constant, and changes no ranks. The offset is a row that all points share.
    shapes = np.column_stack([scores[:, 1:], np.ones(len(scores))])
    logs, heaviest = _heaviest(shapes, np.vstack([rows[1:], offset]), tail_length(len(offset)) + 1)
    top = logs[:, -1]
    found = Tails.of(np.exp(logs - top[:, None]))
    return LocatedTails(found.shape, found.rise, heaviest, top + scores[:, 0] * rows[0, 0])


def _heaviest(scores: Array, rows: Array, count: int) -> tuple[Array, Array]:
    """Sort the `count` largest of each row of ``scores @ rows``, and locate the very largest.

    The points are halved again and again, and each part keeps only the draws that it may need.
    """
    kept = _possible(scores, rows, count)
    rows = rows.take(kept, axis=1)
    if len(scores) <= _GROUP:
        values = scores @ rows
        return largest(values, count), kept[values.argmax(axis=1)]
    halves = [_heaviest(half, rows, count) for half in np.array_split(scores, 2)]
    tails, places = map(np.concatenate, zip(*halves, strict=True))
    return tails, kept[places]


def _possible(scores: Array, rows: Array, count: int) -> Array:
    """Locate all columns that may be among the `count` largest in a row of ``scores @ rows``.

    The scores lie in a box about their mean, so each column lies within some `reach` of its value
    at that mean. A column is out if its upper bound is below `count` lower bounds. The last score
    is one at every point.
    """
    centre = scores.mean(axis=0)
    middle, apart = centre @ rows, (scores - centre)[:, :-1]
    axes = np.linalg.eigh(apart.T @ apart)[1]
    swings = (axes * np.abs(apart @ axes).max(axis=0)).T @ rows[:-1]
    # What a point adds to all its draws changes no ranks, so it may be taken out.
    reach = np.abs(swings - swings[:, middle.argmax(), None]).sum(axis=0)
    cut = np.partition(middle - reach, -count)[-count]
    return np.flatnonzero(middle + reach >= cut - 1e-9 * (1 + abs(cut)))
