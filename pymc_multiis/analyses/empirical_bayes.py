"""The maximiser of the marginal likelihood, with its Monte Carlo standard error.

At the maximum the estimated gradient is zero, so the maximiser's error is the gradient's error
times minus the inverse Hessian. The gradient's error is linearised like any Bayes factor's.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr
from scipy import optimize

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import DISTANCE_RULES, Estimator
from pymc_multiis.core.mixture import Influence
from pymc_multiis.diagnostics.causes import FLAT_MAXIMUM
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.estimate import denominator
from pymc_multiis.engine.pipeline import answer_from
from pymc_multiis.engine.problem import Problem, open_problem
from pymc_multiis.engine.proposals import Proposal, propose
from pymc_multiis.exceptions import SearchWarning, warn
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.model.base import LogDensity, ModelLike
from pymc_multiis.points.geometry import is_logarithmic
from pymc_multiis.points.parsing import parse_bounds
from pymc_multiis.points.points import Points
from pymc_multiis.text import label

# The largest step of a finite difference, in the unit box.
_STEP = 0.01
# The highest of the trial points, from which the search climbs.
_STARTS = 3
# A peak under a tenth of this share of the box is too narrow for the search, so the box shrinks.
_ZOOM = 1e-3
_MAX_ZOOMS = 4


class _Box:
    """The bounds of a search as a unit box, on the log scale where that suits a hyperparameter."""

    def __init__(self, corners: Points, problem: Problem) -> None:
        self.corners, self._whole = corners, problem.whole
        low, high = corners.matrix
        self.free = np.flatnonzero(high > low)
        self._logged = np.array([is_logarithmic(ends) for ends in corners.matrix.T[self.free]])
        self._low, self._high = (self._scaled(end[self.free]) for end in (low, high))

    def _scaled(self, values: Array) -> Array:
        return np.where(self._logged, np.log(np.where(self._logged, values, 1.0)), values)

    def values(self, unit: Array) -> Array:
        """Map (points, free) to every hyperparameter's value."""
        scaled = self._low + unit * (self._high - self._low)
        low, high = self.corners.matrix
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
        named = Points(dict(zip(self.corners.names, self.values(unit).T, strict=True)))
        return self._whole(named, "bounds")


class _Surface(_Box):
    """The log Bayes factor over a box, as one proposal estimates it."""

    def __init__(self, problem: Problem, proposal: Proposal, corners: Points) -> None:
        super().__init__(corners, problem)
        self.pool, self._origin = proposal.pool, denominator(problem, proposal).log_m

    def __call__(self, unit: Array) -> tuple[Array, Influence]:
        points, heights, parts = self.points(np.atleast_2d(unit)), [], []
        for block in self.pool.solved.blocks(len(points)):
            weights = next(self.pool.weigh(points.take(block)))
            heights.append(weights.log_m - self._origin)
            parts.append(weights.influence())
        sums, gradient = np.hstack([p.sums for p in parts]), np.hstack([p.gradient for p in parts])
        return np.nan_to_num(np.concatenate(heights), nan=-1e100), Influence(sums, gradient)


def _starts(size: int) -> Array:
    """Spread trial points over a unit box."""
    from scipy.stats import qmc

    sobol = qmc.Sobol(size, scramble=False).random(32 if size < 3 else 128)
    return np.vstack([sobol, np.ones(size)])


def _maximise(surface: _Surface) -> Array:
    """Climb from the highest trial points, and give the best place in the unit box."""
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


def _search(problem: Problem, proposal: Proposal, corners: Points) -> tuple[_Surface, Array]:
    """Maximise, in ever smaller boxes if the peak is narrow. Give the last box and the place."""
    for _ in range(_MAX_ZOOMS):
        surface = _Surface(problem, proposal, corners)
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


