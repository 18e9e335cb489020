"""The weights of a dense grid, as combinations of those at a few of its points.

Sums over the draws are linear in the weights, so only the few points pay for them. The error of a
combination is not small beside every weight, and a quantity may be huge where weights are tiny.
So each result is held against a bound on its own error, and computed again directly if it fails.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_multiis.core.arrays import Array, blocks, thinned
from pymc_multiis.core.expectations import Quantities
from pymc_multiis.core.lowrank import LowRank, pick_rows
from pymc_multiis.core.mixture import Influence, Mixture
from pymc_multiis.core.pareto import largest, tail_length
from pymc_multiis.core.results import BayesFactors, Summaries
from pymc_multiis.core.weights import DirectWeights, Weights

_PROBES, _HELD_OUT, _CANDIDATES = 256, 128, 300
_MAX_RANK, _MAX_BASIS_ELEMENTS, _POINTS_PER_ROW = 96, 30_000_000, 4
# The relative error that the fit aims at, and the factor by which its estimate is raised.
_AIM, _MARGIN = 2e-7, 10
_SHARE_OF_MCSE = 0.01
# No sound point has an MCSE so large that this error in its log Bayes factor would pass.
_HOPELESS = 1e-3
_NEIGHBOURS = 64


@dataclass(frozen=True)
class WeightBasis:
    """Weights ``coefficients @ few.values``, whose errors have a Euclidean norm under `error`."""

    log_densities: LowRank
    few: DirectWeights
    coefficients: Array
    log_m: Array
    error: Array

    @cached_property
    def gram(self) -> Array:
        """The products (k, r, r) of the few points' weights, by run."""
        parts = (self.few.values[:, run] for run in self.few.mixture.segments.slices)
        return np.array([part @ part.T for part in parts])


