"""Working through a grid in blocks: on this machine's cores, or on an executor."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.engine import Baseline
from pymc_multiis.core.expectations import Quantities, blank, expectations
from pymc_multiis.core.folds import FOLD, FOLDS, with_rounding
from pymc_multiis.core.lowrank import LowRank, low_rank
from pymc_multiis.core.mixture import Weights
from pymc_multiis.core.moments import Reference
from pymc_multiis.core.results import BayesFactors, Summaries, join
from pymc_multiis.density.base import Point
from pymc_multiis.parallel import Executor, Results, cores, run_tasks, threads
from pymc_multiis.points import Points
from pymc_multiis.reweighting.analysis import Analysis, Weigher
from pymc_multiis.reweighting.health import MIN_ESS
from pymc_multiis.reweighting.quantities import Selection
from pymc_multiis.sampling.runs import rows_on_threads


@dataclass(frozen=True, kw_only=True)
class Factors(BayesFactors):
    """Bayes factors, with more of each point's diagnostics (g,).

    `divergent_weight` lies on divergent draws. With transport, each fold should hold the same
    weight, and `fold_gap` is the largest departure from that.
    """

    divergent_weight: Array
    fold_gap: Array

    @classmethod
    def of(cls, weigher: Weigher, weights: Weights, denominator: Baseline) -> "Factors":
        """Estimate at the points of `weights`."""
        found, gap = (
            weigher.engine.bayes_factors(weights, denominator),
            np.zeros(len(weights.values)),
        )
        if FOLD in weigher.draws:
            found = replace(found, mcse_log_bf=with_rounding(found.mcse_log_bf, weights.log_m))
            members = (weigher.draws[FOLD][:, None] == np.arange(FOLDS)).astype(float)
            gap = np.abs(weights.values @ members - members.mean(axis=0)).max(axis=1)
        divergent = weights.values[:, weigher.diverged].sum(axis=1)
        return cls(**vars(found), divergent_weight=divergent, fold_gap=gap)


@dataclass(frozen=True)
class Request:
    """What to estimate besides Bayes factors, and how.

    `by_run` also splits the variance of each mean among the runs. With `only_usable`, points that
    have too few effective draws get no summaries of the quantities that move.
    """

    selection: Selection = field(default_factory=lambda: Selection([], []))
    probabilities: Sequence[float] = ()
    by_run: bool = False
    only_usable: bool = False


@dataclass(frozen=True)
class Block:
    """Some points, with their rows of a `LowRank` if there is one."""

    points: Points
    coefficients: Array | None = None
    usable: Array | None = None


class Job:
    """Estimates everything at a block of points. Quantities that move come after the others."""

    def __init__(self, analysis: Analysis, request: Request, basis: Array | None) -> None:
        self._basis = basis
        self.weigher, self._denominator = analysis.weigher, analysis.denominator
        self._baseline, self._request = analysis.baseline, request
        self._selection = request.selection
        self._shared: tuple[Quantities, Reference | None, Reference | None] | None = None

    def _values(self, moves: bool, point: Point) -> Array:
        return self._selection.values(moves, self.weigher.density, point, self.weigher.draws)

    def prepare(self) -> tuple[Quantities, Reference | None, Reference | None]:
        """Do the work that all blocks share: the fixed quantities, and the baseline's means."""
        if self._shared is None:
            fixed = Quantities(self._values(False, self._baseline), self._request.probabilities)
            references: list[Reference | None] = [None, None]
            if self._selection.quantities:
                weights = self.weigher.at(self._baseline)
                parts = fixed.values, self._values(True, self._baseline)
                references = [Reference.at(weights, values) for values in parts]
            self._shared = fixed, references[0], references[1]
        return self._shared

    @property
    def calls_user(self) -> bool:
        """Whether the quantities run the user's code, which need not be thread-safe."""
        moving = self._selection.part(moves=True)
        unsafe = bool(moving) and not self.weigher.density.thread_safe
        return unsafe or any(quantity.function for quantity in moving)

    def _moving(self, weights: Weights, point: Point, ess: float) -> Summaries:
        engine, probabilities = self.weigher.engine, self._request.probabilities
        if self._request.only_usable and not ess >= MIN_ESS:
            size = sum(quantity.size for quantity in self._selection.part(moves=True))
            return blank(1, size, engine.count, len(probabilities))
        quantities = Quantities(self._values(True, point), probabilities)
        return expectations(weights, quantities, engine.variance, self.prepare()[2])

    def rows(self, block: Block) -> Array:
        """Give the log densities of a block, evaluating those that cannot be combined."""
        if self._basis is None or block.coefficients is None or block.usable is None:
            return self.weigher.rows(block.points)
        rows = np.asarray(block.coefficients @ self._basis)
        if not block.usable.all():
            rows[~block.usable] = self.weigher.rows(block.points.take(~block.usable))
        return rows

    def __call__(self, block: Block, rows: Array | None = None) -> tuple[Factors, Summaries]:
        """Estimate, from the log densities in `rows` if they are at hand."""
        points, rows = block.points, self.rows(block) if rows is None else rows
        engine, (fixed, reference, _) = self.weigher.engine, self.prepare()
        factors, summaries, done = [], [], 0
        for weights in self.weigher.weigh(points, rows):
            factors.append(Factors.of(self.weigher, weights, self._denominator))
            summary = expectations(weights, fixed, engine.variance, reference)
            if self._selection.part(moves=True):
                each = enumerate(factors[-1].ess_mcmc)
                moving = [self._moving(weights.row(i), points[done + i], ess) for i, ess in each]
                summary = join([summary, join(moving)], axis=1)
            if not self._request.by_run:
                summary = replace(summary, variance_by_run=summary.variance_by_run[..., :0].copy())
            summaries.append(summary)
            done += len(weights.values)
        return join(factors), join(summaries)


