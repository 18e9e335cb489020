"""Estimate: weigh a proposal's draws at each point, for Bayes factors, summaries and their MCSEs.

The formulas are in `pymc_multiis.core`. This module cuts the grid into blocks, has the scheduler
work through them, and takes the low-rank shortcuts where they hold. For one point the path is
`estimate`, `_Job.__call__`, `_Job._from_weights`, and then `SolvedSkeleton.bayes_factors` and
`expectations` in the core.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_multiis.blas import product_threads, products_on
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.expectations import QuantityValues, expectations
from pymc_multiis.core.folds import FOLD, FOLDS, with_rounding
from pymc_multiis.core.moments import BaselineMeans
from pymc_multiis.core.results import BayesFactors, Result, Summaries, gather, join, take
from pymc_multiis.core.solved import Baseline
from pymc_multiis.core.weights import Weights
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals import DrawPool, Proposal
from pymc_multiis.engine.quantities import Quantities
from pymc_multiis.engine.solved_runs import run_at
from pymc_multiis.lowrank import MIN_LENGTH, Line, Shortcuts, along
from pymc_multiis.points.geometry import is_logarithmic
from pymc_multiis.points.points import Points, coordinates
from pymc_multiis.runs.runs import rows_on_threads
from pymc_multiis.scheduler import HERE, Work, run_tasks, threads
from pymc_multiis.text import label

# The points of one task whose weights are combined from those of a few.
_POINTS_PER_BASIS = 1000
# Summaries are interpolated if they would take about a second: at this many points, times draws,
# times elements. An element that moves is sorted at each point, and counts this many times more.
_MANY_NUMBERS, _COST_OF_MOVING = 1e8, 3


@dataclass(frozen=True, kw_only=True)
class DiagnosedFactors(BayesFactors):
    """Bayes factors, with two more diagnostics of each point's weights.

    Attributes
    ----------
    divergent_weight : ndarray (g,)
        The weight on divergent draws.
    fold_gap : ndarray (g,)
        Under cross-fitting, the largest gap between a fold's shares of the weight and of the draws.
    """

    divergent_weight: Array
    fold_gap: Array


@dataclass(frozen=True)
class Estimates:
    """The `factors` and `summaries` that one `proposal` gives at some `points` of a `problem`.

    `denominator` is the baseline of the Bayes factors. If that lies off the skeleton, it is
    estimated from weights too, whose diagnostics are `at_baseline`. The `shortcuts` are those that
    hold at the points.
    """

    problem: Problem
    proposal: Proposal
    points: Points
    factors: DiagnosedFactors
    summaries: Summaries
    denominator: Baseline
    at_baseline: DiagnosedFactors | None
    shortcuts: Shortcuts = field(default_factory=Shortcuts)


def estimate(problem: Problem, proposal: Proposal, points: Points, work: Work = HERE) -> Estimates:
    """Estimate at `points`."""
    pool = proposal.pool
    job = _Job.of(problem, proposal, points)
    if lines := _lines(problem, pool, points):
        factors, summaries = _along_lines(job, lines, work, problem.costly)
    else:
        factors, summaries = job.run(np.arange(len(points)), work)

    resolved = np.maximum(factors.mcse_log_bf, job.shortcuts.resolution)
    factors = replace(factors, mcse_log_bf=resolved)
    # A point at which no draw is possible may be outside the model's domain.
    for point in points.take(factors.ess == 0):
        problem.density.check_domain([point], problem.runs.draws)
    at_baseline = diagnose_baseline(problem, pool, job.denominator)
    summaries = of_probabilities(summaries, pool.quantities, factors.ess_mcmc)
    same = points.matches(problem.baseline) & (factors.ess > 0)
    summaries = _zeroed(summaries, same, "change", "mcse_change")
    # In two stages, the paper's estimate at a skeleton baseline is a real one, with an error.
    if problem.anchor is None and (pool.solved.pooled or at_baseline is not None):
        names = ("log_bf", "mcse_log_bf", "variance_by_run", "variance_by_stage")
        factors = _zeroed(factors, same & np.isfinite(factors.log_bf), *names)
    return Estimates(
        problem, proposal, points, factors, summaries, job.denominator, at_baseline, job.shortcuts
    )


def of_probabilities(summaries: Summaries, quantities: Quantities, ess: Array) -> Summaries:
    """Amend the summaries of true-or-false quantities, which have no quantiles.

    If all draws agree, the probability is not known to be exactly 0 or 1. Its MCSE is then that of
    one effective draw.
    """
    flags = quantities.are_probabilities
    if not flags.any():
        return summaries
    new = {n: getattr(summaries, n).copy() for n in ("quantile", "mcse_quantile", "tail_draws")}
    for values in new.values():
        values[:, flags] = np.nan
    one_draw = 1 / np.maximum(ess, 1)[:, None]
    new["mcse_mean"] = np.where(flags & (summaries.sd == 0), one_draw, summaries.mcse_mean)
    return replace(summaries, **new)


def denominator(problem: Problem, proposal: Proposal) -> Baseline:
    """Find what the Bayes factors are divided by: an anchor, a run, or a point off the skeleton."""
    solved = proposal.pool.solved
    if problem.anchor is not None:
        run, bridge = problem.anchor
        return bridge.baseline(solved, int(np.flatnonzero(proposal.runs.kept == run)[0]))
    if (own := run_at(proposal.pool.skeleton, problem.baseline)) is not None:
        return solved.skeleton_baseline(own)
    try:
        return solved.free_baseline(proposal.pool.at(problem.baseline))
    except ValueError as error:
        error.add_note(f"The baseline is {label(problem.baseline)}.")
        raise


def diagnose(pool: DrawPool, weights: Weights, baseline: Baseline) -> DiagnosedFactors:
    """Estimate the Bayes factors at the points of `weights`, with all that the verdict needs."""
    found, gap = pool.solved.bayes_factors(weights, baseline), np.zeros(len(weights))
    if FOLD in pool.draws:
        found = replace(found, mcse_log_bf=with_rounding(found.mcse_log_bf, weights.log_m))
        for fold in range(FOLDS):
            members = np.flatnonzero(pool.draws[FOLD] == fold)
            gap = np.fmax(gap, np.abs(weights.total_of(members) - len(members) / pool.draws.size))
    divergent = weights.total_of(pool.diverged)
    return DiagnosedFactors(**vars(found), divergent_weight=divergent, fold_gap=gap)


def diagnose_baseline(problem: Problem, pool: DrawPool, own: Baseline) -> DiagnosedFactors | None:
    """Diagnose the baseline's weights, unless it is a run and so needs none."""
    if run_at(pool.skeleton, problem.baseline) is not None:
        return None
    return diagnose(pool, pool.at(problem.baseline), own)