def weight_basis(rows: LowRank, mixture: Mixture) -> WeightBasis | None:
    """Approximate the weights of `rows`, or give None if that would not pay or not hold."""
    size, usable = len(mixture.offset), np.flatnonzero(rows.usable)
    limit = min(_MAX_RANK, len(usable) // _POINTS_PER_ROW, _MAX_BASIS_ELEMENTS // size)
    if mixture.calibration is not None or limit < 2:
        return None
    fitted, held_out, stands_for = _probes(rows, mixture.offset)
    draws = np.concatenate([fitted, held_out])
    known = rows.coefficients @ rows.basis[:, draws] + mixture.offset[draws]
    top = known.max(axis=1)
    given, unseen = np.split(np.exp(known - top[:, None]), [len(fitted)], axis=1)

    candidates = thinned(usable, _CANDIDATES)
    if (picked := pick_rows(given[candidates] / _AIM, limit)) is None:
        return None
    few = DirectWeights(mixture, rows.coefficients[candidates[picked]] @ rows.basis)
    orthonormal, triangle = linalg.qr(few.values[:, fitted].T, mode="economic")
    if not np.diag(triangle).all():
        return None
    coefficients = linalg.solve_triangular(triangle, (given @ orthonormal).T).T
    gaps = coefficients @ few.values[:, held_out] - unseen
    # Each of the few has weights that add up to one.
    total = coefficients.sum(axis=1)
    sound = rows.usable & (total > 0)
    total[~sound] = 1.0
    rounding = 1e-13 * np.abs(coefficients) @ np.sqrt(few.squares().sum(axis=1))
    error = np.where(sound, _MARGIN * (np.sqrt(gaps**2 @ stands_for) + rounding) / total, np.inf)
    error[error * np.sqrt(size) > _HOPELESS] = np.inf
    coefficients /= total[:, None]

    # A feature of a few draws may have escaped, so some new points are checked on every draw.
    others = np.setdiff1d(np.flatnonzero(error < np.inf), candidates[picked])
    if len(others) < len(usable) / 2:
        return None
    checks = thinned(others, 3)
    direct = DirectWeights(mixture, rows.coefficients[checks] @ rows.basis).values
    if (np.linalg.norm(coefficients[checks] @ few.values - direct, axis=1) > error[checks]).any():
        return None
    return WeightBasis(rows, few, coefficients, top + np.log(total), error)


def _probes(rows: LowRank, offset: Array) -> tuple[Array, Array, Array]:
    """Pick draws to fit and draws to check, and say how many draws each of the latter stands for.

    Outlying points lean on few draws, so their heaviest are picked too, ever more sparsely.
    """
    size = len(offset)
    ranks = np.unique(np.geomspace(1, size // 50, 24).astype(int))
    usable, heavy = rows.coefficients[rows.usable], []
    # The first row of the basis is constant, and tells no points apart.
    shapes = usable[:, 1:] - usable[:, 1:].mean(axis=0)
    scores = shapes @ np.linalg.eigh(shapes.T @ shapes)[1][:, -3:]
    outlying = np.unique([0, len(usable) - 1, *scores.argmin(axis=0), *scores.argmax(axis=0)])
    for row in usable[outlying] @ rows.basis + offset:
        top = np.argpartition(row, -ranks[-1] - 1)[-ranks[-1] - 1 :]
        heavy.append(top[np.argsort(-row[top])])
    order = np.array(heavy)
    ordinary = np.random.default_rng(0).integers(size, size=_HELD_OUT)
    held_out = np.concatenate([ordinary, order[:, ranks[::2]].ravel()])
    stands_for = np.concatenate([np.full(_HELD_OUT, size / _HELD_OUT), *[ranks[::2]] * len(order)])
    fitted = np.union1d(thinned(np.arange(size), _PROBES), order[:, [0, *ranks[1::2]]])
    return fitted, held_out, stands_for


class CombinedWeights(Weights):
    """The weights at the points `index` of a `basis`. Their tails are exact."""

    def __init__(self, basis: WeightBasis, index: Array) -> None:
        self._basis, self._few, self._index = basis, basis.few, index
        self._mix = np.ascontiguousarray(basis.coefficients[index].T)
        self.mixture, self.log_m = basis.few.mixture, basis.log_m[index]
        self.by_member = self._few.by_member @ self._mix
        rows = basis.log_densities
        parts = np.array_split(rows.coefficients[index], -(-len(index) // _NEIGHBOURS))
        found = [_heaviest(part, rows.basis, self.mixture.offset) for part in parts]
        tails, heaviest = map(np.concatenate, zip(*found, strict=True))
        self.tails = np.exp(tails - self.log_m[:, None])
        missed = np.abs(self.of_own_draws(heaviest[:, None])[:, 0] - self.tails[:, -1])
        self._error = np.maximum(basis.error[index], _MARGIN * missed)

    @cached_property
    def sums(self) -> Array:  # type: ignore[override]
        """The totals (segments, g), which only quantiles need."""
        return np.asarray(self._few.sums @ self._mix)

    @property
    def width(self) -> int:
        """The number of series that a quantity needs."""
        return max(2 * len(self._mix), len(self._mix) * len(self) // len(self._few.sums))

    def influence(self) -> Influence:
        """Linearise `log_m`."""
        return self.mixture.influence(self._few.sums, self._few.by_member, self._mix[None])

    def by_run(self) -> Array:
        """Total the weights by run, giving (g, k)."""
        return np.asarray(self._mix.T @ self._few.by_run())

    def squares(self) -> Array:
        """Total the squared weights by run, giving (g, k)."""
        return np.asarray(np.einsum("krg,rg->gk", self._basis.gram @ self._mix, self._mix))

    def moments(self, powers: Array) -> tuple[Array, Influence, Influence]:
        """Average `powers` (2 q, draws), and linearise the means and the variances."""
        q, few = len(powers) // 2, self._few
        products = few.products(powers)
        raw = products[1].sum(axis=0) @ self._mix
        mean, one = raw[:q], np.ones((q, len(self)))

        def polynomial(*factors: Array) -> Influence:
            """Linearise the average of 1, f and f^2, each times its factor (q, g)."""
            sums, by_member = (
                np.concatenate([np.repeat(w[:, None], q, 1), *np.split(f, 2, 1)][: len(factors)], 2)
                for w, f in zip((few.sums, few.by_member), products, strict=True)
            )
            mix = np.concatenate([factor[:, None] * self._mix for factor in factors], axis=1)
            return self.mixture.influence(sums, by_member, mix)

        return raw, polynomial(-mean, one), polynomial(2 * mean**2 - raw[q:], -2 * mean, one)

    def of_draws(self, index: Array) -> Array:
        """Take the weights (m, g) of m draws."""
        return np.asarray(self._few.of_draws(index) @ self._mix)

    def of_own_draws(self, index: Array) -> Array:
        """Take the weights (g, m) of m draws that differ by point."""
        taken = self._few.of_draws(index.ravel()).reshape(*index.shape, -1)
        return np.asarray(np.einsum("gmr,rg->gm", taken, self._mix))

    def row(self, i: int) -> DirectWeights:
        """Take one point of the block."""
        rows = self._basis.log_densities
        return DirectWeights(self.mixture, rows.coefficients[self._index[[i]]] @ rows.basis)

    def accurate(self, factors: BayesFactors, summaries: Summaries, values: Quantities) -> Array:
        """Say at which points Cauchy-Schwarz puts every error under a hundredth of its MCSE."""
        root, error = np.sqrt(len(self.mixture.offset)), self._error / _SHARE_OF_MCSE
        apart = np.abs(summaries.mean - values.centre)
        of_mean = values.norms[0] + root * apart
        of_spread = (values.norms[1] + np.sqrt(root) * apart) ** 2 + root * summaries.sd**2
        return np.asarray(
            (error * root <= factors.mcse_log_bf)
            & (error[:, None] * of_mean <= np.fmin(summaries.mcse_mean, summaries.mcse_change)).all(
                1
            )
            & (error[:, None] * of_spread <= 2 * summaries.sd * summaries.mcse_sd).all(1)
        )


def _heaviest(coefficients: Array, basis: Array, offset: Array) -> tuple[Array, Array]:
    """Find the tails of the log weights at some neighbouring points, and each one's heaviest draw.

    Bounds over all the points show that most draws are in no point's tail.
    """
    count, centre = tail_length(len(offset)) + 1, coefficients.mean(axis=0)
    middle = centre @ basis + offset
    scores, spans, axes = np.linalg.svd(coefficients - centre, full_matrices=False)
    # A term that a point adds to all its draws changes no ranks, so it may be taken out.
    swings = (np.abs(scores).max(axis=0) * spans)[:, None] * axes @ basis
    swings -= swings[:, [middle.argmax()]]
    reach = np.abs(swings, out=swings).sum(axis=0)
    floor = np.partition(middle - reach, -count)[-count]
    kept = np.flatnonzero(middle + reach >= floor - 1e-9 * (1 + abs(floor)))

    basis = np.vstack([basis.take(kept, axis=1), offset[kept]])
    coefficients = np.column_stack([coefficients, np.ones(len(coefficients))])
    tails, heaviest = np.empty((len(coefficients), count)), np.empty(len(coefficients), int)
    for strip in blocks(len(coefficients), len(kept), 0.05):
        rows = coefficients[strip] @ basis
        tails[strip], heaviest[strip] = largest(rows, count), kept[rows.argmax(axis=1)]
    return tails, heaviest
