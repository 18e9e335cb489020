"""Both stages joined: from weights to estimates with standard errors.

Every estimate is linearised in the stage 2 series and in stage 1's parameters (`Influence`), and
one function, `SolvedSkeleton.variance`, turns that into a variance for Theorems 1 to 4 alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array, blocks, safe_log, softmax
from pymc_multiis.core.estimator import DISTANCE_RULES, Estimator
from pymc_multiis.core.logistic import Solution, pseudo_inverse, solve
from pymc_multiis.core.mixture import Influence, Mixture
from pymc_multiis.core.overlap import Overlap
from pymc_multiis.core.results import BayesFactors, Ratios
from pymc_multiis.core.run_weights import by_distance, fixed_weights, optimal_weights
from pymc_multiis.core.stages import Stage
from pymc_multiis.core.variance import Batches, LagWindow, Segments, make_segments
from pymc_multiis.core.weights import Weights


@dataclass(frozen=True)
class Baseline:
    """The denominator of the Bayes factors: its `log_m`, its error, and each run's part in it."""

    log_m: float
    influence: Influence
    weight_by_run: Array


class SolvedSkeleton:
    """A solved stage 1, ready to reweight the draws of stage 2.

    `first` holds separate stage 1 draws, if any. `index` gives the positions, among the draws of
    `stage`, of those that serve stage 2. `reference` is the run that optimal weights aim at.
    """

    def __init__(
        self,
        stage: Stage,
        estimator: Estimator,
        first: Stage | None = None,
        reference: int | None = 0,
    ) -> None:
        self.estimator = estimator
        self.index: Array | slice = slice(None)
        if isinstance(estimator.stage1, float):
            first, stage, self.index = stage.split(estimator.stage1)
        self.pooled = first is None
        first = first or stage
        self.stage = stage
        self.count = len(stage.shapes)
        if len(first.shapes) != self.count:
            raise ValueError(
                f"Stage 1 has {len(first.shapes)} runs and stage 2 has {self.count}. "
                "Both need one run at each skeleton point."
            )
        solution = first.natural
        self.times = stage.times(solution.log_m)
        first_times = self.times if self.pooled else first.times(solution.log_m)
        self.segments = self._segments(stage, self.times)
        self._first = self.segments if self.pooled else self._segments(first, first_times)
        self.overlap = Overlap(solution, first_times)
        groups = self.overlap.linked.labels

        rule = estimator.stage1_weights
        if rule != "draws":
            weights = fixed_weights(rule, first.sizes, first_times, "stage1_weights")
            if rule == "optimal":
                pilot = self._first
                if isinstance(pilot, LagWindow):
                    pilot = Batches(first.shapes, [int(d**0.5) for _, d in first.shapes])
                posterior = first.log_density - solution.log_m[:, None]
                weights = optimal_weights(weights, posterior, pilot, groups, reference)
            solution = solve(first.log_density, first.slices, weights, solution.log_m)
        self.log_m, self.first_weights = solution.log_m, solution.weights
        # The error in zeta, by segment: minus B's pseudo-inverse times the sums of a p / n.
        sums = self._first.totals(solution.membership)
        sums *= solution.draw_weights[self._first.starts, None]
        self._errors = -sums @ pseudo_inverse(solution.joint, groups)

        self.weights = fixed_weights(estimator.weights, stage.sizes, self.times, "weights")
        self.by_distance = estimator.weights in DISTANCE_RULES
        self.mixture = self._mixture(self.weights, solution)

    def _segments(self, stage: Stage, times: Array) -> Segments:
        se, size = self.estimator.se, self.estimator.batch_size
        return make_segments(se, size, stage.shapes, times, stage.marks)

    def _mixture(self, weights: Array, known: Solution | None = None) -> Mixture:
        if known is not None and self.pooled and np.array_equal(weights, known.weights):
            shares = known.membership, known.log_mixture
        else:
            shares = softmax(self.stage.log_density + (safe_log(weights) - self.log_m)[:, None])
        return Mixture(*shares, weights, self.segments, self.estimator.control_variates)

    def blocks(self, points: int) -> list[slice]:
        """Cut a grid into blocks whose weights fit in a working array."""
        draws = self.stage.log_density.shape[1]
        each = max(draws, 4 * self.segments.count, 4 * self._first.count)
        return list(blocks(points, each))

    def weigh(self, log_density: Array, distances: Array | None = None) -> Iterator[Weights]:
        """Turn `log_density` (g, draws) into weights, in place, in one or more parts."""
        if not self.by_distance:
            yield Weights(self.mixture, log_density)
            return
        if distances is None:
            raise ValueError(
                f"weights={self.estimator.weights!r} needs `distances` from points to runs."
            )
        for row, distance in zip(log_density, distances, strict=True):
            yield Weights(self._mixture(by_distance(self.weights, distance)), row[None])

    def variance(self, influence: Influence) -> Array:
        """Estimate the variances of m estimates, split among the runs as (k, m).

        Stage 1's error is ``-B+ (<p> - a)``, a mean over draws just as stage 2's is. With separate
        stages, the two are independent and their variances add, as in the paper. With pooled
        draws, the two series are added draw by draw, and batch means are taken of the sum.
        """
        if not self.pooled:
            return np.asarray(np.add(*self._by_stage(influence)))
        series = self._errors @ influence.gradient
        series += influence.sums
        return self.segments.variance(series, influence.combination)

    def _by_stage(self, influence: Influence) -> tuple[Array, Array]:
        """Estimate the variance (k, m) that each stage would cause alone."""
        first = self._first.variance(self._errors @ influence.gradient)
        return first, self.segments.variance(influence.sums)

    def ratios(self, baseline: int) -> Ratios:
        """Estimate the skeleton's Bayes factors against run `baseline` (Theorem 1)."""
        errors = self._errors[:, [baseline]] - self._errors
        by_run = self._first.variance(errors).T
        covariance = self._first.covariance(errors)
        labels = self.overlap.linked.labels
        apart = labels != labels[baseline]
        by_run[apart] = np.inf
        covariance[apart] = covariance[:, apart] = np.nan
        covariance[apart, apart] = np.inf
        return Ratios(
            log_bf=np.where(apart, np.nan, self.log_m - self.log_m[baseline]),
            mcse_log_bf=np.sqrt(by_run.sum(axis=1)),
            cov_log_bf=covariance,
            weights=self.first_weights,
            variance_by_run=by_run,
        )

    def skeleton_baseline(self, run: int) -> Baseline:
        """Divide by stage 1's normalising constant of `run`, as the paper does."""
        unit = np.eye(self.count)[:, [run]]
        influence = Influence(np.zeros((self.segments.count, 1)), -unit)
        return Baseline(self.log_m[run], influence, unit[:, 0])

    def free_baseline(self, weights: Weights) -> Baseline:
        """Divide by stage 2's normalising constant of the single point in `weights`."""
        if weights.empty[0]:
            raise ValueError(
                "No draw is possible at the baseline. Choose one nearer to the skeleton."
            )
        return Baseline(weights.log_m[0], weights.influence(), weights.by_run()[0])

    def bayes_factors(self, weights: Weights, baseline: Baseline) -> BayesFactors:
        """Estimate Bayes factors at the points of `weights` (Theorem 2).

        The log Bayes factor is ``log <u> - log m_0``, and its series is the point's normalised
        weight less the baseline's. Kish's effective sample size is one over the sum of the squared
        weights.
        """
        influence = weights.influence() - baseline.influence
        by_run, by_stage = self.variance(influence).T, np.sum(self._by_stage(influence), axis=1).T
        share = weights.by_run()
        lost = weights.empty | self.overlap.linked.apart(share, baseline.weight_by_run)
        by_run[lost] = by_stage[lost] = np.inf
        squares = weights.squares()
        squares[weights.empty] = np.inf
        return BayesFactors(
            log_bf=np.where(lost, np.nan, weights.log_m - baseline.log_m),
            mcse_log_bf=np.sqrt(by_run.sum(axis=1)),
            ess=1 / squares.sum(axis=1),
            ess_mcmc=1 / (squares @ np.maximum(self.times, 1.0)),
            pareto_k=weights.tails.shape,
            tail_ratio=weights.tails.rise,
            weight_by_run=share,
            variance_by_run=by_run,
            variance_by_stage=by_stage,
        )
