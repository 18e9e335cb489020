"""Working through a grid in blocks: on this machine's cores, or on an executor."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pymc_multiis.blas import product_threads, products_on
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.expectations import QuantityValues, blank, expectations
from pymc_multiis.core.folds import FOLD, FOLDS, with_rounding
from pymc_multiis.core.moments import BaselineMeans
from pymc_multiis.core.results import BayesFactors, Summaries, join
from pymc_multiis.core.solved import Baseline
from pymc_multiis.core.weights import DirectWeights, Weights
from pymc_multiis.diagnostics.health import MIN_ESS
from pymc_multiis.engine.lowrank import densities_on_grid, values_on_grid
from pymc_multiis.engine.problem import Analysis, DrawPool
from pymc_multiis.engine.quantities import SelectedQuantities
from pymc_multiis.lowrank.tails import low_rank_tails
from pymc_multiis.lowrank.weights import CombinedWeights, weight_basis
from pymc_multiis.model.base import Point
from pymc_multiis.points.points import Points
from pymc_multiis.scheduler import Executor, Results, meanwhile, run_tasks, threads

_POINTS_PER_BASIS, _TAIL_JOBS = 1000, 4


@dataclass(frozen=True, kw_only=True)
class DiagnosedFactors(BayesFactors):
    """Bayes factors, with more of each point's diagnostics (g,).

    `divergent_weight` lies on divergent draws. With transport, each fold should hold the same
    weight, and `fold_gap` is the largest departure from that.
    """

    divergent_weight: Array
    fold_gap: Array

    @classmethod
    def of(cls, pool: DrawPool, weights: Weights, denominator: Baseline) -> "DiagnosedFactors":
        """Estimate at the points of `weights`."""
        found, gap = (
            pool.solved.bayes_factors(weights, denominator),
            np.zeros(len(weights)),
        )
        if FOLD in pool.draws:
            assert isinstance(weights, DirectWeights)
            found = replace(found, mcse_log_bf=with_rounding(found.mcse_log_bf, weights.log_m))
            members = (pool.draws[FOLD][:, None] == np.arange(FOLDS)).astype(float)
            gap = np.abs(weights.values @ members - members.mean(axis=0)).max(axis=1)
        divergent = weights.of_draws(pool.diverged).sum(axis=0)
        return cls(**vars(found), divergent_weight=divergent, fold_gap=gap)


Estimates = tuple[DiagnosedFactors, Summaries]


@dataclass(frozen=True)
class Request:
    """What to estimate besides Bayes factors, and how.

    `by_run` also splits the variance of each mean among the runs. With `only_usable`, points that
    have too few effective draws get no summaries of the quantities that move.
    """

    selection: SelectedQuantities = field(default_factory=lambda: SelectedQuantities([], []))
    probabilities: Sequence[float] = ()
    by_run: bool = False
    only_usable: bool = False


class GridPass:
    """Estimates everything at a block of `points`. Quantities that move come after the others."""

    def __init__(self, analysis: Analysis, points: Points, request: Request) -> None:
        self.pool, self._denominator = analysis.pool, analysis.denominator
        self._points, self._baseline, self._request = points, analysis.baseline, request
        self._selection = request.selection
        self._shared: tuple[QuantityValues, BaselineMeans | None, BaselineMeans | None] | None = (
            None
        )
        self._low_rank = densities_on_grid(analysis, points)
        self._low_rank_values = values_on_grid(analysis, points, self._selection)
        # Each point is then work enough to share out, and needs all its weights.
        self._pointwise = analysis.transported or bool(self._selection.part(moves=True))

    def tasks(self) -> list[Array]:
        """Cut the points into tasks. In each, all log densities are evaluated or none is."""
        solved, places = self.pool.solved, np.arange(len(self._points))
        usable = np.zeros(len(places), bool) if self._low_rank is None else self._low_rank.usable
        tasks = []
        for index in (places[usable], places[~usable]):
            count = len(solved.blocks(len(index)))
            if self._pointwise:
                count = max(count, 4 * threads())
            elif len(index) and not self.evaluates(index):
                rounds = -(-len(index) // (threads() * _POINTS_PER_BASIS))
                count = 1 if self._undivided(index) else min(count, threads() * rounds)
            tasks += np.array_split(index, min(count, len(index))) if len(index) else []
        return tasks

    def _undivided(self, index: Array) -> bool:
        """Say whether the points of low rank are one task, which shares out its own work.

        Without quantities, their tails take as long as their weights, and one basis serves all.
        """
        if self._pointwise or self._selection.quantities or self.evaluates(index):
            return False
        assert self._low_rank is not None
        return bool(self._low_rank.usable.sum() <= _POINTS_PER_BASIS)

    def _values(self, moves: bool, point: Point) -> Array:
        return self._selection.values(moves, self.pool.density, point, self.pool.draws)

    def prepare(self) -> tuple[QuantityValues, BaselineMeans | None, BaselineMeans | None]:
        """Do the work that all blocks share: the fixed quantities, and the baseline's means."""
        if self._shared is None:
            fixed = QuantityValues(self._values(False, self._baseline), self._request.probabilities)
            references: list[BaselineMeans | None] = [None, None]
            if self._selection.quantities:
                weights = self.pool.at(self._baseline)
                parts = fixed.values, self._values(True, self._baseline)
                references = [BaselineMeans.at(weights, values) for values in parts]
            self._shared = fixed, references[0], references[1]
        return self._shared

    @property
    def calls_user(self) -> bool:
        """Whether the quantities run the user's code, which need not be thread-safe."""
        moving = self._selection.part(moves=True)
        unsafe = bool(moving) and not self.pool.density.thread_safe
        return unsafe or any(quantity.function for quantity in moving)

    def _moving(self, weights: DirectWeights, i: int, ess: float) -> Summaries:
        solved, probabilities = self.pool.solved, self._request.probabilities
        if self._request.only_usable and not ess >= MIN_ESS:
            size = sum(quantity.size for quantity in self._selection.part(moves=True))
            return blank(1, size, solved.count, len(probabilities))
        few = self._low_rank_values
        values = few.at(i) if few and few.usable[i] else self._values(True, self._points[i])
        quantities = QuantityValues(values, probabilities)
        return expectations(weights, quantities, solved.variance, self.prepare()[2])

    def evaluates(self, index: Array) -> bool:
        """Say whether a task evaluates the density."""
        return self._low_rank is None or not self._low_rank.usable[index[0]]

    def rows(self, index: Array) -> Array:
        """Give the log densities of a task."""
        if self.evaluates(index):
            return self.pool.rows(self._points.take(index))
        assert self._low_rank is not None
        return np.asarray(self._low_rank.coefficients[index] @ self._low_rank.basis)

    def __call__(self, index: Array, rows: Array | None = None) -> Estimates:
        """Estimate at the points at `index`, from their log densities if those are at hand."""
        with products_on(1) if self._undivided(index) else nullcontext():
            return _assembled(len(index), self._parts(index, rows))

    def _parts(self, index: Array, rows: Array | None) -> Iterator[tuple[Array, Estimates]]:
        left = np.ones(len(index), bool)
        if (combined := self._combined(index)) is not None:
            places, found, accurate = combined
            left[places[accurate]] = False
            yield places, found
        direct = np.flatnonzero(left)
        cuts = self.pool.solved.blocks(len(direct))
        jobs = [
            partial(self._direct, index[direct[block]], None if rows is None else rows[block])
            for block in cuts
        ]
        with meanwhile(jobs, idle=self._undivided(index)) as results:
            yield from zip((direct[block] for block in cuts), results(), strict=True)

    def _direct(self, index: Array, rows: Array | None) -> Estimates:
        """Estimate from all the weights of a block of points."""
        found, done = [], 0
        known = self.rows(index) if rows is None else rows
        for weights in self.pool.weigh(self._points.take(index), known):
            found.append(self._estimate(weights, index[done : (done := done + len(weights))]))
        factors, summaries = zip(*found, strict=True)
        return join(factors), join(summaries)

    def _combined(self, index: Array) -> tuple[Array, Estimates, Array] | None:
        """Estimate from combined weights where that may hold, and say where it did."""
        solved, fixed, found = self.pool.solved, self.prepare()[0], self._low_rank
        if found is None or self.evaluates(index) or self._pointwise or solved.by_distance:
            return None
        if not fixed.finite.all():
            return None
        scores, idle = found.coefficients[index], self._undivided(index)
        jobs = [
            partial(low_rank_tails, part, found.basis, solved.mixture.offset)
            for part in np.array_split(scores, min(_TAIL_JOBS if idle else 1, len(index)))
        ]
        with meanwhile(jobs, idle) as results:
            if (basis := weight_basis(scores, found.basis, solved.mixture)) is None:
                return None
            tails = join(results())
        tried = np.flatnonzero(np.isfinite(basis.error))
        # What fails the check may be nonsense, and is computed again.
        with np.errstate(all="ignore"):
            weights = CombinedWeights(basis, tried, tails)
            estimates = self._estimate(weights, index[tried])
            return tried, estimates, weights.accurate(*estimates, fixed)

    def _estimate(self, weights: Weights, index: Array) -> Estimates:
        fixed, reference, _ = self.prepare()
        factors = DiagnosedFactors.of(self.pool, weights, self._denominator)
        summary = expectations(weights, fixed, self.pool.solved.variance, reference)
        if self._selection.part(moves=True):
            each = enumerate(zip(index, factors.ess_mcmc, strict=True))
            moving = [self._moving(weights.row(row), i, ess) for row, (i, ess) in each]
            summary = join([summary, join(moving)], axis=1)
        if not self._request.by_run:
            summary = replace(summary, variance_by_run=summary.variance_by_run[..., :0].copy())
        return factors, summary


