"""The log densities of a dense grid, as combinations of those at a few of its points.

Every point is really evaluated on some hundreds of draws, so a jump or a narrow peak in the
hyperparameters cannot hide between the points that are evaluated on all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg

from pymc_multiis.core.arrays import Array, thinned

# From the positions of points, and of draws or None for all, to log densities (points, draws).
Evaluate = Callable[[Array, Array | None], Array]

_PROBES, _HELD_OUT = 192, 48
_MIN_POINTS, _MAX_POINTS, _MIN_DRAWS = 24, 50_000, 2000
_MAX_RANK, _MAX_BASIS_ELEMENTS, _MAX_AXES = 80, 20_000_000, 4
# The error allowed in any log density, in MCSEs of independent draws: a hundredth, with a margin.
_TOLERANCE = 1 / 300
# The fit aims this far below the tolerance, since the draws that check it are more extreme.
_AIM = 0.01


@dataclass(frozen=True)
class LowRankDensities:
    """Rows ``coefficients @ basis``, which hold at the `usable` points."""

    coefficients: Array
    basis: Array
    usable: Array


def low_rank_densities(
    evaluate: Evaluate,
    baseline: Callable[[Array], Array],
    places: Array,
    offset: Array,
    outermost: Callable[[], Array],
) -> LowRankDensities | None:
    """Approximate the rows of the points at `places`, or give None if that would not pay or hold.

    Adding `offset` (draws,) to a row gives log weights. `baseline` gives, at some draws, the row
    that the others are compared with: points near it have the smallest MCSEs to stay under.
    `outermost` locates the draws that a moving support would cut first.
    """
    size, count, points = len(offset), len(places), np.arange(len(places))
    if not _MIN_POINTS <= count <= _MAX_POINTS or size < _MIN_DRAWS:
        return None
    probes = np.union1d(thinned(np.arange(size), _PROBES), outermost())
    known, base = evaluate(points, probes), baseline(probes)
    # An edge of the support may cut any draw at any point.
    if not (np.isfinite(known).all() and np.isfinite(base).all()):
        return None
    spread = np.minimum((known - base).std(axis=1), 1.0)
    rounding = 1e-11 * np.maximum(np.abs(known).max(axis=1), 1.0)
    tolerance = np.maximum(_TOLERANCE * spread / np.sqrt(size), rounding)
    limit = min(_MAX_RANK, count // 2, _MAX_BASIS_ELEMENTS // size)
    aim = _AIM * np.sqrt(len(probes)) * tolerance[:, None]
    if (pivots := pick_rows((known - known.mean(axis=1, keepdims=True)) / aim, limit)) is None:
        return None
    rows = evaluate(pivots, None)
    if not np.isfinite(rows).all():
        return None
    # Orthonormal rows keep the digits that nearly equal ones would lose.
    basis = np.ascontiguousarray(
        linalg.qr(np.vstack([np.ones(size), rows]).T, mode="economic")[0].T
    )

    leverage = np.einsum("ij,ij->j", basis, basis)
    unusual = np.argpartition(leverage, -4 * len(basis))[-4 * len(basis) :]
    unusual = unusual[np.argsort(leverage[unusual])]
    heaviest = np.unique([np.argpartition(row + offset, -3)[-3:] for row in rows])
    ordinary = np.random.default_rng(0).integers(size, size=_HELD_OUT)
    fitted = np.setdiff1d(unusual[1::2], heaviest)
    held_out = np.setdiff1d([*heaviest, *unusual[::2], *ordinary], probes)
    more = evaluate(points, np.concatenate([fitted, held_out]))
    if not np.isfinite(more).all():
        return None
    given = np.hstack([known, more[:, : len(fitted)]])
    coefficients = given @ np.linalg.pinv(basis[:, np.concatenate([probes, fitted])])
    coefficients[pivots] = rows @ basis.T
    error = (
        np.abs(coefficients @ basis[:, held_out] - more[:, len(fitted) :]).max(axis=1) / tolerance
    )
    usable = error <= 1

    others = np.setdiff1d(np.flatnonzero(usable), pivots)
    if not len(others):
        return None
    checks = full_checks(places, others, error)
    gaps = np.abs(evaluate(checks, None) - coefficients[checks] @ basis).max(axis=1)
    holds = (gaps <= tolerance[checks]).all()
    return LowRankDensities(coefficients, basis, usable) if holds else None


def full_checks(places: Array, among: Array, error: Array) -> Array:
    """Pick points to check on every draw, since a feature of a few draws may escape the probes.

    Such a feature is most often largest at an end or a corner of the grid, `places` (points, d).
    """
    varying = places[among][:, np.ptp(places[among], axis=0) > 0]
    scaled = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    if scaled.shape[1] > _MAX_AXES:
        scaled = np.linalg.svd(scaled, full_matrices=False)[0][:, :_MAX_AXES]
    corners = np.array(list(product((-1.0, 1.0), repeat=scaled.shape[1])))
    ends = np.hstack([scaled @ corners.T, scaled, -scaled]).argmax(axis=0)
    return np.asarray(among[np.unique([*ends, len(among) // 2, error[among].argmax()])])


def pick_rows(rows: Array, limit: int) -> Array | None:
    """Pick up to `limit` rows that leave every row a residual of norm under one, or give None.

    This is pivoted QR, which LAPACK would not stop early. It may overwrite `rows`.
    """
    left = np.ascontiguousarray(rows)
    chosen: list[int] = []
    while len(chosen) <= limit:
        squares = np.vecdot(left, left)
        worst = int(squares.argmax())
        if chosen and squares[worst] <= 1:
            return np.sort(chosen)
        chosen.append(worst)
        direction = left[worst] / max(np.sqrt(squares[worst]), 1e-300)
        # In place: an outer product would cost three times as much.
        left = linalg.blas.dger(-1.0, direction, left @ direction, a=left.T, overwrite_a=True).T
    return None
