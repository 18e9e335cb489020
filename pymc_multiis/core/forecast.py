"""The variance that another design would give, foreseen from the draws at hand.

Importance weights make every point, sampled or not, a distribution on the same draws. On that
finite space the pooled estimator's variance is a sum, for any set of runs and any lengths.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.logistic import hessian

Slopes = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Forecast:
    """Points as `weights` (points, draws), with their autocorrelation `times`.

    Each row of `targets` is an estimate, as a signed measure: a point's weights minus the
    baseline's, or times a centred quantity. `correction` multiplies its variance.
    """

    weights: Array
    times: Array
    targets: Array
    correction: Array

    def _linearise(self, design: Sequence[int], sizes: Array) -> Callable[[Array], Array]:
        """Make the map from signed measures to their series, less what stage 1 cancels."""
        parts = self.weights[list(design)] * sizes[:, None]
        mixture = np.maximum(parts.sum(axis=0), 1e-60)
        membership = parts / mixture
        inverse = np.linalg.pinv(hessian(parts @ membership.T), rtol=1e-12, hermitian=True)
        return lambda targets: targets / mixture + (targets @ membership.T @ inverse) @ membership

    def by_run(self, design: Sequence[int], sizes: Array) -> Array:
        """Foresee each run's part (targets, runs) of the variance, with `sizes` draws."""
        own, series = self.weights[list(design)], self._linearise(design, sizes)(self.targets)
        spread = np.maximum(series**2 @ own.T - (series @ own.T) ** 2, 0.0)
        return np.asarray(spread * sizes * self.times[list(design)] * self.correction[:, None])

    def slopes(self, design: Sequence[int], sizes: Array) -> tuple[Array, Array]:
        """Foresee each target's variance, and its derivative (targets, runs) in `sizes`."""
        own, times = self.weights[list(design)], self.times[list(design)]
        linearise = self._linearise(design, sizes)
        series = linearise(self.targets)
        means, scale = series @ own.T, sizes * times
        spread = np.maximum(series**2 @ own.T - means**2, 0.0)
        # More draws also change the series. The map is symmetric, so one more pass gives that part.
        adjoint = linearise(series * (scale @ own) - (means * scale) @ own)
        slope = times * spread - 2 * ((series * adjoint) @ own.T - means * (adjoint @ own.T))
        return spread @ scale * self.correction, slope * self.correction[:, None]

    def covariance(self, design: Sequence[int], sizes: Array, targets: Array) -> Array:
        """Foresee the covariance of other `targets`."""
        own, series = self.weights[list(design)], self._linearise(design, sizes)(targets)
        means, scale = series @ own.T, sizes * self.times[list(design)]
        return np.asarray((series * (scale @ own)) @ series.T - (means * scale) @ means.T)


def allot(slopes: Slopes, start: Array, least: Array, variance: float) -> Array:
    """Find the sizes, each at least `least`, with the smallest sum that keep within `variance`."""

    def scaled(sizes: Array) -> Array:
        # Scaling all runs alike leaves their weights as they are, so this is exact.
        return np.asarray(sizes * max(slopes(sizes)[0].max() / variance, (least / sizes).max()))

    start = scaled(np.maximum(start, 1.0))
    unit = start.mean()

    @lru_cache(maxsize=1)
    def margins(sizes: tuple[float, ...]) -> tuple[Array, Array]:
        variances, slope = slopes(unit * np.array(sizes))
        # Precision grows about linearly with draws, which suits the solver.
        floored = variances + 1e-3 * variance
        ratio = 1.001 * variance / floored
        return ratio - 1, -unit * slope * (ratio / floored)[:, None]

    floor = np.maximum(least / unit, 1e-4)
    found = optimize.minimize(
        np.sum,
        np.maximum(start / unit, floor),
        jac=np.ones_like,
        method="SLSQP",
        bounds=optimize.Bounds(floor, np.inf),
        constraints={
            "type": "ineq",
            "fun": lambda x: margins(tuple(np.maximum(x, floor)))[0],
            "jac": lambda x: margins(tuple(np.maximum(x, floor)))[1],
        },
        options={"maxiter": 40, "ftol": 1e-4 * len(start)},
    )
    return min(start, scaled(unit * np.fmax(found.x, floor)), key=np.sum)