_Part = tuple[DiagnosedFactors, Summaries]


@dataclass(frozen=True)
class _Job:
    """Estimates everything at a block of the `points`. It holds the work that all blocks share.

    `fixed` are the values of the quantities that do not move. `references` are the baseline's means
    of those, and of the quantities that move.
    """

    pool: DrawPool
    points: Points
    denominator: Baseline
    shortcuts: Shortcuts
    fixed: QuantityValues
    references: Sequence[BaselineMeans | None]
    by_run: bool

    @classmethod
    def of(cls, problem: Problem, proposal: Proposal, points: Points) -> "_Job":
        """Do the shared work."""
        pool, baseline = proposal.pool, problem.baseline
        divisor = denominator(problem, proposal)
        fixed = QuantityValues(pool.values(baseline, moves=False), problem.probabilities)
        references: list[BaselineMeans | None] = [None, None]
        if pool.quantities.listed:
            weights, moving = pool.at(baseline), pool.values(baseline, moves=True)
            with products_on(1):
                references = [BaselineMeans.at(weights, own) for own in (fixed.values, moving)]
        shortcuts = _shortcuts(problem, proposal, points)
        return cls(pool, points, divisor, shortcuts, fixed, references, problem.by_run)

    @property
    def _calls_user(self) -> bool:
        """Whether the quantities that move run the user's code."""
        moving = self.pool.quantities.part(moves=True)
        unsafe = not self.pool.density.thread_safe
        predicts = set(self.pool.quantities.predictions)
        return any(unsafe or q.rule is not None or q.name in predicts for q in moving)

    @property
    def _combines(self) -> bool:
        """Whether sums over the draws may be combined. A quantity that moves needs every weight."""
        simple = not (self.pool.quantities.part(moves=True) or self.pool.solved.by_distance)
        return simple and bool(self.fixed.finite.all())

    def run(self, wanted: Array, work: Work) -> _Part:
        """Estimate at the points that have the positions `wanted`, in that order."""
        cuts = self._cut(wanted)
        # The user's code need not be thread-safe, so it runs in this thread, as each task is made.
        here = work.executor is None and not self.pool.density.thread_safe
        tasks = ((wanted[cut], self._evaluated(wanted[cut]) if here else None) for cut in cuts)
        threaded, done = len(cuts) > 1 and not self._calls_user, []
        with closing(run_tasks(self, tasks, work.executor, threaded=threaded)) as results:
            for i, part in results:
                done.append((cuts[i], part))
                work.advance(len(cuts[i]))
        return _gathered(done)

    def without_quantities(self) -> "_Job":
        """Give the same job for Bayes factors alone."""
        pool, nothing = replace(self.pool, quantities=Quantities()), self.fixed.values[:0]
        return replace(self, pool=pool, fixed=QuantityValues(nothing), references=[None, None])

    def _cut(self, wanted: Array) -> list[Array]:
        """Cut `wanted` into tasks. In each, a shortcut covers all log densities or none."""
        covered, tasks = self.shortcuts.covers(wanted), []
        for index in filter(len, (np.flatnonzero(covered), np.flatnonzero(~covered))):
            count = len(self.pool.solved.blocks(len(index)))
            if self.pool.quantities.part(moves=True) or self.pool.transported:
                # Each point is then work enough to share out.
                count = max(count, 4 * threads())
            elif covered[index[0]]:
                count = min(count, threads() * -(-len(index) // (threads() * _POINTS_PER_BASIS)))
            tasks += np.array_split(index, min(count, len(index)))
        return tasks

    def _evaluated(self, index: Array) -> Array | None:
        """Evaluate the log densities of a task, unless a shortcut covers them."""
        covered = self.shortcuts.covers(index).all()
        return None if covered else self.pool.rows(self.points.take(index))

    def __call__(self, task: tuple[Array, Array | None]) -> _Part:
        """Estimate at the points of a task, from their log densities if it brings those."""
        (index, rows), parts = task, []
        left = np.arange(len(index))
        combined = (
            self.shortcuts.weights(index, self.pool.solved.mixture) if self._combines else None
        )
        if combined is not None:
            # What fails the check may be nonsense, and is computed again below.
            with np.errstate(all="ignore"):
                factors, summaries = self._from_weights(combined, index[combined.index])
                good = combined.accurate(factors, summaries, self.fixed)
            parts.append((combined.index[good], (take(factors, good), take(summaries, good))))
            left = np.setdiff1d(left, combined.index[good])
        for block in (left[cut] for cut in self.pool.solved.blocks(len(left))):
            known = self.shortcuts.log_density(index[block]) if rows is None else rows[block]
            for weights in self.pool.weigh(self.points.take(index[block]), known):
                own, block = block[: len(weights)], block[len(weights) :]
                parts.append((own, self._from_weights(weights, index[own])))
        return _gathered(parts)

    def _from_weights(self, weights: Weights, index: Array) -> _Part:
        """Estimate from the weights of the points at `index`."""
        summaries = expectations(weights, self.fixed, self.pool.solved.variance, self.references[0])
        if any(quantity.size for quantity in self.pool.quantities.part(moves=True)):
            moving = [self._moving(weights.row(row), i) for row, i in enumerate(index)]
            summaries = join([summaries, join(moving)], axis=1)
        if not self.by_run:
            summaries = replace(
                summaries, variance_by_run=summaries.variance_by_run[..., :0].copy()
            )
        return diagnose(self.pool, weights, self.denominator), summaries

    def _moving(self, weights: Weights, point: int) -> Summaries:
        """Summarise the quantities that move, at one point."""
        pool, reference, parts = self.pool, self.references[1], []
        for rows, values in pool.quantities.pieces(
            True, pool.density, self.points[point], pool.draws
        ):
            own = QuantityValues(values, self.fixed.probabilities)
            parts.append(
                expectations(weights, own, pool.solved.variance, reference and reference.take(rows))
            )
        return join(parts, axis=1)


def _lines(problem: Problem, pool: DrawPool, points: Points) -> list[Line]:
    """Find the lines along which summaries may be interpolated, if there are so many to make."""
    moving = sum(quantity.size for quantity in pool.quantities.part(moves=True))
    numbers = len(points) * pool.draws.size * (pool.quantities.size + _COST_OF_MOVING * moving)
    many = numbers >= _MANY_NUMBERS or (problem.costly and pool.transported and moving > 0)
    if not many or not _interpolates(problem) or not points.matrix.size:
        return []
    places = coordinates(points)[0]
    axis = int(np.argmax([len(np.unique(column)) for column in points.matrix.T]))
    members = np.unique(np.delete(places, axis, axis=1), axis=0, return_inverse=True)[1].ravel()
    lines = []
    for index in (np.flatnonzero(members == member) for member in np.unique(members)):
        own, first = np.unique(places[index, axis], return_index=True)
        if len(own) >= MIN_LENGTH:
            lines.append(Line(index[first], np.log(own) if is_logarithmic(own) else own))
    return lines


def _along_lines(job: _Job, lines: list[Line], work: Work, costly: bool) -> _Part:
    """Estimate the Bayes factors at every point, and the summaries at enough to interpolate."""
    pool, points, quiet = job.pool, job.points, Work(work.executor)
    everywhere = np.arange(len(points))
    factors, _ = job.without_quantities().run(everywhere, quiet)
    few = pool.draws.take(pool.draws.spread(2))

    # A few points at a time make matrix products too thin to share.
    @products_on(1)
    def summarise(index: Array) -> Summaries:
        return job.run(index, work)[1]

    def values(i: int) -> Array:
        if not pool.quantities.part(moves=True):
            return job.fixed.values[:, :2]
        moving = pool.quantities.values(True, pool.density, points[i], few)
        return np.vstack([job.fixed.values[:, :2], moving])

    places = [line.index for line in lines]
    parts = [along(line, summarise, factors.ess, values, costly) for line in lines]
    if len(rest := np.setdiff1d(everywhere, np.concatenate(places))):
        places, parts = [*places, rest], [*parts, summarise(rest)]
    return factors, gather(places, parts)


def _interpolates(problem: Problem) -> bool:
    return problem.estimator.interpolate and problem.estimator.stage1 is None


def _shortcuts(problem: Problem, proposal: Proposal, points: Points) -> Shortcuts:
    """Describe the grid to the low-rank shortcuts, and keep those that hold."""
    if not _interpolates(problem):
        return Shortcuts()
    pool, users_threads = proposal.pool, product_threads()
    and_baseline = points.joined(Points.of([problem.baseline]))

    def log_density(index: Array, chosen: Array | None) -> Array:
        draws = pool.draws if chosen is None else pool.draws.take(chosen).unchecked()
        with products_on(users_threads):
            return rows_on_threads(pool.density, list(and_baseline.take(index)), draws)

    offset, outermost = pool.solved.mixture.offset, pool.draws.outermost()
    # The shortcuts' own matrices are too small to gain from a second thread.
    with products_on(1):
        return Shortcuts.find(
            log_density, coordinates(points)[0], offset, outermost, problem.costly, pool.transported
        )


def _gathered(parts: Sequence[tuple[Array, _Part]]) -> _Part:
    """Put estimates in the order of their points."""
    places = [index for index, _ in parts]
    factors, summaries = zip(*(part for _, part in parts), strict=True)
    return gather(places, factors), gather(places, summaries)


def _zeroed(result: Result, where: Array, *names: str) -> Result:
    """Make some fields exactly zero at the baseline itself, where only rounding is left."""
    fields = {name: getattr(result, name).copy() for name in names}
    for values in fields.values():
        values[where] = np.where(np.isnan(values[where]), np.nan, 0.0)
    return replace(result, **fields)
