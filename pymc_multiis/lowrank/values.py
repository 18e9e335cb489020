"""Quantities that move with the point, as combinations of their values at a few points.

As for log densities, every point is really evaluated on some draws, and a few on all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_multiis.core.arrays import Array
from pymc_multiis.lowrank.densities import full_checks, pick_rows

_MIN_POINTS, _MIN_DRAWS, _POINTS_PER_ROW = 48, 2000, 5
_MAX_RANK, _MAX_ELEMENTS = 40, 20_000_000
_MIN_PROBES, _MAX_PROBES, _PROBE_VALUES = 32, 192, 6000
# In MCSEs of independent draws. One point's posterior may be far narrower than all draws together.
_TOLERANCE, _ROUNDING = 1e-4, 1e-10
# The fit aims this far below the tolerance, since the draws that check it are more extreme.
_AIM = 0.01


@dataclass(frozen=True)
class LowRankValues:
    """Values (q, draws) as `base` plus ``coefficients @ basis``, at the `usable` points."""

    base: Array
    coefficients: Array
    basis: Array
    usable: Array

    def at(self, point: int) -> Array:
        """Give the values at one point."""
        values = (self.coefficients[point] @ self.basis).reshape(self.base.shape)
        return np.asarray(np.add(values, self.base, out=values))


def probe_count(elements: int, draws: int, points: int) -> int:
    """Count the draws on which to evaluate every point, or give 0 if combining would not pay."""
    count = int(np.clip(_PROBE_VALUES // elements, _MIN_PROBES, _MAX_PROBES))
    fits = elements * max(2 * draws, points * count) <= _MAX_ELEMENTS
    return count if fits and points >= _MIN_POINTS and draws >= _MIN_DRAWS else 0


def low_rank_values(
    evaluate: Callable[[int], Array], places: Array, base: Array, known: Array, probes: Array
) -> LowRankValues | None:
    """Approximate the values at each of `places`, or give None if that would not pay or not hold.

    `evaluate` gives those of one point, and `base` those of the baseline. `known` (points, q, m)
    holds every point's on the draws `probes`, and is overwritten. Their first half is fitted, and
    the rest held out.
    """
    if not (np.isfinite(known).all() and np.isfinite(base).all()):
        return None
    spread = _spread(known)
    known -= base[:, probes]
    # Points near the baseline have changes with small MCSEs to stay under.
    tolerance = _TOLERANCE * np.minimum(spread, _spread(known)) / np.sqrt(base.shape[1])
    tolerance = np.maximum(tolerance, _ROUNDING * spread)
    # An indicator, or whatever else has one value on most draws, may move where no probe sees it.
    smooth = np.flatnonzero((tolerance > 0).all(axis=(1, 2)))
    if len(smooth) < len(known) / 2:
        return None
    scale = np.median(tolerance[smooth], axis=0)
    fitted = (known[:, :, : len(probes) // 2] / scale).reshape(len(known), -1)
    limit = min(_MAX_RANK, len(known) // _POINTS_PER_ROW, _MAX_ELEMENTS // base.size)
    allowed = _AIM * np.sqrt(fitted.shape[1]) * np.median(tolerance[smooth] / scale, axis=1)
    if (picked := pick_rows(fitted[smooth] / allowed, limit)) is None:
        return None
    pivots = smooth[picked]
    coefficients = linalg.lstsq(fitted[pivots].T, fitted.T, cond=1e-15)[0].T
    coefficients[pivots] = np.eye(len(pivots))
    known -= np.tensordot(coefficients, known[pivots], 1)
    error = np.full(len(known), np.inf)
    error[smooth] = (np.abs(known).max(axis=2, keepdims=True)[smooth] / tolerance[smooth]).max(
        (1, 2)
    )
    others = np.setdiff1d(np.flatnonzero(error <= 1), pivots)
    if len(others) < len(known) / 2:
        return None

    basis = np.empty((len(pivots), base.size))
    for row, point in zip(basis, pivots, strict=True):
        np.subtract(evaluate(point), base, out=row.reshape(base.shape))
    found = LowRankValues(base, coefficients, basis, error <= 1)
    checks = full_checks(places, others, error)
    holds = all((np.abs(evaluate(i) - found.at(i)) <= tolerance[i]).all() for i in checks)
    return found if holds else None


def _spread(values: Array) -> Array:
    """Measure the width of the middle half along the last axis."""
    ordered, quarter = np.sort(values), values.shape[-1] // 4
    return np.asarray(ordered[..., [-1 - quarter]] - ordered[..., [quarter]])
