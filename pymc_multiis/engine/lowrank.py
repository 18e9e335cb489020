"""Finding few points of a dense grid whose densities and quantities give those of the others."""

import numpy as np

from pymc_multiis.blas import product_threads, products_on
from pymc_multiis.core.arrays import Array, thinned
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import SelectedQuantities
from pymc_multiis.lowrank.densities import LowRankDensities, low_rank_densities
from pymc_multiis.lowrank.values import LowRankValues, low_rank_values, probe_count
from pymc_multiis.model.base import Draws, Point
from pymc_multiis.points.points import Points
from pymc_multiis.runs.runs import rows_on_threads


def _allowed(analysis: Analysis) -> bool:
    return analysis.estimator.interpolate and analysis.estimator.stage1 is None


def densities_on_grid(analysis: Analysis, points: Points) -> LowRankDensities | None:
    """Find few points whose log densities give those of the others."""
    pool = analysis.pool
    if not _allowed(analysis):
        return None

    def evaluate(index: Array, chosen: Array | None) -> Array:
        draws = pool.draws if chosen is None else pool.draws.take(chosen)
        with products_on(allowed):
            return rows_on_threads(pool.density, list(points.take(index)), draws)

    def baseline(chosen: Array) -> Array:
        return np.asarray(pool.density.rows([analysis.baseline], pool.draws.take(chosen))[0])

    offset, allowed = pool.solved.mixture.offset, product_threads()
    with products_on(1):
        return low_rank_densities(evaluate, baseline, points.matrix, offset, pool.draws.outermost)


def values_on_grid(
    analysis: Analysis, points: Points, selection: SelectedQuantities
) -> LowRankValues | None:
    """Find few points whose Deterministics give those of the others."""
    pool, moving = analysis.pool, selection.part(moves=True)
    elements = sum(quantity.size for quantity in moving)
    if not (_allowed(analysis) and elements) or analysis.transported:
        return None
    count = probe_count(elements, pool.draws.size, len(points))
    # The user's functions are most often indicators, which have no low rank.
    if not count or any(quantity.function for quantity in moving):
        return None

    def values(point: Point, draws: Draws = pool.draws) -> Array:
        return selection.values(True, pool.density, point, draws)

    outermost = thinned(pool.draws.outermost(), count // 4)
    ordinary = np.setdiff1d(pool.draws.spread(count - len(outermost)), outermost)
    probes = np.concatenate([outermost, ordinary[::2], ordinary[1::2]])
    few = pool.draws.take(probes)
    known = np.array([values(point, few) for point in points])
    return low_rank_values(
        lambda i: values(points[i]), points.matrix, values(analysis.baseline), known, probes
    )
