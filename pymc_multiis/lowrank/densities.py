"""The log densities of a dense grid, as combinations of those at a few of its points.

Every point is really evaluated on a hundred or more draws, so a jump or a narrow peak in the
hyperparameters cannot hide between the points that are evaluated on all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import linalg, special

from pymc_multiis.core.arrays import Array, thinned
from pymc_multiis.fallback import GiveWay

# The numbers that the rows of one shortcut may take in memory.
MAX_BASIS_ELEMENTS = 20_000_000
# The draws on which every point is evaluated: to fit its coefficients, and to check them.
# The larger number of probes is taken if the smaller does not suffice.
_PROBES, _HELD_OUT = (48, 192), 32
# Each coefficient needs this many probes.
_PROBES_PER_RANK = 2.4
# A grid has 2^d corners, so only those of its widest few axes are checked.
_MAX_AXES = 4

Evaluate = Callable[[Array, Array | None], Array]


@dataclass(frozen=True)
class Accuracy:
    """How closely the log densities are fitted.

    Attributes
    ----------
    allowed : float
        The error allowed, in MCSEs of independent draws.
    aim : float
        The share of that at which the first fit aims, since the draws that check it are more
        extreme.
    rough : bool
        Whether evaluations are spared. The basis then grows by the points that it serves worst, and
        the error is a weighted root mean square, not the largest. By Cauchy-Schwarz, that still
        bounds the error of any mean, in its posterior sds.
    least_spread : float
        The sd that the log weights are granted, however even they are.
    """

    allowed: float
    aim: float
    rough: bool = False
    least_spread: float = 0.0

    def error(self, ours: Array, exact: Array, offset: Array) -> Array:
        """Give each point's error, from log densities (points, draws)."""
        if self.rough:
            weights = special.softmax(exact + offset, axis=1)
            return np.sqrt(np.vecdot(weights, np.where(weights > 0, ours - exact, 0) ** 2))
        return np.asarray((np.abs(ours - exact) / _leeway(exact + offset)).max(axis=1))


# A hundredth of an MCSE, with a margin.
CLOSE = Accuracy(1 / 300, 0.01)
ROUGH = Accuracy(0.2, 0.2, rough=True)
# Transport can make the weights nearly equal. The fourth decimal of a log Bayes factor is not worth
# more passes over a costly likelihood.
ROUGH_IF_MOVED = replace(ROUGH, least_spread=0.1)
# The fits that a rough basis may take.
_ROUNDS = 16


@dataclass(frozen=True)
class LowRankDensities:
    """Log densities ``coefficients @ basis``, which hold at the `usable` points.

    The rows of the basis are orthonormal, and the first is constant. No MCSE of a log Bayes factor
    should be given as less than its point's `resolution`.
    """

    coefficients: Array
    basis: Array
    usable: Array
    resolution: Array