def _assembled(count: int, found: Iterable[tuple[Array, Estimates]]) -> Estimates:
    """Put estimates at their places among `count` points. Later ones replace earlier ones."""
    whole: list[dict[str, Array]] = [{}, {}]
    for places, parts in found:
        for arrays, part in zip(whole, parts, strict=True):
            for name, value in vars(part).items():
                if name not in arrays:
                    arrays[name] = np.empty((count, *value.shape[1:]))
                arrays[name][places] = value
    return DiagnosedFactors(**whole[0]), Summaries(**whole[1])


def _on_threads(
    grid_pass: GridPass, tasks: list[Array], while_waiting: Callable[[], object]
) -> Results[Estimates]:
    count = min(threads(), len(tasks))
    if count == 1 or grid_pass.calls_user:
        yield from run_tasks(None, grid_pass, tasks)
        return
    pending: deque[tuple[int, Future[Estimates]]] = deque()
    with products_on(product_threads() // count), ThreadPoolExecutor(count) as workers:
        grid_pass.prepare()
        for i, index in enumerate(tasks):
            here = grid_pass.evaluates(index) and not grid_pass.pool.density.thread_safe
            rows = grid_pass.rows(index) if here else None
            if len(pending) == count:
                j, future = pending.popleft()
                yield j, future.result()
            pending.append((i, workers.submit(grid_pass, index, rows)))
        while_waiting()
        for j, future in pending:
            yield j, future.result()


def estimate(
    analysis: Analysis,
    points: Points,
    request: Request | None = None,
    executor: Executor | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> tuple[DiagnosedFactors, Summaries]:
    """Estimate at `points`."""
    grid_pass = GridPass(analysis, points, request or Request())
    tasks = grid_pass.tasks()

    def finished() -> Iterator[tuple[Array, Estimates]]:
        # The verdict will need the runs' faults, which are kept once found.
        results = (
            _on_threads(grid_pass, tasks, lambda: analysis.faults)
            if executor is None
            else run_tasks(executor, grid_pass, tasks)
        )
        with closing(results):
            for i, found in results:
                yield tasks[i], found
                advance(len(tasks[i]))

    factors, summaries = _assembled(len(points), finished())
    for point in points.take(factors.ess == 0):
        analysis.plain.density.check_domain([point], analysis.runs.draws)
    same = points.matches(analysis.baseline) & (factors.ess > 0)
    for values in (summaries.change, summaries.mcse_change):
        values[same] = np.where(np.isnan(values[same]), np.nan, 0.0)
    # In two stages, the paper's estimate at a skeleton baseline is a real one, with an error.
    if analysis.anchor is None and (analysis.solved.pooled or analysis.baseline_run is None):
        same &= np.isfinite(factors.log_bf)
        for name in ("log_bf", "mcse_log_bf", "variance_by_run", "variance_by_stage"):
            getattr(factors, name)[same] = 0.0
    return factors, summaries