def _unit_errors(surface: _Surface, best: Array, axes: Array) -> Array | None:
    """Estimate the errors along `axes`, or give None if the peak is flat or jagged."""
    curvature = np.abs(np.diag(_derivatives(surface, best, axes, np.full(len(axes), _STEP))[0]))
    steps = np.minimum(_STEP, 0.05 / np.sqrt(curvature + 1e-12))
    hessian, influence = _derivatives(surface, best, axes, steps)
    wider = _derivatives(surface, best, axes, 2 * steps)[0]
    spectrum = np.linalg.eigvalsh(-hessian)
    if spectrum[0] <= 1e-4 or not np.allclose(np.linalg.eigvalsh(-wider), spectrum, rtol=0.25):
        return None
    inverse = np.linalg.inv(hessian)
    variance = surface.pool.solved.variance(
        Influence(influence.sums @ inverse, influence.gradient @ inverse)
    )
    return np.asarray(np.sqrt(variance.sum(axis=0)))


@keeps_fallbacks
@takes_fit
def empirical_bayes(
    fit: object,
    bounds: Mapping[str, tuple[float, float]],
    *,
    model: ModelLike = None,
    log_density: LogDensity | None = None,
    baseline: object = None,
    estimator: Estimator | None = None,
) -> xr.Dataset:
    """Find the hyperparameters that maximise the marginal likelihood.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`.
    bounds : mapping
        From the names of scalar hyperparameters to (low, high). Equal ends fix one.
    model, log_density, baseline, estimator
        As in `sweep`.

    Returns
    -------
    xarray.Dataset
        ``estimate``, its ``mcse`` (NaN on a bound) and ``at_bound`` over ``hyperparameter``;
        ``log_bf``, ``mcse_log_bf``, ``reliable`` and ``reason`` at the maximum. It can be
        passed as a point to `resample`, or as a baseline.

    Examples
    --------
    >>> pmi.empirical_bayes(fit, {"mu__sigma": (0.5, 10)}, model=model)
    """
    corners = parse_bounds(bounds)
    if getattr(estimator, "weights", None) in DISTANCE_RULES:
        raise ValueError(
            "Weights by distance put a kink in the surface at every skeleton point. Use "
            "weights='draws' or 'ess' for empirical Bayes."
        )
    opened = open_problem(
        fit, corners, model=model, log_density=log_density, estimator=estimator, baseline=baseline
    )
    box = _Box(corners, opened)
    # A point with no round coordinate shows a hyperparameter that must be whole.
    opened.density.check_domain(list(box.points(np.full((1, len(box.free)), np.exp(-1)))))
    problem = opened.at(box.points(_starts(len(box.free))))
    proposal = propose(problem, together=True)[0].proposal
    surface, best = _search(problem, proposal, corners)
    found = answer_from(problem, proposal, surface.points(best[None]))

    on_edge = (best < 1e-6) | (best > 1 - 1e-6)
    edge = surface.values(best.round()[None])
    on_bound = on_edge & (edge == corners.matrix).any(axis=0)[surface.free]
    axes = np.flatnonzero(~on_bound)
    errors = _unit_errors(surface, best, axes) if len(axes) else np.zeros(0)
    if (on_edge & ~on_bound).any():
        errors = None
    mcse, at_bound = np.zeros(len(corners.names)), np.zeros(len(corners.names), bool)
    at_bound[surface.free] = on_bound
    mcse[at_bound] = np.nan
    mcse[surface.free[axes]] = np.inf if errors is None else errors * surface.slope(best)[axes]
    verdict = found.verdict.adding(FLAT_MAXIMUM, errors is None)
    Advice.on(replace(found, verdict=verdict)).warn()
    if at_bound.any():
        names = np.array(corners.names)[at_bound].tolist()
        warn(
            f"The maximum, at {label(found.points[0])}, lies on the bound of {names}, so the "
            "marginal likelihood may rise beyond it. Widen the bounds, and the skeleton with them.",
            SearchWarning,
        )
    over = {"estimate": surface.values(best[None])[0], "mcse": mcse, "at_bound": at_bound}
    single = {"log_bf": found.factors.log_bf[0], "mcse_log_bf": found.factors.mcse_log_bf[0]}
    single |= {"reliable": verdict.reliable[0], "reason": np.array(verdict.reason[0], object)}
    variables = {name: ("hyperparameter", values) for name, values in over.items()}
    coords = {"hyperparameter": np.array(corners.names, object)}
    return xr.Dataset(variables | single, coords, {"transport": int(found.transported[0])})
