"""How far runs are from a target precision, and what other runs would achieve."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.forecast import Forecast
from pymc_multiis.diagnostics import causes
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals import of_all_runs
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.model.base import Point
from pymc_multiis.points.geometry import in_unit_box, spread_out
from pymc_multiis.points.points import Points, coordinates
from pymc_multiis.text import Names
from pymc_multiis.thresholds import MIN_ESS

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
    """The present variances of a problem's log Bayes factors, or of some means, and their forecast.

    Attributes
    ----------
    answer : Answer
        The problem's answer. `factors` and `verdict` are its parts.
    proposal : Proposal
        The one whose draws the forecast rests on.
    variances : ndarray (points, elements, runs)
    sizes, chains, times, groups : ndarray (runs,)
        The runs' draws, chains, autocorrelation times, and groups of overlapping runs.
    run_places, grid_places : ndarray
        The coordinates of the runs and of the points, where the grid spans a unit box.

    In the `forecast`, the runs come first, and then the `candidates`.
    """

    def __init__(
        self,
        problem: Problem,
        var_names: Names,
        quantities: Mapping[str, QuantityLike] | None,
    ) -> None:
        asked = problem.summarising([] if var_names is None else var_names, quantities, None)
        self.of_means = bool(asked.quantities.listed)
        if var_names is None and not self.of_means:
            # The verdict must be the one that a default sweep will give, quantiles included.
            asked = problem.summarising(None, None, None)
        self.problem, self.grid = replace(asked, by_run=self.of_means), problem.points
        self.answer = answer(self.problem)
        self.factors, self.verdict = self.answer.factors, self.answer.verdict
        # Forecasts follow the proposal of the least precise point, provided that it has all runs.
        worst = int(np.nan_to_num(self.factors.mcse_log_bf, nan=np.inf).argmax())
        self.proposal = self.answer.proposal_at(worst)
        if len(self.proposal.runs.kept) < len(problem.runs):
            self.proposal = of_all_runs(self.problem)
        self.groups = self.proposal.pool.solved.overlap.well_linked.labels[: len(problem.runs)]
        self.times = problem.given.solved.times
        variances = self.factors.variance_by_run[:, None]
        if self.of_means:
            variances = self.answer.summaries.variance_by_run
        if np.isnan(variances[self.factors.ess > 0]).any():
            raise ValueError("A quantity is NaN or infinite for some draws. Define it for all.")
        self.variances = np.nan_to_num(variances, nan=np.inf, posinf=np.inf)
        self.sizes = problem.given.stages[0].sizes
        self.chains = np.array([chains for chains, _ in problem.runs.shapes])
        runs, grid = coordinates(problem.runs.skeleton, self.grid)
        self.run_places, self.grid_places = np.split(
            in_unit_box(np.vstack([runs, grid]), grid), [len(runs)]
        )

    @property
    def max_mcse(self) -> float:
        """The largest standard error."""
        return float(np.sqrt(self.variances.sum(axis=2).max()))

    @property
    def good(self) -> Array:
        """The points whose estimates no further sampling could make more trustworthy."""
        if self.of_means:
            return self.verdict.reliable_expectations
        return self.verdict.without(causes.MISSING_CONSTANT).reliable

    @property
    def out_of_reach(self) -> Array:
        """The points that need another skeleton point, since more draws cannot help them."""
        beyond = self.verdict.where(
            causes.HEAVY_TAIL,
            causes.UNSEARCHED_TAIL,
            causes.UNREACHED_MODE,
            causes.FAILED_SEARCH,
            causes.UNCOVERED_SUPPORT,
        )
        # Where transport links the runs, a point that stays apart is one that it did not reach.
        linked = self.proposal.transported and not self.groups.any()
        apart = self.verdict.where(causes.NO_OVERLAP) & ~self.good & linked
        beyond = beyond | (self.factors.ess == 0) | apart
        return np.asarray(beyond & ~self.verdict.where(causes.ROUNDED_MASS))

    @property
    def needy(self) -> Array:
        """The points that are out of reach, or rest on too few draws."""
        few = self.verdict.where(causes.LOW_ESS, causes.THIN_TAIL, causes.UNEVEN_FOLDS)
        return np.asarray(self.out_of_reach | (few & ~self.verdict.where(causes.ROUNDED_MASS)))

    @property
    def least_sizes(self) -> Array:
        """The draws that each run needs for a good verdict, whatever the target."""
        reached = self.factors.ess_mcmc[self.factors.ess > 0]
        factor = AIMED_ESS / reached.min() if len(reached) else 1.0
        times = np.maximum(self.times, 1.0)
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
        skeleton, count = self.problem.runs.skeleton, len(self.sizes)
        return skeleton[index] if index < count else self.grid[self.candidates[index - count]]

    def weights(self, points: Points) -> Array:
        """Weigh the forecast's draws at `points`."""
        pool = self.proposal.pool
        index = pool.draws.spread(_DRAWS)
        parts = [np.zeros((0, len(index)))]
        for block in pool.solved.blocks(len(points)):
            parts += [weights.values[:, index] for weights in pool.weigh(points.take(block))]
        values = np.maximum(np.vstack(parts), 0.0)
        return np.asarray(values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300))

    @cached_property
    def baseline_weights(self) -> Array:
        """The baseline, as a row of the forecast."""
        return self.weights(Points.of([self.problem.baseline]))

    def _targets(self) -> Array:
        points, elements = self._aims
        weights = self.weights(self.grid.take(points))
        if not self.of_means:
            return np.asarray(weights - self.baseline_weights)
        pool = self.proposal.pool
        draws = pool.draws.take(pool.draws.spread(_DRAWS))
        fixed = pool.quantities.values(False, pool.density, self.grid[0], draws)
        for row, point, element in zip(weights, points, elements, strict=True):
            source = fixed
            if element >= len(fixed):
                source = pool.quantities.values(True, pool.density, self.grid[point], draws)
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
        runs = self.weights(self.problem.runs.skeleton)
        weights = np.vstack([runs, self.weights(self.grid.take(self.candidates))])
        unscaled = Forecast(
            weights, np.ones(len(weights)), self._targets(), np.ones(len(self.observed))
        )
        independent = unscaled.by_run(range(len(runs)), self.sizes)
        # What autocorrelation costs in each run, judged mostly by the worst estimates.
        emphasis = self.observed.sum(axis=1)
        times = (emphasis @ self.observed + 1e-300) / (emphasis @ independent + 1e-300)
        times[self.answer.left_out] = np.median(times[~self.answer.left_out])
        shares = self.factors.weight_by_run[self.candidates].clip(0)
        foreseen = independent @ times
        correction = np.where(foreseen > 1e-9 * foreseen.max(), emphasis / (foreseen + 1e-300), 1.0)
        return replace(
            unscaled, times=np.concatenate([times, shares @ times]), correction=correction
        )
