"""Summaries along a dense grid, interpolated between those at some of its points.

Summarising thousands of elements takes a sort of each at every point, yet the results change
smoothly. So each line of the grid is bisected until the summaries at a midpoint are foreseen from
the points around it. The final curves also pass through those midpoints, which cuts the error of a
cubic about sixteen-fold.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.results import Summaries, gather

# A line starts with this many points, and is worth interpolating if it has the second number.
_START, MIN_LENGTH = 5, 24
# In MCSEs: the largest error in a foreseen mean or sd, and the root mean square of the errors in
# the quantiles. A quantile jumps from draw to draw, by about that much.
_CLOSE = 0.1, 0.3
# The same for a costly problem. Its final curves then err by about a tenth, as its densities may.
_ROUGH = 0.8, 0.6
# The relative error in a foreseen ESS, and that in a foreseen value, in posterior sds.
_OF_ESS, _OF_VALUE = 0.03, 0.01


@dataclass(frozen=True)
class Line:
    """The points at `index`, which differ only in one coordinate: their rising `places`."""

    index: Array
    places: Array

    def shares(self, nodes: Array, targets: Array) -> tuple[Array, Array]:
        """Give the four `nodes` around each target, and their weights in a cubic through them."""
        first = np.clip(np.searchsorted(nodes, targets) - 2, 0, len(nodes) - 4)
        around = nodes[first[:, None] + np.arange(4)]
        x, apart = self.places[around], self.places[targets, None] - self.places[around]
        weights = np.ones(x.shape)
        for i, j in zip(*np.nonzero(~np.eye(4, dtype=bool)), strict=True):
            weights[:, i] *= apart[:, j] / (x[:, i] - x[:, j])
        return around, weights


def along(
    line: Line,
    summarise: Callable[[Array], Summaries],
    ess: Array,
    values: Callable[[int], Array],
    costly: bool = False,
) -> Summaries:
    """Give the summaries at every point of `line`.

    Parameters
    ----------
    summarise : callable
        From positions in the grid to their summaries.
    ess : ndarray (points of the grid,)
    values : callable
        From a position in the grid to the quantities (elements, draws) at a few draws. Like `ess`,
        it is cheap, and shows a jump or a narrow peak between the points that are summarised.
    costly : bool
        Whether to allow larger errors, to spare evaluations.
    """
    count = len(line.index)
    nodes = np.linspace(0, count - 1, _START).round().astype(int)
    known = summarise(line.index[nodes])
    waiting = (nodes[:-1] + nodes[1:]) // 2
    ess, probes = ess[line.index], np.array([values(i) for i in line.index.tolist()])
    while len(waiting):
        found = summarise(line.index[waiting])
        foreseen = _between(line, nodes, known, waiting)
        missed = waiting[~_agree(foreseen, found, *(_ROUGH if costly else _CLOSE))]
        old, nodes = nodes, np.union1d(nodes, waiting)
        known = gather([np.searchsorted(nodes, own) for own in (old, waiting)], [known, found])

        others = np.setdiff1d(np.arange(count), nodes)
        around, weights = line.shares(nodes, others)
        sd = np.nan_to_num(known.sd[np.searchsorted(nodes, around[:, 1])])[..., None]
        rough = ~_within(_combined(ess, around, weights), ess[others], _OF_ESS * ess[others])
        rough |= ~_within(_combined(probes, around, weights), probes[others], _OF_VALUE * sd)
        # Each stretch is known by the node that ends it.
        after = np.searchsorted(nodes, missed)
        ends = np.unique([*after, *(after + 1), *np.searchsorted(nodes, others[rough])]).astype(int)
        waiting = np.setdiff1d((nodes[ends - 1] + nodes[ends]) // 2, nodes)
    return gather([nodes, others], [known, _between(line, nodes, known, others)])


def _combined(values: Array, around: Array, weights: Array) -> Array:
    """Add up the rows of `values` that lie `around` each target, with their `weights`."""
    shape = (-1, *[1] * (values.ndim - 1))
    with np.errstate(invalid="ignore"):
        # Working from one of the rows keeps a constant exact.
        origin = values[around[:, 1]]
        parts = (
            w.reshape(shape) * (values[i] - origin)
            for i, w in zip(around.T, weights.T, strict=True)
        )
        return np.asarray(origin + sum(parts))


def _between(line: Line, nodes: Array, known: Summaries, targets: Array) -> Summaries:
    """Interpolate the summaries that are `known` at `nodes`.

    The standard errors are noisy and must stay positive, so they follow a straight line. A quantile
    is granted the fewer draws that lie beyond it at the two nodes beside it.
    """
    around, weights = line.shares(nodes, targets)
    after = np.searchsorted(nodes, targets)
    sides = np.column_stack([after - 1, after])
    low, high = line.places[nodes[sides]].T
    share = (line.places[targets] - low) / (high - low)
    fields = {}
    for name, values in vars(known).items():
        if name in ("mean", "sd", "quantile", "change"):
            fields[name] = _combined(values, np.searchsorted(nodes, around), weights)
        else:
            fields[name] = _combined(values, sides, np.column_stack([1 - share, share]))
    fields["tail_draws"] = np.minimum(*known.tail_draws[sides.T])
    return Summaries(**fields)


def _within(foreseen: Array, found: Array, slack: Array) -> Array:
    """Say at which points all that was foreseen lies within `slack` of what was found."""
    with np.errstate(invalid="ignore"):
        close = np.abs(foreseen - found) <= slack + 1e-12 * np.abs(found)
    close |= np.isnan(foreseen) & np.isnan(found)
    return np.asarray(close.all(axis=tuple(range(1, close.ndim))))


def _agree(foreseen: Summaries, found: Summaries, smooth: float, stepped: float) -> Array:
    """Say at which points the summaries were foreseen well enough."""
    good = _within(foreseen.mean, found.mean, smooth * found.mcse_mean)
    good &= _within(foreseen.sd, found.sd, smooth * found.mcse_sd)
    if found.quantile.size:
        gaps = np.nan_to_num(foreseen.quantile - found.quantile)
        with np.errstate(all="ignore"):
            errors = np.where(gaps == 0, 0.0, gaps / found.mcse_quantile)
            good &= np.sqrt(np.mean(errors**2, axis=(1, 2))) <= stepped
    return good
