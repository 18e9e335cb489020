"""The log densities of a dense grid, as combinations of those at a few of its points.

Every point is really evaluated on a hundred or more draws, so a jump or a narrow peak in the
hyperparameters cannot hide between the points that are evaluated on all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg

from pymc_multiis.core.arrays import Array, thinned
from pymc_multiis.fallback import GiveWay, attempt

# The numbers that the rows of one shortcut may take in memory.
MAX_BASIS_ELEMENTS = 20_000_000
# The draws on which every point is evaluated: to fit its coefficients, and to check them.
# The larger number of probes is taken if the smaller does not suffice.
_PROBES, _HELD_OUT = (48, 192), 32
# Each coefficient needs this many probes.
_PROBES_PER_RANK = 2.4
# The error allowed in any log density, in MCSEs of independent draws: a hundredth, with a margin.
_TOLERANCE = 1 / 300
# The fit aims this far below the tolerance, since the draws that check it are more extreme.
_AIM = 0.01
# For a costly density: a tenth of the MCSE, and a nearer aim. That halves the points to evaluate.
_ROUGH_TOLERANCE, _ROUGH_AIM = 0.1, 0.05
# A rough fit that falls short is tried once more, with its aim divided by this.
_SECOND_TRY = 30
# A grid has 2^d corners, so only those of its widest few axes are checked.
_MAX_AXES = 4

Evaluate = Callable[[Array, Array | None], Array]


@dataclass(frozen=True)
class LowRankDensities:
    """Log densities ``coefficients @ basis``, which hold at the `usable` points.

    The rows of the basis are orthonormal, and the first is constant.
    """

    coefficients: Array
    basis: Array
    usable: Array


def low_rank_densities(
    evaluate: Evaluate, places: Array, offset: Array, outermost: Array, costly: bool = False
) -> LowRankDensities:
    """Approximate the log densities of a grid, which is given as for `Shortcuts.find`."""
    if len(places) * max(_PROBES) > MAX_BASIS_ELEMENTS:
        raise GiveWay("the grid is too large to probe at once")
    if not costly:
        return _fitted(evaluate, places, offset, outermost, _TOLERANCE, _AIM)
    # A few more rows in the basis cost far less than evaluating every point that it fails.
    grid = _keeping_rows(evaluate), places, offset, outermost, _ROUGH_TOLERANCE
    first = attempt("rough low-rank densities", _fitted, *grid, _ROUGH_AIM)
    if first is not None and (~first.usable).sum() <= len(first.basis):
        return first
    second = attempt("low-rank densities", _fitted, *grid, _ROUGH_AIM / _SECOND_TRY)
    if (found := second or first) is None:
        raise GiveWay("neither a rough fit nor a closer one holds")
    return found


def _keeping_rows(evaluate: Evaluate) -> Evaluate:
    """Evaluate no point on all draws twice."""
    kept: dict[int, Array] = {}

    def recall(index: Array, draws: Array | None) -> Array:
        if draws is not None:
            return evaluate(index, draws)
        if new := [i for i in index.tolist() if i not in kept]:
            kept.update(zip(new, evaluate(np.array(new), None), strict=True))
        return np.array([kept[i] for i in index.tolist()])

    return recall


def _fitted(
    evaluate: Evaluate,
    places: Array,
    offset: Array,
    outermost: Array,
    allowed: float,
    nearer: float,
) -> LowRankDensities:
    """Fit and check. The error `allowed` is in MCSEs, and the fit aims at `nearer` times that."""
    size, count, points = len(offset), len(places), np.arange(len(places))
    for wanted in _PROBES:
        probes = np.union1d(thinned(np.arange(size), wanted), outermost)
        known, baseline = np.split(_finite(evaluate(np.arange(count + 1), probes)), [count])
        # Points near the baseline have the smallest MCSEs to stay under.
        spread = np.minimum((known - baseline).std(axis=1), 1.0)
        rounding = 1e-11 * np.maximum(np.abs(known).max(axis=1), 1.0)
        tolerance = np.maximum(allowed * spread / np.sqrt(size), rounding)

        aim = nearer * np.sqrt(len(probes)) * tolerance[:, None]
        limit = min(int(max(_PROBES) / _PROBES_PER_RANK), count // 2, MAX_BASIS_ELEMENTS // size)
        care = 1 / _leeway(known + offset[probes]).min(axis=0)
        centred = known - np.average(known, axis=1, weights=care**2, keepdims=True)
        pivots = pick_rows(centred * care / aim, limit)
        if len(pivots) * _PROBES_PER_RANK <= len(probes):
            break
    rows = _finite(evaluate(pivots, None))
    # Orthonormal rows keep the digits that nearly equal ones would lose.
    basis = linalg.qr(np.vstack([np.ones(size), rows]).T, mode="economic")[0].T.copy()

    fitted, held_out = _further_probes(basis, rows + offset)
    held_out = np.setdiff1d(held_out, probes)
    more = _finite(evaluate(points, np.concatenate([fitted, held_out])))
    given, used = np.hstack([known, more[:, : len(fitted)]]), np.concatenate([probes, fitted])
    care = 1 / _leeway(given + offset[used]).min(axis=0)
    coefficients = (given * care) @ np.linalg.pinv(basis[:, used] * care)
    coefficients[pivots] = rows @ basis.T
    ours, exact = coefficients @ basis[:, held_out], more[:, len(fitted) :]
    error = _error(ours, exact, offset[held_out]) / tolerance

    checks = _full_checks(places, np.setdiff1d(np.flatnonzero(error <= 1), pivots), error)
    gaps = _error(coefficients[checks] @ basis, evaluate(checks, None), offset)
    if not (gaps <= tolerance[checks]).all():
        raise GiveWay("a check on all draws failed")
    return LowRankDensities(coefficients, basis, error <= 1)


def _leeway(log_weights: Array) -> Array:
    """Give the multiple of the tolerance by which each log density (points, draws) may err.

    Added draws reach far into the tails, where a log density is large, and so is its error. An
    estimate errs by a weighted mean of the draws' errors. So a draw whose log weight lies d below
    the median may err by 1 + d times as much, while its weight is less by a factor of exp(d).
    """
    some = log_weights[:, :: 1 + log_weights.shape[1] // 500]
    return np.asarray(1 + np.maximum(np.median(some, axis=1)[:, None] - log_weights, 0))


def _error(ours: Array, exact: Array, offset: Array) -> Array:
    """Give each point's largest error in the log densities, each over its leeway."""
    return np.asarray((np.abs(ours - exact) / _leeway(exact + offset)).max(axis=1))


