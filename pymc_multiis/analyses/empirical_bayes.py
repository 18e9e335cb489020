"""The maximiser of the marginal likelihood, with its Monte Carlo standard error.

At the maximum the estimated gradient is zero, so the maximiser's error is the gradient's error
times minus the inverse Hessian. The gradient's error is linearised like any Bayes factor's.
"""

from collections.abc import Callable, Mapping
from itertools import product

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import DISTANCE_RULES, Estimator
from pymc_multiis.core.mixture import Influence
from pymc_multiis.engine.advice import advise
from pymc_multiis.engine.estimate import estimate
from pymc_multiis.engine.judge import BEST, judge
from pymc_multiis.engine.pipeline import routes
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import SelectedQuantities
from pymc_multiis.exceptions import SearchWarning, warn
from pymc_multiis.model.base import ModelLike
from pymc_multiis.points.parsing import complete, parse_bounds
from pymc_multiis.points.points import Points
from pymc_multiis.text import label

_STEP = 0.01
_STARTS = 3
# A peak under a tenth of this share of the box is too narrow for the search, so the box shrinks.
_ZOOM = 1e-3
_MAX_ZOOMS = 4


class _Surface:
    """The log marginal likelihood over the unit box. Wide positive ranges are on the log scale."""

    def __init__(self, analysis: Analysis, corners: Points) -> None:
        self._analysis, self._corners = analysis, corners
        low, high = corners.matrix
        self.free = np.flatnonzero(high > low)
        self._logged = ((low > 0) & (high > 5 * low))[self.free]
        self._low, self._high = (self._scaled(end[self.free]) for end in (low, high))

    def _scaled(self, values: Array) -> Array:
        return np.where(self._logged, np.log(np.where(self._logged, values, 1.0)), values)

    def values(self, unit: Array) -> Array:
        """Map (points, free) to every hyperparameter's value."""
        scaled = self._low + unit * (self._high - self._low)
        low, high = self._corners.matrix
        values = np.tile(low, (len(unit), 1))
        inner = np.where(self._logged, np.exp(scaled * self._logged), scaled)
        values[:, self.free] = np.select(
            [unit <= 0, unit >= 1], [low[self.free], high[self.free]], inner
        )
        return values

    def slope(self, unit: Array) -> Array:
        """Differentiate the free hyperparameters in their unit coordinates."""
        values = self.values(unit[None])[0, self.free]
        return np.asarray((self._high - self._low) * np.where(self._logged, values, 1.0))

    def points(self, unit: Array) -> Points:
        """Map (points, free) to whole points."""
        named = Points(dict(zip(self._corners.names, self.values(unit).T, strict=True)))
        return complete(named, self._analysis.runs.skeleton, "bounds")

    def __call__(self, unit: Array) -> tuple[Array, Influence]:
        points, pool = self.points(np.atleast_2d(unit)), self._analysis.pool
        heights, parts = [], []
        for block in pool.solved.blocks(len(points)):
            weights = next(pool.weigh(points.take(block)))
            heights.append(weights.log_m - self._analysis.denominator.log_m)
            parts.append(weights.influence())
        sums, gradient = (np.hstack([vars(p)[n] for p in parts]) for n in ("sums", "gradient"))
        influence = Influence(sums, gradient)
        return np.nan_to_num(np.concatenate(heights), nan=-1e100), influence


def _starts(size: int) -> Array:
    from scipy.stats import qmc

    sobol = qmc.Sobol(size, scramble=False).random(32 if size < 3 else 128)
    return np.vstack([sobol, np.ones(size)])


def _maximise(surface: _Surface) -> Array:
    size = len(surface.free)
    starts = _starts(size)
    heights = surface(starts)[0]
    best = [
        optimize.minimize(
            lambda unit: heights.max() - surface(unit)[0][0],
            start,
            method="L-BFGS-B",
            jac="3-point",
            bounds=[(0, 1)] * size,
            options={"ftol": 1e-12, "gtol": 1e-6, "maxiter": 60},
        )
        for start in starts[np.argsort(-heights)[:_STARTS]]
    ]
    return np.asarray(min(best, key=lambda result: result.fun).x)


def _search(analysis: Analysis, corners: Points) -> tuple[_Surface, Array]:
    """Maximise, in ever smaller boxes if the peak is narrow. Give the last box and the place."""
    for _ in range(_MAX_ZOOMS):
        surface = _Surface(analysis, corners)
        best = _maximise(surface)
        moves = np.eye(len(best)) * _ZOOM / 10
        heights = surface(np.clip(best + np.vstack([0 * best, moves, -moves]), 0, 1))[0]
        steep = (np.abs(heights[1:] - heights[0]).reshape(2, -1) > 0.1).any(axis=0)
        reach = np.where(steep, _ZOOM, 1.0)
        ends = surface.values(np.clip([best - reach, best + reach], 0, 1))
        if not steep.any() or (ends[0] == ends[1])[surface.free].any():
            break
        corners = Points(dict(zip(corners.names, ends.T, strict=True)))
    return surface, best


