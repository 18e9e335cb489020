"""The weights of a dense grid, as combinations of those at a few of its points.

Sums over the draws are linear in the weights, so only the few points pay for them. The error of a
combination is not small beside every weight, and a quantity may be huge where weights are tiny.
So each result is held against a bound on its own error, and computed again directly if it fails.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from pymc_multiis.core.arrays import Array, blocks, thinned
from pymc_multiis.core.expectations import QuantityValues
from pymc_multiis.core.mixture import Influence, Mixture
from pymc_multiis.core.pareto import Tails
from pymc_multiis.core.results import BayesFactors, Summaries
from pymc_multiis.core.variance import Combination
from pymc_multiis.core.weights import Weights
from pymc_multiis.fallback import GiveWay
from pymc_multiis.lowrank.densities import MAX_BASIS_ELEMENTS, pick_rows
from pymc_multiis.lowrank.tails import low_rank_tails

# The draws that fit the coefficients, the ordinary ones that check them, and the unusual ones.
_PROBES, _HELD_OUT, _UNUSUAL = 256, 128, 96
# Each row of the basis must spare this many points their weights, or the shortcut does not pay.
_POINTS_PER_ROW, _MAX_RANK = 3, 96
# The relative error that the fit aims at, and the factor by which its estimate is raised.
_AIM, _MARGIN = 2e-7, 10
# The error that any result may have, in its own MCSEs.
_SHARE_OF_MCSE = 0.01
# No sound point has an MCSE so large that this error in its log Bayes factor would pass.
_HOPELESS = 1e-3


@dataclass
class CombinedWeights(Weights):
    """The weights ``coefficients.T @ few.values`` of the points at `index`, among those asked for.

    The Euclidean norm of each point's error is under `error`. `gram` (k, r, r) holds the products
    of the few points' weights, by run. The log densities of all points are ``scores @ rows``.
    """

    few: Weights
    gram: Array
    scores: Array
    rows: Array
    index: Array
    coefficients: Array
    log_m: Array
    tails: Tails = field()
    error: Array

    def __post_init__(self) -> None:
        self.mixture, self.sums = self.few.mixture, self.few.sums @ self.coefficients
        self.by_member = self.few.by_member @ self.coefficients

    def pieces(self) -> Iterator[tuple[slice, Weights]]:
        """Cut the points so finely that all their weights fit in memory, for their quantiles."""
        for part in blocks(len(self), len(self.mixture.offset), 2):
            yield (
                part,
                replace(self, coefficients=self.coefficients[:, part], log_m=self.log_m[part]),
            )

    def squares(self) -> Array:
        """Total the squared weights by run, giving (g, k)."""
        return np.asarray(np.einsum("krg,rg->gk", self.gram @ self.coefficients, self.coefficients))

    @property
    def width(self) -> int:
        """The number of series that each quantity needs."""
        return 2 * len(self.coefficients)

    def moments(self, powers: Array, reference: Influence | None) -> tuple[Array, list[Influence]]:
        """Average `powers` (2 q, draws), and linearise every estimate in the series of the few."""
        q, few = len(powers) // 2, self.few
        sums, by_member = few.products(powers)
        raw = by_member.sum(axis=0) @ self.coefficients
        mean, one, zero = raw[:q], np.ones((q, len(self))), np.zeros((q, len(self)))
        # The terms are U, U f, U f^2 and the baseline's series. The coefficients add up to one, so
        # a term whose columns are all the same is that column at every point.
        factors = [(-mean, one, zero, zero), (2 * mean**2 - raw[q:], -2 * mean, one, zero)]
        if reference is None:
            reference = Influence(np.zeros((1, q)), np.zeros((1, q)))
        else:
            factors.append((-mean, one, zero, -one))

        def terms(of_weights: Array, products: Array, of_baseline: Array) -> Array:
            parts = of_weights[:, None], products[:, :q], products[:, q:], of_baseline[..., None]
            return np.stack(np.broadcast_arrays(*parts), axis=2)

        columns = self.mixture.influence(
            terms(few.sums, sums, reference.sums),
            terms(few.by_member, by_member, -reference.gradient),
        )
        combination = Combination(self.coefficients, np.swapaxes(factors, 1, 2))
        return raw, [replace(columns, combination=combination)]

    def total_of(self, draws: Array) -> Array:
        """Total the weights (g,) of the draws at some positions."""
        return np.asarray(self.few.total_of(draws) @ self.coefficients)

    def of_draws(self, index: Array) -> Array:
        """Take the weights (m, g) of m draws."""
        return np.asarray(self.few.of_draws(index) @ self.coefficients)

    def row(self, i: int) -> Weights:
        """Take one point of the block."""
        return Weights(self.mixture, self.scores[self.index[[i]]] @ self.rows)

    def accurate(
        self, factors: BayesFactors, summaries: Summaries, values: QuantityValues
    ) -> Array:
        """Say at which points every error is under a hundredth of its MCSE.

        By Cauchy-Schwarz, the error of a weighted sum of f is at most `error` times the norm of f.
        """
        root, error = np.sqrt(len(self.mixture.offset)), self.error / _SHARE_OF_MCSE
        smallest = np.fmin(summaries.mcse_mean, summaries.mcse_change)
        apart = np.abs(summaries.mean - values.centre)
        of_mean = values.norms[0] + root * apart
        of_spread = (values.norms[1] + np.sqrt(root) * apart) ** 2 + root * summaries.sd**2
        return np.asarray(
            (error * root <= factors.mcse_log_bf)
            & (error[:, None] * of_mean <= smallest).all(1)
            & (error[:, None] * of_spread <= 2 * summaries.sd * summaries.mcse_sd).all(1)
        )


def combined_weights(scores: Array, rows: Array, mixture: Mixture) -> CombinedWeights:
    """Approximate the weights of the log densities ``scores @ rows``, wherever that may hold."""
    size, count = len(mixture.offset), len(scores)
    if mixture.calibration is not None or 4 * mixture.segments.count > size:
        raise GiveWay("control variates, lag windows and short batches need every weight")
    fitted, held_out, stands_for = _probes(scores, rows, mixture.offset)
    draws = np.concatenate([fitted, held_out])
    known = scores @ rows[:, draws] + mixture.offset[draws]
    top = known.max(axis=1)
    given, unseen = np.split(np.exp(known - top[:, None]), [len(fitted)], axis=1)

    limit = min(_MAX_RANK, count // _POINTS_PER_ROW, MAX_BASIS_ELEMENTS // size)
    pivots = pick_rows(given / _AIM, limit)
    few = Weights(mixture, scores[pivots] @ rows)
    orthonormal, triangle = linalg.qr(few.values[:, fitted].T, mode="economic")
    coefficients = linalg.solve_triangular(triangle, (given @ orthonormal).T).T
    parts = (few.values[:, run] for run in mixture.segments.slices)
    gram = np.array([part @ part.T for part in parts])

    gaps = coefficients @ few.values[:, held_out] - unseen
    rounding = 1e-13 * np.abs(coefficients) @ np.sqrt(np.einsum("kii->i", gram))
    error = _MARGIN * (np.sqrt(gaps**2 @ stands_for) + rounding)
    # The weights of each of the few add up to one, so this is the total of a point's weights.
    total = coefficients.sum(axis=1)
    index = np.flatnonzero(error * np.sqrt(size) < _HOPELESS * total)
    others = np.flatnonzero(~np.isin(index, pivots))
    if len(others) < count / 2:
        raise GiveWay("most points failed their check on held-out draws")
    coefficients, error = coefficients[index] / total[index, None], error[index] / total[index]
    log_m = top[index] + np.log(total[index])

    # A feature of a few draws may have escaped the probes, so two points are checked on every draw.
    checks = thinned(others, 2)
    direct = Weights(mixture, scores[index[checks]] @ rows).values
    if (np.linalg.norm(coefficients[checks] @ few.values - direct, axis=1) > error[checks]).any():
        raise GiveWay("a check on all draws failed")
    # Every point is checked at its largest weight, which the search for its tail finds exactly.
    tails = low_rank_tails(scores[index], rows, mixture.offset)
    largest = np.vecdot(coefficients, few.values[:, tails.heaviest].T)
    error = np.maximum(error, _MARGIN * np.abs(largest - np.exp(tails.top - log_m)))
    return CombinedWeights(few, gram, scores, rows, index, coefficients.T, log_m, tails, error)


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
