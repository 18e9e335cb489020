"""How far runs are from a target precision, and what other runs would achieve."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.forecast import Forecast
from pymc_multiis.diagnostics.health import MIN_ESS
from pymc_multiis.engine.estimate import Request
from pymc_multiis.engine.judge import BEST
from pymc_multiis.engine.pipeline import answer, following
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import Names, select
from pymc_multiis.model.base import Point
from pymc_multiis.points import geometry
from pymc_multiis.points.geometry import spread_out
from pymc_multiis.points.points import Points

# A forecast rests on this many draws, estimates and candidate points.
_DRAWS = 12_000
_TARGETS = 160
_CANDIDATES = 160
# Effective draws to aim for, safely above what the verdict asks.
AIMED_ESS = 2 * MIN_ESS


def check_target(target_mcse: object) -> float:
    """Refuse a target that cannot be met."""
    if not isinstance(target_mcse, Real) or not 0 < float(target_mcse) < np.inf:
        raise ValueError(
            f"target_mcse must be a positive number, such as 0.02, not {target_mcse!r}."
        )
    return float(target_mcse)


class Survey:
    """The variances at `grid` of the log Bayes factor, or of the means of some quantities.

    In the `forecast`, the runs come first, and then the `candidates`.
    """

    def __init__(
        self,
        analysis: Analysis,
        grid: Points,
        var_names: Names,
        quantities: Mapping[str, Callable[..., ArrayLike]] | None,
    ) -> None:
        names = [] if var_names is None else var_names
        selection = select(analysis, analysis.effects(grid).deterministics, names, quantities)
        self.of_means, request = bool(selection.quantities), Request(selection, by_run=True)
        self.answer, self.grid = answer(analysis, grid, request), grid
        self.factors, summaries = self.answer.factors, self.answer.summaries
        self.verdict = self.answer.verdict
        # Forecasts follow transport where it mends some point, or links runs that lie apart.
        last = self.answer.analyses[-1]
        links = last.solved.overlap.firm.labels.max() < analysis.solved.overlap.firm.labels.max()
        moved = len(last.kept) == len(analysis.kept) and (self.answer.transported.any() or links)
        self.analysis = last if moved else analysis
        self._selection = following(self.analysis, request).selection
        # (points, elements, runs)
        self.variances = (
            summaries.variance_by_run if self.of_means else self.factors.variance_by_run[:, None]
        )
        if np.isnan(self.variances[self.factors.ess > 0]).any():
            raise ValueError("A quantity is NaN or infinite for some draws. Define it for all.")
        self.variances = np.nan_to_num(self.variances, nan=np.inf, posinf=np.inf)
        self.sizes = analysis.stages[0].sizes
        self.chains = np.array([chains for chains, _ in analysis.runs.shapes])
        both = np.vstack([analysis.runs.skeleton.matrix, grid.matrix])
        unit = geometry.in_unit_box(both, grid.matrix)
        self.run_places, self.grid_places = unit[: len(self.sizes)], unit[len(self.sizes) :]

    @property
    def max_mcse(self) -> float:
        """The largest standard error."""
        return float(np.sqrt(self.variances.sum(axis=2).max()))

    @property
    def good(self) -> Array:
        """The points whose estimates sampling has nothing to mend in."""
        return self.verdict.expectations if self.of_means else self.verdict.rank == BEST

    @property
    def out_of_reach(self) -> Array:
        """The points that need another skeleton point, since more draws cannot help them."""
        causes = self.verdict.causes
        empty = self.factors.ess == 0
        # Where transport links the runs, a point that stays apart is one that it did not reach.
        linked = self.analysis.transported and not self.analysis.solved.overlap.firm.labels.any()
        apart = causes["no_overlap"] & ~self.good & linked
        return np.asarray(causes["heavy_tail"] | causes["uncovered_support"] | empty | apart)

    @property
    def least_sizes(self) -> Array:
        """The draws that each run needs for a good verdict, whatever the target."""
        reached = self.factors.ess_mcmc[self.factors.ess > 0]
        factor = AIMED_ESS / reached.min() if len(reached) else 1.0
        times = np.maximum(self.analysis.solved.times, 1.0)
        return np.asarray(np.maximum(AIMED_ESS * times, self.sizes * factor))

    @cached_property
    def _aims(self) -> tuple[Array, Array]:
        """Choose the points and elements that a forecast follows: the worst, and a spread."""
        totals = self.variances.sum(axis=2)
        spread = np.array(spread_out(self.grid_places, self.run_places[:0], _TARGETS // 2), int)
        flat = spread * totals.shape[1] + totals[spread].argmax(axis=1)
        worst = np.argsort(-totals, axis=None, kind="stable")[:_TARGETS]
        chosen = np.array(list(dict.fromkeys([*flat, *worst]))[:_TARGETS])
        return divmod(chosen, totals.shape[1])

    @cached_property
    def candidates(self) -> Array:
        """Grid points that might join the skeleton."""
        return np.array(spread_out(self.grid_places, self.run_places, _CANDIDATES), int)

    def point(self, index: int) -> Point:
        """Name a point of the forecast."""
        skeleton, count = self.analysis.runs.skeleton, len(self.sizes)
        return skeleton[index] if index < count else self.grid[self.candidates[index - count]]

    def weights(self, points: Points) -> Array:
        """Weigh the forecast's draws at `points`."""
        pool = self.analysis.pool
        index = pool.draws.spread(_DRAWS)
        parts = [np.zeros((0, len(index)))]
        for block in pool.solved.blocks(len(points)):
            parts += [weights.values[:, index] for weights in pool.weigh(points.take(block))]
        values = np.maximum(np.vstack(parts), 0.0)
        return np.asarray(values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300))

    @cached_property
    def baseline_weights(self) -> Array:
        """The baseline, as a row of the forecast."""
        return self.weights(Points.of([self.analysis.baseline]))

    def _targets(self) -> Array:
        points, elements = self._aims
        weights = self.weights(self.grid.take(points))
        if not self.of_means:
            return np.asarray(weights - self.baseline_weights)
        pool = self.analysis.pool
        draws = pool.draws.take(pool.draws.spread(_DRAWS))
        fixed = self._selection.values(False, pool.density, self.grid[0], draws)
        for row, point, element in zip(weights, points, elements, strict=True):
            source = fixed
            if element >= len(fixed):
                source = self._selection.values(True, pool.density, self.grid[point], draws)
                element -= len(fixed)
            values = np.where(row > 0, source[element], 0.0)
            row *= values - row @ values
        return weights

    @cached_property
    def observed(self) -> Array:
        """The estimated variances (targets, runs) of what the forecast follows."""
        return np.asarray(self.variances[self._aims])

    @cached_property
    def forecast(self) -> Forecast:
        """A forecast that reproduces the present standard errors."""
        runs = self.weights(self.analysis.runs.skeleton)
        weights = np.vstack([runs, self.weights(self.grid.take(self.candidates))])
        plain = Forecast(
            weights, np.ones(len(weights)), self._targets(), np.ones(len(self.observed))
        )
        independent = plain.by_run(range(len(runs)), self.sizes)
        # What autocorrelation costs in each run, judged mostly by the worst estimates.
        emphasis = self.observed.sum(axis=1)
        times = (emphasis @ self.observed + 1e-300) / (emphasis @ independent + 1e-300)
        times[self.answer.left_out] = np.median(times[~self.answer.left_out])
        shares = self.factors.weight_by_run[self.candidates].clip(0)
        foreseen = independent @ times
        correction = np.where(foreseen > 1e-9 * foreseen.max(), emphasis / (foreseen + 1e-300), 1.0)
        return replace(plain, times=np.concatenate([times, shares @ times]), correction=correction)