def low_rank_densities(
    evaluate: Evaluate, places: Array, offset: Array, outermost: Array, accuracy: Accuracy = CLOSE
) -> LowRankDensities:
    """Approximate the log densities of a grid, which is given as for `Shortcuts.find`."""
    if len(places) * max(_PROBES) > MAX_BASIS_ELEMENTS:
        raise GiveWay("the grid is too large to probe at once")
    grid = _Grid(evaluate, len(places), offset)
    pivots, probes, tolerance = _first_basis(grid, outermost, accuracy)
    for rounds_left in reversed(range(_ROUNDS if accuracy.rough else 1)):
        basis, coefficients, error = _fitted(grid, pivots, probes, accuracy)
        error /= tolerance
        if rounds_left and (error > 1).sum() > 1:
            pivots = np.union1d(pivots, error.argmax())
            continue
        among = np.setdiff1d(np.flatnonzero(error <= 1), pivots)
        if not len(among):
            raise GiveWay("no point passed its check on held-out draws")
        checks = among[np.unique([len(among) // 2, int(error[among].argmax())])]
        checks = checks if accuracy.rough else np.union1d(checks, _ends(places, among))
        gaps = accuracy.error(coefficients[checks] @ basis, grid.rows(checks), offset)
        if (gaps <= tolerance[checks]).all():
            # Beside the baseline an MCSE may be smaller than a rough fit's error.
            own = np.maximum(error * tolerance, accuracy.least_spread / np.sqrt(len(offset)))
            resolution = np.where((error <= 1) & accuracy.rough, own, 0.0)
            return LowRankDensities(coefficients, basis, error <= 1, resolution)
        pivots = np.union1d(pivots, checks)
    raise GiveWay("a check on all draws failed")


class _Grid:
    """The log densities of `count` points and the baseline. None is evaluated twice."""

    def __init__(self, evaluate: Evaluate, count: int, offset: Array) -> None:
        self._evaluate, self.count, self.offset = evaluate, count, offset
        self._rows: dict[int, Array] = {}
        self._columns: dict[int, Array] = {}

    def rows(self, points: Array) -> Array:
        """Evaluate some points on all draws."""
        if new := [i for i in points.tolist() if i not in self._rows]:
            self._rows.update(zip(new, self._evaluate(np.array(new), None), strict=True))
        return np.array([self._rows[i] for i in points.tolist()])

    def columns(self, draws: Array) -> Array:
        """Evaluate all points on some draws. The last row is the baseline's."""
        if new := sorted(set(draws.tolist()) - set(self._columns)):
            found = _finite(self._evaluate(np.arange(self.count + 1), np.array(new)))
            self._columns.update(zip(new, found.T, strict=True))
        return np.column_stack([self._columns[i] for i in draws.tolist()])


def _first_basis(grid: _Grid, outermost: Array, accuracy: Accuracy) -> tuple[Array, Array, Array]:
    """Pick the points of the basis and the draws that probe, and give each point's tolerance."""
    size, count = len(grid.offset), grid.count
    for wanted in _PROBES:
        probes = np.union1d(thinned(np.arange(size), wanted), outermost)
        known, baseline = np.split(grid.columns(probes), [count])
        # Points near the baseline have the smallest MCSEs to stay under.
        spread = (known - baseline).std(axis=1).clip(accuracy.least_spread, 1.0)
        rounding = 1e-11 * np.maximum(np.abs(known).max(axis=1), 1.0)
        tolerance = np.maximum(accuracy.allowed * spread / np.sqrt(size), rounding)

        aim = accuracy.aim * np.sqrt(len(probes)) * tolerance[:, None]
        limit = min(int(max(_PROBES) / _PROBES_PER_RANK), count // 2, MAX_BASIS_ELEMENTS // size)
        care = 1 / _leeway(known + grid.offset[probes]).min(axis=0)
        centred = known - np.average(known, axis=1, weights=care**2, keepdims=True)
        pivots = pick_rows(centred * care / aim, limit)
        if len(pivots) * _PROBES_PER_RANK <= len(probes):
            break
    return pivots, probes, tolerance


def _fitted(
    grid: _Grid, pivots: Array, probes: Array, accuracy: Accuracy
) -> tuple[Array, Array, Array]:
    """Give the basis, every point's coefficients, and its error on held-out draws."""
    rows, offset = _finite(grid.rows(pivots)), grid.offset
    # Orthonormal rows keep the digits that nearly equal ones would lose.
    basis = linalg.qr(np.vstack([np.ones(len(offset)), rows]).T, mode="economic")[0].T.copy()
    fitted, held_out = _further_probes(basis, rows + offset)
    used, held_out = np.concatenate([probes, fitted]), np.setdiff1d(held_out, probes)
    given, exact = np.split(grid.columns(np.concatenate([used, held_out]))[:-1], [len(used)], 1)
    care = 1 / _leeway(given + offset[used]).min(axis=0)
    coefficients = (given * care) @ np.linalg.pinv(basis[:, used] * care)
    coefficients[pivots] = rows @ basis.T
    error = accuracy.error(coefficients @ basis[:, held_out], exact, offset[held_out])
    return basis, coefficients, error


def _leeway(log_weights: Array) -> Array:
    """Give the multiple of the tolerance by which each log density (points, draws) may err.

    Added draws reach far into the tails, where a log density is large, and so is its error. An
    estimate errs by a weighted mean of the draws' errors. So a draw whose log weight lies d below
    the median may err by 1 + d times as much, while its weight is less by a factor of exp(d).
    """
    some = log_weights[:, :: 1 + log_weights.shape[1] // 500]
    return np.asarray(1 + np.maximum(np.median(some, axis=1)[:, None] - log_weights, 0))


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


def _ends(places: Array, among: Array) -> Array:
    """Pick the points at the ends and corners of the grid, `places` (points, d).

    A feature of a few draws may escape the probes, and is most often largest there.
    """
    varying = places[among][:, np.ptp(places[among], axis=0) > 0]
    scaled = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    if scaled.shape[1] > _MAX_AXES:
        scaled = np.linalg.svd(scaled, full_matrices=False)[0][:, :_MAX_AXES]
    corners = np.array(list(product((-1.0, 1.0), repeat=scaled.shape[1])))
    ends = np.hstack([scaled @ corners.T, scaled, -scaled]).argmax(axis=0)
    return np.asarray(among[np.unique(ends)])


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
