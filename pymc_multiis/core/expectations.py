"""All posterior summaries of many quantities at a block of points, in bounded memory.

The estimators are in `moments` and `quantiles`. This module cuts the work into blocks, and deals
with quantities that are infinite or undefined for some draws.
"""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from itertools import product

import numpy as np

from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.core.moments import BaselineMeans, VarianceByRun, moments
from pymc_multiis.core.quantiles import quantile, quantiles_at_point
from pymc_multiis.core.results import Summaries
from pymc_multiis.core.weights import Weights
from pymc_multiis.scheduler import checkpoint

_OF_QUANTILES = ("quantile", "mcse_quantile", "tail_draws")


def check_probabilities(probabilities: Sequence[float]) -> list[float]:
    """Refuse probabilities that no quantile has."""
    if not all(0 < p < 1 for p in probabilities):
        raise ValueError(
            f"quantiles must lie strictly between 0 and 1, not {list(probabilities)}. "
            "For a 90% interval give [0.05, 0.95]."
        )
    return list(probabilities)


class QuantityValues:
    """The `values` (q, draws) of some quantities, and the `probabilities` of their quantiles."""

    def __init__(self, values: Array, probabilities: Sequence[float] = ()) -> None:
        self.values = np.ascontiguousarray(values, dtype=float)
        self.probabilities = check_probabilities(probabilities)
        self.finite = np.isfinite(self.values).all(axis=1)
        # A draw as centre makes a constant quantity exactly zero.
        probe = self.values[:, :: max(1, self.values.shape[1] // 200)]
        self.centre = np.sort(probe, axis=1)[:, probe.shape[1] // 2]

    @cached_property
    def order(self) -> Array:
        """The positions that sort each quantity."""
        return np.argsort(self.values, axis=1)

    @cached_property
    def norms(self) -> Array:
        """The second and fourth norms (2, q) of each quantity about its centre."""
        squares = (
            (row - centre) ** 2 for row, centre in zip(self.values, self.centre, strict=True)
        )
        with np.errstate(over="ignore"):
            return np.reshape([(s.sum() ** 0.5, (s @ s) ** 0.25) for s in squares], (-1, 2)).T


def blank(points: int, quantities: int, runs: int, probabilities: int) -> Summaries:
    """Make summaries that are all NaN."""
    further = {"variance_by_run": runs} | dict.fromkeys(_OF_QUANTILES, probabilities)
    shapes = {f.name: (further[f.name],) if f.name in further else () for f in fields(Summaries)}
    return Summaries(**{n: np.full((points, quantities, *s), np.nan) for n, s in shapes.items()})


def expectations(
    weights: Weights,
    quantities: QuantityValues,
    variance: VarianceByRun,
    reference: BaselineMeans | None = None,
) -> Summaries:
    """Summarise `quantities` at each point of `weights`.

    `variance` turns an influence into a variance, and `reference` holds the means that changes are
    measured from. A summary is NaN if a draw with some weight has no finite value.
    """
    values, segments = quantities.values, weights.mixture.segments
    g, (q, draws) = len(weights), values.shape
    out = vars(blank(g, q, len(segments.shapes), len(quantities.probabilities)))

    redo = np.tile(~quantities.finite, (g, 1))
    finite = np.flatnonzero(quantities.finite)
    for block in blocks(len(finite), max(4 * weights.width * segments.count, 6 * draws)):
        checkpoint()
        rows = finite[block]
        part, centre = reference and reference.take(rows), quantities.centre[rows]
        result, redo[:, rows] = moments(weights, values[rows], centre, variance, part)
        for name, array in result.items():
            out[name][:, rows] = array
    undefined = np.tile(weights.empty[:, None], (1, q))
    for point, row in np.argwhere(redo & ~undefined):
        # Centre on the heaviest draw, and ignore values where the point gives no weight.
        one = weights.row(point)
        centre = values[row, one.values.argmax()]
        own = np.where(one.values != 0, values[row], centre)
        if np.isfinite(own).all():
            part = reference and reference.take(np.array([row]))
            for name, array in moments(one, own, centre[None], variance, part)[0].items():
                out[name][point, row] = array[0, 0]
        else:
            undefined[point, row] = True

    if g == 1 and quantities.probabilities:
        for block in blocks(q, 6 * draws):
            checkpoint()
            found = quantiles_at_point(
                weights.row(0), values[block], quantities.probabilities, variance
            )
            for name, array in zip(_OF_QUANTILES, found, strict=True):
                out[name][0, block] = array
    elif quantities.probabilities:
        for (block, piece), (row, order) in product(weights.pieces(), enumerate(quantities.order)):
            checkpoint()
            for i, probability in enumerate(quantities.probabilities):
                with np.errstate(invalid="ignore"):
                    found = quantile(piece, values[row], order, probability, variance)
                for name, array in zip(_OF_QUANTILES, found, strict=True):
                    out[name][block, row, i] = array
    for array in out.values():
        array[undefined] = np.nan
    return Summaries(**out)