def _derivatives(
    surface: _Surface, at: Array, axes: Array, steps: Array
) -> tuple[Array, Influence]:
    """Take the Hessian along `axes`, and the gradient's influence, by central differences."""
    size = len(axes)
    moves = np.eye(len(at))[axes] * steps[:, None]
    centre = np.clip(at, moves.sum(axis=0), 1 - moves.sum(axis=0))
    pairs = [(i, j) for i in range(size) for j in range(i)]
    corners = [a * moves[i] + b * moves[j] for i, j in pairs for a, b in product((1, -1), repeat=2)]
    heights, influence = surface(centre + np.vstack([moves, -moves, 0 * centre, *corners]))
    hessian = np.diag(heights[:size] + heights[size : 2 * size] - 2 * heights[2 * size])
    for (i, j), four in zip(pairs, heights[2 * size + 1 :].reshape(-1, 4), strict=True):
        hessian[i, j] = hessian[j, i] = four @ [1, -1, -1, 1] / 4
    sums, gradient = (
        (part[:, :size] - part[:, size : 2 * size]) / (2 * steps)
        for part in (influence.sums, influence.gradient)
    )
    return hessian / np.outer(steps, steps), Influence(sums, gradient)


def _unit_errors(analysis: Analysis, surface: _Surface, best: Array, axes: Array) -> Array | None:
    """Estimate the errors along `axes`, or give None if the peak is flat or jagged."""
    curvature = np.abs(np.diag(_derivatives(surface, best, axes, np.full(len(axes), _STEP))[0]))
    steps = np.minimum(_STEP, 0.05 / np.sqrt(curvature + 1e-12))
    hessian, influence = _derivatives(surface, best, axes, steps)
    wider = _derivatives(surface, best, axes, 2 * steps)[0]
    spectrum = np.linalg.eigvalsh(-hessian)
    if spectrum[0] <= 1e-4 or not np.allclose(np.linalg.eigvalsh(-wider), spectrum, rtol=0.25):
        return None
    inverse = np.linalg.inv(hessian)
    variance = analysis.solved.variance(
        Influence(influence.sums @ inverse, influence.gradient @ inverse)
    )
    return np.asarray(np.sqrt(variance.sum(axis=0)))


def empirical_bayes(
    runs: object,
    bounds: Mapping[str, tuple[float, float]],
    *,
    model: ModelLike,
    log_density: Callable[..., ArrayLike] | None,
    baseline: object,
    estimator: Estimator | None,
) -> xr.Dataset:
    """Do the work of `MultiIS.empirical_bayes`."""
    corners = parse_bounds(bounds)
    if getattr(estimator, "weights", None) in DISTANCE_RULES:
        raise ValueError(
            "Weights by distance put a kink in the surface at every skeleton point. Use "
            "weights='draws' or 'ess' for empirical Bayes."
        )
    opened, box = Analysis.open(
        runs, corners, model=model, log_density=log_density, estimator=estimator, baseline=baseline
    )
    whole = _Surface(opened, corners)
    opened.density.check_domain(list(whole.points(np.full((1, len(whole.free)), np.exp(-1)))))
    effects, tried = opened.effects(box), []
    for route in routes(opened, whole.points(_starts(len(whole.free))), SelectedQuantities([], [])):
        surface, best = _search(route, corners)
        point = surface.points(best[None])
        factors, _ = estimate(route, point)
        tried.append((route, surface, best, point, factors, judge(route, point, factors, effects)))
        if tried[-1][-1].rank[0] == BEST:
            break
    last = tried[-1][-1].rank[0] == BEST
    analysis, surface, best, point, factors, verdict = tried[-1 if last else 0]

    on_edge = (best < 1e-6) | (best > 1 - 1e-6)
    edge = surface.values(best.round()[None])
    on_bound = on_edge & (edge == corners.matrix).any(axis=0)[surface.free]
    axes = np.flatnonzero(~on_bound)
    errors = _unit_errors(analysis, surface, best, axes) if len(axes) else np.zeros(0)
    if (on_edge & ~on_bound).any():
        errors = None
    mcse, at_bound = np.zeros(len(corners.names)), np.zeros(len(corners.names), bool)
    at_bound[surface.free] = on_bound
    mcse[at_bound] = np.nan
    mcse[surface.free[axes]] = np.inf if errors is None else errors * surface.slope(best)[axes]
    reasons = [verdict.reason[0]] if not verdict.reliable[0] else []
    advise(opened, point, verdict, factors.ess_mcmc, ~np.isin(opened.kept, analysis.kept))
    if at_bound.any():
        names = np.array(corners.names)[at_bound].tolist()
        warn(
            f"The maximum, at {label(point[0])}, lies on the bound of {names}, so the marginal "
            "likelihood may rise beyond it. Widen the bounds, and the skeleton with them.",
            SearchWarning,
        )
    if errors is None:
        reasons.append("flat or jagged maximum")
        warn(
            f"The surface is flat or jagged at its maximum, {label(point[0])}, which therefore has "
            "no standard error. Look at a sweep, or fix one hyperparameter with equal bounds.",
            SearchWarning,
        )
    over = {"estimate": surface.values(best[None])[0], "mcse": mcse, "at_bound": at_bound}
    single = {"log_bf": factors.log_bf[0], "mcse_log_bf": factors.mcse_log_bf[0]}
    single |= {"reliable": not reasons, "reason": np.array("; ".join(reasons), object)}
    variables = {name: ("hyperparameter", values) for name, values in over.items()}
    coords = {"hyperparameter": np.array(corners.names, object)}
    return xr.Dataset(variables | single, coords, {"transport": int(analysis.transported)})
