"""The weights of a dense grid, as combinations of those at a few of its points.

Sums over the draws are linear in the weights, so only the few points pay for them. The error of a
combination is not small beside every weight, and a quantity may be huge where weights are tiny.
So each result is held against a bound on its own error, and computed again directly if it fails.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_multiis.core.arrays import Array, blocks, thinned
from pymc_multiis.core.expectations import QuantityValues
from pymc_multiis.core.mixture import Influence, Mixture
from pymc_multiis.core.pareto import Tails
from pymc_multiis.core.results import BayesFactors, Summaries
from pymc_multiis.core.variance import Combination
from pymc_multiis.core.weights import DirectWeights, Weights
from pymc_multiis.lowrank.densities import pick_rows
from pymc_multiis.lowrank.tails import LocatedTails

_PROBES, _HELD_OUT, _UNUSUAL, _CANDIDATES = 256, 128, 96, 300
_MAX_RANK, _MAX_BASIS_ELEMENTS, _POINTS_PER_ROW = 96, 15_000_000, 3
# The relative error that the fit aims at, and the factor by which its estimate is raised.
_AIM, _MARGIN = 2e-7, 10
_SHARE_OF_MCSE = 0.01
# No sound point has an MCSE so large that this error in its log Bayes factor would pass.
_HOPELESS = 1e-3


@dataclass(frozen=True)
class WeightBasis:
    """Weights ``coefficients @ few.values``, whose errors have a Euclidean norm under `error`.

    The log densities are ``scores @ rows``. `gram` (k, r, r) multiplies the few weights, by run.
    """

    scores: Array
    rows: Array
    few: DirectWeights
    coefficients: Array
    log_m: Array
    error: Array
    gram: Array


def weight_basis(scores: Array, rows: Array, mixture: Mixture) -> WeightBasis | None:
    """Approximate the weights of ``scores @ rows``, or give None if that would not pay or hold."""
    size, points = len(mixture.offset), np.arange(len(scores))
    limit = min(_MAX_RANK, len(points) // _POINTS_PER_ROW, _MAX_BASIS_ELEMENTS // size)
    # Lag windows and short batches keep too many sums for combining them to pay.
    if mixture.calibration is not None or limit < 2 or 4 * mixture.segments.count > size:
        return None
    fitted, held_out, stands_for = _probes(scores, rows, mixture.offset)
    draws = np.concatenate([fitted, held_out])
    known = scores @ rows[:, draws] + mixture.offset[draws]
    top = known.max(axis=1)
    given, unseen = np.split(np.exp(known - top[:, None]), [len(fitted)], axis=1)

    candidates = thinned(points, _CANDIDATES)
    if (picked := pick_rows(given[candidates] / _AIM, limit)) is None:
        return None
    few = DirectWeights(mixture, scores[candidates[picked]] @ rows)
    orthonormal, triangle = linalg.qr(few.values[:, fitted].T, mode="economic")
    if not np.diag(triangle).all():
        return None
    coefficients = linalg.solve_triangular(triangle, (given @ orthonormal).T).T
    gaps = coefficients @ few.values[:, held_out] - unseen
    # Each of the few has weights that add up to one.
    total = coefficients.sum(axis=1)
    sound = total > 0
    total[~sound] = 1.0
    parts = (few.values[:, run] for run in mixture.segments.slices)
    gram = np.array([part @ part.T for part in parts])
    rounding = 1e-13 * np.abs(coefficients) @ np.sqrt(np.einsum("kii->i", gram))
    error = np.where(sound, _MARGIN * (np.sqrt(gaps**2 @ stands_for) + rounding) / total, np.inf)
    error[error * np.sqrt(size) > _HOPELESS] = np.inf
    coefficients /= total[:, None]

    # A feature of a few draws may have escaped, so some new points are checked on every draw.
    others = np.setdiff1d(np.flatnonzero(error < np.inf), candidates[picked])
    if len(others) < len(points) / 2:
        return None
    checks = thinned(others, 2)
    direct = DirectWeights(mixture, scores[checks] @ rows).values
    if (np.linalg.norm(coefficients[checks] @ few.values - direct, axis=1) > error[checks]).any():
        return None
    return WeightBasis(scores, rows, few, coefficients, top + np.log(total), error, gram)


def _probes(scores: Array, rows: Array, offset: Array) -> tuple[Array, Array, Array]:
    """Pick draws to fit and draws to check, and say how many draws each of the latter stands for.

    Outlying points lean on few draws, so their heaviest are picked too, ever more sparsely.
    The unusual draws are all checked, the fitted ones among them.
    """
    size = len(offset)
    ranks = np.unique(np.geomspace(1, size // 50, 24).astype(int))
    # The first row is constant, and tells no points apart.
    shapes, heavy = scores[:, 1:] - scores[:, 1:].mean(axis=0), []
    places = shapes @ np.linalg.eigh(shapes.T @ shapes)[1][:, -3:]
    outlying = np.unique([0, len(scores) - 1, *places.argmin(axis=0), *places.argmax(axis=0)])
    for row in scores[outlying] @ rows + offset:
        top = np.argpartition(row, -ranks[-1] - 1)[-ranks[-1] - 1 :]
        heavy.append(top[np.argsort(-row[top])])
    order = np.array(heavy)
    ordinary = np.random.default_rng(0).integers(size, size=_HELD_OUT)
    # The rows are orthonormal, so a feature of a few draws gives those a high leverage.
    unusual = np.argpartition(np.einsum("ij,ij->j", rows, rows), -_UNUSUAL)[-_UNUSUAL:]
    held_out = np.concatenate([ordinary, order[:, ranks[::2]].ravel(), unusual])
    counts = [np.full(_HELD_OUT, size / _HELD_OUT), *[ranks[::2]] * len(order), np.ones(_UNUSUAL)]
    stands_for = np.concatenate(counts)
    fitted = np.union1d(thinned(np.arange(size), _PROBES), order[:, [0, *ranks[1::2]]])
    fitted = np.union1d(fitted, unusual[::2])
    return fitted, held_out, stands_for


class CombinedWeights(Weights):
    """The weights at the points `index` of a `basis`, given the exact `tails` of all its points."""

    def __init__(self, basis: WeightBasis, index: Array, tails: LocatedTails) -> None:
        self._take(basis, index)
        self.tails = Tails(tails.shape[index], tails.rise[index])
        heaviest = self.of_own_draws(tails.heaviest[index, None])[:, 0]
        missed = np.abs(heaviest - np.exp(tails.top[index] - self.log_m))
        self._error = np.maximum(basis.error[index], _MARGIN * missed)

    def _take(self, basis: WeightBasis, index: Array) -> None:
        self._basis, self._few, self._index = basis, basis.few, index
        self._coefficients = np.ascontiguousarray(basis.coefficients[index].T)
        self.mixture, self.log_m = basis.few.mixture, basis.log_m[index]
        self.by_member = self._few.by_member @ self._coefficients

    @cached_property
    def sums(self) -> Array:  # type: ignore[override]
        """The totals (segments, g), which only quantiles need."""
        return np.asarray(self._few.sums @ self._coefficients)

    @property
    def width(self) -> int:
        """The number of series that a quantity needs."""
        segments, runs = len(self._few.sums), len(self.by_member)
        return len(self._coefficients) * max(2, runs * len(self) // segments)

    def influence(self) -> Influence:
        """Linearise `log_m`."""
        combination = Combination(self._coefficients, np.ones((1, 1, 1, len(self))))
        return self.mixture.influence(self._few.sums, self._few.by_member, combination)

    def pieces(self) -> Iterator[tuple[slice, Weights]]:
        """Cut the points so finely that all their weights fit in memory at once."""
        for block in blocks(len(self), len(self.mixture.offset), 2):
            piece = object.__new__(CombinedWeights)
            piece._take(self._basis, self._index[block])
            yield block, piece

    def by_run(self) -> Array:
        """Total the weights by run, giving (g, k)."""
        return np.asarray(self._coefficients.T @ self._few.by_run())

    def squares(self) -> Array:
        """Total the squared weights by run, giving (g, k)."""
        return np.asarray(
            np.einsum("krg,rg->gk", self._basis.gram @ self._coefficients, self._coefficients)
        )

    def moments(self, powers: Array, reference: Influence | None) -> tuple[Array, list[Influence]]:
        """Average `powers` (2 q, draws), and linearise all estimates in the same few series."""
        q, few = len(powers) // 2, self._few
        sums, by_member = few.products(powers)
        raw = by_member.sum(axis=0) @ self._coefficients
        mean, one = raw[:q], np.ones((q, len(self)))
        # What multiplies the series of 1, f and f^2, for the mean and for the variance.
        factors = [(-mean, one, 0 * one), (2 * mean**2 - raw[q:], -2 * mean, one)]
        columns = [
            [np.broadcast_to(w[:, None], f[:, :q].shape), f[:, :q], f[:, q:]]
            for w, f in ((few.sums, sums), (few.by_member, by_member))
        ]
        if reference is not None:
            factors.append(factors[0])
            columns[0].append(reference.sums[..., None])
            columns[1].append(-reference.gradient[..., None])
        sums, by_member = (np.concatenate(own, axis=2) for own in columns)
        combination = Combination(self._coefficients, np.array(factors).swapaxes(1, 2))
        return raw, [self.mixture.influence(sums, by_member, combination)]

    def of_draws(self, index: Array) -> Array:
        """Take the weights (m, g) of m draws."""
        return np.asarray(self._few.of_draws(index) @ self._coefficients)

    def of_own_draws(self, index: Array) -> Array:
        """Take the weights (g, m) of m draws that differ by point."""
        taken = self._few.of_draws(index.ravel()).reshape(*index.shape, -1)
        return np.asarray(np.einsum("gmr,rg->gm", taken, self._coefficients))

    def row(self, i: int) -> DirectWeights:
        """Take one point of the block."""
        return DirectWeights(self.mixture, self._basis.scores[self._index[[i]]] @ self._basis.rows)

    def accurate(
        self, factors: BayesFactors, summaries: Summaries, values: QuantityValues
    ) -> Array:
        """Say at which points Cauchy-Schwarz puts every error under a hundredth of its MCSE."""
        root, error = np.sqrt(len(self.mixture.offset)), self._error / _SHARE_OF_MCSE
        smallest = np.fmin(summaries.mcse_mean, summaries.mcse_change)
        apart = np.abs(summaries.mean - values.centre)
        of_mean = values.norms[0] + root * apart
        of_spread = (values.norms[1] + np.sqrt(root) * apart) ** 2 + root * summaries.sd**2
        return np.asarray(
            (error * root <= factors.mcse_log_bf)
            & (error[:, None] * of_mean <= smallest).all(1)
            & (error[:, None] * of_spread <= 2 * summaries.sd * summaries.mcse_sd).all(1)
        )