def _further_probes(basis: Array, log_weights: Array) -> tuple[Array, Array]:
    """Pick more draws to fit, and draws to hold out, from those that a fit would miss most.

    These are the draws with the highest leverage in the basis, and those with the largest weights.
    """
    weighted = linalg.qr((basis / _leeway(log_weights).min(axis=0)).T, mode="economic")[0]
    leverage = np.vecdot(weighted, weighted)
    unusual = np.argsort(leverage)[-4 * len(basis) :]
    heaviest = np.unique(np.argpartition(log_weights, -3, axis=1)[:, -3:])
    ordinary = np.random.default_rng(0).integers(len(leverage), size=_HELD_OUT)
    return np.setdiff1d(unusual[1::2], heaviest), np.concatenate([heaviest, unusual[::2], ordinary])


def _finite(values: Array) -> Array:
    """Pass on finite `values`. An edge of the support may cut any draw at any point."""
    if not np.isfinite(values).all():
        raise GiveWay("some values are not finite, as where a support moves")
    return values


def _full_checks(places: Array, among: Array, error: Array) -> Array:
    """Pick points to check on every draw, since a feature of a few draws may escape the probes.

    Such a feature is most often largest at an end or a corner of the grid, `places` (points, d).
    """
    if not len(among):
        raise GiveWay("no point passed its check on held-out draws")
    varying = places[among][:, np.ptp(places[among], axis=0) > 0]
    scaled = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    if scaled.shape[1] > _MAX_AXES:
        scaled = np.linalg.svd(scaled, full_matrices=False)[0][:, :_MAX_AXES]
    corners = np.array(list(product((-1.0, 1.0), repeat=scaled.shape[1])))
    ends = np.hstack([scaled @ corners.T, scaled, -scaled]).argmax(axis=0)
    return np.asarray(among[np.unique([*ends, len(among) // 2, error[among].argmax()])])


def pick_rows(rows: Array, limit: int) -> Array:
    """Pick up to `limit` rows whose span leaves every row a residual of norm under one.

    This is QR with pivoting, stopped as soon as it may be, which LAPACK's cannot.
    """
    left = np.array(rows)
    chosen: list[int] = []
    while len(chosen) <= limit:
        squares = np.vecdot(left, left)
        worst = int(squares.argmax())
        if chosen and squares[worst] <= 1:
            return np.sort(chosen)
        chosen.append(worst)
        direction = left[worst] / max(np.sqrt(squares[worst]), 1e-300)
        left -= np.outer(left @ direction, direction)
    raise GiveWay("too many points would have to be evaluated for the shortcut to pay")