def _on_threads(job: Job, tasks: list[Block]) -> Results:
    count = min(threads(), len(tasks))
    if count == 1 or job.calls_user:
        yield from run_tasks(None, job, tasks)
        return
    job.prepare()
    pending: deque[tuple[int, Future[Any]]] = deque()
    with threadpool_limits(cores() // count, "blas"), ThreadPoolExecutor(count) as pool:
        for i, block in enumerate(tasks):
            combined = block.usable is not None and block.usable.all()
            rows = None if combined or job.weigher.density.thread_safe else job.rows(block)
            if len(pending) == count:
                j, future = pending.popleft()
                yield j, future.result()
            pending.append((i, pool.submit(job, block, rows)))
        for j, future in pending:
            yield j, future.result()


def _low_rank(analysis: Analysis, points: Points) -> LowRank | None:
    """Find few points whose log densities give those of the others."""
    estimator, weigher = analysis.estimator, analysis.weigher
    if not estimator.interpolate or estimator.stage1 is not None:
        return None

    def evaluate(index: Array, chosen: Array | None) -> Array:
        draws = weigher.draws if chosen is None else weigher.draws.take(chosen)
        return rows_on_threads(weigher.density, list(points.take(index)), draws)

    def baseline(chosen: Array) -> Array:
        return np.asarray(weigher.density.rows([analysis.baseline], weigher.draws.take(chosen))[0])

    return low_rank(evaluate, baseline, len(points), weigher.engine.offset, weigher.draws.outermost)


def estimate(
    analysis: Analysis,
    points: Points,
    request: Request | None = None,
    executor: Executor | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> tuple[Factors, Summaries]:
    """Estimate at `points`."""
    request = request or Request()
    found, blocks = _low_rank(analysis, points), analysis.engine.blocks(len(points))
    job = Job(analysis, request, None if found is None else found.basis)
    if analysis.transported or request.selection.part(moves=True):
        # Each point is then work enough to share out.
        count = min(len(points), max(len(blocks), 4 * threads()))
        blocks = [
            slice(i * len(points) // count, (i + 1) * len(points) // count) for i in range(count)
        ]
    tasks = [
        Block(points.take(part), *((found.coefficients[part], found.usable[part]) if found else ()))
        for part in blocks
    ]
    whole: list[dict[str, Array]] = [{}, {}]
    results = _on_threads(job, tasks) if executor is None else run_tasks(executor, job, tasks)
    with closing(results):
        for i, parts in results:
            for arrays, part in zip(whole, parts, strict=True):
                for name, value in vars(part).items():
                    if name not in arrays:
                        arrays[name] = np.empty((len(points), *value.shape[1:]))
                    arrays[name][blocks[i]] = value
            advance(len(tasks[i].points))

    factors = Factors(**whole[0])
    for point in points.take(factors.ess == 0):
        analysis.plain.density.check_domain([point], analysis.runs.draws)
    same = points.matches(analysis.baseline) & (factors.ess > 0)
    for name in ("change", "mcse_change"):
        whole[1][name][same] = np.where(np.isnan(whole[1][name][same]), np.nan, 0.0)
    # In two stages, the paper's estimate at a skeleton baseline is a real one, with an error.
    if analysis.anchor is None and (analysis.engine.pooled or analysis.baseline_run is None):
        for name in ("log_bf", "mcse_log_bf", "variance_by_run", "variance_by_stage"):
            whole[0][name][same & np.isfinite(factors.log_bf)] = 0.0
    return factors, Summaries(**whole[1])
